"""Writes api.md from the docstrings of the public names: `make docs`."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import narxsearch

PAGE = Path(__file__).with_name("api.md")
# Each example may use the names that those before it have made.
NAMES = [
    *("NarxSearch", "example_log", "example_equations", "Model", "load_model", "Observer", "View"),
    *("Check", "plan_test", "tune", "Controller", "load_controller"),
    *("ModelClass", "train", "ParameterSet", "certify", "echo_state_condition"),
    *("to_c", "to_casadi", "to_fmu", "to_matlab", "to_onnx", "to_sympy"),
    *("SDRRSampler", "IncrementalGridSampler", "SearchSpace", "Ranges", "Grid", "Stopping"),
    *("Family", "TrainingSet", "OwnModel", "EchoStateFamily", "PolynomialFamily"),
    *("Note", "NarxError"),
]
INTRODUCTION = """\
# Python API

<!-- `make docs` writes this page from the docstrings. -->

Every name here is imported from `narxsearch`. Arrays are (samples, channels), in the data's own
units. DataFrames are matched by column name, and a list holds several recordings. Each example may
use the names that those before it have made.
"""
_SECTION = re.compile(r"^(Args|Attributes|Returns|Example):\n", re.MULTILINE)


def documented() -> Iterator[tuple[str, Any]]:
    """Each public name, and then those of its own methods whose docstring has a section."""
    for name in NAMES:
        yield name, (thing := getattr(narxsearch, name))
        for member in vars(thing) if inspect.isclass(thing) else ():
            method = getattr(thing, member, None)
            is_public = inspect.isroutine(method) and not member.startswith(("_", "set_"))
            if is_public and _SECTION.search(inspect.getdoc(method) or ""):
                yield f"{name}.{member}", method


def parameters(thing: Any) -> list[inspect.Parameter]:
    """Those that a user passes. A class without `Args` is not made by users."""
    if inspect.isclass(thing) and "Args:" not in thing.__doc__:  # type: ignore[operator]
        return []
    return [p for p in inspect.signature(thing).parameters.values() if p.name != "self"]


def entries(text: str) -> dict[str, str]:
    """A section's names, each with its text on one line."""
    pairs = (entry.split(": ", 1) for entry in re.split(r"\n(?=\S)", text))
    return {name: " ".join(meaning.split()) for name, meaning in pairs}


def sections(thing: Any) -> tuple[str, dict[str, str]]:
    summary, *rest = _SECTION.split(inspect.getdoc(thing) or "")
    texts = [textwrap.dedent(text).strip() for text in rest[1::2]]
    return summary.strip(), dict(zip(rest[::2], texts, strict=True))


def _default(parameter: inspect.Parameter) -> str:
    is_plain = isinstance(parameter.default, str | int | float | tuple | None)
    return f"`{parameter.default!r}`" if is_plain else ""


def _blocks(name: str, thing: Any) -> Iterator[str]:
    summary, parts = sections(thing)
    yield f"{'###' if '.' in name else '##'} {name}"
    yield re.sub(r"docs/(\w+\.md)", r"[\1](\1)", summary)
    if "Args" in parts:
        meanings = entries(parts["Args"])
        rows = [f"| `{p.name}` | {_default(p)} | {meanings[p.name]} |" for p in parameters(thing)]
        yield "\n".join(["| argument | default | meaning |", "|---|---|---|", *rows])
    if "Attributes" in parts:
        rows = [f"| `{key}` | {text} |" for key, text in entries(parts["Attributes"]).items()]
        yield "\n".join(["| attribute | meaning |", "|---|---|", *rows])
    if "Returns" in parts:
        yield f"**Returns:** {parts['Returns']}"
    if "Example" in parts:
        yield f"```pycon\n{parts['Example']}\n```"


def page() -> str:
    blocks = (block for name, thing in documented() for block in _blocks(name, thing))
    return INTRODUCTION + "\n" + "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
