"""A file's columns, found by name or position."""

import re
import unicodedata
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from narxsearch.errors import NarxError, require_choice

_UNIT_IN_NAME = re.compile(r"\s*[\[(][^\[\]()]*[\])]\s*$")
_LISTED_NAMES = 20


@dataclass(frozen=True, kw_only=True)
class FileFormat:
    """Options that settle what a file leaves open. None is worked out from the file."""

    encoding: str | None = None
    # A character, or "whitespace".
    separator: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None
    # The time column, "auto" to look for one, or None to take the rows as evenly spaced.
    time: str | int | None = "auto"
    # A step to bring the rows to: in the time column's unit, or like "10s" for dates.
    resample: float | str | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            require_choice("data.decimal", self.decimal, ("point", "comma"))
        if self.separator is not None and len(self.separator) != 1:
            require_choice("data.separator", self.separator, ("tab", "comma", "whitespace"))


@dataclass
class Column:
    name: str
    # Numbers, dates or text, as a pandas Series.
    cells: Any
    # Its text in further header rows, or the matrix it is part of.
    aliases: list[str] = field(default_factory=list)


@dataclass
class Table:
    columns: list[Column]
    # Each row's line in a text file or sheet, counted from 1.
    lines: np.ndarray | None = None
    # The decimal mark that the file as a whole suggests.
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)

    def place(self, row: int) -> str:
        line = "counted from 0" if self.lines is None else f"line {self.lines[row]} of the file"
        return f"row {row} ({line})"

    def select(self, key: str | int) -> list[tuple[str, Column]]:
        """The columns for `key` (a matrix has several), each with the name to call it by."""
        if isinstance(key, int) and not isinstance(key, bool):
            if not 0 <= key < len(self.columns):
                raise NarxError(f"there is no column {key}; counted from 0, {self._listing()}")
            return [(self.columns[key].name, self.columns[key])]
        found = self.matching(str(key))
        if not found:
            raise NarxError(f"there is no column {key!r}; {self._listing()}")
        if len(found) == 1:
            return [(str(key).strip(), found[0])]
        if all(
            column.name.startswith(f"{column.aliases[:1] and column.aliases[0]}[")
            for column in found
        ):
            return [(column.name, column) for column in found]
        positions = [i for i, column in enumerate(self.columns) if any(column is f for f in found)]
        raise NarxError(f"columns {positions} are all named {key!r}; choose one by its position")

    def matching(self, name: str) -> list[Column]:
        """Exact names first; then ignoring case and spacing; then also a unit in brackets."""
        for form in (str.strip, simplified, bare):
            for labels in (lambda c: [c.name], lambda c: c.aliases):
                found = [c for c in self.columns if form(name) in map(form, labels(c))]
                if found and form(name):
                    return found
        return []

    def _listing(self) -> str:
        names = [repr(column.name) for column in self.columns[:_LISTED_NAMES]]
        listing = f"the columns are {', '.join(names)}{', …' * (len(self.columns) > _LISTED_NAMES)}"
        if not listing.isascii():
            listing += " (if these look garbled, set data.encoding)"
        return listing


def simplified(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold()).lstrip("'")


def bare(name: str) -> str:
    return simplified(_UNIT_IN_NAME.sub("", name))


def unnamed(position: int) -> str:
    return f"column{position}"
