"""Closing the loop around a user's one-step predictor."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any, Protocol

import numpy as np

from narxsearch.data.gaps import filled
from narxsearch.data.record import Array, Signals
from narxsearch.data.scaling import Scaling
from narxsearch.model.model import DIVERGENCE
from narxsearch.model.model_class import ModelClass
from narxsearch.model.network import Network
from narxsearch.model.reservoir import empty_network
from narxsearch.model.simulation import with_history
from narxsearch.pickling import made_by


class Simulates(Protocol):
    """A trained model. If it also has `n_parameters`, that is logged as its size."""

    def simulate(self, u: Array, y_init: Array) -> Array:
        """The free run on `u`, (samples, inputs), from the measured rows `y_init`.

        All are in the data's units. The result is (samples, outputs), and includes those rows.
        """


def lag_network(regressors: Sequence[str], signals: Signals, scaling: Scaling) -> Network:
    linear = ModelClass(regressors=regressors, n_units=0, n_nonlinear=0)
    return empty_network(linear, signals, scaling)


class Narx:
    def __init__(
        self,
        regressors: Sequence[str],
        signals: Signals,
        scaling: Scaling,
        predict: Callable[[Array], Any],
        maker: type,
    ) -> None:
        self._regressors = regressors
        self._signals = signals
        self._lags = lag_network(regressors, signals, scaling)
        self._scaling = scaling
        self._predict = predict
        # The public class that a pickle names.
        self._maker = maker

    def __reduce__(self) -> tuple[Any, tuple[type]]:
        """Pickles plain values in place of the inner classes, which a release may move."""
        plain = self._regressors, asdict(self._signals), asdict(self._scaling)
        return made_by(self._maker, "_unpickled_narx", *plain, self._predict)

    def simulate(self, u: Array, y_init: Array) -> Array:
        lags = self._lags
        scaling = self._scaling
        rows = np.hstack([np.zeros((len(u), lags.n_outputs)), scaling.inputs(u)])
        rows[: len(y_init), : lags.n_outputs] = filled(scaling.outputs(y_init), 0)
        rows = with_history(rows, lags.memory)
        for t in range(lags.memory + len(y_init), len(rows)):
            features = lags.regressor_values(
                {lag: rows[t - lag.delay, lag.signal] for lag in lags.lags}
            )
            rows[t, : lags.n_outputs] = np.ravel(self._predict(np.array([features])))
            if not np.abs(rows[t, : lags.n_outputs]).max() < DIVERGENCE**2:
                rows[t:, : lags.n_outputs] = np.inf
                break
        return scaling.restore_outputs(rows[lags.memory :, : lags.n_outputs])
