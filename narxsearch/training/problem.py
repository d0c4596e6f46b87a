"""Data and settings, scaled and laid out once for all the classes of a search."""

import hashlib
from functools import cached_property

import numpy as np

from narxsearch.data.record import Array, Recording, Signals
from narxsearch.data.scaling import Scaling
from narxsearch.data.splits import cut_up
from narxsearch.errors import NarxError
from narxsearch.model.domain import Domain
from narxsearch.model.model import DIVERGENCE, Model
from narxsearch.model.model_class import ModelClass
from narxsearch.model.network import Network
from narxsearch.model.reservoir import build_network
from narxsearch.training.metrics import DIVERGED, Scores, fit_percent, rmse, set_distance
from narxsearch.training.settings import Training
from narxsearch.training.tape import Tape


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
        sample_time: float | None = None,
    ) -> None:
        self.signals, self.settings, self.memory = signals, settings, memory
        self.sample_time = sample_time
        standard = scaling or Scaling.standardising(train)
        identity = Scaling.identity(len(signals.inputs), len(signals.outputs))
        self.scaling = standard if settings.family.standardise else identity
        self.recordings, self.train = train, self.tape(train)
        self._in_runs = {1: self.train}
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
    def domain(self) -> Domain:
        return Domain.of(self.train.signals, self.train.n_outputs)

    def tape(self, recordings: list[Recording]) -> Tape:
        return Tape(recordings, self.scaling, self.settings.washout, self.memory)

    def in_runs(self, count: int) -> Tape:
        """The training data cut into about `count` runs, each with a washout of its own."""
        if count not in self._in_runs:
            self._in_runs[count] = self.tape(cut_up(self.recordings, count, self.settings.washout))
        return self._in_runs[count]

    def network(self, model_class: ModelClass) -> Network:
        return build_network(model_class, self.signals, self.settings.family)

    def distance(self, network: Network, tape: Tape) -> float:
        errors = tape.free_run(network) - tape.targets
        return self._unless_diverged(errors)

    def score(self, network: Network, tape: Tape) -> Scores:
        simulated = tape.free_run(network)
        distance = self._unless_diverged(simulated - tape.targets)
        if distance == np.inf:
            return DIVERGED
        error = rmse(tape.targets, simulated)
        return Scores(
            distance,
            float(fit_percent(error, tape.spread).mean()),
            float((error * self.scaling.output_scale).mean()),
            float((error / self.spread).mean()),
        )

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
            sample_time=self.sample_time,
            noise_bound=self.noise_bound,
            error_bound=bound * self.scaling.output_scale,
            refined=refined,
            domain=self.domain,
        )

    def _unless_diverged(self, errors: Array) -> float:
        if not (np.abs(errors).max(axis=0) < DIVERGENCE * self.spread).all():
            return np.inf
        return set_distance(errors, self.tube, self.output_weights)
