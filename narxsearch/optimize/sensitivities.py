"""The Jacobian of a loss's residuals, and its gradient.

On a long record the residuals are added, with random signs, into fewer slots. This sketch keeps
JᵀJ nearly as it is, at a cost and a size that do not grow with the samples. The gradient is exact.

It is a CountSketch (Clarkson and Woodruff, 2013).
"""

from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from narxsearch.data.record import Array
from narxsearch.kernels.lanes import FEW_LANES, TILE_ROWS, aligned_zeros, round_up
from narxsearch.kernels.sensitivities import differentiate
from narxsearch.model.network import Network
from narxsearch.model.simulation import Run
from narxsearch.problem.batch import Batch

# With this many slots for each weight, a descent ends as low as it does without a sketch.
_SLOTS_PER_WEIGHT = 4
# A Jacobian of fewer values is too cheap to be worth thinning, and one of more too large to hold.
_FEWEST_VALUES = 25_000
_MOST_VALUES = 30_000_000
# A longer chunk falls out of the cache.
_LONGEST_CHUNK = 48


class Sensitivities:
    """Computes the Jacobian and gradient, in `dtype`, for networks shaped like `network`."""

    def __init__(
        self,
        network: Network,
        batch: Batch,
        trainable: NDArray[np.bool_],
        filters: Array,
        dtype: type,
    ) -> None:
        self._batch = batch
        self._filters = filters
        self._differentiate = differentiate[dtype]
        n_weights = int(trainable.sum())
        n_outputs = batch.n_outputs
        n_lags = network.n_output_lags
        n_rows, n_columns = trainable.shape
        lanes = FEW_LANES * 8 // np.dtype(dtype).itemsize
        depth = network.output_depth
        n_levels = n_outputs * bool(filters[..., 1].any())
        n_states = network.n_units + n_levels + depth * n_outputs
        thinning = max(batch.kept.size // slot_count(n_weights), 1)
        backward = n_rows * (network.n_units + n_lags + 4)
        n_targets, n_lanes, length = _chunking(
            n_weights, n_states, n_outputs, backward, thinning, lanes
        )
        n_chunks = -(-len(batch.signals) // length)
        wraps = max(thinning * n_lanes // (length * n_outputs), 1)
        self._n_slots = -(-n_chunks // wraps) * n_lanes
        self._sizes = (network.n_nonlinear, n_lags, depth, n_levels, length, n_lanes)
        self._tiles = _tiles(trainable)
        self._signs = _signs(batch.kept.size) if thinning > 1 else np.ones(batch.kept.size)
        self._transposed: np.ndarray = np.zeros((n_columns + TILE_ROWS, n_rows), dtype)
        n_vectors = n_states + length * (n_outputs + n_rows) + n_columns + TILE_ROWS
        self._buffers: tuple[np.ndarray, ...] = (
            aligned_zeros(2, n_weights + TILE_ROWS, n_targets, dtype=dtype),
            aligned_zeros(n_vectors * lanes, dtype=dtype),
            np.zeros((length, n_columns), dtype),
            np.zeros((length, network.n_units), dtype),
            (np.arange(2 * n_targets + lanes) == n_targets).astype(dtype),
            (np.arange(n_targets) < n_lanes).astype(dtype),
        )
        self._jacobian: np.ndarray = np.zeros((n_weights, self._n_slots + lanes), dtype)

    def at(self, run: Run, residuals: Array, seeds: Array) -> tuple[Array, Array]:
        """Returns Jᵀ as (weights, slots), which the next call overwrites, and Jᵀ `residuals`."""
        network = run.network
        batch = self._batch
        self._transposed[:-TILE_ROWS] = network.weights.T
        self._jacobian.fill(0)
        gradient = np.zeros(len(self._jacobian))
        shape = (self._transposed, network.table, network.terms.table, self._sizes, self._tiles)
        rows = (run.fed, run.units, residuals, batch.kept, batch.running, self._filters, seeds)
        self._differentiate(*shape, *rows, self._signs, *self._buffers, self._jacobian, gradient)
        return self._jacobian[:, : self._n_slots], gradient

    def sketched(self, residuals: Array) -> np.ndarray:
        """Adds the residuals into the Jacobian's slots."""
        return np.bincount(self._slots, residuals.ravel() * self._signs, self._n_slots)

    @cached_property
    def _slots(self) -> NDArray[np.int64]:
        length, n_lanes = self._sizes[-2:]
        chunk, place = np.divmod(np.arange(len(self._signs)), length * self._batch.n_outputs)
        return chunk * n_lanes % self._n_slots + place % n_lanes


def slot_count(n_weights: int) -> int:
    """The least number of rows in the sketch of a Jacobian with this many columns."""
    wanted = max(_SLOTS_PER_WEIGHT * n_weights, _FEWEST_VALUES // max(n_weights, 1))
    return min(wanted, max(_MOST_VALUES // max(n_weights, 1), 2 * n_weights))


@lru_cache(maxsize=1024)
def _chunking(
    n_weights: int, n_states: int, n_outputs: int, backward: int, thinning: int, lanes: int
) -> tuple[int, int, int]:
    """The cheapest number of targets, the residual lanes among them, and the chunk's length."""
    options = []
    fewest = round_up(n_states + 1 + n_outputs, lanes)
    for n_targets in range(fewest, 3 * fewest + 1, lanes):
        n_lanes = n_targets - n_states - 1
        length = min(thinning * n_lanes // n_outputs, _LONGEST_CHUNK)
        cost = n_targets * (n_weights * (1 + (n_states + 4) / length) + backward)
        options.append((cost, (n_targets, min(n_lanes, length * n_outputs), length)))
    return min(options)[1]


def _tiles(trainable: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Returns, for up to four weights of a row: the row, the first one's number, their columns."""
    rows, columns = np.nonzero(trainable)
    numbers = np.arange(len(rows))
    places = (numbers - np.searchsorted(rows, rows)) % TILE_ROWS
    is_first = places == 0
    tiles = np.zeros((is_first.sum(), 2 + TILE_ROWS), np.int64)
    tiles[:, 0], tiles[:, 1] = rows[is_first], numbers[is_first]
    tiles[np.cumsum(is_first) - 1, 2 + places] = columns
    return tiles


@lru_cache(maxsize=16)
def _signs(count: int) -> Array:
    return np.random.default_rng(0).choice([-1.0, 1.0], count)
