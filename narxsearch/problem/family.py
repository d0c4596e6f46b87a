"""What a search needs of a model family, and what a family gets to train on."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from narxsearch.data.gaps import filled
from narxsearch.data.record import Array, Recording, Signals
from narxsearch.data.scaling import Scaling
from narxsearch.model.model import DIVERGENCE
from narxsearch.model.model_class import ModelClass
from narxsearch.model.network import Network
from narxsearch.model.reservoir import empty_network
from narxsearch.model.simulation import with_history
from narxsearch.pickling import made_by, public
from narxsearch.problem.metrics import Metric
from narxsearch.problem.problem import Problem


class Simulates(Protocol):
    """A trained model. If it also has `n_parameters`, that is logged as its size."""

    def simulate(self, u: Array, y_init: Array) -> Array:
        """The free run on `u`, (samples, inputs), from the measured rows `y_init`.

        All are in the data's units. The result is (samples, outputs), and includes those rows.
        """


@runtime_checkable
class Family(Protocol):
    """A kind of model. A search chooses its regressors and its hyperparameters.

    Any object with these two members is one. docs/extending.md has a worked example.

    Attributes:
        hyperparameters: A mapping from each name to an Optuna distribution.

    Example:
        >>> isinstance(EchoStateFamily(), Family)
        True
    """

    @property
    def hyperparameters(self) -> Mapping[str, Any]:
        """An Optuna distribution for each name."""

    def train(self, model_class: ModelClass, data: "TrainingSet") -> Simulates:
        """Trains one class. The same arguments must give the same model.

        Args:
            model_class: Its `regressors` are names such as "z(k-1)", and its `values` map each
                hyperparameter to its value.
            data: The `TrainingSet`.

        Returns:
            An object with `simulate(u, y_init)`, as a `Model` has, on two-dimensional arrays. If it
            has `n_parameters`, that is logged as its size.
        """


class Judge(NamedTuple):
    """How the classes of one search are trained and compared."""

    family: Family
    # What to search by, in place of the set distance.
    metric: Metric | None = None
    # Set distances up to this are ties, which the errors inside the noise bound then break.
    tie_level: float | None = None


@public
class TrainingSet:
    """The training data, as a `Family` sees it.

    Attributes:
        recordings: Each has `u` and `y`, as (samples, channels) in the data's units. NaN in `y`
            is not measured.
        signals: The names of the `inputs` and `outputs`.
        washout: The rows at each recording's start that are given to `simulate`, and not scored.
        seed: For anything random.

    Example:
        >>> class Arx:
        ...     hyperparameters = {}
        ...
        ...     def train(self, model_class, data):
        ...         features, targets = data.regression(model_class)
        ...         weights = np.linalg.lstsq(features, targets)[0]
        ...         return data.narx(model_class, lambda rows: rows @ weights)
        >>> arx = NarxSearch(family=Arx(), output_lags=1, input_lags=1).fit(u, y).model_
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.recordings: list[Recording] = problem.recordings
        self.signals: Signals = problem.signals
        self.washout: int = problem.settings.washout
        self.seed: int = problem.settings.seed

    def regression(self, model_class: ModelClass) -> tuple[Array, Array]:
        """The one-step regression of a class.

        Args:
            model_class: Only its regressors count.

        Returns:
            Features, (samples, regressors), and the targets that follow them, (samples, outputs).
            Both are standardised.
        """
        network = _lags(model_class.regressors, self.signals, self.problem.scaling)
        rows = self.problem.train.regression(network)
        return rows[:, : network.n_features - 1], rows[:, network.n_features :]

    def narx(self, model_class: ModelClass, predict: Callable[[Array], Any]) -> Simulates:
        """Closes the loop around a one-step predictor.

        Args:
            model_class: As for `regression`.
            predict: Gives targets for rows of features.

        Returns:
            A model that feeds its outputs back into `predict`, for `Family.train` to return.
        """
        return _Narx(model_class.regressors, self.signals, self.problem.scaling, predict)

    @classmethod
    def _unpickled_narx(
        cls, regressors: Sequence[str], signals: Any, scaling: Any, predict: Callable[[Array], Any]
    ) -> Simulates:
        return _Narx(regressors, Signals(**signals), Scaling(**scaling), predict)


def _lags(regressors: Sequence[str], signals: Signals, scaling: Scaling) -> Network:
    linear = ModelClass(regressors=regressors, n_units=0, n_nonlinear=0)
    return empty_network(linear, signals, scaling)


class _Narx:
    def __init__(
        self,
        regressors: Sequence[str],
        signals: Signals,
        scaling: Scaling,
        predict: Callable[[Array], Any],
    ) -> None:
        self._regressors = regressors
        self._signals = signals
        self._lags = _lags(regressors, signals, scaling)
        self._scaling = scaling
        self._predict = predict

    def __reduce__(self) -> tuple[Any, tuple[type]]:
        """Plain values in place of the package's inner classes, which a release may move."""
        plain = self._regressors, asdict(self._signals), asdict(self._scaling)
        return made_by(TrainingSet, "_unpickled_narx", *plain, self._predict)

    @cached_property
    def _places(self) -> np.ndarray:
        """Of the plain lags, counted from the present row as those of the terms are."""
        return self._lags.table[:, 0] - self._lags.table[:, 1] * len(self._scaling.scales)

    def simulate(self, u: Array, y_init: Array) -> Array:
        lags = self._lags
        scaling = self._scaling
        rows = np.hstack([np.zeros((len(u), lags.n_outputs)), scaling.inputs(u)])
        rows[: len(y_init), : lags.n_outputs] = filled(scaling.outputs(y_init), 0)
        rows = with_history(rows, lags.memory)
        for t in range(lags.memory + len(y_init), len(rows)):
            # The present row first, and then the past, which negative places count from the end.
            window = np.concatenate([rows[t], rows[t - lags.memory : t].ravel()])
            terms = (t.of([window[f.place] for f in t.factors]) for t in lags.terms.products)
            features = [*window[self._places], *terms]
            rows[t, : lags.n_outputs] = np.ravel(self._predict(np.array([features])))
            if not np.abs(rows[t, : lags.n_outputs]).max() < DIVERGENCE**2:
                rows[t:, : lags.n_outputs] = np.inf
                break
        return scaling.restore_outputs(rows[lags.memory :, : lags.n_outputs])
