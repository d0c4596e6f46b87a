"""Where a model has seen data, and how its band widens elsewhere."""

import math
from dataclasses import dataclass

import numpy as np

from narxsearch.data.record import Array

# Beyond the range by this share of it, an input is warned of. Outputs overshoot, so they get more.
RANGE_MARGIN = 0.1
OUTPUT_MARGIN = 0.5
# A signal that leaves its range by some share of it adds this times that share of an output's range
# to the error's standard deviation.
_ERROR_PER_EXCESS = 0.3


@dataclass(frozen=True, eq=False)
class Domain:
    """The range of each scaled signal in training, outputs first."""

    # The range of each training signal, outputs first, in scaled units.
    low: Array
    high: Array
    # The length of the held-out runs, which gave the band if there is one.
    horizon: int | None = None
    # (signal, low, high) of each stretch of an input's range that the data jumped over.
    gaps: tuple[tuple[int, float, float], ...] = ()

    @classmethod
    def of(cls, signals: Array, n_outputs: int) -> "Domain":
        gaps = []
        signals = np.asfortranarray(signals)
        for signal in range(n_outputs, signals.shape[1]):
            levels = np.unique(signals[:, signal])
            wide = np.flatnonzero(np.diff(levels) > RANGE_MARGIN * np.ptp(levels))
            gaps += [(signal, float(levels[i]), float(levels[i + 1])) for i in wide]
        return cls(signals.min(axis=0), signals.max(axis=0), gaps=tuple(gaps))

    def joined(self, other: "Domain | None") -> "Domain":
        """Returns where either has seen data. Only the gaps that both jumped over remain."""
        if other is None:
            return self
        gaps = [
            (signal, start, stop)
            for one, two in ((self, other), (other, self))
            for signal, start, stop in one.gaps
            if stop <= two.low[signal] or start >= two.high[signal]
        ]
        gaps += [
            (signal, max(start, a), min(stop, b))
            for signal, start, stop in self.gaps
            for own, a, b in other.gaps
            if own == signal and max(start, a) < min(stop, b)
        ]
        ends = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Domain(*ends, max(self.horizon or 0, other.horizon or 0) or None, tuple(gaps))

    def novelty(self, signals: Array) -> Array:
        """Returns each row's largest excess, or in a gap what the same curvature would hide."""
        novelty = np.fmax.reduce(self.excess(signals), axis=1)
        for signal, low, high in self.gaps:
            values = signals[:, signal]
            span = self.high[signal] - self.low[signal]
            novelty = np.fmax(novelty, (values - low) * (high - values) / span**2)
        return novelty

    def excess(self, signals: Array) -> Array:
        """Returns how far each value lies outside its range, as a share of that range."""
        beyond = np.maximum(np.maximum(self.low - signals, signals - self.high), 0)
        return beyond / np.maximum(self.high - self.low, 1e-12)

    def further_variances(self, run: Array, n_outputs: int, memory: float) -> Array:
        """Returns the variance that leaving the data adds to each row of scaled [outputs, inputs].

        It fades over `memory` samples.
        """
        ages = np.arange(len(run)) / memory
        with np.errstate(all="ignore"):
            held = np.exp(np.fmax.accumulate(np.log(self.novelty(run)) + ages) - ages)
            return np.outer(held, _ERROR_PER_EXCESS * (self.high - self.low)[:n_outputs]) ** 2

    def growth(self, n_rows: int, pole: float) -> Array:
        """Returns each row's factor on the band.

        Past the horizon, errors go on adding up for as long as the slowest `pole` keeps them.
        """
        if self.horizon is None:
            return np.ones(n_rows)
        rate = 2 * math.log(min(max(pole, 1e-12), 1 - 1e-12))
        steps = np.maximum(np.arange(n_rows), self.horizon)
        return np.sqrt(np.expm1(rate * steps) / math.expm1(rate * self.horizon))
