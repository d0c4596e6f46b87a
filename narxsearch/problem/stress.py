"""A stress test: runs that the data does not hold, on which a sound model has no surprises.

No measured output exists for them, so a model is compared with its own run on the real record.
"""

import math
from typing import NamedTuple

import numpy as np

from narxsearch.data.record import Array, Recording
from narxsearch.model.network import Network
from narxsearch.problem.batch import Batch
from narxsearch.problem.metrics import rmse
from narxsearch.problem.training_set import TrainingSet
from narxsearch.thresholds import LAGS

_RUNS = 8
_PIECES = 4
_SHORTEST_PIECE = 40
_LONGEST_PIECE = 1000
# Of this many places, a run goes on at the one whose past outputs are most like its own.
_PLACES = 16
# A run may stray by what an integrator would keep of the splices' jumps, or by this multiple of
# their size and of the model's own error; and then by this share of the output's spread.
_EXCUSED = 2.0
_STRAY = 0.5
# A disturbed state, in spreads of the output. An integrator keeps it, but nothing may add to it.
_SHIFT = 2.0
# A disturbed speed, in spreads over a piece. A mass that integrates its speed keeps some of it.
_PUSH = 1.0
# So many fresh washouts, after none of which the error may grow by this share of the spread.
_RESTARTS = 32
_LOST = 0.25
# Each is repeated with this share of its washout at a corner of the signals' ranges.
_CORNERED = 0.1
# An oscillation under a constant input is this large. What keeps this share over a piece lasts.
_SWING = 0.5
_FADING = 0.95


class _Piece(NamedTuple):
    recording: int
    start: int
    stop: int


