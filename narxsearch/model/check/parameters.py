"""Which parameter of a physical model has changed."""

from typing import Any, NamedTuple

import numpy as np

from narxsearch.data.record import Array
from narxsearch.model.bands import normal_quantile
from narxsearch.model.check.regression import OutputRegression
from narxsearch.model.check.runs import Runs
from narxsearch.model.observer.start import runs_after_washout
from narxsearch.model.physical.parametric import ParametricSystem
from narxsearch.thresholds import MATERIAL, SIGNIFICANT

# A parameter may have changed by this factor either way.
_LARGEST_FACTOR = 20.0
_STARTS = np.log([1, 0.4, 1.6, 2.5, 5])[:, None]
# A change by less than this share explains nothing.
_SMALL = 0.03
# One explanation is told from another if its log-likelihood is this much greater.
_MARGIN = SIGNIFICANT**2 / 2
# The general changes also fit some of the model's own misfit, which gains this much in each row.
_FREEDOM = 0.02


class ParameterChange(NamedTuple):
    """The factor by which one parameter has changed, if no other has, with its 90% interval."""

    name: str
    size: float
    low: float
    high: float
    is_clear: bool
    cost: float


def likeliest_parameters(model: Any, runs: Runs, to_beat: float) -> list[ParameterChange]:
    """Returns each parameter whose change alone explains the log about as well as any.

    `to_beat` is the negative log-likelihood under changes of gain, time constant and dead time.
    """
    system = ParametricSystem(model.system)
    found = [_change_of(system, runs, place) for place in range(len(system.names))]
    found = [each for each in found if not each.low < 1 < each.high and abs(each.size - 1) > _SMALL]
    least = min((each.cost for each in found), default=np.inf)
    if least > to_beat + 2 * _MARGIN + _FREEDOM * len(runs.measured):
        return []
    return sorted((each for each in found if each.cost < least + _MARGIN), key=lambda c: c.cost)


def _change_of(system: ParametricSystem, runs: Runs, place: int) -> ParameterChange:
    def run_of(logarithm: Array) -> Array:
        values = system.values * np.exp(logarithm * (np.arange(len(system.values)) == place))
        rows = [system.with_values(np.hstack([part.y, part.u]), values) for part in runs.parts]
        return np.vstack(runs_after_washout(system, rows, runs.washout, 1 - runs.correction))

    limit = np.log([_LARGEST_FACTOR])
    regressions = [
        OutputRegression(runs, output, lambda value, output=output: run_of(value)[:, output])  # type: ignore[misc]
        for output in range(system.n_outputs)
    ]
    estimates = [each.fit(list(_STARTS), -limit, limit) for each in regressions]
    # Each output gives an estimate of its own, and they are weighted by their precisions.
    precisions = np.array([1 / each.covariance.item() for each in estimates])
    value = precisions @ [each.values.item() for each in estimates] / precisions.sum()
    own_error = min(system.errors[place] / abs(system.values[place]), 1e3)
    error = np.hypot(precisions.sum() ** -0.5, own_error)
    ends = np.exp(np.minimum(value + np.array([0, -1, 1]) * normal_quantile(0.9) * error, 50))
    is_clear = bool(abs(value) > max(SIGNIFICANT * error, MATERIAL))
    cost = sum(each.cost(np.array([value])) for each in regressions)
    return ParameterChange(system.names[place], ends[0], ends[1], ends[2], is_clear, cost)
