"""The changes of gain, time constant and dead time that explain a model's errors on a new log.

All are estimated together, by running the model itself with them. Each estimate's error has two
parts: what the new log leaves open, and what was unsure of the model where that log lies.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, ndtr

from narxsearch.data.record import Array
from narxsearch.model.bands import normal_quantile
from narxsearch.model.check.regression import OutputRegression
from narxsearch.model.check.runs import Runs
from narxsearch.thresholds import MATERIAL, SIGNIFICANT

KINDS = ("gain", "time_constant", "dead_time")
# An effect below this share of the output's spread is too small to have changed.
_NEGLIGIBLE = 0.02
# The changes from which the fit may start, since their errors have several minima.
_STARTS = (
    *((0, 0, delay) for delay in (-12, -5, -2, 2, 5, 9, 15, 25, 40)),
    *((0, log_lag, 0) for log_lag in (-0.5, 0.4, 0.8)),
)
_LAG_FACTORS = (1 / 4, 8)
# The least change of each kind that is worth naming. A delay's is in samples.
_SMALLEST = np.array([MATERIAL, 2 * MATERIAL, 1.0])
# The share of a model's usual error that may imitate a change, where it is made in every row.
_MISFIT = 0.25
# A change of one kind, as it is modelled here, misses the real one by about this share of it.
_CROSSTALK = 0.2


class Change(NamedTuple):
    """An estimated change in one output, or in one input's effect on it.

    Attributes:
        size: A factor for a gain or a time constant, and otherwise a difference in the data's
            units, or in samples for a dead time.
        low: The lower end of its 90% interval.
        high: The upper end.
        score: Its distance from no change, in standard errors.
        is_clear: Whether it is both significant and large enough to matter.
        parameter: In a physical model, the parameter whose change explains it.
    """

    input: str | None
    output: str
    kind: str
    size: float
    low: float
    high: float
    score: float
    is_clear: bool
    parameter: str | None = None


class OutputChanges(NamedTuple):
    """All that was estimated for one output.

    Attributes:
        differs: Whether the changes are significant together, though none may be by itself.
        cost: The negative log-likelihood with the changes.
        errors: What they leave of the run's scaled errors.
    """

    changes: list[Change]
    differs: bool
    cost: float
    errors: Array


def changes_in(model: Any, runs: Runs, output: int, usual_error: float) -> OutputChanges:
    """Estimates the changes of one output. `usual_error` is the model's own, in scaled units."""
    effects = {column: runs.effect(column)[:, output] for column in model.system.used_inputs}
    moved = [column for column, own in effects.items() if _NEGLIGIBLE < own.std() < 1e6]
    if not moved:
        return OutputChanges([], False, np.inf, runs.measured[:, output] - runs.usual[:, output])
    inputs = np.vstack([part.u for part in runs.parts])
    figures = [model.responses.figures_at(inputs.mean(axis=0), c, output) for c in moved]
    dead_times = np.nan_to_num([each.process_model.dead_time for each in figures]).round()
    # An integrator that is slower is one with less gain.
    is_free = np.array([[True, not each.ramps, True] for each in figures])

    def table(values: Array) -> Array:
        full = np.zeros(is_free.shape)
        full[is_free] = values
        return full

    def run_of(values: Array) -> Array:
        return runs.changed(dict(zip(moved, table(values), strict=True)))[:, output]

    shortest, longest = np.log(_LAG_FACTORS)
    low = np.array([[-np.inf, shortest, -time] for time in dead_times])[is_free]
    high = np.tile([np.inf, longest, np.inf], (len(moved), 1))[is_free]
    starts = [np.zeros(len(low))] + [
        np.outer(unit, start)[is_free]
        for unit, time in zip(np.eye(len(moved)), dead_times, strict=True)
        for start in _STARTS
        if -time <= start[2] < len(runs.measured) / 10
    ]
    estimate = OutputRegression(runs, output, run_of).fit(starts, low, high)
    values = table(estimate.values)
    slopes = [run_of(0.01 * unit) - runs.usual[:, output] for unit in np.eye(len(low))]
    misfit = _MISFIT * usual_error / np.maximum(np.std(slopes, axis=1) / 0.01, 1e-9)
    covariance = estimate.covariance + np.diag(misfit**2)
    errors = np.hypot(table(np.sqrt(covariance.diagonal())), _crosstalk(model, values, figures))
    changes = []
    for row, kind in zip(*np.nonzero(is_free), strict=True):
        value, error = values[row, kind], errors[row, kind]
        ends = value + np.array([0, -1, 1]) * normal_quantile(0.9) * error
        shown = (1 + ends, np.exp(np.minimum(ends, 50)), ends)[kind]
        is_clear = bool(abs(value) > max(SIGNIFICANT * error, _SMALLEST[kind]))
        names = model.signals.inputs[moved[row]], model.signals.outputs[output], KINDS[kind]
        size, least, most = shown.tolist()
        changes.append(Change(*names, size, least, most, float(abs(value) / error), is_clear))
    # Together the changes must be as unlikely by chance as one that is significant.
    covariance += np.diag(np.broadcast_to(_SMALLEST / SIGNIFICANT, is_free.shape)[is_free] ** 2)
    statistic = estimate.values @ np.linalg.solve(covariance, estimate.values)
    differs = bool(statistic > chdtri(len(low), 2 * ndtr(-SIGNIFICANT)))
    left = runs.measured[:, output] - run_of(estimate.values)
    return OutputChanges(changes, differs, estimate.cost, left)


def _crosstalk(model: Any, values: Array, figures: list[Any]) -> Array:
    """Returns the errors that each change causes in the estimates of the others.

    Another gain takes a nonlinear plant to levels at which its time constant is another. A slower
    model is slower in all its lags, and in any dead time that it makes of lags. The estimate of the
    dead time then makes up for those that have stayed.
    """
    errors = np.zeros(values.shape)
    errors[:, 1] = np.abs(values[:, 0]) * (not model.system.is_linear)
    matches = (each.process_model for each in figures)
    times = np.nan_to_num([match.time_constant / 2 + 2 * match.dead_time for match in matches])
    errors[:, 2] = np.abs(values[:, 1]) * times
    return _CROSSTALK * errors
