"""Surrogate data, on which one small model learns the consensus of several.

Refined models agree where the data was and differ elsewhere. Their consensus beats the best
of them, and surrogate inputs let a single model learn it.

This is model compression, or distillation.
"""

from collections.abc import Callable, Sequence

import numpy as np

from narxsearch.data.gaps import rms_of
from narxsearch.data.record import Array, Recording, count_samples
from narxsearch.model.network import Network
from narxsearch.problem.training_set import TrainingSet
from narxsearch.thresholds import EXACT

# Surrogate samples for each real one, and the most there are, since they cost as much to fit.
_SURROGATES_PER_SAMPLE = 25
_MOST_SAMPLES = 20_000
_PIECES = 6
_LONGEST_PIECE = 625
# Pieces reach beyond the record, in size and in how long they dwell. Where a student is not
# taught, it does as chance has it.
_STRETCH = 0.5
_SLOWEST = 4
# Models agree where their interquartile range is within this multiple of their error on the record.
_AGREED = 3


def consensus(runs: Array) -> Array:
    """The mean of the middle half of the runs, which is smoother than their median."""
    cut = (len(runs) + 1) // 4
    return np.sort(runs, axis=0)[cut : len(runs) - cut].mean(axis=0)


def surrogate_recordings(
    training_set: TrainingSet,
    members: list[Network],
    rng: np.random.Generator,
    share: float = 1.0,
    real: Sequence[Recording] = (),
    combined: Callable[[Array], Array] = consensus,
    only_where_agreed: bool = False,
) -> list[Recording]:
    """Recordings with a measured washout, and then the members' `combined` run as output.

    The `real` recordings are added whole. With `only_where_agreed`, an output is missing where the
    members disagree by far more than their error on the record.
    """
    washout = training_set.washout
    size = share * min(
        _SURROGATES_PER_SAMPLE * count_samples(training_set.recordings), _MOST_SAMPLES
    )
    recordings = training_set.train.filled.recordings
    surrogates = surrogate_inputs(recordings, washout, size, rng)
    surrogates += [Recording(recording.u, recording.y.copy()) for recording in real]
    batch = training_set.batch(surrogates)
    runs = np.nan_to_num([batch.free_run(member) for member in members], nan=1e6).clip(-1e6, 1e6)
    measured = training_set.train.filled.targets
    low = measured.min(axis=0)
    high = measured.max(axis=0)
    kept = []
    outputs = combined(runs)
    is_disputed = np.zeros(outputs.shape, bool)
    if only_where_agreed:
        on_record = consensus(np.array([training_set.train.free_run(member) for member in members]))
        quartiles = np.quantile(runs, [0.25, 0.75], axis=0)
        error = rms_of(training_set.train.errors(on_record)) + EXACT
        is_disputed = quartiles[1] - quartiles[0] > _AGREED * error
    spans = zip(surrogates, batch.by_span(outputs), batch.by_span(is_disputed), strict=True)
    for recording, outputs, disputed in spans:
        recording.y[washout:] = training_set.scaling.restore_outputs(
            np.where(disputed, np.nan, outputs)
        )
        # Far outside the data the members know nothing, so a recording ends there.
        outside = (np.abs(outputs - (low + high) / 2) > 0.75 * (high - low)).any(axis=1)
        kept.append(recording[: washout + np.argmax([*outside, True])])
    return [recording for recording in kept if len(recording) > washout]


def surrogate_inputs(
    recordings: list[Recording], washout: int, size: float, rng: np.random.Generator
) -> list[Recording]:
    """Draws recordings in turn of varied pieces of the real inputs, and of the real inputs.

    The latter begin anywhere, which teaches a model to find its state in any washout.
    """
    mean = np.concatenate([recording.u for recording in recordings]).mean(axis=0)
    length = int(np.clip(max(map(len, recordings)) // 8, 20, _LONGEST_PIECE))

    def varied() -> Array:
        slowness = rng.choice([1, _SLOWEST ** rng.random()])
        u = _piece(recordings, int(length / slowness) + 1, rng).u[:: rng.choice([-1, 1])] - mean
        u = u.take((np.arange(length) / slowness).astype(int), axis=0, mode="clip")
        return mean + u * (1 + rng.uniform(-1, 1) * _STRETCH)

    surrogates: list[Recording] = []
    while count_samples(surrogates) < size:
        start = _piece(recordings, washout, rng)
        u = np.vstack([start.u, *(varied() for _ in range(_PIECES))])
        surrogates.append(Recording(u, np.pad(start.y, ((0, len(u) - washout), (0, 0)))))
        surrogates.append(_piece(recordings, washout + _PIECES * length // 2, rng))
    return surrogates


def _piece(recordings: list[Recording], size: int, rng: np.random.Generator) -> Recording:
    """Returns a piece from anywhere in the recordings, with a copy of its outputs."""
    recording = recordings[rng.integers(len(recordings))]
    start = rng.integers(max(len(recording) - size, 0) + 1)
    return Recording(recording.u[start : start + size], recording.y[start : start + size].copy())
