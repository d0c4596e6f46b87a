"""Text tables: their encoding, separator and rows."""

import codecs
import csv
import re
from dataclasses import replace

import numpy as np
from bs4.dammit import EncodingDetector, UnicodeDammit

from narxsearch.errors import NarxError
from narxsearch.io.reading.cells import read_cells
from narxsearch.io.reading.clean_text import first_and_last_lines, read_like_sample
from narxsearch.io.reading.layout import (
    COMMENT,
    SAMPLE_ROWS,
    build_table,
    find_body,
    find_footer,
    kind_of,
)
from narxsearch.io.reading.sizes import require_shape, require_size
from narxsearch.io.reading.sources import Source, count_lines
from narxsearch.io.reading.table import FileFormat, Table
from narxsearch.words import counted

# In this order, unless a byte-order mark says otherwise. Latin-1 takes any byte.
_ENCODINGS = ["utf-8", "cp1252", "latin-1"]
_SEPARATORS = {"tab": "\t", "comma": ",", "whitespace": " "}
_ROWS_BEFORE_CUT = 20
# A cell in quotes that goes over a few lines, and what stands for its line breaks meanwhile.
_BROKEN_CELL = re.compile(r'(?<![^,;\t|\n])"(?:(?:[^"\n]|"")*\n){1,9}(?:[^"\n]|"")*"(?![^,;\t|\n])')
_BREAK = "\u2028"


def read(source: Source, options: FileFormat) -> Table:
    content = _load(source)
    return _read_clean(content, options) or parse_text(_as_text(content, options), options)


def load_text(source: Source, options: FileFormat) -> str:
    return _as_text(_load(source), options)


def _load(source: Source) -> bytes:
    with source.open() as file:
        require_size(file.seek(0, 2))
        file.seek(0)
        count_lines(file)
        file.seek(0)
        return file.read()


def _as_text(content: bytes, options: FileFormat) -> str:
    text = decode(content, options.encoding)
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\0", "").rstrip("\x1a")


def _read_clean(content: bytes, options: FileFormat) -> Table | None:
    """A long table with nothing but rows below its header; or None."""
    if options.encoding or not (lines := first_and_last_lines(content)):
        return None
    text = _as_text(b"".join(lines), options)
    separator = _separator(text.split("\n", SAMPLE_ROWS)[:SAMPLE_ROWS], options)
    try:
        sample = parse_text(text, replace(options, separator=separator))
    except NarxError:  # the whole file will name the right line
        return None
    return read_like_sample(content, lines, sample, separator, options.decimal)


def parse_text(text: str, options: FileFormat) -> Table:
    text = _one_line_a_row(text)
    lines = text[: 2**24].removesuffix("\n").split("\n", SAMPLE_ROWS)[:SAMPLE_ROWS]
    separator = _separator(lines, options)
    require_shape(0, max((line.count(separator) for line in lines if separator != " "), default=0))
    rows = [_split(line, separator) for line in lines]
    require_shape(0, max(map(len, rows), default=0))
    start, header_rows = find_body(rows)
    data_rows = [row for row in rows[start:] if row and not COMMENT.match(row[0])]
    width = int(np.median([len(row) for row in data_rows] or [1]))
    # NumPy and others write their header as a comment.
    uncommented = [re.sub(f"^{COMMENT.pattern}", "", line) for line in lines[:start]]
    above = [_split(line, separator) for line in uncommented]
    headers = [above[index] for index in header_rows]
    # R writes no name above its row names. Unquoted, they could be half of a decimal number.
    has_row_names = lines[start:] and (lines[start].startswith('"') or separator in "\t;")
    if has_row_names and headers and len(headers[-1]) == width - 1 and data_rows[0][-1].strip():
        headers = [["", *row] for row in headers]
    if separator == " ":
        headers = [row for row in headers if len(row) == width]
    else:
        width = max([width, *map(len, headers)])
    body, notes = _without_ending(text.split("\n", start)[-1], start, separator, data_rows)
    body = _without_preambles(body, lines[:start], header_rows)
    frame, empty_rows = read_cells(body, start, separator, width)
    table = build_table(frame, above, headers, empty_rows)
    if headers and max(map(len, headers)) < len(table.columns):
        raise NarxError(
            f"its header names {counted(max(map(len, headers)), 'column')}, but its rows have "
            f"{len(table.columns)} values; if commas mark decimals, "
            "save it with semicolons or set data.separator"
        )
    table.is_decimal_evident = table.decimal is not None
    table.decimal = table.decimal or ("comma" if separator == ";" and "," in lines[-1] else None)
    table.notes += notes
    return table


