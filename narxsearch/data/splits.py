"""Cutting recordings into contiguous parts.

A part that follows another starts `washout` samples early. Those samples only drive the model and
are never scored, so no sample is scored twice and none is wasted.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from narxsearch.data.record import Recording, count_samples

_WINDOW = 1000


def split_tail(
    recordings: list[Recording], share: float, washout: int
) -> tuple[list[Recording], list[Recording]]:
    """Each recording without its last `share`, and that share."""
    return _cut_out(recordings, 1 - share, 1, washout)


def folds(
    recordings: list[Recording], count: int, washout: int
) -> Iterator[tuple[list[Recording], list[Recording]]]:
    """Training and validation parts, with each stretch of every recording held out in turn."""
    for fold in range(count):
        yield _cut_out(recordings, fold / count, (fold + 1) / count, washout)


def cut_up(recordings: list[Recording], count: int, washout: int) -> list[Recording]:
    """About `count` pieces of equal length, but none much shorter than twice the washout."""
    length, pieces = max(count_samples(recordings) // count, 2 * washout), []
    for recording in recordings:
        n_pieces = max(round((len(recording) - washout) / length), 1)
        edges = np.linspace(washout, len(recording), n_pieces + 1).astype(int)
        pieces += [recording[start - washout : stop] for start, stop in pairwise(edges)]
    return pieces


def rejoin(heads: list[Recording], tails: list[Recording], washout: int) -> list[Recording]:
    """Undo `split_tail`."""
    return [
        Recording(np.vstack([head.u, tail.u[washout:]]), np.vstack([head.y, tail.y[washout:]]))
        for head, tail in zip(heads, tails, strict=True)
    ]


def informative_parts(recordings: list[Recording], size: int, washout: int) -> list[Recording]:
    """About `size` samples: from each of several equal stretches, the liveliest window."""
    if count_samples(recordings) <= 1.5 * size:
        return recordings
    length = max(_WINDOW, size // 8, 4 * washout)
    windows = [
        recording[max(start - washout, 0) : start + length]
        for recording in recordings
        for start in range(0, max(len(recording) - length, 0) + 1, length)
    ]
    spreads = np.array([[*w.u.std(axis=0), *w.y.std(axis=0)] for w in windows])
    liveliness = (spreads / np.maximum(spreads.mean(axis=0), 1e-300)).mean(axis=1)
    count = max(1, round(size * len(windows) / count_samples(windows)))
    stretches = np.array_split(np.arange(len(windows)), min(count, len(windows)))
    return [windows[stretch[liveliness[stretch].argmax()]] for stretch in stretches]


def _cut_out(
    recordings: list[Recording], begin: float, end: float, washout: int
) -> tuple[list[Recording], list[Recording]]:
    rest, held_out = [], []
    for recording in recordings:
        scored = len(recording) - washout
        start, stop = (washout + round(scored * share) for share in (begin, end))
        held_out.append(recording[start - washout : stop])
        rest += [recording[:start]] * (begin > 0) + [recording[stop - washout :]] * (end < 1)
    return rest, held_out
