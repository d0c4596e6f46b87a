"""Compiled free runs of many readouts on one reservoir, with the scenarios in the vector lanes."""

from typing import Any, NamedTuple

import numpy as np

from narxsearch.data.record import Array
from narxsearch.model.lanes import (
    LANES,
    TILE_ROWS,
    aligned_zeros,
    clip,
    fma,
    inlined,
    item,
    kernel,
    lane_count,
    load,
    multiply_tile,
    rough_tanh,
    round_up,
    splat,
    store,
    tanh,
)
from narxsearch.model.network import Network
from narxsearch.model.tape import Tape

# Scenarios are compared with the best finished one this many times in a run.
_CHECKPOINTS = 16


class _Chunk(NamedTuple):
    start: int
    stop: int
    # Where a recording begins: the state after its washout, which all scenarios share.
    initial: Array | None


def scenario_distances(
    network: Network,
    readouts: Array,
    tape: Tape,
    regression: Array,
    tube: Array,
    output_weights: Array,
    *,
    dtype: type = np.float64,
    abandon: bool = True,
    margin: float = 0.0,
) -> Array:
    """The weighted mean set distance of each of `readouts`, (scenarios, outputs, features).

    With `abandon`, a scenario whose running sum passes the best finished one by the share `margin`
    is dropped and gets infinity. Sums only grow, so the least distance and its scenario stay.
    """
    n_units, n_outputs, n_features = network.n_units, network.n_outputs, network.n_features
    n_dynamic = n_units + network.n_output_lags
    padded = np.zeros((round_up(n_units, TILE_ROWS), network.weights.shape[1]))
    padded[:n_units] = network.weights[:n_units]
    recurrent = np.hstack([padded[:, :n_dynamic], padded[:, n_features:]])
    # What inputs and biases add to the units is the same in every scenario.
    drive = regression[:, n_dynamic:n_features] @ padded[:, n_dynamic:n_features].T
    lags = network.table[: network.n_output_lags]
    depth = int(lags[:, 1].max(initial=1))
    thetas: Array = np.ascontiguousarray(readouts, dtype).reshape(len(readouts), -1)
    states: Array = np.zeros((len(readouts), n_units + depth * n_outputs), dtype)
    totals = np.zeros(len(readouts))
    ring_size = 1 << depth.bit_length()
    n_rows = 2 * (recurrent.shape[1] + TILE_ROWS) + ring_size * n_outputs + thetas.shape[1] + 1
    lanes = LANES * 8 // thetas.itemsize
    scratch = aligned_zeros(n_rows * lanes, dtype=dtype)
    sizes = (n_units, network.n_nonlinear, depth, ring_size)
    # The weights carry the data's units, which single precision may not be able to hold.
    unit = output_weights.max()
    operands = (recurrent, drive, regression, tube, output_weights / unit)
    shared = (*(np.asarray(operand, dtype) for operand in operands), lags, sizes, scratch)

    def advance(live: Any, chunks: list[_Chunk], best: float = np.inf) -> Any:
        for start, stop, initial in chunks:
            live = live[totals[live] <= best * (1 + margin)]
            if len(live) == 0:
                break
            if initial is not None:
                states[live] = initial
            _advance(*shared, thetas, states, totals, live, start, stop)
        return live

    chunks = _chunks(tape, regression, n_units, depth)
    finished = np.arange(len(readouts))
    if abandon:
        # The leaders after a short start run to the end first, and set the mark for the rest.
        ranking = advance(finished, chunks[:2])
        ranking = ranking[np.argsort(totals[ranking], kind="stable")]
        leaders = advance(ranking[:lanes], chunks[2:])
        best = np.fmin.reduce(totals[leaders], initial=np.inf)
        finished = np.concatenate([leaders, advance(ranking[lanes:], chunks[2:], best)])
    else:
        finished = advance(finished, chunks)
    distances = np.full(len(readouts), np.inf)
    distances[finished] = np.fmin(totals[finished] * unit / len(regression), np.inf)
    return distances


