"""Finding the header and the data in a grid of text cells."""

import re

import numpy as np
import pandas as pd

from narxsearch.data.reading.numbers import MISSING, evident_decimal, readings
from narxsearch.data.reading.table import Column, Table, unnamed
from narxsearch.errors import NarxError

SAMPLE_ROWS = 400
# A spreadsheet's error value starts with # too, but is no comment.
COMMENT = re.compile(r" *(?:#(?!N/A|[A-Z/0]+[!?])|%(?! *[,;\t])|//|```)+")
MOMENT = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}(?:[T ,]+\d.*)?|\d+:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[ap]m)?"
    r"|\d{1,2}[- ][a-z]{3,9}[- ]\d{2,4}.*|[a-z]{3,9} \d{1,2}, \d{4}.*",
    re.I,
)
_UNIT = re.compile(
    r"[\[(].*[\])]|[^a-z]*|[kmµμnc]?(?:s|v|a|m|g|l|n|w|pa|hz|bar)|.{0,4}[/°].{0,4}|rpm|min|sec|degc?|rad|units?",
    re.I,
)
_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|average|mean):?", re.I)


def kind_of(cell: str) -> str:
    cell = cell.strip()
    if cell.lower() in MISSING:
        return "empty"
    return "number" if readings(cell) else "moment" if MOMENT.fullmatch(cell) else "text"


def find_body(rows: list[list[str]]) -> tuple[int, list[int]]:
    """The indices of the first data row, and of the header rows above it."""
    kinds = {i: [kind_of(cell) for cell in row] for i, row in enumerate(rows)}
    kinds = {i: row for i, row in kinds.items() if any(cell.strip() for cell in rows[i])}
    numeric = [row for row in kinds.values() if "number" in row]
    if not numeric:
        raise NarxError("it has no rows of numbers")
    body = numeric[len(numeric) // 2 :]
    valued = [
        position
        for position in range(max(map(len, body)))
        if 2 * sum(row[position : position + 1] in (["number"], ["moment"]) for row in body)
        > sum(row[position : position + 1] != ["empty"] for row in body)
    ]

    def count(index: int, *wanted: str) -> int:
        return sum(kinds[index][p] in wanted for p in valued if p < len(kinds[index]))

    def is_data(index: int) -> bool:
        comment = COMMENT.match(rows[index][0])
        return not comment and count(index, "number", "moment") > 0 and count(index, "text") == 0

    def is_header(index: int) -> bool:
        return count(index, "number", "moment") == 0 and 2 * count(index, "text") > len(valued)

    start = next(
        (i for i in kinds if is_data(i) and 2 * count(i, "number", "moment") > len(valued)), None
    )
    if start is None:
        raise NarxError("it has no rows of numbers that line up; set data.separator")
    above = [index for index in kinds if index < start]
    headers = [index for index in above if is_header(index)]
    if headers:
        # Rows of values between the header and the first whole row are data with a fault.
        start = next(i for i in kinds if i > headers[-1] and (count(i, "number", "moment")))
        return start, headers[-3:]
    # A header may hold numbers as names, or be shorter than rows that decimal commas have split.
    if above and count(above[-1], "text") and count(above[-1], "empty") == 0:
        nearest = kinds[above[-1]]
        if len(nearest) > valued[-1] or (len(nearest) > 1 and set(nearest) == {"text"}):
            return start, above[-1:]
    # pandas writes the header 0, 1, … for columns without names.
    first = [cell.strip() for cell in rows[start] if cell.strip()]
    if first == [str(position) for position in range(len(first))] and "." in "".join(rows[-1]):
        return start + 1, []
    return next(i for i in kinds if is_data(i) and len(rows[i]) >= len(rows[start])), []


def build_table(body: pd.DataFrame, headers: list[list[str]]) -> Table:
    """`body` holds text, and its index the line numbers."""
    body = body[np.any([(body[c].str.strip() != "").to_numpy(bool) for c in body], axis=0)]
    notes = []
    if len(body) and any(_SUMMARY.fullmatch(cell.strip()) for cell in body.iloc[-1]):
        notes.append(f"Left out line {body.index[-1]}, a row of totals.")
        body = body.iloc[:-1]
    headers = [[cell.strip() for cell in row] + [""] * body.shape[1] for row in headers]
    # Names are in the nearest row that neither repeats itself nor reads as units.
    headers.sort(key=_likeness_to_names)
    columns = []
    for position, label in enumerate(body):
        labels = [row[position] for row in reversed(headers)]
        name = labels[0] if labels and labels[0] else unnamed(position)
        columns.append(Column(name, body[label].reset_index(drop=True), labels[1:]))
    while columns and columns[-1].name == unnamed(len(columns) - 1):
        if (columns[-1].cells.str.strip() != "").any():
            break
        columns.pop()
    decimal = evident_decimal(body.iloc[:50, :50].to_numpy().ravel())
    return Table(columns, body.index.to_numpy(), decimal, notes)


def _likeness_to_names(row: list[str]) -> tuple[bool, int]:
    cells = [cell for cell in row if cell]
    return not all(_UNIT.fullmatch(cell) for cell in cells), len(set(cells))
