"""Which column is the time, found by what it holds; and its values."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from narxsearch.data.record import Array
from narxsearch.errors import NarxError
from narxsearch.io.reading.numbers import TEXT, as_numbers, as_text
from narxsearch.io.reading.stamps import (
    DAY,
    HOUR,
    Times,
    from_iso,
    from_moments,
    from_text,
    has_date,
    irregularity,
    is_stamp,
)
from narxsearch.io.reading.table import Column, FileFormat, Table, bare, simplified
from narxsearch.io.reading.timing import parse_step
from narxsearch.io.reading.units import is_compound, seconds_in, time_unit, words_in
from narxsearch.words import listed_rows

# Names only break ties, and let an uneven column count. The first kind counts even if it is stuck.
_CERTAIN_NAME = re.compile(
    r"(elapsed|sample)?(time|timestamp|datetime|date|zeit|temps|tiempo)(s|ms|sec|min|h|utc)?|epoch"
)
_TIME_WORD = re.compile(r"(time|zeit|elapsed|clock).*|.*(time|zeit|stamp)s?", re.I)
_SHORT_NAMES = ("t", "ts", "tout", "x", "xvalue", "xaxis", "year")
# How clearly a column's labels say that it is the time. A hint is an ending, as in `T_min`.
_NAMED, _HINTED, _UNNAMED = range(3)
_MILLISECONDS = re.compile(r"milli\w*|ms|msecs?")
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
# From 1970 to 2100, as a spreadsheet counts days.
_SERIAL_DAYS = (25_569, 73_050)
_ONE_WAY = 0.9
_EVEN = 0.1


class Clock(NamedTuple):
    column: Column
    times: Times
    # A row counter shows holes and order, but no step.
    is_counter: bool = False


def find_clocks(table: Table, options: FileFormat, signals: list[Column]) -> list[Clock]:
    """Returns a clock for each signal, mostly the same one; or no clocks."""
    if options.time is None:
        return []
    owners = [signal for signal in signals if signal.clock]
    found = []
    note = ""
    if options.time == "auto" and (not owners or table.has_default_clocks):
        found = _by_content(table, options, signals)
        # A step that is stated beside the signals goes before a clock from another group.
        if any(s.steps and s.steps != c.steps for s, c in zip(signals, found, strict=False)):
            found = []
        if owners:
            found = [c for c in found if _naming(c) == _NAMED or c.head.cells.dtype.kind in "mM"]
            note = (
                "" if found else "as 1, which may be only a default; data.sample_time sets the step"
            )
    if options.time != "auto":
        column = table.select(options.time)[0][1]
        chosen = [_completed(table, column, signals)] * len(signals)
    elif owners and not found:
        alike = ([s, *(o for o in owners if o.n_rows == s.n_rows), *owners] for s in signals)
        chosen = [next(owner.clock for owner in some if owner.clock) for some in alike]
    else:
        chosen = found
    clocks = {}
    for column in dict.fromkeys(chosen):
        times = _settled(column, read_times(table, column, options), options)
        times = times._replace(note=times.note or note)
        clocks[column] = Clock(column, times, bool(found) and _is_counter(column, times))
    for signal, column in zip(signals, chosen, strict=False):
        if signal.n_rows != column.n_rows:
            raise NarxError(
                f"unequal lengths: {signal.name!r} has {signal.n_rows} rows, and the time column "
                f"{column.name!r} has {column.n_rows}"
            )
    return [clocks[column] for column in chosen]


def read_times(table: Table, column: Column, options: FileFormat) -> Times:
    if column.cells.dtype.kind in "mM":
        return _through_clock_changes(from_moments(column.cells))
    if not is_stamp(_first_cell(column)):
        return _from_numbers(column, as_numbers(table, column, FileFormat(decimal=options.decimal)))
    if (moments := from_iso(column.cells.astype(TEXT))) is not None:
        return _through_clock_changes(from_moments(moments))
    text = as_text(column)
    times = from_text(text, " ".join([column.name, column.stated_unit, *column.aliases]))
    for row in np.flatnonzero(np.isnan(times.values) & (text != "").to_numpy(bool))[:1]:
        raise NarxError(
            f"the time column {column.name!r} has {text[row][:40]!r} in {column.place(row)}, which "
            "is no time like the others; correct it, or set data.time=null"
        )
    return _through_clock_changes(times)


def _settled(column: Column, times: Times, options: FileFormat) -> Times:
    """Reads times like 12:30 in the way that is nearer to `data.sample_time`."""
    if not times.is_ambiguous:
        return times
    steps = np.abs(np.diff(times.values[~np.isnan(times.values)]))
    if not steps.any():
        return times
    # Stamps may be coarser than the step, and then they repeat.
    step = float(np.median(steps) or np.mean(steps))
    if options.sample_time is None:
        raise NarxError(
            f"the time column {column.name!r} has times like {_first_cell(column)!r}; set "
            f"data.sample_time={step / 60:g}s if they are minutes and seconds, or "
            f"data.sample_time={step / 60:g}min if they are hours and minutes"
        )
    is_minutes = parse_step("sample_time", options.sample_time) < step / np.sqrt(60)
    return times._replace(values=times.values / 60) if is_minutes else times


def _by_content(table: Table, options: FileFormat, signals: list[Column]) -> list[Column]:
    lengths = {signal.n_rows for signal in signals} or {max(c.n_rows for c in table.columns)}
    free = [c for c in table.columns if c not in signals and c.n_rows in lengths]
    if (calendar := _from_calendar(table, free, options)) is not None:
        return [calendar] * max(len(signals), 1)
    ranks = {c: rank for c in free if (rank := _rank(table, c, options)) is not None}
    if not ranks:
        return []
    # A historian writes each tag's own times before its values, under names that are alike.
    places = {column: place for place, column in enumerate(table.columns)}
    before = [[c for c in ranks if places[c] < places[signal]][-1:] for signal in signals]
    own = [some[0] for some in before if some]
    if len(own) == len(signals) and len(set(own)) > 1 and _are_alike(own, signals):
        return [_completed(table, clock, signals) for clock in own]
    return [_completed(table, min(ranks, key=lambda c: ranks[c]), signals)] * max(len(signals), 1)


def _are_alike(clocks: list[Column], signals: list[Column]) -> bool:
    """Whether all hold dates, or have one name apart from their signal's."""
    kinds = {
        is_stamp(_first_cell(clock))
        or re.sub(r"[\W\d]", "", simplified(clock.name).replace(bare(signal.name), ""))
        for clock, signal in zip(clocks, signals, strict=True)
    }
    return len(kinds) == 1


