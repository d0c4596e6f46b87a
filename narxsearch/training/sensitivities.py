"""The free run's Jacobian, block by block."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from narxsearch.data.record import Array
from narxsearch.kernels.lanes import (
    LANES,
    TILE_ROWS,
    aligned_zeros,
    round_up,
)
from narxsearch.kernels.sensitivities import propagate
from narxsearch.model.network import Network
from narxsearch.training.disturbance import WHITE, Disturbance
from narxsearch.training.tape import Tape

# Blocks of the Jacobian are about this large, so that they stay in cache.
_BLOCK_VALUES = 96_000


def jacobian_blocks(
    network: Network,
    tape: Tape,
    trainable: NDArray[np.bool_],
    disturbance: Disturbance = WHITE,
    dtype: type = np.float64,
) -> Iterator[tuple[Array, Array]]:
    """Yield ∂z/∂weights, (rows, outputs, lanes), and z - y, (rows, outputs), on the scored rows.

    The first `trainable.sum()` lanes are `network.weights[trainable]`; the rest are zero.
    Both are whitened for `disturbance`, and zero where nothing was measured.
    Only the derivatives have `dtype`.
    The next block overwrites the last, so memory does not grow with the samples.
    """
    n_units, n_outputs, n_features = network.n_units, network.n_outputs, network.n_features
    n_dynamic = n_units + network.n_output_lags
    rows, columns = np.nonzero(trainable)
    lanes = LANES * 8 // np.dtype(dtype).itemsize
    width = round_up(len(rows), lanes)
    n_tiled = round_up(n_units, TILE_ROWS)

    recurrent: np.ndarray = np.zeros((n_tiled, n_dynamic + n_outputs), dtype)
    recurrent[:n_units, :n_dynamic] = network.weights[:n_units, :n_dynamic]
    recurrent[:n_units, n_dynamic:] = network.weights[:n_units, n_features:]
    readout: np.ndarray = np.ascontiguousarray(network.readout[:, :n_dynamic], dtype)
    # owners[block, row, lane] is 1 where the lane's weight belongs to that row of the network.
    owners = aligned_zeros(width // lanes, n_tiled + n_outputs, lanes, dtype=dtype)
    block, lane = np.divmod(np.arange(len(rows)), lanes)
    owners[block, np.where(rows < n_units, rows, rows - n_units + n_tiled), lane] = 1
    sources = np.zeros(width, dtype=np.int64)
    sources[: len(columns)] = columns

    lags = network.table[: network.n_output_lags]
    ring_size = 1 << int(lags[:, 1].max(initial=1)).bit_length()
    n_state_rows = 2 * (recurrent.shape[1] + TILE_ROWS) + ring_size * n_outputs
    states = aligned_zeros(width // lanes, n_state_rows * lanes, dtype=dtype)
    length = min(max(512, _BLOCK_VALUES // (width * n_outputs)), len(tape.signals))
    jacobian = aligned_zeros(length, n_outputs, width, dtype=dtype)
    trace = np.empty((length + 1, network.weights.shape[1]))
    slopes: np.ndarray = np.ones((length, n_tiled), dtype)
    sizes = (n_units, network.n_nonlinear, ring_size)
    shared = (recurrent, readout, lags, sizes, owners, sources, states, trace, slopes, jacobian)
    kept: np.ndarray = tape.kept.astype(dtype, copy=False)

    simulator, signals = tape.simulator(network), tape.signals.copy()
    for first, free_from, stop in tape.spans:
        simulator.units[:] = 0
        states[:] = 0
        filters = [disturbance.filter(n_outputs, *form) for form in ((width, dtype), (1, float))]
        for start in range(first, stop, length):
            end = min(start + length, stop)
            simulator.run(signals, start, free_from, end, trace)
            trace[end - start, :n_units] = simulator.units
            propagate(*shared, kept, start, end)
            scored = max(start, free_from)
            if scored < end:
                measured, derivatives = (
                    tape.signals[scored:end, :n_outputs],
                    jacobian[scored - start : end - start],
                )
                errors = (signals[scored:end, :n_outputs] - measured) / tape.memory_of_error
                if disturbance.share or tape.has_gaps:
                    for whiten, values in zip(
                        filters, (derivatives, errors[..., None]), strict=True
                    ):
                        whiten(values, ~np.isnan(measured))
                yield derivatives, errors
