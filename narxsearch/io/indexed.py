"""Recordings from Python, with what a time index says about them."""

from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from narxsearch.data.arrays import is_several
from narxsearch.data.notes import Note
from narxsearch.data.record import Recording, Signals
from narxsearch.data.time_index import index_seconds
from narxsearch.data.treatments import Treat
from narxsearch.data.units import SampleTime
from narxsearch.errors import NarxError
from narxsearch.io.log import Log
from narxsearch.io.reading.table import Column
from narxsearch.io.reading.timing import analyse_timing, given_step, runs_backwards

_UNEVEN = Note(
    "uneven_index",
    "The time index is uneven, so it gives no step, and the rows are taken as evenly spaced. "
    "Resample them, or set sample_time if they are.",
)


class Timed(NamedTuple):
    """Recordings without holes in time, their step, and notes on both."""

    recordings: list[Recording]
    step: SampleTime | None
    notes: list[str]


def timed(
    recordings: list[Recording], signals: Signals, u: Any, y: Any, treat: Treat, sample_time: Any
) -> Timed:
    """Treats the index of `u`, or else of `y`, as a file's time column is treated.

    `sample_time` is a number, a text like "5ms", or None. It has the last word.
    """
    result = Timed([], None, [])
    tables = [list(data) if is_several(data) else [data] * len(recordings) for data in (u, y)]
    for recording, *pair in zip(recordings, *tables, strict=True):
        times = next((t for t in map(index_seconds, pair) if t is not None), None)
        if times is not None and runs_backwards(times):
            raise NarxError("the index runs backwards in time; sort the rows with sort_index()")
        try:
            timing = (
                None
                if times is None
                else analyse_timing(Column.of("index", pd.Series(times)), times)
            )
        except NarxError:
            result.notes.extend([_UNEVEN] * (sample_time is None and _UNEVEN not in result.notes))
            timing = None
        if timing is None:
            result.recordings.append(recording)
            continue
        log = Log(signals, recording, [], {}, len(recording), time_column="index")
        log = replace(log, breaks=timing.breaks, repeats=timing.repeats).with_bridges(treat)
        result.recordings.extend(log.pieces())
        result.notes.extend([*timing.notes, *log.describe_breaks()])
        result = result._replace(step=common_step(result.step, SampleTime(timing.step, "s")))
    if sample_time is None:
        return result
    given = stated_step(sample_time)
    if result.step and result.step.matches(given):
        return result._replace(step=SampleTime(given.size, "s"))
    if result.step:
        result.notes.append(
            f"The index has a step of {result.step}, but sample_time={sample_time} is used."
        )
    return result._replace(step=given)


def stated_step(sample_time: Any) -> SampleTime:
    """The step that a user gives from Python."""
    if hasattr(sample_time, "total_seconds"):
        sample_time = f"{sample_time.total_seconds()!r}s"
    try:
        return given_step("sample_time", sample_time)
    except NarxError as error:
        raise NarxError(str(error).removeprefix("data.")) from None


def common_step(one: SampleTime | None, other: SampleTime | None) -> SampleTime | None:
    if one and other and not one.matches(other):
        raise NarxError(
            f"the recordings are sampled every {one} and every {other}; resample them to one step"
        )
    return one or other