class StressTest:
    """Builds the runs once for a record, and then judges any network on them."""

    def __init__(self, training_set: TrainingSet, dead_time: int = 0) -> None:
        recordings = training_set.train.filled.recordings
        washout = self._washout = training_set.washout
        self._real = training_set.train.filled
        self._spread = training_set.spread
        self._measured = self._real.by_span(self._real.targets)
        longest = max(map(len, self._measured))
        length = int(np.clip(len(self._real.targets) // 8, _SHORTEST_PIECE, _LONGEST_PIECE))
        self._length = min(max(length, 3 * training_set.memory), longest // 2)
        self._past = max(min(washout, longest // 4), 1)
        rng = np.random.default_rng(training_set.seed)
        # No free run of an unstable plant stays in range, and without inputs all runs are alike.
        runs_free = training_set.criterion.runs_free
        self.applies = self._length >= 2 and bool(training_set.signals.inputs) and runs_free
        self._runs = [self._splice(rng) for _ in range(_RUNS)] if self.applies else []
        spliced = []
        held = []
        resumed = 2 * self._length
        for pieces in self._runs:
            parts = [recordings[r][start + washout : stop + washout] for r, start, stop in pieces]
            start = recordings[pieces[0].recording][pieces[0].start : pieces[0].start + washout]
            u, y = (np.vstack([getattr(p, name) for p in (start, *parts)]) for name in "uy")
            spliced.append(Recording(u, y))
            # The first input is held, and then the run's first two pieces follow after all.
            rows = np.r_[np.minimum(np.arange(len(u)), washout), washout + np.arange(resumed)]
            held.append(Recording(u[rows], y[rows]))
        # Real inputs, after a washout whose outputs are shifted, often out of their range.
        longest_run = max(recordings, key=len)
        shift = _SHIFT * training_set.spread * training_set.scaling.output_scale
        shifted = [Recording(longest_run.u, longest_run.y + sign * shift) for sign in (0, 1, -1)]
        # The spliced runs' first pieces, after a washout that ends in place but at another speed.
        self._push = _PUSH * training_set.spread / max(self._length, 1)
        tilt = np.arange(1 - washout, self._length + 1)[:, None] * training_set.scaling.output_scale
        pushed = [
            Recording(r.u[: len(tilt)], r.y[: len(tilt)] + self._push * tilt) for r in spliced
        ]
        # Short runs from anywhere: a user's run may begin where the record never did.
        short = min(self._length, _SHORTEST_PIECE)
        self._restarts = self._anywhere(rng, _RESTARTS, short) if self._runs else []
        restarted = [recordings[r][start : stop + washout] for r, start, stop in self._restarts]
        # A corner must have acted, after any dead time, early in what is left of the washout.
        n_cornered = min(math.ceil(max(washout - dead_time, 0) * _CORNERED), max(washout - LAGS, 0))
        restarted += _from_corners(restarted, recordings, n_cornered, rng)
        self._batches = [
            Batch(runs, training_set.scaling, washout, training_set.memory)
            for runs in (recordings, spliced, held, shifted, pushed, restarted)
            if runs
        ]
        self._real = self._batches.pop(0)
        firsts = np.cumsum([0, *map(len, self._measured)])
        # Rows of the real run: where each spliced piece begins, and those of each restart.
        self._starts = np.array([[firsts[r] + s for r, s, _ in run] for run in self._runs])
        self._restarted = np.array([firsts[r] + np.arange(a, b) for r, a, b in self._restarts])

    def fault(self, network: Network) -> str:
        """Returns what is wrong with the network, or "" if nothing is."""
        if not self._runs:
            return ""
        spliced, held, (usual, *shifted), pushed, restarted = (
            batch.free_run(network).reshape(len(batch.spans), -1, batch.n_outputs)
            for batch in self._batches
        )
        own = self._real.free_run(network)
        error = rmse(self._real.targets, own)
        measured = self._real.targets
        coasted = (pushed - spliced[:, : self._length])[:, self._length // 2 :]
        if self._strays(spliced, own, error, np.median(_size(coasted), axis=0) / self._push):
            return "latches or drifts"
        for run in shifted:
            late = (run - usual)[len(run) // 2 :]
            if not (_size(late) <= _EXCUSED * error + (_SHIFT + _STRAY) * self._spread).all():
                return "runs away"
        held, resumed = np.split(held, [spliced.shape[1]], axis=1)
        if self._oscillates(held):
            return "oscillates"
        if self._stays_away(resumed - spliced[:, : resumed.shape[1]], shifted - usual):
            return "latches or drifts"
        usual_error = _size((own - measured)[self._restarted])
        allowed = _EXCUSED * np.maximum(error, usual_error) + _LOST * self._spread
        plain, cornered = (_size(r - measured[self._restarted]) for r in np.split(restarted, 2))
        # Slow states keep a little of a corner. A unit that is caught in a false state keeps more.
        if not ((plain <= allowed) & (cornered <= allowed + _STRAY * self._spread)).all():
            return "loses its state in the washout"
        return ""

    def _anywhere(self, rng: np.random.Generator, count: int, length: int) -> list[_Piece]:
        n_starts = np.array([max(len(y) - length - self._past + 1, 0) for y in self._measured])
        recordings = rng.choice(len(n_starts), count, p=n_starts / n_starts.sum())
        starts = self._past + rng.integers(n_starts[recordings])
        return [_Piece(r, s, s + length) for r, s in zip(recordings, starts, strict=True)]

    def _splice(self, rng: np.random.Generator) -> list[_Piece]:
        """Draws pieces that join at like states of the plant, so that integrators stay in range."""
        pieces: list[_Piece] = []
        for _ in range(_PIECES):
            options = self._anywhere(rng, _PLACES, self._length)
            jumps = [_size(self._jump(p, o)) / self._spread for p in pieces[-1:] for o in options]
            pieces.append(options[np.argmin(np.sum(jumps, axis=1)) if pieces else 0])
        return pieces

    def _jump(self, before: _Piece, after: _Piece) -> Array:
        """Returns the differences of the outputs before a splice, sample by sample."""
        ending = self._measured[before.recording][before.stop - self._past : before.stop]
        return ending - self._measured[after.recording][after.start - self._past : after.start]

    def _strays(self, runs: Array, own: Array, error: Array, coasting: Array) -> bool:
        """Whether the spliced runs stray. Arrays here are (runs, pieces, samples, outputs).

        `coasting` is how far the model carries a change of speed: in samples of that speed.
        """
        starts = self._starts[..., None]
        length = self._length
        past = np.arange(-self._past, 0)
        late = np.arange(length // 2, length)
        jumps = own[starts[:, :-1] + length + past] - own[starts[:, 1:] + past]
        jumps = np.pad(jumps, ((0, 0), (1, 0), (0, 0), (0, 0)))
        excused = np.sqrt(error**2 + np.cumsum(_size(jumps) ** 2, axis=1))
        kept = np.abs(np.cumsum(jumps[:, :, -1], axis=1))
        speeds = np.abs(np.diff(jumps[:, :, -2:], axis=2)).sum(axis=2)
        kept += _EXCUSED * np.minimum(coasting, length) * np.cumsum(speeds, axis=1)
        strayed = runs.reshape(_RUNS, _PIECES, length, -1)[:, :, length // 2 :] - own[starts + late]
        allowed = np.maximum(_EXCUSED * excused, kept) + _STRAY * self._spread
        return not (_size(strayed) <= allowed).all()

    def _stays_away(self, resumed: Array, shifted: Array) -> bool:
        """Whether a held input leaves it far off for good, though it is no integrator.

        Both are differences from the undisturbed runs.
        """
        before, last = map(_size, np.split(resumed, 2, axis=1))
        kept = _size(shifted[:, self._length : 2 * self._length]).min(axis=0)
        is_stuck = (last > _SHIFT * self._spread) & (last > _FADING * before)
        return bool((is_stuck & (kept < _STRAY * self._spread)).any())

    def _oscillates(self, runs: Array) -> bool:
        # Travel beyond the net change is zero for a ramp, or for a slow approach.
        parts = np.split(runs, _PIECES, axis=1)[-2:]
        before, last = (
            np.abs(np.diff(part, axis=1)).sum(axis=1) - np.abs(part[:, -1] - part[:, 0])
            for part in parts
        )
        swings = np.minimum(last, np.ptp(parts[-1], axis=1)) > _SWING * self._spread
        return bool((swings & (last > _FADING * before)).any())


def _from_corners(
    runs: list[Recording], recordings: list[Recording], count: int, rng: np.random.Generator
) -> list[Recording]:
    """The runs, with each signal at its least or its greatest in the first `count` rows."""
    values = np.vstack([np.hstack([recording.u, recording.y]) for recording in recordings])
    ends = (values.min(axis=0), values.max(axis=0))
    cornered = []
    for run in runs:
        rows = np.hstack([run.u, run.y])
        rows[:count] = np.where(rng.random(rows.shape[1]) < 0.5, *ends)
        cornered.append(Recording(*np.hsplit(rows, [run.u.shape[1]])))
    return cornered


def _size(values: Array) -> Array:
    return np.sqrt(np.mean(values**2, axis=-2))
