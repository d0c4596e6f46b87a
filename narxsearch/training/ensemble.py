"""Teaching one small model the median of several.

On a short record, refined models agree where the data was and differ elsewhere. Their median is
better than the best of them, and surrogate inputs let a single model learn it.
"""

import numpy as np

from narxsearch.data.record import Array, Recording, count_samples
from narxsearch.model.network import Network
from narxsearch.training.problem import Problem

_SURROGATES_PER_SAMPLE = 8
_PIECES = 4
_STRETCH = 0.15


def surrogate_recordings(
    problem: Problem, recordings: list[Recording], members: list[Network]
) -> tuple[list[Recording], Array]:
    """Recordings with the members' median as output, and each member's distance from it."""
    washout = problem.settings.washout
    surrogates = _surrogate_inputs(
        recordings, washout, np.random.default_rng(problem.settings.seed)
    )
    tape = problem.tape(surrogates)
    runs = np.nan_to_num([tape.free_run(member) for member in members], nan=1e6).clip(-1e6, 1e6)
    median = np.median(runs, axis=0)
    ends = np.cumsum([len(recording) - washout for recording in surrogates])
    measured = problem.train.targets
    low, high = measured.min(axis=0), measured.max(axis=0)
    kept = []
    for recording, outputs in zip(surrogates, np.split(median, ends[:-1]), strict=True):
        recording.y[washout:] = problem.scaling.restore_outputs(outputs)
        # Far outside the data the members know nothing, so a recording ends there.
        outside = (np.abs(outputs - (low + high) / 2) > 0.75 * (high - low)).any(axis=1)
        kept.append(recording[: washout + np.argmax([*outside, True])])
    return kept, np.abs(runs - median).mean(axis=(1, 2))


def _surrogate_inputs(
    recordings: list[Recording], washout: int, rng: np.random.Generator
) -> list[Recording]:
    """A real washout, then pieces of the real inputs, shuffled, reversed and stretched."""
    mean = np.concatenate([recording.u for recording in recordings]).mean(axis=0)
    length = max(max(map(len, recordings)) // 8, 20)

    def piece(size: int) -> Recording:
        recording = recordings[rng.integers(len(recordings))]
        start = rng.integers(max(len(recording) - size, 0) + 1)
        return recording[start : start + size]

    surrogates: list[Recording] = []
    while count_samples(surrogates) < _SURROGATES_PER_SAMPLE * count_samples(recordings):
        start = piece(washout)
        inputs = [piece(length).u[:: rng.choice([-1, 1])] - mean for _ in range(_PIECES)]
        u = np.vstack([start.u, *(mean + x * (1 + rng.uniform(-1, 1) * _STRETCH) for x in inputs)])
        surrogates.append(Recording(u, np.pad(start.y, ((0, len(u) - washout), (0, 0)))))
    return surrogates
