"""A recording as logged, to one whose every value can be believed, with a note on each change."""

import numpy as np

from narxsearch.data.bad_values import error_codes, spikes
from narxsearch.data.gaps import abridged, name_rows, neighbours, usable_rows, usual_interval
from narxsearch.data.record import Array, Recording, Signals
from narxsearch.data.stale_values import frozen_rows, held_rows
from narxsearch.data.treatments import Treat
from narxsearch.errors import NarxError

LONGEST_BRIDGE = 5
_LISTED_ROWS = 20


def clean(
    recording: Recording, signals: Signals, treat: Treat, *, trust_inputs: bool = False
) -> tuple[Recording, list[str]]:
    """Row for row, with NaN where there is nothing to believe.

    With `trust_inputs`, as for inputs that may be a plan, every finite input stays as it is.
    """
    values, n_outputs = np.hstack([recording.y, recording.u]), len(signals.outputs)
    for empty in np.flatnonzero(np.isnan(values).all(axis=0)):
        raise NarxError(f"column {signals.names[empty]!r} has no values")
    y, u = np.hsplit(values, [n_outputs])
    notes = _missing_outputs(y, signals) if treat.gaps else []

    def discard(column: int, flags: np.ndarray, fault: str) -> None:
        if flags.any():
            notes.append(
                f"{signals.names[column]!r} {fault} in {name_rows(flags, _LISTED_ROWS)}. These "
                f"{flags.sum()} value(s) are left out; treat.bad_values=false keeps them."
            )
            values[flags, column] = np.nan

    n_doubted = n_outputs if trust_inputs else values.shape[1]
    for column in range(n_doubted) if treat.bad_values else ():
        is_output = column < n_outputs
        flags = error_codes(values[:, column], u if is_output else y, is_output=is_output)
        codes = abridged([f"{code:g}" for code in np.unique(values[flags, column])])
        discard(column, flags, f"has an error code or absurd value ({codes})")
    for column, name in enumerate(signals.outputs):
        # Without the means to run through gaps, nothing would be left.
        if treat.held_outputs and treat.gaps and (held := held_rows(y[:, column], u)).any():
            y[held, column] = np.nan
            notes.append(
                f"{name!r} is measured about every {usual_interval([y[:, [column]]])} rows and "
                "repeated between, so only its fresh values are scored; treat.held_outputs=false "
                "scores all."
            )
        if treat.bad_values:
            discard(column, frozen_rows(y[:, column], u), "is frozen")
            discard(column, spikes(y[:, column], u), "has spikes")
    if treat.gaps:
        u, more = bridge_inputs(u, signals.inputs)
        notes += more
    cleaned = Recording(np.ascontiguousarray(u), np.ascontiguousarray(y))
    return cleaned, notes + describe_splits(cleaned, signals, treat.gaps)


def clean_all(
    recordings: list[Recording], signals: Signals, treat: Treat, part: str = ""
) -> tuple[list[Recording], list[str]]:
    cleaned, notes = [], []
    for number, recording in enumerate(recordings, start=1):
        place = f"{part} recording {number}" if len(recordings) > 1 else part and f"{part} data"
        one, more = clean(recording, signals, treat)
        cleaned.append(one)
        notes += [f"{place.strip().capitalize()}: {note}" if place else note for note in more]
    return cleaned, notes


def bridge_inputs(u: Array, names: tuple[str, ...]) -> tuple[Array, list[str]]:
    """Across a short hole an input keeps its last value, as an actuator does."""
    if not (missing := np.isnan(u)).any():
        return u, []
    before, after = neighbours(~missing)
    short = missing & (before >= 0) & (after < len(u)) & (after - before - 1 <= LONGEST_BRIDGE)
    notes = [
        f"Bridged {flags.sum()} missing value(s) of the input {name!r} with the value before, in "
        f"{name_rows(flags)}; treat.gaps=false splits the recording there."
        for name, flags in zip(names, short.T, strict=True)
        if flags.any()
    ]
    return np.where(short, np.take_along_axis(u, before, axis=0), u), notes


def describe_splits(recording: Recording, signals: Signals, through_gaps: bool) -> list[str]:
    if not (unusable := ~usable_rows(recording, through_gaps)).any():
        return []
    missing = np.array(np.isnan(np.hstack([recording.y, recording.u])).any(axis=0))
    missing[: len(signals.outputs) * through_gaps] = False
    names = ", ".join(repr(signals.names[column]) for column in np.flatnonzero(missing))
    return [
        f"Left out {unusable.sum()} sample(s) with missing values in {names}: "
        f"{name_rows(unusable)}. No lag reaches across a gap."
    ]


def _missing_outputs(y: Array, signals: Signals) -> list[str]:
    notes = []
    for name, column in zip(signals.outputs, y.T, strict=True):
        if (missing := np.isnan(column)).any():
            where = f"is missing in {name_rows(missing)}"
            if missing.mean() > 0.25:
                where = f"is measured in {(~missing).sum():,} of {len(y):,} rows"
            notes.append(
                f"{name!r} {where}. The model runs through, and is scored where there is a "
                "measurement; treat.gaps=false splits the recording instead."
            )
    return notes
