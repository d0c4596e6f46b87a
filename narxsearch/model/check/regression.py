"""Fitting a few numbers of a run to one output, under a Box–Jenkins model of the disturbance.

The disturbance model keeps a controller or a slow load in the new log from passing for a change.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from narxsearch.data.record import Array, Recording
from narxsearch.diagnosis.box_jenkins import BoxJenkins, Form
from narxsearch.diagnosis.identification import LAST_STEPS, NOISES
from narxsearch.diagnosis.inference import covariance_rows
from narxsearch.diagnosis.series import Series
from narxsearch.model.check.runs import Runs

_NUDGE = 0.01
_STEPS = 8
# A run that is so many standard deviations off has diverged.
_FURTHEST = 1e6


class Estimate(NamedTuple):
    """Fitted values, their covariance, and the negative log-likelihood that they give."""

    values: Array
    covariance: Array
    cost: float


class OutputRegression:
    """The regression of one `output`'s errors. `run_of` gives its run for a vector of values."""

    def __init__(self, runs: Runs, output: int, run_of: Callable[[Array], Array]) -> None:
        self._runs = runs
        self._measured = runs.measured[:, output]
        self._is_known = ~np.isnan(self._measured)
        self._run_of = run_of
        transients = runs.transients[self._is_known, :, output]
        self._transients = transients[:, np.abs(transients).max(axis=0, initial=0) > 1e-9]
        self._noise: Array | None = None

    def fit(self, starts: list[Array], low: Array, high: Array) -> Estimate:
        """Takes Gauss–Newton steps within the bounds, from the best of the `starts`."""
        first = self._linearised(starts[0])
        fits = (BoxJenkins(first.series, Form(()), np.array(n), first.extra) for n in NOISES)
        self._noise = min((fit.descended(LAST_STEPS) for fit in fits), key=_cost).shape
        values = min(starts, key=lambda start: self._linearised(start).cost)
        count = len(values)
        for _ in range(_STEPS):
            model = self._linearised(values).descended(LAST_STEPS)
            self._noise = model.shape
            cost = self.cost(values)
            step = model.linear[model.extra_places[:count]]
            tried = [np.clip(values + share * step, low, high) for share in (1, 0.5, 0.15)]
            better = next((each for each in tried if self.cost(each) < cost - 0.05), None)
            if better is None:
                break
            values = better
        rows = covariance_rows(model)[:, len(model.shape) + model.extra_places[:count]]
        return Estimate(values, rows.T @ rows, self._model(values).descended(LAST_STEPS).cost)

    def cost(self, values: Array) -> float:
        return self._model(values).cost

    def _run(self, values: Array) -> Array:
        return np.nan_to_num(self._run_of(values), nan=_FURTHEST).clip(-_FURTHEST, _FURTHEST)

    def _model(self, values: Array, *columns: Array) -> BoxJenkins:
        run = self._run(values)
        errors = np.split(self._measured - run, self._runs.ends)
        series = Series([Recording(np.empty((len(own), 0)), own[:, None]) for own in errors], 0)
        noise = np.array(NOISES[0]) if self._noise is None else self._noise
        extra = np.column_stack([*columns, self._transients])
        if self._runs.builds_dead_time:
            # Slowing the lags that make a dead time blurs each step's onset. The run's curvature
            # takes that up, or a lower gain would fit the onsets better.
            parts = np.split(run, self._runs.ends)
            blur = np.concatenate([np.pad(np.diff(own, 2), 1)[: len(own)] for own in parts])
            extra = np.c_[extra, blur[self._is_known]]
        return BoxJenkins(series, Form(()), noise, extra)

    def _linearised(self, values: Array) -> BoxJenkins:
        run = self._run(values)
        nudged = values + _NUDGE * np.eye(len(values))
        slopes = [(self._run(each) - run)[self._is_known] / _NUDGE for each in nudged]
        return self._model(values, *slopes)


def _cost(model: BoxJenkins) -> float:
    return model.cost
