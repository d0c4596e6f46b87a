"""One trajectory, with the units in the vector lanes."""

from typing import Any

import numpy as np

from narxsearch.data.record import Array
from narxsearch.kernels.compiling import kernel
from narxsearch.kernels.lanes import (
    FEW_LANES,
    aligned_zeros,
    few_zeros,
    fma,
    if_less,
    item,
    load_few,
    round_up,
    store,
    tanh,
)
from narxsearch.kernels.terms import term_value


def lay_out(weights: Array, n_nonlinear: int) -> tuple[Array, Array]:
    """`run_rows`' columns and state, each row starting on a cache line."""
    n_rows, n_columns = weights.shape
    rows = aligned_zeros(n_columns + 3, round_up(n_rows, FEW_LANES))
    rows[:n_columns, :n_rows] = weights.T
    rows[-1, :n_nonlinear] = 1
    return rows[:n_columns], rows[n_columns:]


@kernel
def run_rows(
    columns: Array,
    table: Any,
    terms: Array,
    n_units: int,
    n_outputs: int,
    state: Array,  # rows: the units, their sums before activation, which of them are tanh
    memory_of_error: float,
    signals: Array,
    first: int,
    free_from: int,
    stop: int,
    trace: Array,
) -> None:
    width = columns.shape[1]
    n_signals = signals.shape[1]
    first_term = n_units + len(table)
    bias = first_term + len(terms)
    for t in range(first, stop):
        for lane in range(0, width, FEW_LANES):
            from_lags = load_few(columns, bias * width + lane)
            for j in range(len(table) - 1, -1, -1):
                lagged = item(signals, (t - table[j, 1]) * n_signals + table[j, 0])
                from_lags = fma(load_few(columns, (n_units + j) * width + lane), lagged, from_lags)
            for j in range(len(terms)):
                value = term_value(terms, j, signals, t * n_signals)
                from_lags = fma(
                    load_few(columns, (first_term + j) * width + lane), value, from_lags
                )
                if len(trace):
                    trace[t - first, first_term + j] = value
            from_units = few_zeros()
            for j in range(n_units):
                from_units = fma(load_few(columns, j * width + lane), item(state, j), from_units)
            store(state, width + lane, from_lags + from_units)
        kept = memory_of_error if t >= free_from else 0.0
        for output in range(n_outputs):
            own = item(state, width + n_units + output)
            measured = signals[t, output]
            if kept == 1 or np.isnan(measured):
                signals[t, output] = own
            elif kept > 0:
                signals[t, output] = measured + kept * (own - measured)
        if len(trace):
            row = t - first
            for j in range(n_units):
                trace[row, j] = item(state, j)
            for j in range(len(table)):
                trace[row, n_units + j] = item(signals, (t - table[j, 1]) * n_signals + table[j, 0])
            trace[row, bias] = 1.0
            for output in range(n_outputs):
                trace[row, bias + 1 + output] = signals[t, output]
        for lane in range(0, n_units, FEW_LANES):
            total = load_few(state, width + lane)
            for output in range(n_outputs):
                feedback = load_few(columns, (bias + 1 + output) * width + lane)
                total = fma(feedback, item(signals, t * n_signals + output), total)
            if item(state, 2 * width + lane):  # tanh units come first
                total = if_less(0.0, load_few(state, 2 * width + lane), tanh(total), total)
            store(state, lane, total)


@kernel
def predict_rows(
    columns: Array,
    table: Any,
    terms: Array,
    n_units: int,
    n_outputs: int,
    state: Array,
    signals: Array,
    known_from: Any,  # for each output value, the row from which it is known
    whole_from: Any,  # the last of those in each row
    first: int,
    steps: int,
    predicted: Array,  # this and `scratch` are copies of `signals`, and `branch` is one of `state`
    scratch: Array,
    branch: Array,
) -> None:
    network = (columns, table, terms, n_units, n_outputs)
    no_trace = scratch[:0]
    # `state` has run up to this row, on values that no later measurement will change.
    settled = first - 1
    for origin in range(first, len(signals)):
        while settled < origin and whole_from[settled] < origin:
            for output in range(n_outputs):
                scratch[settled, output] = signals[settled, output]
            run_rows(*network, state, 1.0, scratch, settled, origin, settled + 1, no_trace)
            settled += 1
        for t in range(settled, origin):
            for output in range(n_outputs):
                is_known = known_from[t, output] < origin
                scratch[t, output] = signals[t, output] if is_known else np.nan
        for j in range(n_units):
            branch[0, j] = state[0, j]
        stop = min(origin + steps, len(signals))
        run_rows(*network, branch, 1.0, scratch, settled, origin, stop, no_trace)
        for output in range(n_outputs):
            # The first origin also gives the rows that are fewer than `steps` from the start.
            for t in range(origin if origin == first else stop - 1, stop):
                predicted[t, output] = scratch[t, output]
            if origin == first:
                predicted[first - 1, output] = scratch[first - 1, output]
        if stop == len(signals):
            break
