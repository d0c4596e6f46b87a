"""Cells as numbers, with either decimal mark."""

import re
import unicodedata
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from narxsearch.data.arrays import LARGEST_VALUE, describe_unusable
from narxsearch.data.record import Array
from narxsearch.errors import NarxError
from narxsearch.io.reading.table import Column, FileFormat, Table

TEXT = pd.StringDtype("pyarrow")
MISSING = frozenset(
    ["", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "nat", "null", "none", "-", "--"]
)
# What historians, instruments and spreadsheets write in place of a number.
_NO_NUMBER = re.compile(
    r"bad(?: \w+)?|i/o timeout|no (?:data|good data|sample|result|value)|comm fail"
    r"|(?:intf )?shut(?:down)?|scan off|pt created|calc (?:failed|off)|not connect(?:ed)?"
    r"|configure|out of serv(?:ice)?"
    r"|(?:over|under) ?(?:range|flow|load)|[+-]?over|burn ?out|error|err|invalid|missing|offline"
    r"|failed|timeout|unavailable|unknown"
    r"|#{2,}|#[a-z/0]+[!?]|\?+|-{3,}|\*+|-?1\.#(?:qnan|ind)0*|\[-\d+\] .*",
    re.I,
)
_SWITCH = {
    **dict.fromkeys(("true", "on", "yes", "wahr", "1"), 1.0),
    **dict.fromkeys(("false", "off", "no", "falsch", "0"), 0.0),
}
_PLAIN = r"[+-]?[0-9]+(?:{}[0-9]+)?(?:[eE][+-]?[0-9]+)?"
_MARKS = {"point": (".", ","), "comma": (",", ".")}


