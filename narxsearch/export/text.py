"""What the exports that write source code share."""

import re
from collections.abc import Mapping
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from narxsearch.errors import NarxError


def templates() -> Environment:
    environment = Environment(
        loader=PackageLoader("narxsearch.export"),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(comment=harmless, with_unit=with_unit)
    return environment


def with_unit(signal: str, units: Mapping[str, str]) -> str:
    """Returns a signal's name and unit, with words for signs that a comment could not hold."""
    if signal not in units:
        return signal
    words = {"/": " per ", "*": " ", "^": "", "°": "deg", "µ": "u", "μ": "u", "²": "2", "³": "3"}
    return f"{signal}, in {units[signal].translate(str.maketrans(words))}"


def harmless(text: str) -> str:
    """Replaces every sign that could end a comment or start one."""
    return re.sub(r"[^A-Za-z0-9 _.,:+()\[\]%=-]", "_", text)


def identifier(path: Path, name: str | None) -> str:
    """Returns `name` as a checked C identifier, or else makes one of the file's stem."""
    if name is not None and not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise NarxError(
            f"the name {name!r} is not a C identifier; use letters, digits and _, with a "
            "letter first"
        )
    return name or re.sub(r"^(?=[^A-Za-z])", "model_", re.sub(r"[^A-Za-z0-9]", "_", path.stem))
