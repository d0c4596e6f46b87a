"""A stored model as the start for new data."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from narxsearch.data.record import Array
from narxsearch.model.model import Model
from narxsearch.model.model_class import ModelClass
from narxsearch.model.network import Network
from narxsearch.model.regressors import Regressor
from narxsearch.model.terms import Term
from narxsearch.numerics.levenberg_marquardt import Residuals, minimise
from narxsearch.optimize.costs import FEW_STEPS
from narxsearch.problem.disturbance import Disturbance
from narxsearch.problem.training_set import TrainingSet
from narxsearch.thresholds import MATERIAL

# Holds the gains and offsets that the data says nothing of, as a share of the error.
_PULL = 0.03


class StoredStart(NamedTuple):
    """A stored network, recalibrated to new data.

    First, the `free` ones among "input gain", "output offset" and the like are fitted.

    Most changes of a plant are close to that, and so few numbers also hold outside the new data.
    """

    model_class: ModelClass
    weights: list[list[float]]
    free: tuple[str, ...]

    @property
    def kind(self) -> str:
        return "update"

    @property
    def keeps_zeros(self) -> bool:
        """A pruned model stays pruned."""
        return True

    def network(self, training_set: TrainingSet, disturbance: Disturbance) -> Network:
        stored = training_set.network(self.model_class).with_weights(np.array(self.weights))
        batch = training_set.train
        n_outputs = stored.n_outputs
        sides = ["output"] * n_outputs + ["input"] * len(training_set.signals.inputs)
        free = np.array(
            [[f"{side} {kind}" in self.free for side in sides] for kind in ("gain", "offset")]
        )
        # The gain of an input that hardly moves would only stand in for an offset.
        free[0, n_outputs:] &= batch.signals[:, n_outputs:].std(axis=0) > MATERIAL
        # A gain acts about the data's own zero.
        scaling = training_set.scaling
        zeros = np.r_[
            scaling.output_offset / scaling.output_scale, scaling.input_offset / scaling.input_scale
        ]
        disturbance = training_set.criterion.disturbance_or(disturbance)

        def moved(values: Array) -> Network:
            changes = np.zeros(free.shape)
            changes[free] = values
            # With its offset free, it may as well act about the mean.
            shifts = np.where(free[1], changes[1], np.expm1(changes[0]) * zeros)
            return recalibrated(stored, np.exp(changes[0]), shifts)

        def errors(values: Array) -> Array:
            run = np.nan_to_num(batch.free_run(moved(values)), nan=1e6).clip(-1e6, 1e6)
            whitened = disturbance.whitened(run - batch.targets, batch).ravel()
            return np.r_[whitened, _PULL * np.linalg.norm(whitened) * values]

        if not free.any():
            return stored
        problem = Residuals(errors)
        best = problem.at(np.zeros(free.sum()))
        for point, _ in islice(minimise(problem, best, 1e-3, bend=False), FEW_STEPS):
            best = point
        return moved(best.parameters)


def delayed(model: Model, delays: Mapping[int, int]) -> ModelClass:
    """The model's class, in which each signal of `delays` is read so many samples later.

    The regressors keep their order, so the model's weights suit it.
    """
    network = model.network

    def later(lag: Regressor) -> Regressor:
        return lag._replace(delay=lag.delay + delays.get(lag.signal, 0))

    terms = [Term(f._replace(lag=later(f.lag)) for f in term) for term in network.terms.terms]
    regressors: list[Regressor | Term] = [*map(later, network.regressors), *terms]
    return replace(model.model_class, regressors=[own.name(model.signals) for own in regressors])


def recalibrated(network: Network, gains: Array, offsets: Array) -> Network:
    """The network with a gain and an offset on each signal.

    Its inputs are read, and its outputs given, as gain × value + offset.

    Terms still read the signals as they are, since an offset would make other terms of them.
    """
    n_outputs = network.n_outputs
    bias = network.n_features - 1
    is_output = np.arange(len(gains)) < n_outputs
    # What the old network reads of each signal.
    slopes = np.where(is_output, 1 / gains, gains)
    levels = np.where(is_output, -offsets / gains, offsets)
    signals = np.r_[network.table[:, 0], np.arange(n_outputs)]
    columns = np.arange(network.n_units, network.weights.shape[1])
    columns = columns[(columns < network.term_columns.start) | (columns > bias)]
    weights = network.weights.copy()
    weights[:, bias] += weights[:, columns] @ levels[signals]
    weights[:, columns] *= slopes[signals]
    weights[network.n_units :] *= gains[:n_outputs, None]
    weights[network.n_units :, bias] += offsets[:n_outputs]
    return network.with_weights(weights)
