"""Tables of (time, tag, value), in which a signal is the rows of one tag."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from narxsearch.errors import NarxError
from narxsearch.io.reading.clock import find_clocks
from narxsearch.io.reading.layout import kind_of
from narxsearch.io.reading.numbers import as_text
from narxsearch.io.reading.table import Column, FileFormat, Key, Table, bare
from narxsearch.limits import MAX_FILE_COLUMNS

_VALUE = re.compile(r"(?:raw|float|num|numeric|tag)?(?:val|value|wert|valeur|reading)|state")
_TAG = re.compile(r"tag|name|signal|variable|channel|sensor|point|field|entity|metric|parameter")


def widened(table: Table, keys: Sequence[Key] | None, options: FileFormat) -> Table:
    """A column for each tag, if `keys` name tags; or without keys, if the table looks long."""
    wanted = [
        str(key) for key in keys or () if not table.matching(str(key)) and not str(key).isdigit()
    ]
    if keys is not None and not wanted:
        return table
    for tags in (column for column in table.columns if _kind(column) == "text"):
        if keys is None and not (_TAG.search(bare(tags.name)) and _named_values(table)):
            continue
        codes, names = pd.factorize(as_text(tags))
        if len(names) > MAX_FILE_COLUMNS:
            continue
        listed = Table([replace(tags, name=name, aliases=[]) for name in names if name])
        if keys is None or any(map(listed.matching, wanted)):
            return _pivot(table, tags, codes, list(names), options)
    return table


def _kind(column: Column) -> str:
    cells = column.head.cells
    if cells.dtype.kind in "biufmM":
        return "moment" if cells.dtype.kind in "mM" else "number"
    kinds = [kind_of(cell) for cell in as_text(column.head).iloc[:50] if cell]
    return "number" if "number" in kinds else max(kinds, key=kinds.count, default="empty")


def _named_values(table: Table) -> list[Column]:
    return [c for c in table.columns if _VALUE.fullmatch(bare(c.name)) and _kind(c) == "number"]


def _pivot(
    table: Table, tags: Column, codes: np.ndarray, names: list[str], options: FileFormat
) -> Table:
    named = _named_values(table)
    clocks = find_clocks(table, options, [tags])
    clock = clocks[0].column if clocks else None
    values = named or [c for c in table.columns if c is not clock and _kind(c) == "number"]
    if len(values) != 1 or clock is None:
        raise NarxError(
            f"its signals are values of the column {tags.name!r}, so it needs a time column and "
            f"one column of values, named like 'Value'; {table.listing()}"
        )
    times = clocks[0].times
    moments = pd.Series(times.values)
    if times.is_dated:
        moments = pd.Timestamp(times.origin, unit="s") + pd.to_timedelta(moments, "s")
    columns = []
    for code, name in enumerate(names):
        rows = np.flatnonzero(codes == code)
        lines = None if tags.lines is None else tags.lines[rows]
        own = Column.of(
            clock.name,
            moments.iloc[rows].reset_index(drop=True),
            stated_unit=times.unit,
            lines=lines,
        )
        cells = values[0].cells.iloc[rows].reset_index(drop=True)
        columns += [Column.of(name, cells, clock=own, lines=lines)] * bool(name)
    note = f"Took each {tags.name!r} as a signal, with its values from {values[0].name!r}."
    return Table(columns, table.decimal, [*table.notes, note])
