"""Set distance, FIT and RMSE of a free run."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from narxsearch.data.gaps import rms_of
from narxsearch.data.record import Array
from narxsearch.errors import NarxError

# metric(simulated, measured), of (samples, outputs) in the data's units. Less is better.
Metric = Callable[[Array, Array], float]


class Scores(NamedTuple):
    """The figures of one free run.

    With several outputs, `fit` and `rmse` are means over the outputs.
    """

    set_distance: float
    fit: float
    rmse: float
    # RMSE as a share of the training outputs' standard deviation: free of units.
    relative_error: float

    def to_json(self) -> list[float | str]:
        """Returns the scores for strict JSON, in which infinity is text."""
        return [value if math.isfinite(value) else str(value) for value in self]

    @classmethod
    def from_json(cls, values: list[float | str]) -> "Scores":
        return cls(*map(float, values))


DIVERGED = Scores(np.inf, -np.inf, np.inf, np.inf)


def set_distance(errors: Array, tube: Array, output_weights: Array) -> float:
    """The weighted mean squared distance from the tube; infinite if the run is not finite."""
    excess = np.maximum(np.abs(errors) - tube, 0) if tube.any() else errors
    total = np.einsum("ij,ij->j", excess, excess) @ output_weights
    return float(np.fmin(total / len(errors), np.inf))


def rmse(measured: Array, simulated: Array) -> Array:
    """Each output's root mean square error, over the values that were measured."""
    return rms_of(np.where(np.isnan(simulated), np.inf, simulated) - measured)


def metric_of(metric: Metric, simulated: Array, measured: Array) -> float:
    """The user's metric of a run.

    On the rows with a measurement. An output that such a row lacks counts as met exactly.
    """
    is_missing = np.isnan(measured)
    rows = ~is_missing.all(axis=1)
    value = metric(simulated[rows], np.where(is_missing, simulated, measured)[rows])
    if np.size(value) != 1 or np.asarray(value).dtype.kind not in "iuf":
        raise NarxError(f"the metric must return one number, not {value!r}")
    return float(np.fmin(np.asarray(value).item(), np.inf))


def fit_percent(error: Array, spread: Array) -> Array:
    """Returns FIT from each output's RMSE and standard deviation. A constant output has none."""
    return 100 * (1 - error / np.where(spread > 0, spread, np.nan))


def schwarz_price(n_weights: int, n_values: float) -> float:
    """Returns what the weights add to the logarithm of an RMS error, by Schwarz's criterion."""
    return n_weights * math.log(n_values) / n_values / 2
