"""Each input's dead time: the shift at which a small bank of its filters best gives the outputs.

A bank can delay an input a little, but never advance it. So its error falls as the shift nears
the dead time, and rises steeply beyond.
"""

import numpy as np

from narxsearch.data.gaps import filled, mean_of, spread_of
from narxsearch.data.notes import Comparison, Note
from narxsearch.data.record import Array, Dataset, Recording, Signals, count_samples
from narxsearch.data.scaling import Scaling
from narxsearch.diagnosis.excitation import moves_once
from narxsearch.diagnosis.identification import Choices, identify
from narxsearch.diagnosis.series import Series, scaled_parts
from narxsearch.limits import MAX_LAG
from narxsearch.numerics.filters import bank_poles, filter_bank
from narxsearch.numerics.ridge import cross_validated_ridge
from narxsearch.threads import one_thread
from narxsearch.thresholds import DECISIVE, MOST_ROWS, WORTHWHILE, gains_enough

_MOST_VALUES = 60_000
# Beyond the dead time, lags must fit under the limit too.
_LONGEST = MAX_LAG - 100
_GRID_RATIO = 1.15
# Ordinary lags reach a dead time shorter than this.
USUAL_REACH = 8
# Errors this correlated from one measurement to the next are a drift.
_DRIFTING = 0.7
# The log-likelihood that a dead time must gain, in Schwarz's prices for two weights.
_LEAST_EVIDENCE = 3.0


def estimate_dead_times(recordings: list[Recording]) -> tuple[int | None, ...]:
    """Estimates each input's dead time.

    Samples beyond the one that any sampled plant takes; None where an input shows no effect.
    """
    n_inputs = recordings[0].u.shape[1]
    if n_inputs == 0:
        return ()
    scan = _Scan(recordings)
    if len(scan.targets) < 3 * n_inputs * scan.banks[0].shape[1]:
        return (None,) * n_inputs
    found: list[int | None] = [None] * n_inputs
    # Threads gain nothing on so many small products, and on a busy machine take ten times as long.
    with one_thread():
        for _ in range(min(n_inputs, 2)):
            before = [shift or 0 for shift in found]
            for signal in range(n_inputs):
                found[signal] = scan.dead_time(signal, [shift or 0 for shift in found])
            if before == [shift or 0 for shift in found]:
                break
    return tuple(found)


def proven_dead_times(
    recordings: list[Recording], signals: Signals
) -> tuple[tuple[int | None, ...], list[Comparison]]:
    """Estimates the dead times, and drops any long one that a disturbance model can do without."""
    times = list(estimate_dead_times(recordings))
    comparisons = []
    if max([0, *filter(None, times)]) < USUAL_REACH:
        return tuple(times), []
    parts = scaled_parts(recordings, Scaling.standardising(recordings), max(filter(None, times)))

    def cost(waits: list[int | None]) -> float:
        delays = [delays_around(wait, only=True) for wait in waits]
        fits = (
            identify(Series(parts, output), Choices(delays), thorough=False).best
            for output in range(len(signals.outputs))
        )
        return float(np.mean([np.log(fit.variance) / 2 for fit in fits]))

    least = _LEAST_EVIDENCE * np.log(n_rows := count_samples(parts)) / n_rows
    with one_thread(), np.errstate(all="ignore"):
        with_all = cost(times)
        for index in [i for i, time in enumerate(times) if (time or 0) >= USUAL_REACH]:
            fewer = [*times[:index], 0, *times[index + 1 :]]
            without = cost(fewer)
            kept = bool(with_all < without - least)
            comparisons.append(
                Comparison("dead_time", signals.inputs[index], without, with_all, kept)
            )
            times, with_all = (times, with_all) if kept else (fewer, without)
    return tuple(times), comparisons


def delays_around(dead_time: int | None, *, only: bool = False) -> list[int]:
    """The delays for a Box–Jenkins model to try: the usual ones, or `only` those of a long wait."""
    usual = [1, 2, 3, 5, USUAL_REACH]
    if (dead_time or 0) < USUAL_REACH:
        return usual
    assert dead_time is not None
    return [dead_time + 1 + change for change in (0, -1, -2, -4, 1)] + usual * (not only)


def long_dead_times(dataset: Dataset, input_lags: int = USUAL_REACH) -> list[int]:
    """Each input's dead time if the usual lags would miss it, and otherwise 0."""
    return [time * (time >= min(USUAL_REACH, input_lags)) for time in dataset.waits]


def describe_dead_times(dataset: Dataset, input_lags: int) -> list[str]:
    """A note for each input whose dead time is beyond the usual lags."""
    return [
        Note(
            "dead_time",
            f"The input {name!r} has a long dead time, so its lags around {time} samples are "
            "searched too; treat.dead_time=false leaves them out.",
        )
        for name, time in zip(
            dataset.signals.inputs, long_dead_times(dataset, input_lags), strict=True
        )
        if time
    ]


