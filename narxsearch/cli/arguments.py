"""What the subcommands' flags have in common."""

import re
from typing import Any

from narxsearch.io.reading.table import FileFormat, Key


def as_key(text: str) -> Key | None:
    return int(text) if text.isdigit() else None if text == "null" else text


def file_format(flags: dict[str, Any]) -> FileFormat:
    keys: dict[str, Any] = {
        name: as_key(flags[name]) for name in {"sheet", "time", "run"} & set(flags)
    }
    return FileFormat(**flags | keys)


def with_flags(message: str) -> str:
    """Rewrites the config keys in a message as the command's flags."""
    message = re.sub(r"treat\.\w+=false", "--untreated", message)
    return re.sub(
        r"(set |or |and |; )data\.(\w+)(=?)",
        lambda m: f"{m[1]}--{m[2].replace('_', '-')}{' ' * len(m[3])}",
        message,
    )
