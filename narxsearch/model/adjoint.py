"""Jᵀv for the free run by one backward pass, at a small part of the cost of J itself."""

from typing import Any

import numpy as np

from narxsearch.data.record import Array
from narxsearch.model.lanes import LANES, fma, item, kernel, load, round_up, splat, store
from narxsearch.model.network import Network
from narxsearch.model.simulation import Simulator
from narxsearch.model.tape import Tape


def pull_back(network: Network, tape: Tape, directions: Array) -> Array:
    """The gradient of sum(directions * z) over the scored rows, shaped like the weights."""
    n_rows, n_columns = network.weights.shape
    weights = np.zeros((n_rows, round_up(n_columns, LANES)))
    weights[:, :n_columns] = network.weights
    lags = network.table[: network.n_output_lags]
    simulator, signals = Simulator(network), tape.signals.copy()
    gradient, offset = np.zeros((n_rows, n_columns)), 0
    for first, free_from, stop in tape.spans:
        trace = np.empty((stop - first + 1, n_columns))
        simulator.units[:] = 0
        simulator.run(signals, first, free_from, stop, trace)
        trace[-1, : network.n_units] = simulator.units
        adjoints = np.zeros((stop - first, n_rows))
        scored = stop - free_from
        adjoints[free_from - first :, network.n_units :] = directions[offset : offset + scored]
        sizes = (network.n_units, network.n_nonlinear, network.n_features, free_from - first)
        _backward(weights, lags, sizes, trace, adjoints)
        gradient += adjoints.T @ trace[:-1]
        offset += scored
    return gradient


@kernel
def _backward(
    weights: Array, lags: Any, sizes: tuple[int, int, int, int], trace: Array, adjoints: Array
) -> None:
    n_units, n_nonlinear, n_features, washout = sizes
    n_rows, width = weights.shape
    pulled = np.zeros(width)
    for t in range(len(adjoints) - 1, -1, -1):
        for unit in range(n_units):
            slope = 1 - trace[t + 1, unit] ** 2 if unit < n_nonlinear else 1.0
            adjoints[t, unit] = pulled[unit] * slope
        for lane in range(0, width, LANES):
            total = splat(0.0)
            for row in range(n_units):
                adjoint = item(adjoints, t * n_rows + row)
                total = fma(load(weights, row * width + lane), adjoint, total)
            store(pulled, lane, total)
        # During the washout the outputs are measured, so nothing flows back through them.
        if t < washout:
            for row in range(n_units, n_rows):
                adjoints[t, row] = 0.0
            continue
        for row in range(n_units, n_rows):
            adjoint = adjoints[t, row] + pulled[n_features + row - n_units]
            adjoints[t, row] = adjoint
            for lane in range(0, width, LANES):
                total = fma(load(weights, row * width + lane), adjoint, load(pulled, lane))
                store(pulled, lane, total)
        for j in range(len(lags)):
            if t - lags[j, 1] >= washout:
                adjoints[t - lags[j, 1], n_units + lags[j, 0]] += pulled[n_units + j]