def decode(content: bytes, encoding: str | None) -> str:
    """Decodes text. Digits read the same in every code page, so a wrong guess harms only names."""
    if encoding is None:
        # The last line does not count, since a logger may have stopped within a character.
        lines = content[: content.rfind(b"\n") + 1 or None]
        marked = EncodingDetector.strip_byte_order_mark(content)[1]
        found = marked or UnicodeDammit(lines, user_encodings=_ENCODINGS).original_encoding
        return content.decode(found or "utf-8", "replace").removeprefix("\ufeff").rstrip("\ufffd")
    try:
        return codecs.getincrementaldecoder(encoding)().decode(content).removeprefix("\ufeff")
    except (LookupError, UnicodeError, TypeError) as error:
        raise NarxError(f"it is not {encoding} text ({error}); set data.encoding") from None


def _one_line_a_row(text: str) -> str:
    """Join the lines of quoted cells. Empty lines follow, so that line numbers stay true."""
    if not any(_BROKEN_CELL.search(part) for part in (text[: 2**16], text[-(2**16) :])):
        return text
    joined = _BROKEN_CELL.sub(lambda cell: cell[0].replace("\n", _BREAK), text)
    return "\n".join(line + "\n" * line.count(_BREAK) for line in joined.split("\n"))


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip(" ")
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error as error:
        raise NarxError(f"it is not a table ({error})") from None


def _separator(lines: list[str], options: FileFormat) -> str:
    """The separator under which the later lines hold the most numbers and the least text."""
    if options.separator:
        return _SEPARATORS.get(options.separator, options.separator)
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


def _without_ending(
    body: str, start: int, separator: str, usual: list[list[str]]
) -> tuple[str, list[str]]:
    """Removes a footer, or a last line that the logger did not finish."""
    tail = body.rsplit("\n", SAMPLE_ROWS)
    kept = [tail.pop(0)] if len(tail) > SAMPLE_ROWS else []
    rows = [_split(line, separator) for line in tail]
    last = start + body.count("\n") + 1
    end, notes = find_footer(usual, rows, range(last - len(rows) + 1, last + 1))
    if end == len(rows) and _is_cut(tail[-1], rows[-1], rows[-1 - _ROWS_BEFORE_CUT : -1]):
        end = end - 1
        notes = [f"Left out line {last}, which has no line end and looks cut off."]
    return ("\n".join(kept + tail[:end]) if end < len(rows) else body), notes


def _is_cut(line: str, row: list[str], before: list[list[str]]) -> bool:
    """Whether a last line was cut off: it lacks its line end, and is shorter than the others."""
    before = [other for other in before if other]
    if not line.strip() or len(before) < _ROWS_BEFORE_CUT // 2:
        return False
    shortest = min((len(other), len(other[-1])) for other in before)
    is_short = (len(row), len(row[-1])) < shortest and (
        len(row) < shortest[0] or kind_of(row[-1]) != "text"
    )
    return line.count('"') % 2 == 1 or is_short


def _without_preambles(body: str, top: list[str], header_rows: list[int]) -> str:
    """Removes the titles that a logger repeats above the header when it starts again."""
    if (
        not header_rows
        or not any(top[: header_rows[0]])
        or f"\n{top[header_rows[0]]}\n" not in body
    ):
        return body
    lines = body.split("\n")
    first = header_rows[0]
    shapes = {re.sub(r"\d+", "0", title) for title in top[:first]}
    for index in (i for i, line in enumerate(lines) if line == top[first]):
        for earlier in range(max(index - first, 0), index):
            lines[earlier] *= re.sub(r"\d+", "0", lines[earlier]) not in shapes
    return "\n".join(lines)
