"""A table's time column: its step, its holes, and whether it is even."""

import re
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from narxsearch.data.reading.layout import MOMENT
from narxsearch.data.reading.numbers import as_numbers, as_text
from narxsearch.data.reading.table import Column, FileFormat, Table, bare
from narxsearch.data.record import Array
from narxsearch.errors import NarxError

_TIME_NAME = re.compile(
    r"(elapsed|sample)?(time|timestamp|datetime|date|zeit|temps|tiempo)(s|ms|sec|min|h|utc)?|seconds|secs?|epoch"
)
# These may well be a temperature or a label, so they count only if they rise.
_POSSIBLE_TIME_NAME = re.compile(r"t|ts|tsec|tms")
_EVEN = 0.01
_MOST_JITTER = 0.3
_HOLE = 1.5
_MOST_HOLES = 0.1
_DAY = 86_400


@dataclass(frozen=True)
class Timing:
    step: float
    # Rows that do not follow on from the row before.
    breaks: np.ndarray
    # For each of those, how many rows are absent before it; 0 where that is not known.
    absent: np.ndarray
    notes: list[str]


def read_times(table: Table, options: FileFormat, taken: list[Column]) -> tuple[str, Array] | None:
    """The time column's name and values, if there is one."""
    if options.time is None:
        return None
    if options.time == "auto":
        columns = [
            c for c in table.columns if all(c is not t for t in taken) and _is_time(table, c)
        ]
        columns = [c for c in columns if len(c.cells) == len(taken[0].cells)]
    else:
        columns = [table.select(options.time)[0][1]]
    if not columns:
        return None
    column = _with_its_clock(columns)
    if len(column.cells) != len(taken[0].cells):
        raise NarxError(
            f"unequal lengths: the time column {column.name!r} has {len(column.cells)} rows"
        )
    return column.name, _seconds(table, column, options.decimal)


def parse_step(step: float | str) -> float:
    try:
        seconds = (
            pd.Timedelta(step).total_seconds()
            if re.search(r"[a-zA-Z]$", str(step))
            else float(step)
        )
    except (TypeError, ValueError):
        seconds = np.nan
    if not 0 < seconds < np.inf:
        raise NarxError(f"data.resample must be a step like 0.5, 10s or 15min, not {step!r}")
    return seconds


def _first_cell(column: Column) -> str:
    return next((cell for cell in as_text(Column("", column.cells.iloc[:20])) if cell), "")


def _is_time(table: Table, column: Column) -> bool:
    first = _first_cell(column)
    if column.cells.dtype.kind in "mM" or MOMENT.fullmatch(first):
        return True
    if _POSSIBLE_TIME_NAME.fullmatch(bare(column.name)):
        try:
            return bool(np.mean(np.diff(as_numbers(table, column, None)) > 0) > 0.9)
        except NarxError:
            return False
    return bool(first and _TIME_NAME.fullmatch(bare(column.name)))


def _with_its_clock(columns: list[Column]) -> Column:
    """Loggers often write the date and the time of day as two columns."""
    dates = [c for c in columns if MOMENT.fullmatch(_first_cell(c)) and ":" not in _first_cell(c)]
    clocks = [c for c in columns if re.match(r"\d+:", _first_cell(c))]
    if dates and clocks:
        return Column(clocks[0].name, as_text(dates[0]) + " " + as_text(clocks[0]))
    return next((c for c in columns if all(c is not date for date in dates)), columns[0])


def _seconds(table: Table, column: Column, decimal: str | None) -> Array:
    cells, first = column.cells, _first_cell(column)
    if cells.dtype.kind in "mM":
        return _elapsed(cells)
    if not MOMENT.fullmatch(first):
        return as_numbers(table, column, decimal)
    text = as_text(column).str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    if re.fullmatch(r"\d+:\d\d:[\d.,]+", first):
        readings = [_elapsed(pd.to_timedelta(text, errors="coerce"))]
    else:
        readings = [
            _elapsed(pd.to_datetime(text, format=f, errors="coerce", utc=True))
            for f in _formats(first)
        ]
    # Of day-first and month-first, the true one reads every row and spaces them evenly.
    seconds = min(readings, key=lambda s: (np.isnan(s).sum(), len(np.unique(np.diff(s)))))
    for row in np.flatnonzero(np.isnan(seconds) & (text != "").to_numpy(bool))[:1]:
        raise NarxError(
            f"the time column {column.name!r} has {text[row]!r} in {table.place(row)}, which is no "
            "time like the others; correct it, or set data.time=null"
        )
    if re.match(r"\d+:", first):
        seconds = seconds + _DAY * np.cumsum(np.diff(seconds, prepend=0) < -_DAY / 2)
    return seconds


def _formats(example: str) -> list[str]:
    if re.match(r"\d{4}-\d\d-\d\d", example):
        return ["ISO8601"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        guesses = [guess_datetime_format(example, dayfirst=first) for first in (True, False)]
    return [guess for guess in guesses if guess] or ["mixed"]


def _elapsed(moments: pd.Series) -> Array:
    known = moments.dropna()
    if len(known) == 0:
        return np.full(len(moments), np.nan)
    return (moments - known.iloc[0]).dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)


def analyse_timing(table: Table, name: str, seconds: Array) -> Timing | None:
    steps = np.diff(seconds)
    if not np.isfinite(steps).any():
        return None
    step = float(np.nanmedian(steps))
    column = f"the time column {name!r}"
    if step <= 0:
        way_out = f"{_resampling(steps)}, or set data.time=null if the rows are evenly spaced"
        fault = "runs backwards; sort the rows" if step < 0 else f"repeats its values; {way_out}"
        raise NarxError(f"{column} {fault}")
    ratios = steps / step
    # A missing time, a jump ahead and a clock that starts again all end a recording.
    broken = ~((ratios < _HOLE) & (ratios >= 0))
    deviations = np.where(broken, 0, np.abs(ratios - 1))
    if deviations.max() > _MOST_JITTER or broken.sum() > max(_MOST_HOLES * len(steps), 2):
        row = int(
            np.argmax((deviations > _MOST_JITTER) | broken & (deviations.max() <= _MOST_JITTER))
        )
        raise NarxError(
            f"{column} is unevenly sampled: its usual step is {step:g}, but the step to "
            f"{table.place(row + 1)} is {steps[row]:g}; {_resampling(steps)}"
        )
    notes, breaks = [], np.flatnonzero(broken) + 1
    if deviations.max() > _EVEN:
        notes.append(
            f"Sampling is uneven: steps of {column} differ from {step:g} by up to "
            f"{deviations.max():.0%}. The model takes them as even."
        )
    absent = np.nan_to_num(np.round(ratios[broken]) - 1).clip(0, 2**31).astype(int)
    return Timing(float(f"{steps[~broken].mean():.12g}"), breaks, absent, notes)


def _resampling(steps: Array) -> str:
    """A round step that few rows are closer than."""
    step = np.quantile(steps[steps > 0], 0.25) if (steps > 0).any() else 1
    return f"set data.resample={float(f'{step:.2g}'):g} to bring it to an even step"
