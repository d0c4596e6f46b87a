"""How well a log tells each parameter, and why not, and whether the equations describe it.

The covariance is the larger of two: that of least squares, and a jackknife's over stretches of the
log (Künsch, 1989). The second allows for errors that last, and for equations that are not quite
right.
"""

import math
from typing import Any

import numpy as np
from scipy.special import stdtrit

from narxsearch.data.gaps import rms_of
from narxsearch.data.record import Array
from narxsearch.model.bands import COVERAGE, normal_quantile
from narxsearch.model.physical.system import Accuracy
from narxsearch.numerics.filters import bank_poles, filter_bank
from narxsearch.physics.fit import VAGUE, Fit
from narxsearch.words import abridged

_STRETCHES = 12
# The model of the disturbance is itself only an estimate. In a loop, that leaves a bias of up to
# one standard error.
_MARGIN_IF_PREDICTED = 1.2
# A parameter is determined if its interval is within this share of it. One near zero is determined
# too, if all its interval would move the outputs by under a share of their spread.
_DETERMINED = 0.4
_NEGLIGIBLE = 0.05
# Others do a parameter's work if they make its standard error this many times as large.
_CONFOUNDED = 5.0
_MOST_ROWS_TESTED = 20_000


class Sensitivity:
    """The Jacobian of a finished fit, and what follows from it.

    Attributes:
        root: Independent errors of the vector's free values, one in each row.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        fit.tuned()
        errors = fit.errors(fit.vector)
        n_fitted = fit.task.structure.n_fitted
        slopes = fit.slopes()[:, :n_fitted]
        self._residuals, self._jacobian = fit.jacobian(errors, slopes)
        weighted = slopes * (fit.filter.weights / fit.log.spread)[:, None]
        self._effects = np.sqrt(np.mean(weighted**2, axis=0)).max(axis=1)
        guesses = np.r_[[p.guess for p in fit.parameters], np.ones(n_fitted - len(fit.parameters))]
        self._sizes = np.maximum(np.abs(guesses), np.abs(fit.vector[:n_fitted]))
        self._sizes[fit.free] = np.maximum(self._sizes[fit.free], np.abs(fit.units))
        # A value of zero has no size of its own, so it gets one from its effect.
        is_zero = (fit.vector[:n_fitted] == 0) & (self._effects > 0)
        self._sizes = np.where(
            is_zero, 1 / self._effects, np.where(self._sizes > 0, self._sizes, 1)
        )
        self.root = self._root(fit.free, fit.pulls)

    def accuracies(self) -> dict[str, Accuracy]:
        """Returns each parameter's standard error. Learnt terms count as free to do its work."""
        fit = self._fit
        plain = fit.free[~fit.is_weight]
        errors = dict(zip(fit.free, self._errors(fit.free), strict=True))
        without_learning = dict(zip(plain, self._errors(plain), strict=True))
        found = {}
        for place, parameter in enumerate(fit.parameters):
            if place not in errors:
                errors[place] = without_learning[place] = self._errors(np.r_[fit.free, place])[-1]
            error = errors[place]
            cause = ""
            if self._is_at_bound(place, error):
                cause = f"it is at its bound of {self._nearest_bound(place):g}"
            elif not self._is_determined(place, error):
                cause = self._cause(place, error, without_learning[place])
            is_unknown = error > VAGUE * self._sizes[place] / 10 and bool(cause)
            found[parameter.name] = Accuracy(math.inf if is_unknown else float(error), cause)
        return found

    def misfit(self) -> float:
        """Tests whether past inputs and states foretell the residuals, in standard deviations.

        It is a Lagrange multiplier test. The past is fair to use even in a closed loop.
        """
        fit = self._fit
        count = _MOST_ROWS_TESTED
        inputs = np.vstack([recording.u for recording in fit.log.recordings])
        signals = np.hstack([inputs, fit.filter.run.states])[:count]
        signals = (signals - signals.mean(axis=0)) / (signals.std(axis=0) + 1e-300)
        signals = np.hstack([signals, signals**2, np.ones((len(signals), 1))])
        past = filter_bank(signals, 2, bank_poles(min(len(signals) / 20, 60)), passes=1)
        rows, outputs = np.nonzero(fit.trained[:count])
        statistics: list[float] = []
        for own in (np.flatnonzero(outputs == output) for output in np.unique(outputs)):
            jacobian = self._jacobian[own][:, fit.free]
            features = np.c_[
                past[rows[own]].reshape(len(own), -1), jacobian / (rms_of(jacobian) + 1e-300)
            ]
            residuals = self._residuals[own]
            solution: Any = np.linalg.lstsq(features, residuals, rcond=1e-6)
            weights, _, rank, _ = solution
            score = np.sum((features @ weights) ** 2) / np.mean(residuals**2)
            statistics.append((score - rank) / math.sqrt(2 * max(rank, 1)))
        return float(max(statistics))

    def _root(self, places: np.ndarray, pulls: Array) -> Array:
        """Returns the rows whose squares add up to the covariance of the values at `places`."""
        sizes = self._sizes[places]
        jacobian = self._jacobian[:, places] * sizes
        # JᵀJ would round off the directions that the log says nothing of. Its factor does not.
        factor = np.linalg.qr(np.vstack([jacobian, np.diag(pulls)]), mode="r")
        classical = np.linalg.inv(factor)
        whitened = jacobian @ classical
        identity = np.eye(len(places))
        stretches = zip(
            *(np.array_split(a, _STRETCHES) for a in (whitened, self._residuals)), strict=True
        )
        moves = np.array(
            [
                np.linalg.solve(identity * (1 + 1e-9) - own.T @ own, own.T @ r)
                for own, r in stretches
            ]
        )
        student = stdtrit(_STRETCHES - 1, (1 + COVERAGE) / 2) / normal_quantile(COVERAGE)
        variances, directions = np.linalg.eigh(moves.T @ moves * (1 - 1 / _STRETCHES) * student**2)
        margin = _MARGIN_IF_PREDICTED if self._fit.task.predicts else 1
        return (classical @ directions * np.sqrt(np.maximum(variances, 1))).T * sizes * margin

    def _errors(self, places: np.ndarray) -> Array:
        return np.linalg.norm(self._root(places, np.full(len(places), 1 / VAGUE)), axis=0)

    def _nearest_bound(self, place: int) -> float:
        parameter = self._fit.parameters[place]
        value = self._fit.vector[place]
        return min(parameter.low, parameter.high, key=lambda bound: abs(value - bound))

    def _is_at_bound(self, place: int, error: float) -> bool:
        distance = abs(self._fit.vector[place] - self._nearest_bound(place))
        is_near = distance <= 0.1 * error and distance < 0.02 * self._sizes[place]
        return bool(is_near) and place in self._fit.free

    def _is_determined(self, place: int, error: float) -> bool:
        width = normal_quantile(COVERAGE) * error
        value = abs(self._fit.vector[place])
        parameter = self._fit.parameters[place]
        may_be_zero = parameter.optional or parameter.low < 0 < parameter.high
        is_small = 0 < (value + width) * self._effects[place] < _NEGLIGIBLE
        is_informed = error < VAGUE * self._sizes[place] / 10
        return bool(width <= _DETERMINED * value or (may_be_zero and is_small and is_informed))

    def _cause(self, place: int, error: float, without_learning: float) -> str:
        fit = self._fit
        if self._is_determined(place, without_learning):
            return "a learnt term can do its work"
        others = fit.free[~fit.is_weight & (fit.free != place)]
        if len(others) and without_learning > _CONFOUNDED * self._errors(np.array([place]))[0]:
            columns = self._jacobian / (rms_of(self._jacobian) + 1e-300)
            shares = np.abs(np.linalg.lstsq(columns[:, others], columns[:, place], rcond=1e-4)[0])
            names = [fit.parameters[i].name for i in others[shares >= 0.3 * shares.max()]]
            return f"the log cannot tell it from {abridged(names)}"
        if place not in fit.free:
            return "it was dropped, since the log does not show that it is needed"
        return "it has too little effect on the outputs in this log"