def _rank(table: Table, column: Column, options: FileFormat) -> tuple[float, ...] | None:
    """Ranks a column as a clock. Lower is better, and None is no clock at all."""
    head = column.head
    is_certain = bool(_CERTAIN_NAME.fullmatch(bare(column.name)))
    is_moment = head.cells.dtype.kind in "mM" or is_stamp(_first_cell(column))
    try:
        times = read_times(table, head, options)
    except NarxError:
        return (2, 0, 0) if is_moment or is_certain else None
    steps = np.diff(times.values[~np.isnan(times.values)])
    moves = np.sign(steps[steps != 0])
    is_first = column is table.columns[0]
    is_one_way = len(moves) > 1 and max(np.mean(moves > 0), np.mean(moves < 0)) >= _ONE_WAY
    if not is_one_way:
        return (2, 0, 0) if len(steps) and (is_moment or is_certain) else None
    unevenness = irregularity(times.values)
    stuck = 1 - len(moves) / len(steps)
    naming = _NAMED if is_moment or is_certain else _naming(column)
    if not (is_moment or is_certain or _is_spelled_unit(column)):
        # A totaliser rises too, but unevenly, or in fits; and a ramp may fall.
        has_other_unit = bool(column.unit) and not time_unit([column.unit])
        is_other = naming != _NAMED and (has_other_unit or is_compound(column.name))
        is_exact = np.mean(np.isclose(steps, np.median(steps), rtol=1e-3, atol=0)) >= _ONE_WAY
        is_steady = is_exact and moves[0] > 0 and stuck < _EVEN
        is_plausible = (stuck < _EVEN and (naming == _NAMED or is_first)) or (
            unevenness < _EVEN and naming != _UNNAMED
        )
        if is_other or not (is_steady or is_plausible):
            return None
    return _is_counter(column, times), naming, round(unevenness + stuck, 2)


def _naming(column: Column) -> int:
    labels = [column.name, *column.aliases]
    has_word = any(_TIME_WORD.fullmatch(word) for label in labels for word in words_in(label))
    is_short = any(bare(label) in _SHORT_NAMES for label in labels)
    if has_word or _is_spelled_unit(column) or is_short or time_unit([column.unit]):
        return _NAMED
    return _HINTED if time_unit(labels) else _UNNAMED


def _is_spelled_unit(column: Column) -> bool:
    """Whether a name can only be a unit of time, as `SECONDS` can and `h` cannot."""
    labels = [bare(label) for label in (column.name, *column.aliases)]
    return any(seconds_in(label) and label not in ("s", "h", "d", "min") for label in labels)


def _is_counter(column: Column, times: Times) -> bool:
    labels = [bare(label) for label in (column.name, *column.aliases)]
    if times.unit or (_naming(column) == _NAMED and "sequence" not in labels):
        return False
    values = times.values[~np.isnan(times.values)]
    if len(values) < 2 or (values % 1).any() or values[0] > 1e9:
        return False
    return bool(abs(np.median(np.diff(values))) == 1)


def _first_cell(column: Column) -> str:
    if column.head.cells.dtype.kind in "biuf":
        return ""
    return next((cell for cell in as_text(column.head) if cell), "")


