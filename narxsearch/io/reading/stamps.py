"""Dates, times of day and durations in text, as seconds."""

import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from narxsearch.data.record import Array

HOUR = 3600
DAY = 86_400
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = (
    rf"\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d{{1,4}}|\d{{1,2}}/\d{{1,2}}|\d{{4}}-\d\d|\d{{8}}"
    rf"|\d{{1,4}}[-/ ]?{_MONTH}[-/ ]?\d{{2,4}}|{_MONTH} +\d{{1,2}},? \d{{4}}"
)
_CLOCK = (
    r"(?P<hours>\d+):(?P<minutes>\d\d?)(?::(?P<seconds>\d\d?))?(?P<fraction>[.,:]\d+)?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>[a-z]{1,5})? ?(?P<offset>[+-]\d\d?(?::?\d\d)?)?"
)
# Both Python's and Arrow's engines take this.
_STAMP = (
    rf"(?i)^(?P<minus>-)?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(?:(?P<days>\d+)(?: ?d(?:ays?)?,? ?|\.)|(?P<date>{_DATE})(?:[T_ ,-]+|$))??(?:{_CLOCK})?$"
)
_COMPACT = r"^(\d{8})[T_ -]?(\d\d)(\d\d)(\d\d)([.,]\d+)?(Z?)$"
# Hours ahead of the zone's winter time, which is all that steps depend on.
_SUMMER = re.compile(r"[CEW]EST|BST|MESZ|[ECMPA]DT|A[EC]DT|NZDT|AKDT", re.I)
_MINUTES_FIRST = re.compile(r"(?<![a-z:])(?:mm?|min\w*)[:_ ]?(?:ss|sec\w*|(?<=:)s)(?![a-z])", re.I)
_HOURS_FIRST = re.compile(
    r"(?<![a-z])(?:hh?|hrs?|hours?)[:_ ]?(?:mm|min\w*|(?<=:)m)(?![a-z:])", re.I
)
_EPOCH = pd.Timestamp(0)


class Times(NamedTuple):
    """The times of rows, as `origin` + `values`. Apart, these keep microseconds within a date."""

    values: Array
    origin: float = 0.0
    unit: str = ""
    # Whether the origin counts from 1970; and whether on a wall clock, which summer time moves.
    is_dated: bool = False
    is_local: bool = False
    note: str = ""
    # Times like 12:30, taken as hours and minutes, that may as well be minutes and seconds.
    is_ambiguous: bool = False


def is_stamp(cell: str) -> bool:
    if re.fullmatch(_COMPACT, cell):
        return True
    match = re.match(_STAMP, cell)
    return bool(match and (match["hours"] or (match["date"] and not cell.lstrip("-").isdigit())))


def has_date(cell: str) -> bool:
    return bool((match := re.match(_STAMP, cell)) and match["date"])


def irregularity(values: Array) -> float:
    """The share of steps that are far from the usual one."""
    steps = np.diff(values[~np.isnan(values)])
    if not (steps := steps[steps != 0]).size:
        return 1.0
    return float(np.mean(np.abs(steps / (np.quantile(steps, 0.5, method="lower")) - 1) > 0.3))


def from_moments(cells: pd.Series) -> Times:
    """Converts pandas' own dates and durations."""
    if not (is_known := cells.notna().to_numpy()).any():
        return Times(np.full(len(cells), np.nan))
    is_dated = cells.dtype.kind == "M"
    first = cells.iloc[is_known.argmax()]
    first = first - pd.Timedelta(microseconds=first.microsecond) if is_dated else first
    values = (cells - first).to_numpy("m8[ns]") / np.timedelta64(1, "s")
    origin = first.timestamp() if is_dated else first.total_seconds()
    return Times(values, origin, "s", is_dated, is_dated and first.tz is None)


