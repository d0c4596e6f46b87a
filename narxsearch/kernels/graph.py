"""Runs an expression graph along rows of signals, with several runs in the vector lanes."""

import math
from typing import Any

import numpy as np

from narxsearch.data.record import Array
from narxsearch.kernels.compiling import inlined, kernel
from narxsearch.kernels.lanes import FEW_LANES, few_zeros, fma, if_less, item, load_few, store, tanh

# The kernel knows an operation by its place here.
OPERATIONS = (
    "sum",
    "product",
    "quotient",
    "if_less",
    "tanh",
    "sqrt",
    "floor",
    "exp",
    "log",
    "sin",
    "atan",
)
# Those that have the same name in every language that a graph is printed in.
FUNCTIONS = OPERATIONS[4:]


@inlined
def _applied(operation: int, x: float) -> float:
    if operation == 5:
        return math.sqrt(x)
    if operation == 6:
        return x // 1
    if operation == 7:
        return math.exp(x)
    if operation == 8:
        return math.log(x)
    return math.sin(x) if operation == 9 else math.atan(x)


@kernel
def run_graph(
    program: Any,  # the nodes' operations and constants; then their operands, by compressed rows
    results: Any,  # the places in `values` of the next state, and then of the outputs
    signals: Array,
    n_hidden: int,  # so many of the first signals are read as NaN
    rows: Any,  # where each run begins; one that passes the last row repeats it
    steps: int,
    states: Array,  # (runs, states), moved on by `steps`
    outputs: Array,  # (runs, the last few steps, outputs)
    history: Array,  # unless empty, receives the first run's state before each step
    values: Array,  # a vector for each state, signal and node, and then for each next state
) -> None:
    operations, constants, starts, operands, weights = program
    lanes = FEW_LANES
    n_states = states.shape[1]
    first_node = n_states + signals.shape[1]
    spare = first_node + len(operations)
    first_kept = steps - outputs.shape[1]
    for first in range(0, len(rows), lanes):
        count = min(lanes, len(rows) - first)
        for lane in range(count):
            for j in range(n_states):
                values[j, lane] = states[first + lane, j]
        for step in range(steps):
            for j in range(n_states if len(history) else 0):
                history[step, j] = values[j, 0]
            for lane in range(count):
                row = min(rows[first + lane] + step, len(signals) - 1)
                for j in range(signals.shape[1]):
                    values[n_states + j, lane] = np.nan if j < n_hidden else signals[row, j]
            for node in range(len(operations)):
                operation = item(operations, node)
                start = item(starts, node)
                value = few_zeros() + item(constants, node)
                if operation == 0:
                    for j in range(start, item(starts, node + 1)):
                        value = fma(load_few(values, item(operands, j)), item(weights, j), value)
                else:
                    value = load_few(values, item(operands, start))
                if operation == 1:
                    value = value * load_few(values, item(operands, start + 1))
                elif operation == 2:
                    value = value / load_few(values, item(operands, start + 1))
                elif operation == 3:
                    limit = load_few(values, item(operands, start + 1))
                    then = load_few(values, item(operands, start + 2))
                    value = if_less(value, limit, then, load_few(values, item(operands, start + 3)))
                elif operation == 4:
                    value = tanh(value)
                store(values, (first_node + node) * lanes, value)
                for lane in range(count if operation > 4 else 0):
                    x = values[first_node + node, lane]
                    values[first_node + node, lane] = _applied(operation, x)
            for lane in range(count if step >= first_kept else 0):
                for j in range(outputs.shape[2]):
                    place = results[n_states + j] + lane
                    outputs[first + lane, step - first_kept, j] = item(values, place)
            for j in range(n_states):
                store(values, (spare + j) * lanes, load_few(values, item(results, j)))
            for j in range(n_states):
                store(values, j * lanes, load_few(values, (spare + j) * lanes))
        for lane in range(count):
            for j in range(n_states):
                states[first + lane, j] = values[j, lane]