def _from_numbers(column: Column, values: Array) -> Times:
    """Reads numbers as times. They may be dates without their marks, like 20240305080000."""
    times = Times(values, unit=time_unit([column.stated_unit, column.name, *column.aliases]))
    known = values[~np.isnan(values)]
    if len(known) > 1 and not times.unit and _SERIAL_DAYS[0] < known[0] < _SERIAL_DAYS[1]:
        step = abs(np.median(np.diff(known)))
        # Whole seconds, at a step that no one would choose in seconds.
        if 0 < step < 0.05 and abs(step * DAY - round(step * DAY)) < 0.01 < abs(
            step * 1e4 - round(step * 1e4)
        ):
            return Times(
                np.round((values - known[0]) * DAY, 2), unit="s", note="as a spreadsheet's days"
            )
    if not len(known) or (known != known.round()).any() or known.min() < 0 or known.max() > 1e15:
        return times
    digits = len(str(int(known.max())))
    if digits in (8, 12, 14) and 19 <= known[0] // 10 ** (digits - 2) <= 20:
        whole = pd.Series(values * 10 ** (14 - digits)).astype("Int64").astype("string")
        other = _through_clock_changes(from_text(whole.fillna("")))
        is_valid = np.isnan(other.values).sum() == np.isnan(values).sum()
        return other if is_valid and irregularity(other.values) <= irregularity(values) else times
    minutes = values // 100 % 100
    seconds = values % 100
    if digits in (5, 6) and np.nanmax([minutes, seconds]) < 60 and len(known) == len(values):
        clock = np.unwrap(values // 10_000 * HOUR + minutes * 60 + seconds, period=DAY)
        return Times(clock, unit="s") if irregularity(clock) < irregularity(values) else times
    return times


def _completed(table: Table, column: Column, signals: list[Column]) -> Column:
    """Joins a date, a time of day and milliseconds, which loggers often write as three columns."""
    if column not in table.columns or not is_stamp(_first_cell(column)):
        return column
    place = table.columns.index(column)
    near = [c for c in table.columns[max(place - 1, 0) : place + 3] if c not in signals]
    firsts = {c: _first_cell(c) for c in near if c.n_rows == column.n_rows}
    stamps = {c: has_date(first) for c, first in firsts.items() if is_stamp(first)}
    date = next(
        (c for c in stamps if stamps[c] and not _days(c.head).str.contains(":").any()), None
    )
    clock = next((c for c in stamps if not stamps[c]), None)
    if date is not None and clock is not None and column in (date, clock):
        column = Column.of(
            clock.name, (_days(date) + " " + as_text(clock)).str.strip(), lines=clock.lines
        )
    for fine in (as_text(c) for c in firsts if _MILLISECONDS.fullmatch(bare(c.name))):
        text = as_text(column)
        if fine.str.fullmatch(r"\d{1,3}").all() and text.str.contains(r":\d\d:\d\d$").all():
            return Column.of(column.name, text + "." + fine.str.zfill(3), lines=column.lines)
    return column


def _days(column: Column) -> pd.Series:
    """Returns a column's dates as days. A spreadsheet gives a date as its midnight."""
    return as_text(column).str.replace(" 00:00:00", "")


def _from_calendar(table: Table, free: list[Column], options: FileFormat) -> Column | None:
    """Builds a clock from columns like Year, Month and Day, or Hour, Minute and Second."""
    parts = {bare(column.name): column for column in free if bare(column.name) in _CALENDAR}
    names = [name for name in _CALENDAR if name in parts]
    if names[:3] != list(_CALENDAR[:3]) and names[:2] != ["hour", "minute"]:
        return None
    try:
        values = {name: as_numbers(table, parts[name], options) for name in names}
    except NarxError:
        return None
    seconds = sum(values.get(name, 0) * (seconds_in(name) or 0) for name in _CALENDAR[3:])
    if "year" in values:
        days = pd.to_datetime(
            pd.DataFrame({name: values[name] for name in names[:3]}), errors="coerce"
        )
        cells = days + pd.to_timedelta(seconds, "s")
    else:
        cells = pd.Series(pd.to_timedelta(np.unwrap(seconds, period=DAY), "s"))
    return Column.of(", ".join(parts[name].name for name in names), cells)


def _through_clock_changes(times: Times) -> Times:
    """Removes leaps of one hour early on a Sunday in spring or autumn, which are clock changes."""
    steps = np.diff(times.values)
    if not times.is_local or not np.isfinite(steps).any() or np.ptp(steps) == 0:
        return times
    usual = np.nanmedian(steps)
    values = times.values.copy()
    rows = []
    leaps = np.abs(np.abs(steps - usual) - HOUR) <= 0.3 * abs(usual)
    for row in np.flatnonzero(leaps) if 0 < abs(usual) <= HOUR else ():
        moment = pd.Timestamp(times.origin + times.values[row], unit="s")
        if moment.weekday() == 6 and moment.hour < 5 and moment.month in (3, 4, 9, 10, 11):
            values[row + 1 :] -= HOUR * np.sign(steps[row] - usual)
            rows.append(int(row) + 1)
    note = f"as changing to or from summer time before {listed_rows(rows)}" * bool(rows)
    return times._replace(values=values, note=note or times.note)
