"""Recordings as they come, to a checked and split data set."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from narxsearch.data.record import Dataset, Recording, Signals, count_samples
from narxsearch.data.splits import split_tail
from narxsearch.errors import NarxError, require_integer, require_number

MIN_SAMPLES = 30
USUAL_WASHOUT = 50
# A recording scores at least this many samples, so that each of its parts gets one.
_LEAST_SCORED = 12
_LISTED_GAPS = 5


@dataclass(frozen=True)
class Parts:
    """Validation and test data: recordings of their own, or a share of the end of `data`."""

    data: list[Recording]
    validation: float | list[Recording] = 0.25
    test: float | list[Recording] = 0.0


def prepare(
    signals: Signals, parts: Parts, washout: int | None = None, notes: tuple[str, ...] = ()
) -> Dataset:
    """Split at missing values, fit the washout to the record, cut the parts and check them."""
    found = list(notes)
    train = split_at_gaps(parts.data, signals, found)
    if count_samples(train) < MIN_SAMPLES:
        raise NarxError(
            f"too few samples: {signals.outputs[0]!r} has {count_samples(train)} usable rows, "
            f"and at least {MIN_SAMPLES} are needed"
        )
    if washout is None:
        washout = fitting_washout(train)
    require_integer("washout", washout, 0)
    # Lags need a measured first sample to start from.
    washout = max(washout, 1)
    train = _long_enough(train, washout + _LEAST_SCORED, "training", found)
    cut: dict[str, list[Recording]] = {}
    for name, part in (("test", parts.test), ("validation", parts.validation)):
        if isinstance(part, list):
            cut[name] = _long_enough(split_at_gaps(part, signals, found), washout + 2, name, found)
            continue
        require_number(f"the {name} share", part, 0, 0.9, "[]" if name == "test" else "(]")
        train, cut[name] = split_tail(train, part, washout) if part else (train, [])
    for name, part in {"training": train, **cut}.items():
        if part and count_samples(part) - washout * len(part) < 2:
            raise NarxError(f"too few samples: the {name} part has under 2 after its washout")
    check_columns(train, signals)
    return Dataset(
        signals,
        train,
        cut["validation"],
        {"test": cut["test"]} if cut["test"] else {},
        validation_is_borrowed=not isinstance(parts.validation, list),
        washout=washout,
        notes=tuple(found),
    )


def fitting_washout(recordings: list[Recording]) -> int:
    """The usual washout, or a tenth of the recording that a typical sample lies in."""
    lengths = np.array([1, *map(len, recordings)])
    return int(np.clip(np.median(np.repeat(lengths, lengths)) // 10, 2, USUAL_WASHOUT))


def split_at_gaps(
    recordings: list[Recording], signals: Signals, notes: list[str]
) -> list[Recording]:
    """The stretches without missing values. `notes` is told what was left out."""
    pieces = []
    for number, recording in enumerate(recordings, start=1):
        gaps = np.isnan(np.hstack([recording.y, recording.u])).any(axis=1)
        pieces += [recording[start:stop] for start, stop in runs_of(~gaps)]
        place = f"Recording {number}: " if len(recordings) > 1 else ""
        notes += [place + note for note in describe_gaps(recording, signals)]
    return pieces


def describe_gaps(recording: Recording, signals: Signals) -> list[str]:
    missing = np.isnan(np.hstack([recording.y, recording.u]))
    gaps = missing.any(axis=1)
    if not gaps.any():
        return []
    for column in np.flatnonzero(missing.all(axis=0)):
        raise NarxError(f"column {signals.names[column]!r} has no values")
    names = ", ".join(repr(signals.names[column]) for column in np.flatnonzero(missing.any(axis=0)))
    spans = [f"{a}" if b == a + 1 else f"{a}-{b - 1}" for a, b in runs_of(gaps)]
    return [
        f"Left out {gaps.sum()} sample(s) with missing values in {names}: row(s) "
        f"{abridged(spans)}, counted from 0. No lag reaches across a gap."
    ]


def runs_of(flags: ArrayLike) -> list[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def abridged(items: list[str]) -> str:
    more = f" and {len(items) - _LISTED_GAPS} more" if len(items) > _LISTED_GAPS else ""
    return ", ".join(items[:_LISTED_GAPS]) + more


def check_columns(train: list[Recording], signals: Signals) -> None:
    values = np.concatenate([np.hstack([recording.y, recording.u]) for recording in train])
    spreads = values.std(axis=0)
    for name, column, spread in zip(signals.names, values.T, spreads, strict=True):
        if spread <= 1e-15 * np.abs(column).max() or column.min() == column.max():
            raise NarxError(
                f"column {name!r} is constant ({column[0]:g}) in all {len(column)} training rows, "
                "so nothing can be learnt from it; leave it out or choose other rows"
            )
    values = (values - values.mean(axis=0)) / spreads
    correlations = np.triu(np.abs(values.T @ values) / len(values), 1)
    for first, second in np.argwhere(correlations > 1 - 1e-13):
        # An output that is a multiple of an input is a static gain, not a copy, unless it is equal.
        pair = [np.hstack([train[0].y, train[0].u])[:, i] for i in (first, second)]
        if first < len(signals.outputs) <= second and not np.array_equal(pair[0], pair[1]):
            continue
        raise NarxError(
            f"column {signals.names[second]!r} duplicates {signals.names[first]!r} in all "
            f"{len(values)} training rows, apart from any scale and offset; leave one out"
        )


def _long_enough(
    recordings: list[Recording], least: int, part: str, notes: list[str]
) -> list[Recording]:
    kept = [recording for recording in recordings if len(recording) >= least]
    if not kept:
        raise NarxError(
            f"too few samples: the {part} data's longest unbroken stretch has "
            f"{max(map(len, recordings), default=0)} rows, and its washout needs {least}"
        )
    if len(kept) < len(recordings):
        notes.append(
            f"Left out {len(recordings) - len(kept)} stretch(es) of {part} data shorter than "
            f"{least} samples, {count_samples(recordings) - count_samples(kept)} samples in all."
        )
    return kept