def _chunks(tape: Tape, regression: Array, n_units: int, depth: int) -> list[_Chunk]:
    length = max(64, -(-len(regression) // _CHECKPOINTS))
    chunks, offset = [], 0
    for _, free_from, stop in tape.spans:
        end = offset + stop - free_from
        for start in range(offset, end, length):
            initial = None
            if start == offset:
                history = tape.signals[free_from - depth : free_from, : tape.n_outputs]
                initial = np.concatenate([regression[start, :n_units], history.ravel()])
            chunks.append(_Chunk(start, min(start + length, end), initial))
        offset = end
    return chunks


@inlined
def _activate(total: Any, is_tanh: bool, scratch: Array) -> Any:
    if not is_tanh:
        return total
    return tanh(total) if lane_count(scratch) == LANES else rough_tanh(total)


@kernel
def _advance(
    recurrent: Array,
    drive: Array,
    regression: Array,
    tube: Array,
    output_weights: Array,
    lags: Any,
    sizes: tuple[int, int, int, int],
    scratch: Array,
    thetas: Array,
    states: Array,
    totals: Array,
    live: Any,
    start: int,
    stop: int,
) -> None:
    n_units, n_nonlinear, depth, ring_size = sizes
    lanes = lane_count(scratch)
    n_outputs, n_columns = len(tube), regression.shape[1]
    n_features, n_dynamic = n_columns - n_outputs, n_units + len(lags)
    # `scratch` holds two copies of [χ; output lags; z], a ring of past outputs, θ and the sums.
    half = (recurrent.shape[1] + TILE_ROWS) * lanes
    ring, wrap = 2 * half, ring_size - 1
    theta = ring + ring_size * n_outputs * lanes
    sums = theta + thetas.shape[1] * lanes
    for block in range(0, len(live), lanes):
        now, after = 0, half
        for lane in range(lanes):
            scenario = live[min(block + lane, len(live) - 1)]
            for j in range(thetas.shape[1]):
                scratch[theta + j * lanes + lane] = thetas[scenario, j]
            for j in range(n_units):
                scratch[j * lanes + lane] = states[scenario, j]
            for j in range(depth * n_outputs):
                scratch[ring + j * lanes + lane] = states[scenario, n_units + j]
            scratch[sums + lane] = 0
        for t in range(start, stop):
            slot = depth + t - start
            for j in range(len(lags)):
                past = ((slot - item(lags, 2 * j + 1)) & wrap) * n_outputs + item(lags, 2 * j)
                store(scratch, now + (n_units + j) * lanes, load(scratch, ring + past * lanes))
            for output in range(n_outputs):
                row = theta + output * n_features * lanes
                z = load(scratch, row + (n_features - 1) * lanes)
                for j in range(n_dynamic, n_features - 1):
                    z = fma(load(scratch, row + j * lanes), item(regression, t * n_columns + j), z)
                for j in range(n_dynamic - 1, -1, -1):
                    z = fma(load(scratch, row + j * lanes), load(scratch, now + j * lanes), z)
                store(scratch, now + (n_dynamic + output) * lanes, z)
                store(scratch, ring + ((slot & wrap) * n_outputs + output) * lanes, z)
                error = z - item(regression, t * n_columns + n_features + output)
                excess = error - clip(error, item(tube, output))
                weighted = excess * item(output_weights, output)
                store(scratch, sums, fma(weighted, excess, load(scratch, sums)))
            for unit in range(0, n_units, TILE_ROWS):
                at = t * len(recurrent) + unit
                tile = (
                    splat(item(drive, at)),
                    splat(item(drive, at + 1)),
                    splat(item(drive, at + 2)),
                    splat(item(drive, at + 3)),
                )
                a, b, c, d = multiply_tile(recurrent, unit, scratch, now, tile)
                at, n_tanh = after + unit * lanes, n_nonlinear - unit
                store(scratch, at, _activate(a, n_tanh > 0, scratch))
                store(scratch, at + lanes, _activate(b, n_tanh > 1, scratch))
                store(scratch, at + 2 * lanes, _activate(c, n_tanh > 2, scratch))
                store(scratch, at + 3 * lanes, _activate(d, n_tanh > 3, scratch))
            now, after = after, now
        for lane in range(min(lanes, len(live) - block)):
            scenario = live[block + lane]
            for j in range(n_units):
                states[scenario, j] = scratch[now + j * lanes + lane]
            for age in range(depth):
                for output in range(n_outputs):
                    past = ((stop - start + age) & wrap) * n_outputs + output
                    value = scratch[ring + past * lanes + lane]
                    states[scenario, n_units + age * n_outputs + output] = value
            totals[scenario] += scratch[sums + lane]
