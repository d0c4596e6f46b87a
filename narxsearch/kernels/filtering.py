"""An observer's runs, with their starting points in the vector lanes."""

from typing import Any

import numpy as np

from narxsearch.data.record import Array
from narxsearch.kernels.compiling import inlined, kernel
from narxsearch.kernels.lanes import FEW_LANES, few_zeros, fma, if_less, item, load_few, store, tanh
from narxsearch.kernels.terms import term_value


@inlined
def _row_times(matrix: Any, row: int, values: Array) -> Any:
    starts, columns, weights = matrix
    total = few_zeros()
    for j in range(item(starts, row), item(starts, row + 1)):
        total = fma(load_few(values, item(columns, j) * FEW_LANES), item(weights, j), total)
    return total


@kernel
def advance(
    transition: Any,  # this and `output` are as in `Filter`, by compressed rows
    output: Any,
    terms: Array,
    sizes: tuple[int, int, int],  # tanh units, the first offset's place in the state, and outputs
    fading: tuple[float, float],
    signals: Array,
    measured: bool,
    rows: Any,  # where each run begins
    steps: int,
    states: Array,  # (runs, states), moved on by `steps`
    predicted: Array,  # (runs, the last few steps, outputs)
    history: Array,  # unless empty, receives the first run's state before each step
    v: Array,  # room for [state; u; 1; terms; innovations; measurements], a vector each
    after: Array,  # and for the next state
) -> None:
    (n_nonlinear, offsets, n_outputs) = sizes
    (trust_kept, hold) = fading
    n_linear = len(transition[0]) - 1
    n_states = states.shape[1]
    lanes = FEW_LANES
    n_inputs = signals.shape[1] - n_outputs
    first_kept = steps - predicted.shape[1]
    one = n_states + n_inputs
    innovations = one + 1 + len(terms)
    for first in range(0, len(rows), lanes):
        count = min(lanes, len(rows) - first)
        for lane in range(count):
            v[one, lane] = 1
            for j in range(n_states):
                v[j, lane] = states[first + lane, j]
        for step in range(steps):
            for j in range(n_states if len(history) else 0):
                history[step, j] = v[j, 0]
            for lane in range(count):
                row = min(rows[first + lane] + step, len(signals) - 1)
                for j in range(n_inputs):
                    v[n_states + j, lane] = signals[row, n_outputs + j]
                for j in range(n_outputs):
                    v[innovations + n_outputs + j, lane] = signals[row, j] if measured else np.nan
                for j in range(len(terms)):
                    v[one + 1 + j, lane] = term_value(terms, j, v, lane, lanes)
            for j in range(n_outputs):
                trust = (n_linear + j) * lanes
                age = (n_linear + n_outputs + j) * lanes
                own = _row_times(output, j, v)
                guess = _row_times(output, n_outputs + j, v) * load_few(v, trust)
                y = load_few(v, (innovations + n_outputs + j) * lanes)
                store(v, (innovations + j) * lanes, if_less(y, np.inf, y - own, guess))
                store(v, trust, if_less(y, np.inf, 1.0, load_few(v, trust) * trust_kept))
                store(v, age, if_less(y, np.inf, 0.0, load_few(v, age) + 1.0))
                store(after, 0, own + guess)
                for lane in range(count if step >= first_kept else 0):
                    predicted[first + lane, step - first_kept, j] = after[0, lane]
            for j in range(n_linear):
                total = _row_times(transition, j, v)
                store(after, j * lanes, tanh(total) if j < n_nonlinear else total)
            for j in range(n_linear):
                store(v, j * lanes, load_few(after, j * lanes))
            for j in range(n_outputs):
                offset = load_few(v, (offsets + j) * lanes)
                ages = load_few(v, (n_linear + n_outputs + j) * lanes)
                store(
                    v, (offsets + j) * lanes, if_less(hold, ages, offset * (1 - 1 / hold), offset)
                )
        for lane in range(count):
            for j in range(n_states):
                states[first + lane, j] = v[j, lane]
