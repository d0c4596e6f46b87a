"""A stored model as the start for new data."""

from typing import NamedTuple

import numpy as np

from narxsearch.data.record import Array
from narxsearch.model.model_class import ModelClass
from narxsearch.model.network import Network
from narxsearch.training.disturbance import Disturbance
from narxsearch.training.problem import Problem

# Holds the gains and offsets that the data says nothing of, as a share of the error.
_PULL = 0.03
_MOST_RUNS = 30


class StoredStart(NamedTuple):
    """First, a gain and an offset are fitted for each of its inputs, outputs, or both.

    Most changes of a plant are close to that, and so few numbers also hold outside the new data.
    """

    model_class: ModelClass
    weights: list[list[float]]
    inputs: bool
    outputs: bool

    @property
    def kind(self) -> str:
        return "update"

    def network(self, problem: Problem, disturbance: Disturbance) -> Network:
        from scipy.optimize import least_squares

        stored = problem.network(self.model_class).with_weights(np.array(self.weights))
        tape, n_outputs = problem.train, stored.n_outputs
        free = np.where(np.arange(tape.signals.shape[1]) < n_outputs, self.outputs, self.inputs)

        def moved(values: Array) -> Network:
            changes = np.zeros((2, len(free)))
            changes[:, free] = values.reshape(2, -1)
            return recalibrated(stored, np.exp(changes[0]), changes[1])

        def errors(values: Array) -> Array:
            run = np.nan_to_num(tape.free_run(moved(values)), nan=1e6).clip(-1e6, 1e6)
            whitened = problem.disturbance.whitened(run - tape.targets, tape).ravel()
            return np.r_[whitened, _PULL * np.linalg.norm(whitened) * values]

        if not free.any():
            return stored
        return moved(
            least_squares(errors, np.zeros(2 * free.sum()), max_nfev=_MOST_RUNS, ftol=1e-3).x
        )


def recalibrated(network: Network, gains: Array, offsets: Array) -> Network:
    """Its inputs are read, and its outputs given, as gain × value + offset."""
    n_outputs, bias = network.n_outputs, network.n_features - 1
    is_output = np.arange(len(gains)) < n_outputs
    # What the old network reads of each signal.
    slopes, levels = (
        np.where(is_output, 1 / gains, gains),
        np.where(is_output, -offsets / gains, offsets),
    )
    signals = np.r_[network.table[:, 0], np.arange(n_outputs)]
    columns = np.delete(np.arange(network.weights.shape[1]), [*range(network.n_units), bias])
    weights = network.weights.copy()
    weights[:, bias] += weights[:, columns] @ levels[signals]
    weights[:, columns] *= slopes[signals]
    weights[network.n_units :] *= gains[:n_outputs, None]
    weights[network.n_units :, bias] += offsets[:n_outputs]
    return network.with_weights(weights)