def from_text(text: pd.Series, label: str = "") -> Times:
    """Parses times, with NaN for a cell unlike the others. The `label` may name the fields."""
    cells = compute.replace_substring_regex(
        pa.array(text, pa.string()), _COMPACT, r"\1 \2:\3:\4\5\6"
    )
    parts = compute.extract_regex(cells, _STAMP)

    def field(name: str) -> tuple[Any, list[str]]:
        """Each row's place among the different texts."""
        codes, texts = pd.factorize(compute.struct_field(parts, name).fill_null("").to_pandas())
        return codes, list(texts)

    def numbers(name: str, convert: Any = float) -> Array:
        codes, texts = field(name)
        return np.array([convert(each) if each else np.nan for each in texts], float)[codes]

    hours, minutes, seconds, days = map(numbers, ("hours", "minutes", "seconds", "days"))
    fraction = numbers("fraction", lambda digits: float(f"0.{digits[1:]}"))
    afternoon = numbers("half", lambda half: half.lower() == "pm")
    hours = np.where(np.isnan(afternoon), hours, hours % 12 + 12 * afternoon)
    ahead = np.nan_to_num(numbers("zone", lambda zone: HOUR * bool(_SUMMER.fullmatch(zone))))
    ahead += np.nan_to_num(numbers("offset", _offset))
    whole = HOUR * hours + 60 * minutes + np.nan_to_num(seconds) + DAY * np.nan_to_num(days) - ahead
    codes, dates = field("date")
    # A duration may count down to some event.
    sign = np.nan_to_num(numbers("minus", lambda _: 1 if any(dates) else -1), nan=1)
    whole, fraction = sign * whole, sign * fraction
    if not any(dates):
        is_short = np.isnan(seconds).all() and np.isnan(afternoon).all()
        if is_short and _MINUTES_FIRST.search(label):
            return _undated(whole / 60, fraction, is_short=False, period=HOUR)
        return _undated(whole, fraction, bool(is_short) and not _HOURS_FIRST.search(label))
    is_local = not any(field("zone")[1] + field("offset")[1])
    readings = [DAY * day[codes] + np.nan_to_num(whole) for day in _days(dates)]
    # Of day-first and month-first, the true one reads every row and spaces them evenly.
    ranks = [(np.isnan(s).sum(), irregularity(s), np.nansum(np.abs(np.diff(s)))) for s in readings]
    best = readings[ranks.index(min(ranks))]
    origin = next(iter(best[~np.isnan(best)]), 0.0)
    return Times(best - origin + np.nan_to_num(fraction), origin, "s", True, is_local)


def from_iso(text: pd.Series) -> pd.Series | None:
    """Parses a column that is all ISO 8601 with a time of day, or else returns None."""
    if not re.match(r"\d{4}-\d\d-\d\d[T ]\d\d:", str(text.iloc[0])):
        return None
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            return pa.array(text).cast(pa.timestamp("ns", zone)).to_pandas()
    return None


def _undated(whole: Array, fraction: Array, is_short: bool, period: int = DAY) -> Times:
    """Converts times of day and durations. `is_short` ones have two fields, like 12:30."""
    known = ~np.isnan(whole)
    note = ""
    is_ambiguous = False
    if is_short and known.any():
        if not np.isnan(fraction).all():
            whole = whole / 60
            period = HOUR
        elif DAY < np.nanmax(whole) < 60 * HOUR:
            whole = whole / 60
            period = HOUR
            note = "as minutes and seconds"
        else:
            # Only a time of day goes on evenly through 24:00.
            steps = np.diff(whole[known])
            leaps = np.abs(steps) > DAY / 2
            through = DAY - np.abs(steps[leaps])
            is_ambiguous = not np.any(np.abs(through) <= np.abs(steps[~leaps]).max(initial=0))
    values = whole + np.nan_to_num(fraction)
    if known.any() and np.nanmax(np.abs(whole)) <= period:
        values[known] = np.unwrap(values[known], period=period)
    return Times(values, unit="s", note=note, is_ambiguous=is_ambiguous)


def _offset(text: str) -> float:
    hours, minutes = re.findall(r"(\d\d?):?(\d\d)?$", text)[0]
    return (-1 if text[0] == "-" else 1) * (HOUR * int(hours) + 60 * int(minutes or 0))


def _days(dates: list[str]) -> Iterator[Array]:
    """Each way to read the different dates, as days since 1970."""
    first = next(date for date in dates if date)
    plain = pd.Series(dates).str.replace(r"[-/.]", "/", regex=True)
    if re.search("[a-z]", first, re.I):
        readings = {"mixed": pd.Series(dates)}
    elif re.fullmatch(r"\d\d?/\d\d?", first):
        # Without a year, only the steps show whether it was a leap year.
        readings = {
            f"{form}/{year}%Y": plain + f"/{year}{year}"
            for form in ("%m/%d", "%d/%m")
            for year in (2021, 2020)
        }
    else:
        forms = (
            "%Y/%m/%d",
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d/%m/%y",
            "%m/%d/%y",
            "%y/%m/%d",
            "%Y%m%d",
            "%Y/%m",
        )
        readings = dict.fromkeys(forms, plain)
    for form, text in readings.items():
        with warnings.catch_warnings(action="ignore"):
            moments = pd.to_datetime(text, format=form, errors="coerce")
        moments = moments.where(moments.dt.year > 1000)
        yield (moments - _EPOCH).dt.days.to_numpy(dtype=float, na_value=np.nan)
