"""Cutting recordings into parts, which are contiguous wherever the record allows it.

A part that follows another starts `washout` samples early. Those samples only drive the model and
are never scored, so no sample is scored twice and none is wasted.
"""

from collections.abc import Iterator

import numpy as np

from narxsearch.data.gaps import spread_of
from narxsearch.data.record import Dataset, Recording, count_samples
from narxsearch.thresholds import FEWEST_ROWS

_WINDOW = 1000
# Interleaved parts take turns within every so many measurements.
_CYCLE = 20


def split_tail(
    recordings: list[Recording], share: float, washout: int
) -> tuple[list[Recording], list[Recording]]:
    """Splits the last `share` off each recording, and returns both parts."""
    return _cut_out(recordings, 1 - share, 1, washout)


def folds(
    recordings: list[Recording], count: int, washout: int, interleaved: bool = False
) -> Iterator[tuple[list[Recording], list[Recording]]]:
    """Training and validation parts, with each stretch of every recording held out in turn."""
    for fold in range(count):
        cut = interleave if interleaved else _cut_out
        yield cut(recordings, fold / count, (fold + 1) / count, washout)


def interleave(
    recordings: list[Recording], begin: float, end: float, washout: int
) -> tuple[list[Recording], list[Recording]]:
    """Splits the measurements of the same rows in two, with this share in the second part."""
    rest = []
    held_out = []
    for recording in recordings:
        is_scored = (np.arange(len(recording)) >= washout)[:, None]
        places = np.cumsum(is_scored & ~np.isnan(recording.y), axis=0) % _CYCLE
        chosen = (places >= min(round(begin * _CYCLE), _CYCLE - 1)) & (places < end * _CYCLE)
        rest.append(Recording(recording.u, np.where(is_scored & chosen, np.nan, recording.y)))
        held_out.append(Recording(recording.u, np.where(is_scored & ~chosen, np.nan, recording.y)))
    return rest, held_out


def joined_data(dataset: Dataset) -> list[Recording]:
    """Returns the training and validation data as one, or nothing if they must stay apart."""
    return [*dataset.rests, *estimation_data(dataset)] if dataset.validation_is_borrowed else []


def estimation_data(dataset: Dataset) -> list[Recording]:
    """Training and validation data, joined again if the one was borrowed from the other."""
    if dataset.validation_is_interleaved:
        pairs = zip(dataset.train, dataset.validation, strict=True)
        return [Recording(a.u, np.fmax(a.y, b.y)) for a, b in pairs]
    if dataset.validation_is_borrowed:
        return _rejoin(dataset.train, dataset.validation, dataset.washout)
    return dataset.train + dataset.validation


def since_row(recordings: list[Recording], row: int, washout: int) -> list[Recording]:
    """Cuts off what precedes a row that counts through all, and any part that is then too short.

    If few rows follow it, some of those before it stay, but only as the washout.
    """
    starts = np.cumsum([0, *map(len, recordings)])
    first = np.clip(starts[-1] - washout - 2 * FEWEST_ROWS, row - washout, row)
    own = [each[max(first - start, 0) :] for each, start in zip(recordings, starts, strict=False)]
    return [recording for recording in own if len(recording) >= washout + FEWEST_ROWS]


def _rejoin(heads: list[Recording], tails: list[Recording], washout: int) -> list[Recording]:
    """Undo `split_tail`."""
    return [
        Recording(np.vstack([head.u, tail.u[washout:]]), np.vstack([head.y, tail.y[washout:]]))
        for head, tail in zip(heads, tails, strict=True)
    ]


def informative_parts(recordings: list[Recording], size: int, washout: int) -> list[Recording]:
    """Returns about `size` samples: the liveliest window of each of several equal stretches."""
    if count_samples(recordings) <= 1.5 * size:
        return recordings
    length = max(_WINDOW, size // 8, 4 * washout)
    windows = [
        recording[max(start - washout, 0) : start + length]
        for recording in recordings
        for start in range(0, max(len(recording) - length, 0) + 1, length)
    ]
    spreads = np.array([[*w.u.std(axis=0), *spread_of(w.y)] for w in windows])
    liveliness = (spreads / np.maximum(spreads.mean(axis=0), 1e-300)).mean(axis=1)
    count = max(1, round(size * len(windows) / count_samples(windows)))
    stretches = np.array_split(np.arange(len(windows)), min(count, len(windows)))
    return [windows[stretch[liveliness[stretch].argmax()]] for stretch in stretches]


def _cut_out(
    recordings: list[Recording], begin: float, end: float, washout: int
) -> tuple[list[Recording], list[Recording]]:
    rest = []
    held_out = []
    for recording in recordings:
        scored = len(recording) - washout
        start, stop = (washout + round(scored * share) for share in (begin, end))
        held_out.append(recording[start - washout : stop])
        rest += [recording[:start]] * bool(begin > 0) + [recording[stop - washout :]] * (end < 1)
    return rest, held_out
