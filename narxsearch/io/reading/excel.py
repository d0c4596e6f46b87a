"""Excel workbooks. A numeric cell is a number under any locale."""

import datetime as dt
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import IO, Any

import pandas as pd

from narxsearch.errors import NarxError
from narxsearch.io.reading.layout import SAMPLE_ROWS, build_table, find_body, find_footer
from narxsearch.io.reading.sizes import require_shape, require_size
from narxsearch.io.reading.sources import BLOCK_BYTES, Source
from narxsearch.io.reading.table import FileFormat, Table
from narxsearch.limits import MAX_SHEET_CELLS, MAX_SHEET_ROWS, MAX_SHEET_TEXT_BYTES

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]{3})\d+"[^>/]*>')
# A sheet of notes may hold a few numbers, too.
_FEWEST_ROWS = 20


def read(source: Source, options: FileFormat) -> Table:
    tables, chosen = {}, options.sheet
    with source.open() as file, warnings.catch_warnings(action="ignore"):
        sheets = _xlsx_sheets(file) if source.head().startswith(b"PK") else _xls_sheets(file)
        names = list(sheets)
        if isinstance(chosen, int) and 0 <= chosen < len(names):
            chosen = names[chosen]
        if chosen is not None and str(chosen) not in names:
            raise NarxError(f"it has no sheet {chosen!r}; its sheets are {names}")
        for name in names if chosen is None else [str(chosen)]:
            if (table := _table(sheets[name])) is not None and table.columns:
                tables[name] = table
    longest = max((table.columns[0].n_rows for table in tables.values()), default=0)
    names = [n for n, t in tables.items() if t.columns[0].n_rows >= min(longest, _FEWEST_ROWS)]
    if len(names) > 1:
        raise NarxError(f"sheets {names} all hold data; set data.sheet")
    if not names:
        raise NarxError("no sheet has rows of numbers")
    return tables[names[0]]


def _xlsx_sheets(file: IO[bytes]) -> dict[str, Iterable[Any]]:
    from openpyxl import load_workbook

    with zipfile.ZipFile(file) as archive:
        if "xl/workbook.bin" in archive.namelist():
            raise NarxError("it is a binary workbook (.xlsb); save it as .xlsx")
        n_cells = 0
        for member in archive.infolist():
            if "worksheets/" in member.filename:
                n_cells = _measure(archive.open(member), n_cells)
            elif member.filename.endswith(".xml"):
                require_size(member.file_size, MAX_SHEET_TEXT_BYTES)
    sheets = load_workbook(file, read_only=True, data_only=True, keep_links=False).worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # the size that a sheet states is often wrong
    return {sheet.title: sheet.iter_rows(values_only=True) for sheet in sheets}


def _measure(xml: IO[bytes], n_cells: int) -> int:
    """Counts tags, which is hundreds of times as fast as parsing them."""
    from openpyxl.utils import column_index_from_string

    n_rows, carried = 0, b""
    while block := xml.read(BLOCK_BYTES):
        block, _, rest = (carried + block).rpartition(b"<")
        carried = (b"<" + rest)[:1000]
        n_rows += block.count(b"row>") + block.count(b"<row/>") - block.count(b"<row>")
        n_cells += block.count(b"</c>") + block.count(b":c>")
        widest = max(_FILLED_CELL.findall(block), default=b"A").decode()
        require_shape(n_rows, column_index_from_string(widest), MAX_SHEET_ROWS)
        _require_cells(n_cells)
    return n_cells


def _require_cells(count: int) -> None:
    if count > MAX_SHEET_CELLS:
        raise NarxError(
            f"it is over a workbook's limit of {MAX_SHEET_CELLS:,} cells; save it as CSV or Parquet"
        )


def _xls_sheets(file: IO[bytes]) -> dict[str, Iterable[Any]]:
    book = pd.ExcelFile(file)

    def rows(name: Any) -> Iterator[Any]:
        frame = pd.read_excel(book, name, header=None, dtype=object, keep_default_na=False)
        yield from frame.itertuples(index=False)

    return {str(name): rows(name) for name in book.sheet_names}


def _table(cells: Iterable[Any]) -> Table | None:
    rows, width = {}, 0
    for line, row in enumerate(cells, 1):
        require_shape(line, 1, MAX_SHEET_ROWS)
        if filled := [i for i, cell in enumerate(row) if cell is not None and cell != ""]:
            rows[line], width = row[: filled[-1] + 1], max(width, filled[-1] + 1)
            require_shape(0, width)
            _require_cells(len(rows) * width)
    first = min(
        (next(i for i, c in enumerate(r) if c not in (None, "")) for r in rows.values()), default=0
    )
    lines, grid = (
        list(rows),
        [[*row[first:], *[None] * (width - len(row))] for row in rows.values()],
    )
    top = [["" if cell is None else str(cell) for cell in row] for row in grid[:SAMPLE_ROWS]]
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


def _text(cell: Any) -> str:
    if isinstance(cell, float) and cell - cell == 0:
        # With an exponent in place of a decimal mark, no locale can misread it.
        sign, digits, exponent = Decimal(repr(cell)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if cell is None else str(cell)