def _pattern(mark: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[\{thousands} ']\d{{3}})+)"
    return re.compile(
        rf"[+-]?(?:(?:{whole}(?:\{mark}\d+|\.)?|\{mark}\d+)(?:[ed][+-]?\d+)?|inf|infinity)", re.I
    )


_NUMBER = {decimal: _pattern(*marks) for decimal, marks in _MARKS.items()}


def tidy(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").strip()
    # Some recorders align the digits, and leave the sign at the edge.
    return text[0] + text[1:].lstrip() if text[:2] in ("+ ", "- ") else text


def readings(cell: str) -> set[str]:
    """The decimal marks under which `cell` is a number."""
    text = tidy(cell)
    return {decimal for decimal, pattern in _NUMBER.items() if pattern.fullmatch(text)}


def is_number(cell: str) -> bool:
    return bool(_NUMBER["point"].fullmatch(cell) or readings(cell))


def evident_decimal(cells: Iterable[str]) -> str | None:
    """The mark that most of the telling cells use: 0,5 tells, while 12 and 1,234 do not."""
    votes = [marks.pop() for marks in map(readings, cells) if len(marks) == 1]
    return max(_MARKS, key=votes.count) if votes else None


def is_switch(words: Iterable[str]) -> bool:
    """Whether the cells are all like TRUE and OFF, or missing."""
    return all(not word or word.lower() in _SWITCH or _NO_NUMBER.fullmatch(word) for word in words)


def as_numbers(table: Table, column: Column, options: FileFormat) -> Array:
    """Returns a column's numbers, with NaN where one is missing. Other text is an error."""
    cells = column.cells
    missing = options.missing
    words = [
        str(word).strip()
        for word in (missing if isinstance(missing, list) else [missing])
        if word is not None
    ]
    if cells.dtype.kind not in "biuf" and not (options.decimal or table.is_decimal_evident):
        _refuse_grouped_digits(column)
    if cells.dtype.kind in "biuf":
        values = cells.to_numpy(dtype=float, na_value=np.nan)
    elif (plain := _all_plain(cells, options.decimal or table.decimal)) is not None:
        values = plain
    else:
        text = as_text(column)
        text = (
            text.mask(text.str.lower().isin([word.lower() for word in words]), "")
            if words
            else text
        )
        values = _parse(table, column, text, options.decimal)
    for code in _codes(words, options.decimal or table.decimal):
        # Single precision rounds a code such as 9.9e37.
        values = np.where(
            (values == code) | (values == float(np.float32(code)) if abs(code) < 3e38 else False),
            np.nan,
            values,
        )
    for row in np.flatnonzero(np.abs(values) > LARGEST_VALUE)[:1]:
        fault = describe_unusable(values[row])
        raise NarxError(f"column {column.name!r} has {fault} in {column.place(row)}")
    return values


def _codes(words: list[str], decimal: str | None) -> Iterator[float]:
    """The numbers among the words for "missing". A user may type either decimal mark."""
    for word in words:
        if marks := readings(word):
            yield _value(word, (decimal or "point") if len(marks) > 1 else marks.pop())


def _value(cell: str, decimal: str) -> float:
    mark, thousands = _MARKS[decimal]
    digits = re.sub(rf"[\{thousands} ']", "", tidy(cell).lower())
    return float(digits.replace(mark, ".").replace("d", "e"))


def _refuse_grouped_digits(column: Column) -> None:
    """Refuses cells like 1.048 among whole numbers under 1,000, which may well be thousands."""
    text = as_text(column)
    is_grouped = text.str.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}").to_numpy(bool)
    is_marked = text.str.contains(r"\d[.,]|[.,]\d").to_numpy(bool)
    if not is_grouped.any() or (is_marked & ~is_grouped).any():
        return
    whole = text[text.str.fullmatch(r"[+-]?\d+").to_numpy(bool)].astype(float).abs()
    if 0 < whole.max() < 1000:
        row = int(is_grouped.argmax())
        raise NarxError(
            f"column {column.name!r} is ambiguous: among whole numbers, {text.iloc[row]!r} in "
            f"{column.place(row)} may have a decimal mark or a thousands separator; set "
            "data.decimal=point or data.decimal=comma"
        )


def as_text(column: Column) -> pd.Series:
    """Returns a column as stripped text, which is empty where a value is missing."""
    text = column.cells.astype(TEXT).fillna("").str.strip()
    return text.mask(text.str.lower().isin(MISSING), "")


def _all_plain(cells: pd.Series, decimal: str | None) -> Array | None:
    """The values, at a parser's speed, if each cell is empty or a number with the file's mark."""
    text = compute.ascii_trim_whitespace(pa.array(cells.astype(TEXT)))
    if decimal == "comma":
        if compute.any(compute.match_substring(text, ".")).as_py():
            return None
        text = compute.replace_substring(text, ",", ".")
    if compute.any(is_empty := compute.equal(text, "")).as_py():
        text = compute.if_else(is_empty, None, text)
    try:
        return np.array(text.cast(pa.float64()))
    except pa.ArrowInvalid:
        return None


def _parse(table: Table, column: Column, text: pd.Series, decimal: str | None) -> Array:
    if is_switch(text.iloc[:100]) and is_switch(text.unique()):
        return text.str.lower().map(_SWITCH).to_numpy(dtype=float, na_value=np.nan)
    decimal = decimal or _decimal_of(table, column, text)
    mark = _MARKS[decimal][0]
    plain = text.str.fullmatch(_PLAIN.format(re.escape(mark))).to_numpy(bool)
    values = np.full(len(text), np.nan)
    values[plain] = text[plain].str.replace(mark, ".").to_numpy(dtype=object).astype(float)
    others = np.flatnonzero(~plain & (text != "").to_numpy(bool))
    for row, cell in zip(others, text.iloc[others], strict=True):
        if _NO_NUMBER.fullmatch(cell):
            continue
        if decimal not in readings(cell):
            hint = "; if it means a missing value, set data.missing to it"
            if readings(cell):
                hint = f" with a decimal {decimal}; data.decimal sets the mark"
            raise NarxError(
                f"column {column.name!r} has the text {cell[:40]!r} in {column.place(int(row))}, "
                f"where a number should be{hint}"
            )
        values[row] = _value(cell, decimal)
    return values


def _decimal_of(table: Table, column: Column, text: pd.Series) -> str:
    marked = text[text.str.contains(r"\d[.,]|[.,]\d").to_numpy(bool)]
    decimal = evident_decimal(marked.iloc[:: max(len(marked) // 2000, 1)])
    if decimal is not None or len(marked) == 0 or not readings(marked.iloc[0]):
        return decimal or "point"
    # Every cell is like 1.234 or 1,234. The mark must agree with the rest of the file.
    seen = "comma" if "," in marked.iloc[0] else "point"
    if seen == (table.decimal or "point"):
        return seen
    raise NarxError(
        f"column {column.name!r} is ambiguous: in {marked.iloc[0]!r}, "
        f"{column.place(marked.index[0])}, "
        f"the {seen} may mark decimals or thousands; set data.decimal=point or data.decimal=comma"
    )
