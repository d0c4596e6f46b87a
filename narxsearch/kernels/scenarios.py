"""Free runs of many readouts, with the scenarios in the vector lanes."""

from typing import Any

from narxsearch.data.record import Array
from narxsearch.kernels.compiling import inlined, kernel
from narxsearch.kernels.lanes import (
    LANES,
    TILE_ROWS,
    clip,
    fma,
    item,
    lane_count,
    load,
    multiply_tile,
    rough_tanh,
    splat,
    store,
    tanh,
)
from narxsearch.kernels.terms import applied


@inlined
def _activate(total: Any, is_tanh: bool, scratch: Array) -> Any:
    if not is_tanh:
        return total
    return tanh(total) if lane_count(scratch) == LANES else rough_tanh(total)


@kernel
def advance_scenarios(
    recurrent: Array,
    drive: Array,
    regression: Array,
    tube: Array,
    output_weights: Array,
    lags: Any,
    # For each term that is fed back, its factors that are outputs. A place counts outputs alone.
    terms: Array,
    of_inputs: Array,  # (rows, those terms): the product of their other factors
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
    n_outputs = len(tube)
    n_columns = regression.shape[1]
    n_features = n_columns - n_outputs
    n_dynamic = n_units + len(lags) + len(terms)
    # `scratch` holds two copies of [χ; output lags; terms; z], a ring of past outputs, θ and sums.
    half = (recurrent.shape[1] + TILE_ROWS) * lanes
    ring = 2 * half
    wrap = ring_size - 1
    theta = ring + ring_size * n_outputs * lanes
    sums = theta + thetas.shape[1] * lanes
    for block in range(0, len(live), lanes):
        now = 0
        after = half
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
            for j in range(len(terms)):
                at = now + (n_units + len(lags) + j) * lanes
                store(scratch, at, splat(item(of_inputs, t * len(terms) + j)))
                for factor in range(1, int(terms[j, 0, 0]) + 1):
                    back, output = divmod(int(terms[j, factor, 0]), n_outputs)
                    past = ring + (((slot + back) & wrap) * n_outputs + output) * lanes
                    function = terms[j, factor, 1]
                    shift = terms[j, factor, 2]
                    value = load(scratch, at)
                    store(scratch, at, load(scratch, past) + shift)
                    for lane in range(lanes if function else 0):
                        scratch[at + lane] = applied(function, scratch[at + lane])
                    store(scratch, at, value * load(scratch, at))
                store(scratch, at, load(scratch, at) + terms[j, 0, 2])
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
                at = after + unit * lanes
                n_tanh = n_nonlinear - unit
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
