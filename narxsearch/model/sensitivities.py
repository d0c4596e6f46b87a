"""Compiled forward sensitivities of the free run, with the weights in the vector lanes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from narxsearch.data.record import Array
from narxsearch.model.lanes import (
    LANES,
    TILE_ROWS,
    aligned_zeros,
    fma,
    item,
    kernel,
    load,
    multiply_tile,
    round_up,
    store,
)
from narxsearch.model.network import Network
from narxsearch.model.simulation import Simulator
from narxsearch.model.tape import Tape

# Blocks of the Jacobian are about this large, so that they stay in cache.
_BLOCK_VALUES = 96_000


def jacobian_blocks(
    network: Network, tape: Tape, trainable: NDArray[np.bool_]
) -> Iterator[tuple[Array, Array]]:
    """Yield ∂z/∂weights, (rows, outputs, lanes), and z - y, (rows, outputs), on the scored rows.

    The first `trainable.sum()` lanes are `network.weights[trainable]`; the rest are zero.
    The next block overwrites the last, so memory does not grow with the samples.
    """
    n_units, n_outputs, n_features = network.n_units, network.n_outputs, network.n_features
    n_dynamic = n_units + network.n_output_lags
    rows, columns = np.nonzero(trainable)
    width = round_up(len(rows), LANES)
    n_tiled = round_up(n_units, TILE_ROWS)

    recurrent = np.zeros((n_tiled, n_dynamic + n_outputs))
    recurrent[:n_units, :n_dynamic] = network.weights[:n_units, :n_dynamic]
    recurrent[:n_units, n_dynamic:] = network.weights[:n_units, n_features:]
    readout = np.ascontiguousarray(network.readout[:, :n_dynamic])
    # owners[block, row, lane] is 1 where the lane's weight belongs to that row of the network.
    owners = aligned_zeros(width // LANES, n_tiled + n_outputs, LANES)
    block, lane = np.divmod(np.arange(len(rows)), LANES)
    owners[block, np.where(rows < n_units, rows, rows - n_units + n_tiled), lane] = 1
    sources = np.zeros(width, dtype=np.int64)
    sources[: len(columns)] = columns

    lags = network.table[: network.n_output_lags]
    ring_size = 1 << int(lags[:, 1].max(initial=1)).bit_length()
    n_state_rows = 2 * (recurrent.shape[1] + TILE_ROWS) + ring_size * n_outputs
    states = aligned_zeros(width // LANES, n_state_rows * LANES)
    length = min(max(512, _BLOCK_VALUES // (width * n_outputs)), len(tape.signals))
    jacobian = aligned_zeros(length, n_outputs, width)
    trace = np.empty((length + 1, network.weights.shape[1]))
    slopes = np.ones((length, n_tiled))
    sizes = (n_units, network.n_nonlinear, ring_size)
    shared = (recurrent, readout, lags, sizes, owners, sources, states, trace, slopes, jacobian)

    simulator, signals = Simulator(network), tape.signals.copy()
    for first, free_from, stop in tape.spans:
        simulator.units[:] = 0
        states[:] = 0
        for start in range(first, stop, length):
            end = min(start + length, stop)
            simulator.run(signals, start, free_from, end, trace)
            trace[end - start, :n_units] = simulator.units
            _propagate(*shared, start, free_from, end)
            scored = max(start, free_from)
            if scored < end:
                errors = signals[scored:end, :n_outputs] - tape.signals[scored:end, :n_outputs]
                yield jacobian[scored - start : end - start], errors


@kernel
def _propagate(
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
    start: int,
    free_from: int,
    stop: int,
) -> None:
    n_units, n_nonlinear, ring_size = sizes
    n_tiled, width = len(recurrent), len(sources)
    n_outputs, n_dynamic = readout.shape
    half, wrap = (recurrent.shape[1] + TILE_ROWS) * LANES, ring_size - 1
    for row in range(stop - start):
        for unit in range(n_nonlinear):
            slopes[row, unit] = 1 - trace[row + 1, unit] ** 2
        # Until it is overwritten below, the Jacobian holds the signal each weight multiplies.
        for j in range(width):
            jacobian[row, 0, j] = item(trace, row * trace.shape[1] + item(sources, j))
    for block in range(len(owners)):
        base = block * states.shape[1]
        ring, owner = base + 2 * half, block * owners.shape[1] * LANES
        for t in range(start, stop):
            now, after = base + (t & 1) * half, base + (1 - (t & 1)) * half
            cell = (t - start) * n_outputs * width + block * LANES
            direct = load(jacobian, cell)
            for j in range(len(lags)):
                past = ((t - item(lags, 2 * j + 1)) & wrap) * n_outputs + item(lags, 2 * j)
                store(states, now + (n_units + j) * LANES, load(states, ring + past * LANES))
            for output in range(n_outputs):
                dz = direct * load(owners, owner + (n_tiled + output) * LANES)
                for j in range(n_dynamic - 1, -1, -1):
                    weight = item(readout, output * n_dynamic + j)
                    dz = fma(weight, load(states, now + j * LANES), dz)
                if t < free_from:
                    dz = dz * 0.0
                store(states, now + (n_dynamic + output) * LANES, dz)
                store(states, ring + ((t & wrap) * n_outputs + output) * LANES, dz)
                store(jacobian, cell + output * width, dz)
            for unit in range(0, n_units, TILE_ROWS):
                at = owner + unit * LANES
                tile = (
                    direct * load(owners, at),
                    direct * load(owners, at + LANES),
                    direct * load(owners, at + 2 * LANES),
                    direct * load(owners, at + 3 * LANES),
                )
                a, b, c, d = multiply_tile(recurrent, unit, states, now, tile)
                slope = (t - start) * n_tiled + unit
                store(states, after + unit * LANES, a * item(slopes, slope))
                store(states, after + (unit + 1) * LANES, b * item(slopes, slope + 1))
                store(states, after + (unit + 2) * LANES, c * item(slopes, slope + 2))
                store(states, after + (unit + 3) * LANES, d * item(slopes, slope + 3))
