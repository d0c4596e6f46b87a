"""The free run that training repeats, and its errors as a loss sees them."""

from typing import Any

import numpy as np

from narxsearch.data.record import Array
from narxsearch.kernels.compiling import kernel
from narxsearch.kernels.lanes import FEW_LANES, few_zeros, fma, if_less, item, load_few, store, tanh
from narxsearch.kernels.terms import term_value


@kernel
def run_spans(
    weights: Array,
    table: Any,
    terms: Array,
    n_nonlinear: int,
    signals: Array,
    kept: Array,  # for each row and output, the share of the model's own value that is fed back
    spans: Any,
    first_units: Array,  # those that it lacks start at 0
    columns: Array,  # zeros: (the weights' columns + 1, their rows in whole vectors)
    fed: Array,  # a copy of `signals`; receives the outputs that were fed back
    units: Array,  # receives the units before each row; if it has two rows, they take turns
    own: Array,  # receives the model's own outputs
) -> None:
    """Runs a network along each span of rows."""
    n_outputs = own.shape[1]
    n_signals = signals.shape[1]
    width = columns.shape[1]
    n_units = len(weights) - n_outputs
    bias = n_units + len(table) + len(terms)
    wrap = 1 if len(units) == 2 else -1
    # With the readout folded into the units, they need not wait for the output.
    for row in range(len(weights)):
        for column in range(weights.shape[1]):
            total = weights[row, column]
            for output in range(n_outputs):
                total += weights[row, bias + 1 + output] * weights[n_units + output, column]
            columns[column, row] = total
        columns[-1, row] = row < n_nonlinear
    for span in range(len(spans)):
        for unit in range(n_units):
            units[spans[span, 0] & wrap, unit] = first_units[unit] if unit < len(first_units) else 0
        for t in range(spans[span, 0], spans[span, 2]):
            now = (t & wrap) * width
            after = ((t + 1) & wrap) * width
            for lane in range(0, width, FEW_LANES):
                lags = load_few(columns, bias * width + lane)
                even = few_zeros()
                odd = few_zeros()
                for j in range(len(table) - 1, -1, -1):
                    past = (t - item(table, 2 * j + 1)) * n_signals + item(table, 2 * j)
                    lags = fma(
                        load_few(columns, (n_units + j) * width + lane), item(fed, past), lags
                    )
                for j in range(len(terms)):
                    column = load_few(columns, (bias - len(terms) + j) * width + lane)
                    lags = fma(column, term_value(terms, j, fed, t * n_signals), lags)
                # Downwards, since the tanh units come first and are ready last.
                for j in range(n_units - 1, 0, -2):
                    at = j * width + lane
                    odd = fma(load_few(columns, at), item(units, now + j), odd)
                    even = fma(load_few(columns, at - width), item(units, now + j - 1), even)
                if n_units & 1:
                    lags = fma(load_few(columns, lane), item(units, now), lags)
                store(units, after + lane, lags + even + odd)
            for output in range(n_outputs):
                value = item(units, after + n_units + output)
                share = item(kept, t * n_outputs + output)
                own[np.uint64(t), np.uint64(output)] = value
                if share < 1:
                    change = (1 - share) * (item(signals, t * n_signals + output) - value)
                    value += change
                    for lane in range(0, n_units, FEW_LANES):
                        feedback = load_few(columns, (bias + 1 + output) * width + lane)
                        store(
                            units,
                            after + lane,
                            fma(feedback, change, load_few(units, after + lane)),
                        )
                fed[np.uint64(t), np.uint64(output)] = value
            for lane in range(0, n_nonlinear, FEW_LANES):
                sums = load_few(units, after + lane)
                is_tanh = load_few(columns, weights.shape[1] * width + lane)
                store(units, after + lane, if_less(0.0, is_tanh, tanh(sums), sums))


def weigh_errors(
    own: Array, signals: Array, filters: Array, tube: Array, roots: Array, residuals: Array
) -> Array:
    """Writes the residuals: the whitened errors beyond the tube, times `roots`.

    It gives each output's sum of their squares, and in a second row that of the raw errors.
    `filters` has each row's and output's scale, gain and pole. A scale of 0 passes a value over.
    """
    squares = np.empty((2, own.shape[1]))
    _weigh_errors(own, signals, filters, tube, roots, residuals, squares)
    return squares


@kernel
def _weigh_errors(
    own: Array,
    signals: Array,
    filters: Array,
    tube: Array,
    roots: Array,
    residuals: Array,
    squares: Array,
) -> None:
    for output in range(own.shape[1]):
        level = total = raw = 0.0
        root = roots[output]
        width = tube[output]
        for t in range(len(own)):
            scale = filters[t, output, 0]
            gain = filters[t, output, 1]
            pole = filters[t, output, 2]
            if scale == 0:
                level *= pole
                continue
            error = own[t, output] - signals[t, output]
            whitened = scale * (error - level)
            level = (pole - gain) * level + gain * error if gain else 0.0
            residual = root * (whitened - min(max(whitened, -width), width))
            residuals[t, output] = residual
            total += residual * residual
            raw += root * error * root * error
        squares[0, output] = total
        squares[1, output] = raw
