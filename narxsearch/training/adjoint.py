"""Jᵀv for the free run by one backward pass, at a small part of the cost of J itself."""

import numpy as np

from narxsearch.data.record import Array
from narxsearch.kernels.adjoint import backward
from narxsearch.kernels.lanes import FEW_LANES, round_up
from narxsearch.model.network import Network
from narxsearch.training.tape import Tape


def pull_back(network: Network, tape: Tape, directions: Array) -> Array:
    """The gradient of sum(directions * z) over the scored rows, shaped like the weights."""
    n_rows, n_columns = network.weights.shape
    weights = np.zeros((n_rows, round_up(n_columns, FEW_LANES)))
    weights[:, :n_columns] = network.weights
    lags = network.table[: network.n_output_lags]
    simulator, signals = tape.simulator(network), tape.signals.copy()
    gradient, offset = np.zeros((n_rows, n_columns)), 0
    for first, free_from, stop in tape.spans:
        trace = np.empty((stop - first + 1, n_columns))
        simulator.units[:] = 0
        simulator.run(signals, first, free_from, stop, trace)
        trace[-1, : network.n_units] = simulator.units
        adjoints = np.zeros((stop - first, n_rows))
        scored = stop - free_from
        adjoints[free_from - first :, network.n_units :] = directions[offset : offset + scored]
        sizes = (network.n_units, network.n_nonlinear, network.n_features)
        backward(weights, lags, sizes, tape.kept[first:stop], trace, adjoints)
        gradient += adjoints.T @ trace[:-1]
        offset += scored
    return gradient
