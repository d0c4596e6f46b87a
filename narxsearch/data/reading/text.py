"""Text tables: their encoding, separator and rows."""

import codecs
import csv
import io
import re
from itertools import islice

import numpy as np
import pandas as pd

from narxsearch.data.reading.layout import COMMENT, SAMPLE_ROWS, build_table, find_body, kind_of
from narxsearch.data.reading.table import FileFormat, Table
from narxsearch.errors import NarxError
from narxsearch.limits import MAX_FILE_COLUMNS, MAX_ROWS

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = {"tab": "\t", "comma": ",", "whitespace": " "}


def read_text(content: bytes, options: FileFormat) -> Table:
    text = decode(content, options.encoding).replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\0", "").rstrip("\x1a")
    if text.count("\n") > MAX_ROWS:
        raise NarxError(f"it has over {MAX_ROWS:,} rows, the limit")
    lines = [line.rstrip("\n") for line in islice(io.StringIO(text), SAMPLE_ROWS)]
    separator = _SEPARATORS.get(options.separator or "", options.separator) or _separator(lines)
    rows = [_split(line, separator) for line in lines]
    width = max(map(len, rows), default=0)
    if width > MAX_FILE_COLUMNS:
        raise NarxError(f"it has {width:,} columns, over the limit of {MAX_FILE_COLUMNS:,}")
    start, header_rows = find_body(rows)
    data_rows = [row for row in rows[start:] if row and not COMMENT.match(row[0])]
    width = int(np.median([len(row) for row in data_rows] or [1]))
    # NumPy and others write their header as a comment.
    uncommented = (re.sub(f"^{COMMENT.pattern}", "", lines[index]) for index in header_rows)
    headers = [_split(line, separator) for line in uncommented]
    if separator == " ":
        headers = [row for row in headers if len(row) == width]
    else:
        width = max([width, *map(len, headers)])
    body = _read_body(text, start, separator, width)
    table = build_table(body, headers)
    if headers and max(map(len, headers)) < len(table.columns):
        raise NarxError(
            f"its header names {max(map(len, headers))} column(s), but its rows have "
            f"{len(table.columns)} values; if commas mark decimals, "
            "save it with semicolons or set data.separator"
        )
    table.decimal = table.decimal or ("comma" if separator == ";" and "," in lines[-1] else None)
    return table


def decode(content: bytes, encoding: str | None) -> str:
    """Digits read the same in every code page, so a wrong guess can garble only names."""
    if encoding is None:
        marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark))
        encoding = next(marked, None)
    head = content[:2000]
    if encoding is None and head.count(0) > len(head) // 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8").removeprefix("\ufeff")
    except (LookupError, UnicodeDecodeError) as error:
        if encoding is not None:
            raise NarxError(f"it is not {encoding} text ({error}); set data.encoding") from None
    # Line by line, since files are edited on several systems.
    return "".join(map(_decode_line, content.splitlines(keepends=True))).removeprefix("\ufeff")


def _decode_line(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip(" ")
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error as error:
        raise NarxError(f"it is not a table ({error})") from None


def _separator(lines: list[str]) -> str:
    """The separator under which the later lines hold the most numbers and the least text."""
    lines = [line for line in lines if re.search(r"\d", line) and not COMMENT.match(line)]
    lines = [line[:2000] for line in lines[len(lines) // 2 :][-20:]]
    scores = {}
    for separator in "\t;,| ":
        rows = [[kind_of(cell) for cell in _split(line, separator)] for line in lines]
        divided = sum("number" in row and len(row) - row.count("empty") > 1 for row in rows)
        # Tabs and semicolons occur in no number, so where they divide the lines they settle it.
        if separator in "\t;" and divided > 0.8 * len(rows):
            return separator
        numbers, texts = (sum(row.count(kind) for row in rows) for kind in ("number", "text"))
        scores[separator] = numbers > 0, numbers - texts
    return max(scores, key=scores.__getitem__)


def _read_body(text: str, start: int, separator: str, width: int) -> pd.DataFrame:
    body = text.split("\n", start)[-1]
    # Comments become empty lines, so that line numbers stay true.
    body = re.sub(rf"(?m)^{COMMENT.pattern}.*$", "", body)
    try:
        frame = pd.read_csv(
            io.StringIO("\n" + body),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            # One spare column takes a trailing separator, or shows a row that is too long.
            names=range(width + 1),
            dtype="string",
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
