"""The Kalman filter that equations are run behind while they are fitted.

It does the work of multiple shooting. With a short memory it keeps the run near the measurements,
so that a poor guess of a resonant plant still has a gradient. With an endless memory its gain dies
away once it has found each recording's first state, and its errors are those of the free run. Only
an unstable plant keeps a gain, which is the least that stabilises the run.
"""

import math
from collections.abc import Sequence

import numpy as np

from narxsearch.data.gaps import filled, rms_of
from narxsearch.data.record import Array
from narxsearch.physics.log import Log
from narxsearch.physics.predictor import Predictor

# In samples.
ENDLESS = 1e6
_FIRST_MEMORY = 10
# Errors as shares of the outputs' spread: the first to assume, and the least.
_FIRST_ERROR = 0.1
_LEAST_ERROR = 1e-3
# The standard deviation of a known start, as a share of its state's spread.
_KNOWN_START = 1e-3
# A recording whose first outputs are further than this share of their spread from those of the
# known starts began elsewhere, as it does after a gap.
_AT_START = 0.25
_NEWTON_STEPS = 8
_CAUTIONS = (1.0, 1e-2, 1e-6)


class FrozenFilter:
    """A filter whose gains are held while the parameters move, and then tuned again.

    Attributes:
        rows: What `Predictor.run` reads.
        weights: A weight for each error. It is low while the filter is still unsure of the state.
        scales: The spread of each state.
        growth: The logarithm of how far a free run would magnify an error along the log.
    """

    def __init__(
        self, predictor: Predictor, log: Log, vector: Array, usual: Sequence[Sequence[float]]
    ) -> None:
        self._predictor = predictor
        self._log = log
        self._means = np.array(usual[0]) if usual else None
        self.errors = _FIRST_ERROR * log.spread
        outputs = np.split(log.y, log.firsts[1:])
        firsts = [filled(y, np.nanmean(log.y, axis=0))[0] for y in outputs]
        found = [
            self._first_state(vector, log.u[row], y)
            for row, y in zip(log.firsts, firsts, strict=True)
        ]
        self.first_states, self._spreads = (np.array(each) for each in zip(*found, strict=True))
        _, a, _, c = predictor.slopes(self.first_states[0], log.u.mean(axis=0), vector)
        self.scales = self._observable_scales(self.first_states[0], a, c)
        self.scales = np.array(usual[1]) if usual else self.scales
        for _ in range(1 if usual else 2):
            self.tune(vector, _FIRST_MEMORY)

    def tune(self, vector: Array, memory: float) -> None:
        """Finds the gains for these parameters, which forget an error in about `memory` samples."""
        log = self._log
        rows = self._rows()
        share = np.mean((self.errors / log.spread) ** 2)
        # A bold first correction can throw the state to where the equations have no value.
        for caution in _CAUTIONS:
            self._priors = (caution * self._spreads * self.scales) ** 2
            priors = np.repeat(self._priors, log.lengths, axis=0)
            noises = np.r_[share * (caution * self.scales / memory) ** 2, self.errors**2]
            self.run = run = self._predictor.filtered(np.hstack([rows, priors]), vector, noises)
            self.rows = np.hstack([rows, run.gains])
            if np.isfinite(self.rows).all() and np.isfinite(run.predicted).all():
                break
        else:
            raise np.linalg.LinAlgError("the filter diverged")
        variances = np.where(log.known, run.variances, np.nan)
        self.weights = np.sqrt(np.fmin(np.nanmedian(variances, axis=0) / run.variances, 1))
        ages = np.arange(len(rows)) - np.repeat(log.firsts, log.lengths)
        is_late = ages > np.repeat(log.lengths, log.lengths) / 4
        self.growth = np.log(run.variances[is_late] / self.errors**2).sum() / 2 / len(log.firsts)
        errors = rms_of(self.weights * (log.y - run.predicted))
        self.errors = np.clip(errors, _LEAST_ERROR * log.spread, log.spread)
        # Quantiles, so that a poor first state does not widen its own prior.
        low, middle, high = np.quantile(run.states, [0.05, 0.5, 0.95], axis=0)
        spreads = (high - low) / 3 + 1e-3 * np.abs(middle)
        self.scales = np.where(spreads > 0, spreads, self.scales)

    def smooth(self, slopes: Array, errors: Array) -> None:
        """Moves each first state to its estimate from the whole recording, for the next `tune`.

        `slopes` are those of the predictions by the first state, and `errors` are theirs.
        """
        pulls = np.einsum("tnq,tq->tn", slopes, np.nan_to_num(errors) / self.run.variances)
        moves = np.nan_to_num(self._priors * np.add.reduceat(pulls, self._log.firsts))
        limits = 2 * self.scales * (self._spreads == 1)
        moved = self.first_states + moves.clip(-limits, limits)
        states = self._predictor.structure.equations.states
        self.first_states = moved.clip([s.low for s in states], [s.high for s in states])

    def _rows(self) -> Array:
        log = self._log
        begins = np.zeros(len(log.y))
        begins[log.firsts] = 1
        firsts = np.repeat(self.first_states, log.lengths, axis=0)
        return np.column_stack([begins, firsts, log.u, np.nan_to_num(log.y), log.known])

    def _first_state(self, vector: Array, u: Array, y: Array) -> tuple[Array, Array]:
        """Returns a first state, and its standard deviations as shares of the scales."""
        states = self._predictor.structure.equations.states
        has_start = np.array([state.start is not None for state in states], bool)
        for is_known in (has_start, np.zeros_like(has_start)):
            given = [
                s.start if known else s.guess for s, known in zip(states, is_known, strict=True)
            ]
            if self._means is not None:
                given = [own if known else None for own, known in zip(given, is_known, strict=True)]
            x, miss = self._nearest_rest(np.array(given, float), vector, u, y)
            if not is_known.any() or (np.abs(miss) < _AT_START * self._log.spread).all():
                break
        return x, np.where(is_known, _KNOWN_START, 1.0)

    def _nearest_rest(self, given: Array, vector: Array, u: Array, y: Array) -> tuple[Array, Array]:
        """Fills the NaNs of a state, and returns it with its outputs' errors.

        The states that the outputs read are made to match them, and the others to be at rest.
        Where an earlier fit has found the others' means, they begin at those.
        """
        states = self._predictor.structure.equations.states
        low, high = np.array([(s.low, s.high) for s in states]).reshape(-1, 2).T
        is_free = np.isnan(given)
        middles = np.where(np.isfinite(low) & np.isfinite(high), (low + high) / 2, 1.0)
        x = np.where(is_free, middles if self._means is None else self._means, given).clip(
            low, high
        )
        spread = self._log.spread[:, None]
        for _ in range(_NEWTON_STEPS * is_free.any()):
            _, _, outputs, c = self._predictor.slopes(x, u, vector)
            seen = is_free & c.any(axis=0)
            x[seen] += np.linalg.lstsq(c[:, seen] / spread, (y[:, None] - outputs) / spread)[0][
                :, 0
            ]
            following, a, _, c = self._predictor.slopes(x := x.clip(low, high), u, vector)
            hidden = is_free & ~seen & (self._means is None)
            scales = self._observable_scales(x, a, c)
            slopes = ((np.eye(len(x)) - a) / scales[:, None])[:, hidden] * scales[hidden]
            x[hidden] += scales[hidden] * np.linalg.lstsq(slopes, (following[:, 0] - x) / scales)[0]
            x = x.clip(low, high)
        return x, y - self._predictor.slopes(x, u, vector)[2][:, 0]

    def _observable_scales(self, x: Array, a: Array, c: Array) -> Array:
        """Returns the change of each state that soon moves an output by its spread."""
        effects = [c / self._log.spread[:, None]]
        for _ in range(len(x) + _FIRST_MEMORY):
            effects.append(effects[-1] @ a)
        scales = 1 / np.abs(effects).max(axis=(0, 1), initial=0)
        usual = np.where(x != 0, np.abs(x), 1.0)
        return np.where((scales > 0) & (scales < math.inf), np.fmin(scales, 1e6 * usual), usual)
