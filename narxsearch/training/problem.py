"""Data and settings, scaled and laid out once for all the classes of a search."""

import copy
import hashlib
from collections.abc import Callable
from functools import cached_property

import numpy as np

from narxsearch.data.record import Array, Recording, Signals
from narxsearch.data.scaling import Scaling
from narxsearch.data.units import Step
from narxsearch.errors import NarxError
from narxsearch.kernels.free_run import weigh_errors
from narxsearch.model.domain import Domain
from narxsearch.model.model import DIVERGENCE, Model
from narxsearch.model.model_class import ModelClass
from narxsearch.model.network import Network
from narxsearch.model.reservoir import build_network
from narxsearch.training.criterion import FREE_RUN, Criterion
from narxsearch.training.disturbance import WHITE, Disturbance
from narxsearch.training.metrics import DIVERGED, Scores, fit_percent, set_distance
from narxsearch.training.settings import Training
from narxsearch.training.tape import Tape

_FORCED_IN_LOOP = 5


class Problem:
    """`memory` is the longest lag of any class. Test data never comes here."""

    def __init__(
        self,
        signals: Signals,
        train: list[Recording],
        validation: list[Recording],
        settings: Training,
        memory: int,
        *,
        scaling: Scaling | None = None,
        step: Step | None = None,
        units: dict[str, str] | None = None,
        criterion: Criterion = FREE_RUN,
    ) -> None:
        self.signals, self.settings, self.memory = signals, settings, memory
        self.step, self.units, self.criterion = step, units or {}, criterion
        standard = scaling or Scaling.standardising(train)
        identity = Scaling.identity(len(signals.inputs), len(signals.outputs))
        self.scaling = standard if settings.family.standardise else identity
        self.recordings, self.train = train, self.tape(train)
        self.validation = self.tape(validation) if validation else None

        n_outputs, scale = len(signals.outputs), self.scaling.output_scale
        bounds = np.ravel(0.0 if settings.noise_bound is None else settings.noise_bound)
        if len(bounds) not in (1, n_outputs):
            raise NarxError(f"noise_bound has {len(bounds)} values for {n_outputs} output(s)")
        self.noise_bound = np.broadcast_to(bounds, n_outputs).astype(float)
        self.tube = self.noise_bound / scale
        self.spread = standard.output_scale / scale
        # Weights that make a distance a share of the outputs' variance.
        self.relative_weights = 1 / self.spread**2 / n_outputs
        # One output's distance is in its own units squared; several share no unit.
        self.variance = float(standard.output_scale[0] ** 2) if n_outputs == 1 else 1.0
        self.output_weights = self.relative_weights * self.variance

    @cached_property
    def digest(self) -> str:
        """Names the rows that are trained on and held out."""
        digest = hashlib.sha256()
        for tape in filter(None, (self.train, self.validation)):
            digest.update(repr(tape.spans).encode() + tape.signals.tobytes())
        return digest.hexdigest()

    @cached_property
    def without_tube(self) -> "Problem":
        """The same problem, in which every error counts."""
        problem = copy.copy(self)
        problem.tube = np.zeros_like(self.tube)
        return problem

    @cached_property
    def domain(self) -> Domain:
        return Domain.of(self.train.filled.signals, self.train.n_outputs)

    def tape(self, recordings: list[Recording]) -> Tape:
        washout, kept = self.settings.washout, self.criterion.memory_of_error
        # Forcing puts a loop's disturbance into the state. A free run needs time to forget that.
        n_forced = (
            min(washout, _FORCED_IN_LOOP) if self.criterion.predicts and kept == 1 else washout
        )
        return Tape(recordings, self.scaling, washout, self.memory, kept, n_forced)

    @property
    def disturbance(self) -> Disturbance:
        return self.criterion.disturbance

    def network(self, model_class: ModelClass) -> Network:
        return build_network(model_class, self.signals, self.settings.family, self.scaling)

    def distance(self, network: Network, tape: Tape) -> float:
        errors = WHITE.whitened(tape.free_run(network) - tape.targets, tape)
        return self._unless_diverged(errors, tape, self.disturbance)

    def score(self, network: Network, tape: Tape) -> Scores:
        return self.score_run(tape.free_run(network), tape, self.disturbance)

    def score_run(self, simulated: Array, tape: Tape, disturbance: Disturbance = WHITE) -> Scores:
        """The distance and the relative error, which rank models, allow for `disturbance`."""
        errors = WHITE.whitened(simulated - tape.targets, tape)
        distance = self._unless_diverged(errors, tape, disturbance)
        if distance == np.inf:
            return DIVERGED
        error = unforeseen = np.sqrt(np.mean(errors**2, axis=0) / tape.share)
        if disturbance.share:
            unforeseen = np.sqrt(
                np.mean(disturbance.whitened(errors, tape) ** 2, axis=0) / tape.share
            )
        return Scores(
            distance,
            float(fit_percent(error, tape.spread).mean()),
            float((error * self.scaling.output_scale).mean()),
            float((unforeseen / self.spread).mean()),
        )

    def measure(self, like: Network, tape: Tape) -> Callable[[Network], tuple[float, float]]:
        """A quick `score` for many networks of one shape: their relative error and RMSE."""
        room, counts = tape.new_run(like, keep_units=False), tape.share * len(tape.targets)
        filters, residuals = self.disturbance.filters(tape), np.empty(room.own.shape)
        terms = (tape.signals, filters, np.zeros_like(self.tube), counts**-0.5, residuals)
        weights = np.array([1 / self.spread, self.scaling.output_scale]) / tape.n_outputs

        def errors(network: Network) -> tuple[float, float]:
            squares = weigh_errors(tape.rerun(room, network).own, *terms)
            relative, rmse = (np.sqrt(squares) * weights).sum(axis=1).tolist()
            return (relative, rmse) if relative < DIVERGENCE else (np.inf, np.inf)

        return errors

    def shown_run(self, network: Network, tape: Tape) -> Array:
        """What a user is shown: the free run, or where that is no measure, a prediction."""
        if not self.criterion.predicts:
            return tape.free_run(network)
        free = Tape(tape.recordings, tape.scaling, tape.washout, tape.memory)
        return (
            free.predicted(network, self.criterion.horizon)
            if self.criterion.horizon
            else free.free_run(network)
        )

    def shown_errors(self, network: Network, tape: Tape) -> Array:
        return tape.errors(self.shown_run(network, tape))

    def scores(self, network: Network) -> tuple[Scores, Scores]:
        """On the training and the validation data; without the latter, the former twice."""
        train = self.score(network, self.train)
        return train, self.score(network, self.validation) if self.validation else train

    def model(
        self, model_class: ModelClass, network: Network, bound: Array, refined: bool = False
    ) -> Model:
        """`bound` is the feasible set's, in scaled units."""
        return Model(
            model_class=model_class,
            signals=self.signals,
            scaling=self.scaling,
            network=network,
            washout=self.settings.washout,
            sample_time=self.step.size if self.step else None,
            time_unit=self.step.unit if self.step else None,
            units=self.units,
            noise_bound=self.noise_bound,
            error_bound=bound * self.scaling.output_scale,
            refined=refined,
            domain=self.domain,
        )

    def _unless_diverged(self, errors: Array, tape: Tape, disturbance: Disturbance) -> float:
        if not (np.abs(errors).max(axis=0) < DIVERGENCE * self.spread).all():
            return np.inf
        return set_distance(
            disturbance.whitened(errors, tape), self.tube, self.output_weights / tape.share
        )
