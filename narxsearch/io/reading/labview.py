"""LabVIEW's .lvm: text in segments, each of which may have a header of its own."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from narxsearch.errors import NarxError
from narxsearch.io.reading.sources import Source
from narxsearch.io.reading.table import FileFormat, Table
from narxsearch.io.reading.text import load_text, parse_text
from narxsearch.io.reading.units import stated_step

_HEADER = re.compile(
    r"^(?:LabVIEW Measurement|Channels[\t,]).*?^\*\*\*End_of_Header\*\*\*[^\n]*"
    r"|^\*\*\*Start_Special\*\*\*.*?^\*\*\*End_Special\*\*\*[^\n]*",
    re.DOTALL | re.MULTILINE,
)


def read(source: Source, options: FileFormat) -> Table:
    text = load_text(source, options)
    separator = "," if re.search(r"^Separator.Comma", text, re.MULTILINE) else "\t"
    rows = [
        line.split(separator) for header in _HEADER.findall(text) for line in header.split("\n")
    ]
    steps = [row[1:] for row in rows if row[0] == "Delta_X"]
    units: list[str] = next((row for row in rows if row[0] == "Y_Unit_Label"), [])
    # Headers become empty lines, so that line numbers stay true.
    blanked = _HEADER.sub(lambda header: "\n" * header[0].count("\n"), text)
    table = parse_text(blanked, replace(options, separator=separator))
    if any(row[:2] == ["Decimal_Separator", ","] for row in rows):
        table.decimal = "comma"
    table.holes, table.notes = {}, [note for note in table.notes if "header" not in note]
    clock = None
    for column, unit in zip(table.columns, [*units, *[""] * len(table.columns)], strict=False):
        if column.name == "X_Value":
            column.stated_unit, clock = "s", column if column.head.cells.str.len().any() else None
        else:
            column.stated_unit = unit
            column.clock = clock
    if clock is None:
        found = {stated_step([["Delta_X", step]]) for row in steps for step in row if step}
        if len(found) > 1:
            raise NarxError("its channels or segments differ in Delta_X; save it with X values")
        table.step = next(iter(found), None)
        if table.step and (lines := table.columns[0].lines) is not None:
            table.holes = _holes(_segment_starts(text, separator, lines), table.step)
    return table


def _segment_starts(text: str, separator: str, lines: np.ndarray) -> dict[int, np.ndarray]:
    """Each segment's first row, with its date and its `X0` in seconds; NaN where it has none."""
    starts = {}
    line = 0
    counted = 0
    for header in (h for h in _HEADER.finditer(text) if h[0].startswith("Channels")):
        line += text.count("\n", counted, header.end())
        counted = header.end()
        rows = (row.split(separator) for row in header[0].split("\n"))
        fields = {row[0]: row[1].replace(",", ".") for row in rows if len(row) > 1}
        date = pd.to_datetime(f"{fields.get('Date')} {fields.get('Time')}", errors="coerce")
        seconds = np.nan if pd.isna(date) else date.timestamp()
        offset = pd.to_numeric(fields.get("X0", ""), errors="coerce")
        starts[int(np.searchsorted(lines, line))] = np.array([seconds, offset])
    return {row: start for row, start in starts.items() if row < len(lines)}


def _holes(starts: dict[int, np.ndarray], step: float) -> dict[int, int]:
    """The segments that do not start where the one before ends, and the rows absent before them."""
    holes = {}
    for (before, earlier), (row, later) in pairwise(starts.items()):
        # A writer advances the date, or X0, or both alike.
        moves = [move for move in later - earlier if not np.isnan(move)]
        absent = (max(moves, key=abs) / step - (row - before)) if moves else 0.0
        # Delta_X is written with six decimals.
        if abs(absent) > 0.5 + (row - before) * 5e-7 / step:
            holes[row] = max(round(absent), 0)
    return holes
