"""Reads a long text table quickly: Arrow converts it as a sample of its lines says."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from narxsearch.io.reading.layout import SAMPLE_ROWS
from narxsearch.io.reading.numbers import TEXT
from narxsearch.io.reading.sources import count_line_ends
from narxsearch.io.reading.table import Table

_LINE = re.compile(rb".*\n")
_LAST_LINES = 30
# Arrow is fastest on blocks that fit the processor's cache, unless they hold only a few rows.
_BLOCK_BYTES = 2**20
_BLOCK_BYTES_PER_COLUMN = 2**13
# What may begin a comment, the zeros that a power cut leaves, and what Arrow reads as hexadecimal.
_UNUSUAL = (b"#", b"%", b"//", b"`", b"~", b"\0", b"0x", b"0X")


def first_and_last_lines(content: bytes) -> list[bytes]:
    """Returns a text's first and last lines with their ends, or nothing if there is little else."""
    lines: list[bytes] = []
    end = 0
    while len(lines) < SAMPLE_ROWS and (line := _LINE.match(content, end)):
        lines.append(line[0])
        end = line.end()
    start = len(content)
    for _ in range(_LAST_LINES):
        start = max(content.rfind(b"\n", end, start), end)
    if start < 2 * end or not lines:
        return []
    return b"".join([*lines, content[start + 1 :]]).splitlines(keepends=True)


def read_like_sample(
    content: bytes, lines: list[bytes], sample: Table, separator: str, decimal: str | None
) -> Table | None:
    """The whole table, if each line below the header is a row like the sample's; or None.

    `sample` is the table that `lines` hold, and `decimal` the mark that the user has set.
    """
    numbers = sample.columns[0].lines if sample.columns else None
    if numbers is None or not len(numbers) or len(numbers) != len(lines) - numbers[0] + 1:
        return None
    offset = sum(map(len, lines[: numbers[0] - 1]))
    mark = "," if (decimal or sample.decimal) == "comma" else "."
    # A search for one byte is many times as fast as one for two.
    unusual = (sign for sign in _UNUSUAL if content.find(sign[-1:], offset) >= 0)
    if any(content.find(sign, offset) >= 0 for sign in unusual) or separator in f" {mark}":
        return None
    # With a leading zero, as in the time 095900, a number's text says more than its value. So
    # does that of a stamp like 20240101235000.100, which has more digits than a float.
    plain = rf" *(?:-?(?:0|[1-9]\d{{0,12}})(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?)? *"
    is_plain = [
        bool(any(cells) and all(map(re.compile(plain).fullmatch, cells)))
        for cells in (column.cells.iloc[:100].tolist() for column in sample.columns)
    ]
    cells = _convert(pa.py_buffer(content)[offset:], separator, mark, is_plain)
    if cells is None:
        return None
    # Only the text can tell whether 1.048 among whole numbers has a thousands separator.
    if not (decimal or sample.is_decimal_evident) and pa.float64() in cells.schema.types:
        return None
    # Arrow lets an open quote run on over the rows that follow.
    if content.find(b'"', offset) >= 0:
        n_lines = count_line_ends(content) + (not content.endswith(b"\n"))
        if len(cells) != n_lines - numbers[0] + 1:
            return None
    rows = np.arange(len(cells)) + numbers[0]
    columns = []
    for column, values, is_number in zip(sample.columns, cells.columns, is_plain, strict=False):
        whole = pd.Series(values.to_numpy() if is_number else pd.array(values, TEXT), copy=False)
        if not is_number and whole.iloc[0].strip() != column.cells.iloc[0].strip():
            return None
        fields = {"aliases": column.aliases, "stated_unit": column.stated_unit, "lines": rows}
        columns.append(column.of(column.name, whole, **fields))
    return replace(sample, columns=columns)


def _convert(body: pa.Buffer, separator: str, mark: str, is_plain: list[bool]) -> pa.Table | None:
    """The plain columns as numbers and the others as text, or None if a row does not fit."""
    block = max(_BLOCK_BYTES, _BLOCK_BYTES_PER_COLUMN * len(is_plain))
    texts = {f"f{place}": pa.large_string() for place, plain in enumerate(is_plain) if not plain}
    try:
        cells = csv.read_csv(
            body,
            csv.ReadOptions(autogenerate_column_names=True, block_size=block),
            csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=texts, null_values=[""], decimal_point=mark),
        )
    except ValueError:  # Arrow's own error is one too
        return None
    numbers = [column for column, plain in zip(cells.columns, is_plain, strict=False) if plain]
    fits = (
        cells.num_columns >= len(is_plain)
        and all(column.type in (pa.int64(), pa.float64()) for column in numbers)
        # An empty line leaves a gap in all of them.
        and any(column.null_count == 0 for column in numbers)
        # A separator may end each line.
        and all(column.type == pa.null() for column in cells.columns[len(is_plain) :])
    )
    return cells if fits else None
