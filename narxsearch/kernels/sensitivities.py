"""The derivatives of a free run's residuals by the weights, a chunk of samples at a time.

A backward pass through the chunk, with its targets in the vector lanes, gives their derivatives by
each sum in it and by the state before it. The targets are the residuals, the loss, and the state
after the chunk. Two small matrix products then give their derivatives by the weights. That takes
about 4 × states operations for each weight and sample, where a forward pass takes states².
"""

from typing import Any

import numpy as np

from narxsearch.data.record import Array
from narxsearch.kernels.compiling import inlined, kernel
from narxsearch.kernels.lanes import TILE_ROWS, few_count, fma, item, load_few, store
from narxsearch.kernels.terms import term_slope, term_value


@inlined
def _add_products(
    sums: Any,
    scalars: Array,
    starts: Any,
    step: int,
    vectors: Array,
    at: int,
    stride: int,
    count: int,
) -> Any:
    """Adds to each of four sums `count` vectors, times the scalars that follow its own start."""
    a, b, c, d = sums
    for j in range(count):
        vector = load_few(vectors, at + j * stride)
        a = fma(item(scalars, starts[0] + j * step), vector, a)
        b = fma(item(scalars, starts[1] + j * step), vector, b)
        c = fma(item(scalars, starts[2] + j * step), vector, c)
        d = fma(item(scalars, starts[3] + j * step), vector, d)
    return a, b, c, d


@inlined
def _store_tile(array: Array, at: int, stride: int, tile: Any) -> None:
    store(array, at, tile[0])
    store(array, at + stride, tile[1])
    store(array, at + 2 * stride, tile[2])
    store(array, at + 3 * stride, tile[3])


