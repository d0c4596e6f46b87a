"""The backward pass through a free run, with the weights' columns in the vector lanes."""

from typing import Any

import numpy as np

from narxsearch.data.record import Array
from narxsearch.kernels.lanes import (
    FEW_LANES,
    few_zeros,
    fma,
    item,
    kernel,
    load_few,
    store,
)


@kernel
def backward(
    weights: Array, lags: Any, sizes: tuple[int, int, int, int], trace: Array, adjoints: Array
) -> None:
    n_units, n_nonlinear, n_features, washout = sizes
    n_rows, width = weights.shape
    pulled = np.zeros(width)
    for t in range(len(adjoints) - 1, -1, -1):
        for unit in range(n_units):
            slope = 1 - trace[t + 1, unit] ** 2 if unit < n_nonlinear else 1.0
            adjoints[t, unit] = pulled[unit] * slope
        for lane in range(0, width, FEW_LANES):
            total = few_zeros()
            for row in range(n_units):
                adjoint = item(adjoints, t * n_rows + row)
                total = fma(load_few(weights, row * width + lane), adjoint, total)
            store(pulled, lane, total)
        # During the washout the outputs are measured, so nothing flows back through them.
        if t < washout:
            for row in range(n_units, n_rows):
                adjoints[t, row] = 0.0
            continue
        for row in range(n_units, n_rows):
            adjoint = adjoints[t, row] + pulled[n_features + row - n_units]
            adjoints[t, row] = adjoint
            for lane in range(0, width, FEW_LANES):
                total = fma(load_few(weights, row * width + lane), adjoint, load_few(pulled, lane))
                store(pulled, lane, total)
        for j in range(len(lags)):
            if t - lags[j, 1] >= washout:
                adjoints[t - lags[j, 1], n_units + lags[j, 0]] += pulled[n_units + j]
