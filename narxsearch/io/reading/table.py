"""A file's columns, found by name or position."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from narxsearch.errors import NarxError, require_choice
from narxsearch.io.reading.sizes import require_shape
from narxsearch.io.reading.units import is_unit, split_unit

Key = str | int
_LISTED_NAMES = 20
_HEAD_ROWS = 5000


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
    # The rows' step, and a step to bring them to: in the time column's unit, or like "10s".
    sample_time: float | str | None = None
    resample: float | str | None = None
    # Further numbers and words that mean "missing".
    missing: Any = None
    # A column each of whose values marks one recording.
    run: str | int | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            require_choice("data.decimal", self.decimal, ("point", "comma"))
        if self.separator is not None and len(self.separator) != 1:
            require_choice("data.separator", self.separator, ("tab", "comma", "whitespace"))


@dataclass(eq=False)
class Column:
    name: str
    n_rows: int
    # Gives the first so many cells as a pandas Series of numbers, dates or text.
    read: Callable[[int], Any]
    # Its text in further header rows, or other names that it has.
    aliases: list[str] = field(default_factory=list)
    # Names of the matrix that it is part of.
    matrix: list[str] = field(default_factory=list)
    stated_unit: str = ""
    # Its own time column, where the format gives it one.
    clock: "Column | None" = None
    # The steps in seconds that variables beside it state, by the variable's name.
    steps: dict[str, float] = field(default_factory=dict)
    # Each row's line in a text file or sheet, counted from 1.
    lines: np.ndarray | None = None

    @classmethod
    def of(cls, name: str, cells: Any, **fields: Any) -> "Column":
        return cls(name, len(cells), lambda count: cells.iloc[:count], **fields)

    def at(self, rows: np.ndarray) -> "Column":
        """Returns the column with only these rows."""
        return replace(
            self,
            n_rows=len(rows),
            read=lambda count: self.cells.iloc[rows[:count]].reset_index(drop=True),
            clock=self.clock and self.clock.at(rows),
            lines=None if self.lines is None else self.lines[rows],
        )

    @cached_property
    def cells(self) -> Any:
        """The column's values. They are read on first use, so unused columns cost nothing."""
        require_shape(self.n_rows, 1)
        return self.read(self.n_rows)

    @cached_property
    def head(self) -> "Column":
        """The column's first rows, which are enough to tell what it holds."""
        cells = self.read(min(self.n_rows, _HEAD_ROWS))
        return Column.of(self.name, cells, aliases=self.aliases, lines=self.lines)

    @property
    def unit(self) -> str:
        return self.stated_unit or split_unit(self.name)[1]

    def place(self, row: int) -> str:
        line = "counted from 0" if self.lines is None else f"line {self.lines[row]} of the file"
        return f"row {row} ({line})"


@dataclass
class Table:
    columns: list[Column]
    # The decimal mark that the file as a whole suggests.
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)
    # The step in seconds, if a header gives it.
    step: float | None = None
    # Whether the columns' own clocks may be a writer's default, so that a time column goes first.
    has_default_clocks: bool = False
    # Rows after empty ones, and how many those were; 0 after a repeated header.
    holes: dict[int, int] = field(default_factory=dict)
    # What the file holds that cannot be read, with how to save it instead.
    unreadable: list[str] = field(default_factory=list)
    # Whether some cell can be read with the mark `decimal` only.
    is_decimal_evident: bool = False

    def with_empty(self, names: Sequence[str]) -> "Table":
        """Returns the table with further columns in which nothing is measured."""
        import pandas as pd

        cells = pd.Series(np.full(max(column.n_rows for column in self.columns), np.nan))
        return replace(self, columns=[*self.columns, *(Column.of(name, cells) for name in names)])

    def select_all(self, keys: Sequence[Key]) -> list[tuple[str, Column]]:
        return [pair for key in self._rejoined(keys) for pair in self.select(key)]

    def select(self, key: Key) -> list[tuple[str, Column]]:
        """The columns for `key` (a matrix has several), each with the name to call it by."""
        found = self.matching(str(key))
        is_number = re.fullmatch("[0-9]+", str(key))
        if is_number and (isinstance(key, int) or not found) and int(key) < len(self.columns):
            return [(self.columns[int(key)].name, self.columns[int(key)])]
        if not found:
            counted = "counted from 0, " * bool(is_number)
            raise NarxError(f"there is no column {key!r}; {counted}{self.listing()}")
        if len(found) == 1:
            return [(str(key).strip(), found[0])]
        if all(column.matrix and column.matrix == found[0].matrix for column in found):
            return [(column.name, column) for column in found]
        positions = [i for i, column in enumerate(self.columns) if column in found]
        raise NarxError(f"columns {positions} are all named {key!r}; choose one by its position")

    def matching(self, name: str) -> list[Column]:
        """Finds columns by exact name; then ignoring case and spacing; then ignoring a unit."""
        for is_alike in (_are_equal, _are_alike, _are_alike_but_for_unit):
            for labels in (lambda c: [c.name], lambda c: c.aliases + c.matrix):
                found = [c for c in self.columns if any(is_alike(name, x, c) for x in labels(c))]
                if found and name.strip():
                    return found
        return []

    def listing(self) -> str:
        names = [repr(column.name) for column in self.columns[:_LISTED_NAMES]]
        listing = f"the columns are {', '.join(names)}{', …' * (len(self.columns) > _LISTED_NAMES)}"
        if not listing.isascii():
            listing += " (if these look garbled, set data.encoding)"
        return "; ".join([listing, *self.unreadable])

    def _rejoined(self, keys: Sequence[Key]) -> Iterator[Key]:
        """Joins again a name that a list on the command line has split at its commas."""
        rest = list(keys)
        while rest:
            joined = [", ".join(map(str, rest[:count])) for count in range(1, len(rest) + 1)]
            count = next((n for n, name in enumerate(joined, 1) if self.matching(name)), 1)
            yield rest[0] if count == 1 else joined[count - 1]
            del rest[:count]


def simplified(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold()).lstrip("'")


def bare(name: str) -> str:
    return simplified(split_unit(name)[0])


def unnamed(position: int) -> str:
    return f"column{position}"


def _are_equal(asked: str, label: str, column: Column) -> bool:
    return asked.strip() == label.strip()


def _are_alike(asked: str, label: str, column: Column) -> bool:
    # Case tells mV from MV.
    units = split_unit(asked)[1], split_unit(label)[1]
    prefixes = {unit[:1] for unit in units}
    return simplified(asked) == simplified(label) and prefixes != {"m", "M"}


def _are_alike_but_for_unit(asked: str, label: str, column: Column) -> bool:
    """Whether two names agree. What is in brackets may be left out, but never contradicted."""
    (stem, unit) = split_unit(asked)
    (own_stem, own_unit) = split_unit(label)
    if not simplified(stem) or simplified(stem) != simplified(own_stem):
        return False
    own_unit = own_unit or column.stated_unit
    if unit and not own_unit:
        return not column.matrix and is_unit(unit) and not unit.isdigit()
    return unit in ("", own_unit)
