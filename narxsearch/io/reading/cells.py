"""The rows of a text table as a grid of text cells."""

import io
import re

import pandas as pd
import pyarrow as pa
from pyarrow import csv

from narxsearch.errors import NarxError
from narxsearch.io.reading.layout import COMMENT
from narxsearch.io.reading.numbers import TEXT

# A block must hold the longest line, and each one costs some time for every column.
_BLOCK_BYTES = 2**24


def read_cells(body: str, start: int, separator: str, width: int) -> tuple[pd.DataFrame, set[int]]:
    """Parse `body`, which follows `start` lines of the file and has `width` cells in a row.

    Returns the cells, indexed by their line in the file, and the lines that hold only separators.
    """
    frame = _read_regular(body, start, separator, width)
    if frame is None:
        frame = _read_ragged(body, start, separator, width)
    elif not frame[0].str.strip().eq("").any():
        return frame, set()
    return frame, _separators_only(body, start, separator)


def _read_regular(body: str, start: int, separator: str, width: int) -> pd.DataFrame | None:
    """Parses with Arrow, which is several times as fast; or None unless each line is a row."""
    if separator == " " or not separator.isascii() or ('"' in body and f'{separator} "' in body):
        return None
    names = [str(position) for position in range(width)]
    try:
        cells = csv.read_csv(
            pa.py_buffer(body.encode()),
            csv.ReadOptions(column_names=names, block_size=_BLOCK_BYTES, use_threads=False),
            csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    frame = cells.to_pandas(types_mapper=lambda _: TEXT).set_axis(range(width), axis=1)
    frame.index += start + 1
    n_lines = body.count("\n") + (not body.endswith("\n"))
    has_comments = any(mark in body for mark in "#%/`~") and frame[0].str.match(" *[#%/`~]").any()
    # Arrow lets an open quote run on over the rows that follow.
    is_whole = len(frame) == n_lines and body.count('"') % 2 == 0
    return frame if is_whole and not has_comments else None


def _separators_only(body: str, start: int, separator: str) -> set[int]:
    """The lines that are rows of empty cells. A line with nothing on it is only spacing."""
    found = set()
    line = start + 1
    counted = 0
    for match in re.finditer(
        rf'\n(?:""|[ ])*{re.escape(separator)}[{re.escape(separator)} "]*(?=\n)',
        body * (separator != " "),
    ):
        line = line + body.count("\n", counted, match.end())
        counted = match.end()
        found.add(line)
    return found


def _read_ragged(body: str, start: int, separator: str, width: int) -> pd.DataFrame:
    """Parses with pandas, which also takes comments, empty lines and rows that are too short."""
    # Comments become empty lines, so that line numbers stay true.
    body = re.sub(rf"(?m)^{COMMENT.pattern}.*$", "", body)
    try:
        frame = pd.read_csv(
            io.StringIO("\n" + body),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            # One spare column takes a trailing separator, or shows a row that is too long.
            names=range(width + 1),
            dtype=TEXT,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        ).fillna("")
    except pd.errors.ParserError as error:
        line = re.search(r"(?:line|row) (\d+)", str(error))
        place = f"near line {int(line[1]) + start - 1}" if line else "somewhere"
        raise NarxError(f"{place} it has too many values or an open quote") from None
    frame.index += start
    for line in frame.index[(frame[width].str.strip() != "").to_numpy(bool)][:1]:
        raise NarxError(f"line {line} has more than the {width} values of the other rows")
    if separator == " ":
        # Nothing shows which value a short row lacks, so all of them count as missing.
        frame.loc[(frame[width - 1] == "") & (frame[0] != ""), :] = "nan"
    return frame.drop(columns=width)
