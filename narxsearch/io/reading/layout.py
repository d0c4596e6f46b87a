"""Finding the header, the data and the footer in a grid of text cells."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from narxsearch.errors import NarxError
from narxsearch.io.reading.numbers import MISSING, evident_decimal, is_number
from narxsearch.io.reading.stamps import is_stamp
from narxsearch.io.reading.table import Column, Table, unnamed
from narxsearch.io.reading.units import is_unit, stated_step

SAMPLE_ROWS = 400
# A spreadsheet's error value, and a cell too narrow for its number, start with # too.
COMMENT = re.compile(r" *(?!#{3,}[,;\t])(?:#(?!N/A|[A-Z/0]+[!?])|%(?! *[,;\t])|//|```|~)+")
_SUMMARY = re.compile(
    r"(?:grand )?(?:totals?|sum|average|avg|mean|median|min(?:imum)?|max(?:imum)?|count"
    r"|st(?:andar)?d?\.? ?(?:dev|deviation)?|summe|mittelwert)[.:]?",
    re.I,
)
_HEADER_ROWS = 3


def kind_of(cell: str) -> str:
    cell = cell.strip()
    if cell.lower() in MISSING:
        return "empty"
    return "number" if is_number(cell) else "moment" if is_stamp(cell) else "text"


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
        # An oscilloscope numbers its channels, above a row of units.
        before = headers[-1] - 1
        is_units = all(is_unit(cell.strip()) for cell in rows[headers[-1]])
        if is_units and before in kinds and len(set(rows[before])) == len(rows[headers[-1]]):
            headers = sorted({*headers, before})
        return start, headers[-_HEADER_ROWS:]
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


def find_footer(
    usual: list[list[str]], rows: list[list[str]], lines: Sequence[int]
) -> tuple[int, list[str]]:
    """Returns how many of the last `rows` come before any totals and remarks, and a note."""
    labels = {cell.strip() for row in usual[: len(usual) // 2] for cell in row[:3]}
    is_labelled = 2 * sum(bool(row) and kind_of(row[0]) == "text" for row in usual) > len(usual)
    end = len(rows)
    for index in reversed(range(max(len(rows) - SAMPLE_ROWS, 0), len(rows))):
        cells = [cell.strip() for cell in rows[index]]
        if not any(cells) or COMMENT.match(cells[0]):
            continue
        kinds = [kind_of(cell) for cell in cells]
        is_summary = any(_SUMMARY.fullmatch(cell) and cell not in labels for cell in cells)
        is_remark = "number" not in kinds and "moment" not in kinds and kinds[0] == "text"
        # "Stopped at, 12:00" has fewer cells than a row, and text where the rows have none.
        is_detail = (
            kinds[0] == "text"
            and not is_labelled
            and sum(map(bool, cells)) < sum(map(bool, usual[0]))
        )
        if not (is_summary or is_remark or is_detail):
            break
        end = index
    if end == len(rows):
        return end, []
    example = next(cell for cell in rows[end] if cell.strip())[:40]
    return end, [f"Left out the totals or remarks from line {lines[end]} on ({example!r})."]


def build_table(
    body: pd.DataFrame, above: list[list[str]], headers: list[list[str]], empty_rows: set[int]
) -> Table:
    """Builds a table from the text cells of `body`, and from all that comes `above` it."""
    headers = [[cell.strip() for cell in row] + [""] * body.shape[1] for row in headers]
    worded = [row for row in headers if any(kind_of(cell) == "text" for cell in row)]
    repeated = sorted(line for row in worded for line in _lines_like(body, row))
    if dropped := [*repeated, *_lines_like(body, [""] * body.shape[1])]:
        body = body.drop(index=dropped)
    lines = body.index.to_numpy()
    rows, counts = np.unique(np.searchsorted(lines, sorted(empty_rows)), return_counts=True)
    holes = dict(zip(rows.tolist(), counts.tolist(), strict=True))
    holes |= dict.fromkeys(np.searchsorted(lines, repeated).tolist(), 0)
    # Names are in the nearest row that neither repeats itself nor reads as units.
    headers.sort(key=_likeness_to_names)
    units = next((row for row in headers[:-1] if not _likeness_to_names(row)[0]), None)
    columns = []
    for position, label in enumerate(body):
        labels = [row[position] for row in reversed(headers)]
        name = labels[0] if labels and labels[0] else unnamed(position)
        cells = body[label].reset_index(drop=True)
        unit = units[position].strip("[]()") if units else ""
        column = Column.of(name, cells, aliases=labels[1:], stated_unit=unit, lines=lines)
        columns.append(_on_one_line(column))
    while columns and columns[-1].name == unnamed(len(columns) - 1):
        if (columns[-1].cells.str.strip() != "").any():
            break
        columns.pop()
    return Table(
        columns,
        decimal=evident_decimal(body.iloc[:50, :50].to_numpy().ravel()),
        notes=[f"Skipped the header, which is repeated in line {line}." for line in repeated[:1]],
        step=stated_step(above),
        holes={row: count for row, count in sorted(holes.items()) if 0 < row < len(body)},
    )


def _lines_like(body: pd.DataFrame, row: list[str]) -> list[int]:
    """The lines whose cells are those of `row`."""
    places = np.arange(len(body))
    for label, wanted in zip(body, row, strict=False):
        cells = body[label] if len(places) == len(body) else body[label].iloc[places]
        places = places[(cells.str.strip() == wanted).to_numpy(bool)]
        if not len(places):
            break
    return body.index[places].tolist()


def _on_one_line(column: Column) -> Column:
    """Joins a header cell's lines, since a spreadsheet often has the unit below the name."""
    parts = [part.strip() for part in column.name.splitlines() if part.strip()]
    if len(parts) > 1:
        column.name = " ".join(parts)
        if is_unit(parts[-1]) and not parts[-1].isdigit():
            column.aliases.append(" ".join(parts[:-1]))
            column.stated_unit = column.stated_unit or parts[-1].strip("[]()")
    return column


def _likeness_to_names(row: list[str]) -> tuple[bool, int]:
    cells = [cell for cell in row if cell]
    is_units = all(map(is_unit, cells)) or (
        2 * sum(map(is_unit, cells)) > len(cells) and len(set(cells)) < len(cells)
    )
    return not is_units, len(set(cells))
