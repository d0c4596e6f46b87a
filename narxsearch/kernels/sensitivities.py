"""Forward sensitivities of a free run, with the weights in the vector lanes."""

from typing import Any

from narxsearch.data.record import Array
from narxsearch.kernels.compiling import kernel
from narxsearch.kernels.lanes import TILE_ROWS, fma, item, lane_count, load, multiply_tile, store


@kernel
def propagate(
    recurrent: Array,
    readout: Array,
    lags: Any,
    sizes: tuple[int, int, int],
    owners: Array,
    sources: Any,
    states: Array,
    trace: Array,
    slopes: Array,
    jacobian: Array,
    kept: Array,  # for each row and output, the share of the model's own value that is fed back
    start: int,
    stop: int,
) -> None:
    n_units, n_nonlinear, ring_size = sizes
    n_tiled, width, lanes = len(recurrent), len(sources), lane_count(states)
    n_outputs, n_dynamic = readout.shape
    half, wrap = (recurrent.shape[1] + TILE_ROWS) * lanes, ring_size - 1
    for row in range(stop - start):
        for unit in range(n_nonlinear):
            slopes[row, unit] = 1 - trace[row + 1, unit] ** 2
        # Until it is overwritten below, the Jacobian holds the signal each weight multiplies.
        for j in range(width):
            jacobian[row, 0, j] = item(trace, row * trace.shape[1] + item(sources, j))
    for block in range(len(owners)):
        base = block * states.shape[1]
        ring, owner = base + 2 * half, block * owners.shape[1] * lanes
        for t in range(start, stop):
            now, after = base + (t & 1) * half, base + (1 - (t & 1)) * half
            cell = (t - start) * n_outputs * width + block * lanes
            direct = load(jacobian, cell)
            for j in range(len(lags)):
                past = ((t - item(lags, 2 * j + 1)) & wrap) * n_outputs + item(lags, 2 * j)
                store(states, now + (n_units + j) * lanes, load(states, ring + past * lanes))
            for output in range(n_outputs):
                dz = direct * load(owners, owner + (n_tiled + output) * lanes)
                for j in range(n_dynamic - 1, -1, -1):
                    weight = item(readout, output * n_dynamic + j)
                    dz = fma(weight, load(states, now + j * lanes), dz)
                store(jacobian, cell + output * width, dz)
                dz = dz * item(kept, t * n_outputs + output)
                store(states, now + (n_dynamic + output) * lanes, dz)
                store(states, ring + ((t & wrap) * n_outputs + output) * lanes, dz)
            for unit in range(0, n_units, TILE_ROWS):
                at = owner + unit * lanes
                tile = (
                    direct * load(owners, at),
                    direct * load(owners, at + lanes),
                    direct * load(owners, at + 2 * lanes),
                    direct * load(owners, at + 3 * lanes),
                )
                a, b, c, d = multiply_tile(recurrent, unit, states, now, tile)
                slope = (t - start) * n_tiled + unit
                store(states, after + unit * lanes, a * item(slopes, slope))
                store(states, after + (unit + 1) * lanes, b * item(slopes, slope + 1))
                store(states, after + (unit + 2) * lanes, c * item(slopes, slope + 2))
                store(states, after + (unit + 3) * lanes, d * item(slopes, slope + 3))
