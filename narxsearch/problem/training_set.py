"""The training and held-out data of one split, with the means to score a network on them."""

import copy
import hashlib
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from narxsearch.data.conventions import NO_CONVENTIONS, Conventions
from narxsearch.data.record import Array, Recording, Signals
from narxsearch.data.scaling import Scaling
from narxsearch.data.units import SampleTime
from narxsearch.errors import NarxError
from narxsearch.kernels.free_run import weigh_errors
from narxsearch.model.domain import Domain
from narxsearch.model.model import DIVERGENCE, Model
from narxsearch.model.model_class import ModelClass
from narxsearch.model.network import Network
from narxsearch.model.network_system import NetworkSystem
from narxsearch.model.reservoir import build_network
from narxsearch.model.system import System
from narxsearch.pickling import public
from narxsearch.problem.batch import Batch
from narxsearch.problem.criterion import FREE_RUN, Criterion
from narxsearch.problem.disturbance import WHITE, Disturbance
from narxsearch.problem.metrics import DIVERGED, Scores, fit_percent, set_distance
from narxsearch.problem.narx import Narx, Simulates, lag_network
from narxsearch.problem.settings import Training
from narxsearch.words import counted


@public
class TrainingSet:
    """The recordings of one split, scaled and ready for a `Family` to train on.

    Attributes:
        recordings: Each has `u` and `y`, as (samples, channels) in the data's units. NaN in `y`
            is not measured.
        signals: The names of the `inputs` and `outputs`.
        washout: The rows at each recording's start that are given to `simulate`, and not scored.
        seed: For anything random.

    Examples:
        >>> class Arx:
        ...     hyperparameters = {}
        ...
        ...     def train(self, model_class, data):
        ...         features, targets = data.regression(model_class)
        ...         weights = np.linalg.lstsq(features, targets)[0]
        ...         return data.narx(model_class, lambda rows: rows @ weights)
        >>> arx = NarxSearch(family=Arx(), output_lags=1, input_lags=1).fit(u, y).model_
    """

    def __init__(
        self,
        signals: Signals,
        train: list[Recording],
        validation: list[Recording],
        settings: Training,
        memory: int,
        *,
        scaling: Scaling | None = None,
        step: SampleTime | None = None,
        units: dict[str, str] | None = None,
        criterion: Criterion = FREE_RUN,
        conventions: Conventions = NO_CONVENTIONS,
    ) -> None:
        self.signals = signals
        self.settings = settings
        self.washout = settings.washout
        self.seed = settings.seed
        # The longest lag of any class.
        self.memory = memory
        self.step = step
        self.units = units or {}
        self.criterion = criterion
        self.conventions = conventions
        standard = scaling or Scaling.standardising(train)
        identity = Scaling.identity(len(signals.inputs), len(signals.outputs))
        self.scaling = standard if settings.reservoir.standardise else identity
        self.recordings, self.train = train, self.batch(train)
        self.validation = self.batch(validation) if validation else None

        n_outputs = len(signals.outputs)
        scale = self.scaling.output_scale
        bounds = np.ravel(0.0 if settings.noise_bound is None else settings.noise_bound)
        if len(bounds) not in (1, n_outputs):
            raise NarxError(
                f"noise_bound has {len(bounds)} values for {counted(n_outputs, 'output')}"
            )
        self.noise_bound = np.broadcast_to(bounds, n_outputs).astype(float)
        self.tube = self.noise_bound / scale
        self.spread = standard.output_scale / scale
        # Weights that make a distance a share of the outputs' variance.
        self.relative_weights = 1 / self.spread**2 / n_outputs
        # One output's distance is in its own units squared; several share no unit.
        self.variance = float(standard.output_scale[0] ** 2) if n_outputs == 1 else 1.0
        self.output_weights = self.relative_weights * self.variance

    def regression(self, model_class: ModelClass) -> tuple[Array, Array]:
        """The one-step regression of a class.

        Args:
            model_class: Only its regressors count.

        Returns:
            Features, (samples, regressors), and the targets that follow them, (samples, outputs).
            Both are standardised.
        """
        network = lag_network(model_class.regressors, self.signals, self.scaling)
        rows = self.train.regression(network)
        return rows[:, : network.n_features - 1], rows[:, network.n_features :]

    def narx(self, model_class: ModelClass, predict: Callable[[Array], Any]) -> Simulates:
        """Closes the loop around a one-step predictor.

        Args:
            model_class: As for `regression`.
            predict: Gives targets for rows of features.

        Returns:
            A model that feeds its outputs back into `predict`, for `Family.train` to return.
        """
        return Narx(model_class.regressors, self.signals, self.scaling, predict, TrainingSet)

    @classmethod
    def _unpickled_narx(
        cls, regressors: Sequence[str], signals: Any, scaling: Any, predict: Callable[[Array], Any]
    ) -> Simulates:
        return Narx(regressors, Signals(**signals), Scaling(**scaling), predict, cls)

    @cached_property
    def digest(self) -> str:
        """A hash of the rows that are trained on and held out."""
        digest = hashlib.sha256()
        for batch in filter(None, (self.train, self.validation)):
            digest.update(repr(batch.spans).encode() + batch.signals.tobytes())
        return digest.hexdigest()

    @cached_property
    def without_tube(self) -> "TrainingSet":
        """The same training set, in which every error counts."""
        training_set = copy.copy(self)
        training_set.tube = np.zeros_like(self.tube)
        return training_set

    @cached_property
    def domain(self) -> Domain:
        return Domain.of(self.train.filled.signals, self.train.n_outputs)

    def batch(self, recordings: list[Recording]) -> Batch:
        washout = self.settings.washout
        kept = self.criterion.memory_of_error
        n_forced = self.criterion.forced_rows(washout)
        return Batch(recordings, self.scaling, washout, self.memory, kept, n_forced)

    @property
    def disturbance(self) -> Disturbance:
        return self.criterion.disturbance

    def network(self, model_class: ModelClass) -> Network:
        return build_network(model_class, self.signals, self.settings.reservoir, self.scaling)

    def distance(self, network: Network, batch: Batch) -> float:
        errors = WHITE.whitened(batch.free_run(network) - batch.targets, batch)
        return self._unless_diverged(errors, batch, self.disturbance)

    def score(self, network: Network, batch: Batch) -> Scores:
        return self.score_run(batch.free_run(network), batch, self.disturbance)

    def score_run(self, simulated: Array, batch: Batch, disturbance: Disturbance = WHITE) -> Scores:
        """Scores a run. The distance and the relative error allow for `disturbance`."""
        errors = WHITE.whitened(simulated - batch.targets, batch)
        distance = self._unless_diverged(errors, batch, disturbance)
        if distance == np.inf:
            return DIVERGED
        error = innovations = np.sqrt(np.mean(errors**2, axis=0) / batch.share)
        if disturbance.share:
            innovations = np.sqrt(
                np.mean(disturbance.whitened(errors, batch) ** 2, axis=0) / batch.share
            )
        return Scores(
            distance,
            float(fit_percent(error, batch.spread).mean()),
            float((error * self.scaling.output_scale).mean()),
            float((innovations / self.spread).mean()),
        )

    def measure(self, like: Network, batch: Batch) -> Callable[[Network], tuple[float, float]]:
        """A quick `score` for many networks of one shape: their relative error and RMSE."""
        run = batch.new_run(like, keep_units=False)
        counts = batch.share * len(batch.targets)
        filters = self.disturbance.filters(batch)
        residuals = np.empty(run.own.shape)
        terms = (batch.signals, filters, np.zeros_like(self.tube), counts**-0.5, residuals)
        weights = np.array([1 / self.spread, self.scaling.output_scale]) / batch.n_outputs

        def errors(network: Network) -> tuple[float, float]:
            squares = weigh_errors(batch.rerun(run, network).own, *terms)
            relative, rmse = (np.sqrt(squares) * weights).sum(axis=1).tolist()
            return (relative, rmse) if relative < DIVERGENCE else (np.inf, np.inf)

        return errors

    def shown_run(self, network: Network, batch: Batch) -> Array:
        """Returns the run that a user sees: the free run, or else a prediction."""
        if not self.criterion.predicts:
            return batch.free_run(network)
        free = Batch(batch.recordings, batch.scaling, batch.washout, batch.memory)
        return (
            free.predicted(network, self.criterion.horizon)
            if self.criterion.horizon
            else free.free_run(network)
        )

    def shown_errors(self, network: Network, batch: Batch) -> Array:
        return batch.errors(self.shown_run(network, batch))

    def scores(self, network: Network) -> tuple[Scores, Scores]:
        """Scores a network on the training and the validation data, or on the former twice."""
        train = self.score(network, self.train)
        return train, self.score(network, self.validation) if self.validation else train

    def model(
        self, model_class: ModelClass, network: Network, bound: Array, refined: bool = False
    ) -> Model:
        """Makes a `Model` of a network. `bound` is the feasible set's, in scaled units."""
        system = NetworkSystem(network, len(self.signals.inputs))
        return self.model_of(model_class, system, bound, refined)

    def model_of(
        self, model_class: ModelClass, system: System, bound: Array, refined: bool
    ) -> Model:
        """Makes a `Model` of any system that was fitted on these recordings."""
        return Model(
            model_class=model_class,
            signals=self.signals,
            scaling=self.scaling,
            system=system,
            washout=self.settings.washout,
            sample_time=self.step.size if self.step else None,
            time_unit=self.step.unit if self.step else None,
            units=self.units,
            noise_bound=self.noise_bound,
            error_bound=bound * self.scaling.output_scale,
            refined=refined,
            domain=self.domain,
            conventions=self.conventions,
        )

    def _unless_diverged(self, errors: Array, batch: Batch, disturbance: Disturbance) -> float:
        if not (np.abs(errors).max(axis=0) < DIVERGENCE * self.spread).all():
            return np.inf
        return set_distance(
            disturbance.whitened(errors, batch), self.tube, self.output_weights / batch.share
        )
