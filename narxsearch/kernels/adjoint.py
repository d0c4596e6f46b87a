"""The backward pass through a free run, with the weights' columns in the vector lanes."""

from typing import Any

import numpy as np

from narxsearch.data.record import Array
from narxsearch.kernels.compiling import kernel
from narxsearch.kernels.lanes import FEW_LANES, few_zeros, fma, item, load_few, store


@kernel
def backward(
    weights: Array,
    lags: Any,
    sizes: tuple[int, int, int],
    kept: Array,
    trace: Array,
    adjoints: Array,
) -> None:
    n_units, n_nonlinear, n_features = sizes
    n_rows, width = weights.shape
    pulled, through_lags = np.zeros(width), np.zeros((len(adjoints), n_rows - n_units))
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
        # Where an output is measured, less or nothing flows back through it.
        for output in range(n_rows - n_units):
            row = n_units + output
            fed = through_lags[t, output] + pulled[n_features + output]
            adjoints[t, row] += kept[t, output] * fed
        for row in range(n_units, n_rows):
            for lane in range(0, width, FEW_LANES):
                weighted = fma(
                    load_few(weights, row * width + lane), adjoints[t, row], load_few(pulled, lane)
                )
                store(pulled, lane, weighted)
        for j in range(len(lags)):
            if t >= lags[j, 1]:
                through_lags[t - lags[j, 1], lags[j, 0]] += pulled[n_units + j]