def _differentiate(
    transposed: Array,  # the weights' columns as rows, and spare rows up to a whole tile
    table: Any,
    terms: Array,
    # Tanh units, output lags, their depth, levels, a chunk's samples and residual lanes.
    sizes: tuple[int, int, int, int, int, int],
    tiles: Any,  # for up to four weights of one row: the row, the first one's number, their columns
    fed: Array,
    units: Array,
    residuals: Array,
    kept: Array,
    running: Any,  # false on the rows between recordings
    filters: Array,
    seeds: Array,  # each residual's derivative by its innovation
    signs: Array,
    carried: Array,  # (2, weights and a spare tile, targets)
    work: Array,
    features: Array,  # room for a chunk's columns, and for its units' slopes
    slopes: Array,
    unit: Array,  # a 1 between zeros, whose shifted copies are the unit vectors
    mask: Array,  # 1 in the residuals' lanes
    jacobian: Array,  # (weights, slots and a spare vector): residuals are added in turn, signed
    gradient: Array,
) -> None:
    n_nonlinear, n_lags, depth, n_levels, length, n_lanes = sizes
    lanes = few_count(work)
    single = work.dtype.type
    n_rows = transposed.shape[1]
    n_outputs = residuals.shape[1]
    n_targets = carried.shape[2]
    n_units = n_rows - n_outputs
    first_term = n_units + len(table)
    n_signals = fed.shape[1]
    bias = first_term + len(terms)
    n_columns = bias + 1 + n_outputs
    n_states = n_units + n_levels + depth * n_outputs
    # In `work`: derivatives by the state and the fed outputs, by the columns, and by the sums.
    levels = n_units * lanes
    feeds = (n_units + n_levels) * lanes
    pulled = feeds + (depth + length) * n_outputs * lanes
    sums = pulled + (n_units + n_lags + TILE_ROWS) * lanes
    zero = load_few(unit, 0)
    slot = 0
    before = 0
    after = carried.size // 2
    zeros = (zero, zero, zero, zero)
    for start in range(0, len(fed), length):
        count = min(length, len(fed) - start)
        for k in range(count):
            t = start + k
            for j in range(n_units):
                features[k, j] = item(units, t * units.shape[1] + j)
                slopes[k, j] = running[t]
            for j in range(n_nonlinear):
                value = item(units, (t + 1) * units.shape[1] + j)
                slopes[k, j] *= 1 - value * value
            for j in range(len(table)):
                past = max(t - item(table, 2 * j + 1), 0)
                features[k, n_units + j] = item(fed, past * fed.shape[1] + item(table, 2 * j))
            for j in range(len(terms)):
                features[k, first_term + j] = term_value(terms, j, fed, t * n_signals)
            features[k, bias] = 1
            for output in range(n_outputs):
                features[k, bias + 1 + output] = fed[t, output]
        for block in range(0, n_targets, lanes):
            first = n_targets + block
            top = count
            if block + lanes <= n_lanes and length * n_outputs <= n_lanes:
                top = min((block + lanes - 1) // n_outputs + 1, count)
            for j in range(n_states + count * n_outputs):
                store(work, j * lanes, zero)
            for j in range(n_states):
                at = j + count * n_outputs * (j >= n_units + n_levels)
                store(work, at * lanes, load_few(unit, first - n_lanes - 1 - j))
            lane = top * n_outputs % n_lanes
            for k in range(top - 1, -1, -1):
                here = sums + k * n_rows * lanes
                feed = feeds + (depth + k) * n_outputs * lanes
                for j in range(n_units):
                    slope = item(slopes, k * n_units + j)
                    store(work, here + j * lanes, load_few(work, j * lanes) * slope)
                for output in range(n_outputs - 1, -1, -1):
                    cell = (start + k) * n_outputs + output
                    lane = (lane if lane else n_lanes) - 1
                    seed = item(seeds, cell)
                    own = load_few(unit, first - lane) * single(seed * item(signs, cell))
                    own = fma(
                        load_few(unit, first - n_lanes), single(seed * item(residuals, cell)), own
                    )
                    if n_levels:
                        level = load_few(work, levels + output * lanes)
                        own = fma(level, item(filters, 3 * cell + 1), own)
                        store(
                            work, levels + output * lanes, level * item(filters, 3 * cell + 2) - own
                        )
                    total = load_few(work, feed + output * lanes)
                    for j in range(n_units):
                        weight = item(transposed, (bias + 1 + output) * n_rows + j)
                        total = fma(load_few(work, here + j * lanes), weight, total)
                    store(
                        work, here + (n_units + output) * lanes, fma(total, item(kept, cell), own)
                    )
                for j in range(0, n_units + n_lags, TILE_ROWS):
                    rows = (j * n_rows, (j + 1) * n_rows, (j + 2) * n_rows, (j + 3) * n_rows)
                    tile = _add_products(zeros, transposed, rows, 1, work, here, lanes, n_rows)
                    _store_tile(work, pulled + j * lanes, lanes, tile)
                for j in range(n_units):
                    store(work, j * lanes, load_few(work, pulled + j * lanes))
                for j in range(n_lags):
                    at = feed + (item(table, 2 * j) - item(table, 2 * j + 1) * n_outputs) * lanes
                    through = load_few(work, pulled + (n_units + j) * lanes)
                    store(work, at, load_few(work, at) + through)
                for j in range(len(terms)):
                    through = zero
                    for row in range(n_rows):
                        weight = item(transposed, (first_term + j) * n_rows + row)
                        through = fma(load_few(work, here + row * lanes), weight, through)
                    for factor in range(1, int(terms[j, 0, 0]) + 1):
                        back, signal = divmod(int(terms[j, factor, 0]), n_signals)
                        if signal < n_outputs:
                            by = single(term_slope(terms, j, factor, fed, (start + k) * n_signals))
                            at = feed + (signal + back * n_outputs) * lanes
                            store(work, at, fma(through, by, load_few(work, at)))
            for j in range(len(tiles)):
                own_sums = sums + tiles[j, 0] * lanes
                number = tiles[j, 1]
                columns = (tiles[j, 2], tiles[j, 3], tiles[j, 4], tiles[j, 5])
                tile = _add_products(
                    zeros, features, columns, n_columns, work, own_sums, n_rows * lanes, top
                )
                at = before + number * n_targets + n_lanes + 1
                rows = (at, at + n_targets, at + 2 * n_targets, at + 3 * n_targets)
                tile = _add_products(tile, carried, rows, 1, work, 0, lanes, n_states * (start > 0))
                _store_tile(carried, after + number * n_targets + block, n_targets, tile)
        for number in range(len(gradient)):
            source = after + number * n_targets
            target = number * jacobian.shape[1] + slot
            gradient[number] += item(carried, source + n_lanes)
            for j in range(0, n_lanes, lanes):
                total = load_few(jacobian, target + j)
                store(
                    jacobian,
                    target + j,
                    fma(load_few(carried, source + j), load_few(mask, j), total),
                )
        slot = (slot + n_lanes) % (jacobian.shape[1] - lanes)
        before, after = after, before


# Each has its own cache files: Numba can mix up two signatures that are saved at the same time.
differentiate: dict[type, Any] = {
    dtype: kernel(_differentiate, variant=dtype.__name__) for dtype in (np.float32, np.float64)
}