class _Scan:
    def __init__(self, recordings: list[Recording]) -> None:
        longest = max(map(len, recordings))
        n_left = min(MOST_ROWS, _MOST_VALUES // recordings[0].u.shape[1])
        self.longest = min(longest // 3, _LONGEST)
        poles = bank_poles(max(min(longest, n_left) / 8, 2))
        pad = self.longest + 2
        inputs = []
        outputs = []
        start_ups = []
        for recording in sorted(recordings, key=len, reverse=True):
            if len(part := recording[:n_left]):
                n_left -= len(part)
                inputs.append(np.pad(part.u, ((pad, 0), (0, 0)), "edge"))
                outputs.append(np.pad(part.y, ((pad, 0), (0, 0)), constant_values=np.nan))
                start_ups.append(np.arange(-pad, len(part)))
        y = np.vstack(outputs)
        y = (y - mean_of(y)) / (spread_of(y) + 1e-300)
        age = np.concatenate(start_ups)
        self.rows = np.flatnonzero(~np.isnan(y).all(axis=1))
        self.targets = filled(y, 0)[self.rows]
        # A level, and the fading of whatever state the plant began in.
        self.free = np.column_stack([pole ** age[self.rows] for pole in (1.0, *poles)])
        # Held-out rows take turns if no stretch could be spared.
        self.n_blocks = max(len(self.rows) // 10, 1) if moves_once(recordings).any() else 1
        self.banks = []
        for signal, column in enumerate(np.vstack(inputs).T):
            scaled = [(u[:, signal] - column.mean()) / (column.std() or 1) for u in inputs]
            self.banks.append(np.vstack([filter_bank(u - u[0], 2, poles) + u[0] for u in scaled]))

    def dead_time(
        self, signal: int, shifts: list[int], lasting: float = 0.0, expected: int = 0
    ) -> int | None:
        """Estimates one input's dead time. On a second pass, errors keep the share `lasting`."""

        def fresh(rows: Array) -> Array:
            return np.vstack([0 * rows[:1], rows[1:] - lasting * rows[:-1]]) if lasting else rows

        others = [self._shifted(i, shift) for i, shift in enumerate(shifts) if i != signal]
        basis = _orthonormal(fresh(np.hstack([self.free, *others])))
        targets = fresh(self.targets)
        rest = targets - basis @ (basis.T @ targets)
        sizes = {}

        def own(shift: int) -> Array:
            features = fresh(self._shifted(signal, shift))
            return features - basis @ (basis.T @ features)

        def size(shift: int) -> float:
            if shift not in sizes:
                features = own(shift)
                sizes[shift] = _size(rest - features @ _solve(features, rest))
            return sizes[shift]

        grid = np.geomspace(
            1, self.longest + 1, 2 + int(np.log(self.longest + 1) / np.log(_GRID_RATIO))
        )
        best = min(np.unique(grid.astype(int) - 1).tolist(), key=size)
        for stride in (max(best // 16, 1), max(best // 64, 1), 1):
            near = range(best - 3 * stride, best + 4 * stride, stride)
            best = min((shift for shift in near if 0 <= shift <= self.longest), key=size)
        # The bank imitates the last few samples of a dead time, so the error is flat before it.
        allowed = size(best) * (1 + 4 / len(rest))
        while best < self.longest and size(best + 1) <= allowed:
            best += 1
        error = self._held_out_size(own(best), rest)
        needed = WORTHWHILE if abs(best - expected) < expected / 2 else DECISIVE
        is_long = best >= USUAL_REACH
        if is_long and not gains_enough(self._held_out_size(own(0), rest), error, needed):
            best = min(range(USUAL_REACH), key=size)
            error = self._held_out_size(own(best), rest)
        elif is_long and not lasting:
            # Some shift or other fits a drift by chance, but not the drift's increments too.
            errors = rest - own(best) @ _solve(own(best), rest)
            if (share := np.sum(errors[1:] * errors[:-1]) / np.sum(errors**2)) > _DRIFTING:
                return self.dead_time(signal, shifts, share, best)
        return int(best) if gains_enough(_size(rest), error, WORTHWHILE) else None

    def _held_out_size(self, features: Array, targets: Array) -> float:
        return _size(cross_validated_ridge(features, targets, self.n_blocks).errors)

    def _shifted(self, signal: int, shift: int) -> Array:
        return self.banks[signal][self.rows - shift]


def _orthonormal(features: Array) -> Array:
    strengths, directions = np.linalg.eigh(features.T @ features)
    kept = strengths > 1e-10 * strengths[-1]
    return features @ (directions[:, kept] / np.sqrt(strengths[kept]))


def _solve(features: Array, targets: Array) -> Array:
    gram = features.T @ features + 1e-7 * len(features) * np.eye(features.shape[1])
    return np.asarray(np.linalg.solve(gram, features.T @ targets), float)


def _size(errors: Array) -> float:
    return float(np.exp(np.log(np.mean(errors**2, axis=0) + 1e-12).mean() / 2))
