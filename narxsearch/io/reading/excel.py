"""Excel workbooks. A numeric cell is a number under any locale."""

import datetime as dt
import re
import zipfile
from collections.abc import Iterable
from decimal import Decimal
from typing import IO, Any

import pandas as pd
from python_calamine import CalamineWorkbook

from narxsearch.errors import NarxError
from narxsearch.io.reading.layout import SAMPLE_ROWS, build_table, find_body, find_footer
from narxsearch.io.reading.sizes import require_shape, require_size
from narxsearch.io.reading.sources import BLOCK_BYTES, Source
from narxsearch.io.reading.table import FileFormat, Table
from narxsearch.limits import MAX_SHEET_CELLS, MAX_SHEET_ROWS, MAX_SHEET_TEXT_BYTES
from narxsearch.words import counted

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>/]*>(?!</)')
_ROW_OF_UNPLACED_CELLS = re.compile(rb'\br="(\d+)"[^>/]*>\s*<(?:\w+:)?c(?=[ >])(?![^>]*\br=)')
# A formula whose result is the empty text has the type "str".
_BLANK_FORMULA = re.compile(
    rb'<(?:\w+:)?c(?![^>]*t="str")(?: [^>]*)?><(?:\w+:)?f\b[^>]*(?:/>|>[^<]*</(?:\w+:)?f>)'
    rb"(?:<(?:\w+:)?v ?/>|<(?:\w+:)?v></(?:\w+:)?v>)?</"
)
# A sheet of notes may hold a few numbers, too.
_FEWEST_ROWS = 20


def read(source: Source, options: FileFormat) -> Table:
    """The sheet that `options` names, or else the only one that holds data."""
    tables = {}
    chosen = options.sheet
    notes = []
    with source.open() as file:
        if source.head().startswith(b"PK"):
            notes = _require_within_limits(file)
            file.seek(0)
        book = CalamineWorkbook.from_filelike(file)
    names = book.sheet_names
    if isinstance(chosen, int) and 0 <= chosen < len(names):
        chosen = names[chosen]
    if chosen is not None and str(chosen) not in names:
        raise NarxError(f"it has no sheet {chosen!r}; its sheets are {names}")
    for name in names if chosen is None else [str(chosen)]:
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        if (table := _table(rows)) is not None and table.columns:
            tables[name] = table
    longest = max((table.columns[0].n_rows for table in tables.values()), default=0)
    names = [n for n, t in tables.items() if t.columns[0].n_rows >= min(longest, _FEWEST_ROWS)]
    if len(names) > 1:
        raise NarxError(f"sheets {names} all hold data; set data.sheet")
    if not names:
        raise NarxError("no sheet has rows of numbers, so there is no log in it")
    tables[names[0]].notes += notes
    return tables[names[0]]


def _require_within_limits(file: IO[bytes]) -> list[str]:
    """Refuses a sheet that is too large, before Calamine fills its whole rectangle.

    Returns a note if some formulas have no stored value, which Calamine does not tell.
    """
    n_blank = 0
    with zipfile.ZipFile(file) as archive:
        if "xl/workbook.bin" in archive.namelist():
            raise NarxError("it is a binary workbook (.xlsb); save it as .xlsx")
        n_cells = 0
        for member in archive.infolist():
            if "worksheets/" in member.filename:
                area, count = _scan(archive.open(member))
                n_cells += area
                n_blank += count
                _require_cells(n_cells)
            elif member.filename.endswith(".xml"):
                require_size(member.file_size, MAX_SHEET_TEXT_BYTES)
    note = (
        f"The workbook has {counted(n_blank, 'formula')} without a stored value. Such cells read "
        "as empty. To fill them, open the workbook in a spreadsheet program and save it."
    )
    return [note] * bool(n_blank)


def _scan(xml: IO[bytes]) -> tuple[int, int]:
    """The cells in a sheet's rectangle, and its formulas without a value.

    A row or a cell need not state its place.
    """
    height = width = n_rows = n_cells = n_blank = 0
    carried = b""
    while block := xml.read(BLOCK_BYTES):
        block, _, rest = (carried + block).rpartition(b"<")
        carried = (b"<" + rest)[:1000]
        n_rows += block.count(b"row>") + block.count(b"<row/>") - block.count(b"<row>")
        n_cells += block.count(b"</c>") + block.count(b":c>")
        n_blank += len(_BLANK_FORMULA.findall(block))
        cells = _FILLED_CELL.findall(block)
        rows = {row for _, row in cells}.union(_ROW_OF_UNPLACED_CELLS.findall(block))
        height = max([height, *map(int, rows)])
        width = max([width, *map(_column_number, {letters for letters, _ in cells})])
        require_shape(max(height, n_rows), width, MAX_SHEET_ROWS)
        _require_cells(max(height * width, n_cells))
    return max(height * width, n_cells), n_blank


def _column_number(letters: bytes) -> int:
    """Returns the number of a column's letters: A is 1, and AA is 27."""
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(letters[::-1]))


def _require_cells(count: int) -> None:
    if count > MAX_SHEET_CELLS:
        raise NarxError(
            f"it is over a workbook's limit of {MAX_SHEET_CELLS:,} cells; save it as CSV or Parquet"
        )


def _table(cells: Iterable[Any]) -> Table | None:
    rows = {}
    width = 0
    for line, row in enumerate(cells, 1):
        if filled := [i for i, cell in enumerate(row) if cell != ""]:
            rows[line] = list(map(_plain, row))
            width = max(width, filled[-1] + 1)
    first = min((next(i for i, c in enumerate(r) if c != "") for r in rows.values()), default=0)
    lines = list(rows)
    grid = [row[first:width] for row in rows.values()]
    for column in range(width - first):
        if any(isinstance(row[column], dt.time) for row in grid):
            for row in grid:
                row[column] = _as_duration(row[column])
    top = [
        [_text(c) if isinstance(c, dt.timedelta) else str(c) for c in row]
        for row in grid[:SAMPLE_ROWS]
    ]
    try:
        start, headers = find_body(top)
    except NarxError:
        return None
    body = [list(map(_text, row)) for row in grid[start:]]
    end, notes = find_footer(body[:SAMPLE_ROWS], body, lines[start:])
    frame = pd.DataFrame(body[:end], lines[start : start + end], dtype="string")
    table = build_table(
        frame, top[:start], [top[i] for i in headers], set(range(lines[-1])) - set(lines)
    )
    table.notes += notes
    return table


def _plain(cell: Any) -> Any:
    """Restores a cell's type. Calamine gives whole numbers as floats, and midnights as dates."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return int(cell)
    return dt.datetime.combine(cell, dt.time()) if type(cell) is dt.date else cell


def _as_duration(cell: Any) -> Any:
    """Restores a time from 24:00 on, which Calamine gives as a date in a workbook's first year."""
    if not isinstance(cell, dt.datetime) or cell.year not in (1900, 1904):
        return cell
    if cell.year == 1904:
        return cell - dt.datetime(1904, 1, 1)
    # Spreadsheets count a 29 February 1900, which there never was.
    return cell - dt.datetime(1899, 12, 31 - (cell.month > 2))


def _text(cell: Any) -> str:
    if isinstance(cell, float) and cell - cell == 0:
        # With an exponent in place of a decimal mark, no locale can misread it.
        sign, digits, exponent = Decimal(repr(cell)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(abs(cell.total_seconds()), 60)
        return f"{'-' * (cell.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(cell)
