"""Training one class's readout: by least squares, by scenarios or on the free run."""

from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from narxsearch.data.record import Array
from narxsearch.model.model_class import ModelClass
from narxsearch.model.network import Network
from narxsearch.optimize.loss import Loss, descend
from narxsearch.problem.batch import Batch
from narxsearch.problem.settings import PEEKING_METHOD
from narxsearch.problem.training_set import TrainingSet
from narxsearch.thresholds import SLIGHT, gains_enough
from narxsearch.training.feasible_set import FeasibleSet, feasible_set, largest_residual
from narxsearch.training.least_squares import LeastSquares
from narxsearch.training.scenarios import draw_scenarios
from narxsearch.training.screening import scenario_distances

# Single precision is trusted to rank distances that differ by more than this share.
_SCREEN_MARGIN = 1e-3
_MOST_RESCORED = 8
# Shrinkage tried in turn when the least-squares readout runs away.
_RIDGES = (0.0, 1e-8, 1e-6, 1e-4, 1e-2, 1.0)


@dataclass(frozen=True)
class Trained:
    """A network with its readout trained, and the error bound of its feasible set."""

    network: Network
    # The feasible set's αλ + w̄, in scaled units. The network lies inside it.
    bound: Array
    share_kept: float | None = None


class ReadoutTrainer:
    """Trains one class by any method, from one regression. Turn floating-point warnings off."""

    def __init__(self, training_set: TrainingSet, model_class: ModelClass) -> None:
        self.training_set = training_set
        self.settings = training_set.settings
        self.network = training_set.network(model_class)
        self.regression = training_set.train.regression(self.network)
        n_outputs = self.network.n_outputs
        self.fit = LeastSquares.of(self.regression, n_outputs, self.settings.reservoir.bias)

    def train(self, method: str) -> Trained:
        if method == "least_squares":
            return self._inside_its_set(self.fit.readout())
        if method == "gauss_newton":
            return self._inside_its_set(self._gauss_newton())
        batch = (
            self.training_set.validation if method == PEEKING_METHOD else self.training_set.train
        )
        assert batch is not None
        return self._best_scenario(batch)

    @cached_property
    def feasible(self) -> FeasibleSet:
        return feasible_set(self.regression, self.fit, self.training_set.tube, self.settings.alpha)

    @cached_property
    def scenarios(self) -> tuple[Array, float]:
        count = self.settings.scenario_count
        seed = self.settings.seed
        return draw_scenarios(self.network, self.regression, self.fit, self.feasible, count, seed)

    def _best_scenario(self, batch: Batch) -> Trained:
        """Finds the best scenario by Algorithm 2. Single precision screens, and double decides."""
        training_set = self.training_set
        (readouts, share_kept) = self.scenarios
        if batch.has_gaps or training_set.criterion.predicts:
            # The fast kernel needs a free run on measurements in every row.
            best = min(readouts, key=lambda readout: self._distance(readout, batch))
            return Trained(self.network.with_readout(best), self.feasible.bound, share_kept)
        regression = (
            self.regression if batch is training_set.train else batch.regression(self.network)
        )
        data = (batch, regression, training_set.tube, training_set.output_weights)
        distances = np.full(len(readouts), np.inf)
        # θ_LS runs alone, which also lets the usual 448 draws fill whole vectors.
        distances[0] = self._distance(readouts[0], batch)
        if len(readouts) > 1 and distances[0] > 0:
            draws = (self.network, readouts[1:], *data)
            rough = scenario_distances(*draws, dtype=np.float32, margin=_SCREEN_MARGIN)
            close = np.flatnonzero(rough <= rough.min() * (1 + _SCREEN_MARGIN))
            for index in close[:_MOST_RESCORED] + 1:
                distances[index] = self._distance(readouts[index], batch)
            if not np.allclose(rough[close], distances[close + 1], _SCREEN_MARGIN / 2, atol=0):
                distances[1:] = scenario_distances(*draws)
        best = readouts[distances.argmin()]
        return Trained(self.network.with_readout(best), self.feasible.bound, share_kept)

    def _gauss_newton(self) -> Array:
        training_set = self.training_set
        batch = self.training_set.train
        start = self.fit.readout()
        least = np.inf
        for ridge in _RIDGES:
            readout = self.fit.readout(ridge)
            distance = self._distance(readout, batch) / training_set.variance
            if distance < least:
                start = readout
                least = distance
            if least < 1:
                break
        network = self.network.with_readout(start)
        trainable = network.trainable(units=False, bias=self.settings.reservoir.bias)
        if not trainable.any():
            return start
        loss = Loss(
            batch,
            trainable,
            training_set.tube,
            training_set.relative_weights,
            disturbance=training_set.disturbance,
        )
        for step in islice(descend(network, loss, 1e-4, bend=False), self.settings.max_steps):
            network = step.network
            if not gains_enough(least, step.loss, SLIGHT):
                break
            least = step.loss
        return network.readout

    def _distance(self, readout: Array, batch: Batch) -> float:
        return self.training_set.distance(self.network.with_readout(readout), batch)

    def _inside_its_set(self, readout: Array) -> Trained:
        """Returns the network with a bound that is wide enough for it to lie in its own set."""
        bound = np.maximum(self.feasible.bound, largest_residual(self.regression, readout))
        return Trained(self.network.with_readout(readout), bound)
