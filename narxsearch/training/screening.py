"""The set distances of many readouts on one reservoir."""

from typing import Any, NamedTuple

import numpy as np

from narxsearch.data.record import Array
from narxsearch.kernels.lanes import LANES, TILE_ROWS, aligned_zeros, round_up
from narxsearch.kernels.scenarios import advance_scenarios
from narxsearch.model.network import Network
from narxsearch.model.terms import Product, applied, as_table
from narxsearch.problem.batch import Batch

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
    batch: Batch,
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
    n_units = network.n_units
    n_outputs = network.n_outputs
    n_features = network.n_features
    fed_back, terms, of_inputs = _fed_back_terms(network, batch)
    n_dynamic = n_units + network.n_output_lags + len(fed_back)
    weights = network.weights
    if fed_back:
        # What differs between scenarios comes first.
        order = [*range(n_dynamic - len(fed_back)), *fed_back]
        order += sorted(set(range(weights.shape[1])) - set(order))
        weights = weights[:, order]
        regression = regression.take(order, axis=1)
        readouts = readouts[..., order[:n_features]]
    padded = np.zeros((round_up(n_units, TILE_ROWS), network.weights.shape[1]))
    padded[:n_units] = weights[:n_units]
    recurrent = np.hstack([padded[:, :n_dynamic], padded[:, n_features:]])
    # What inputs and biases add to the units is the same in every scenario.
    drive = regression[:, n_dynamic:n_features] @ padded[:, n_dynamic:n_features].T
    lags = network.table[: network.n_output_lags]
    depth = max(network.output_depth, 1)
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
    tables: tuple[Any, ...] = (lags, terms, np.ascontiguousarray(of_inputs, dtype))
    # The kernel reads each array row by row.
    shared = (*(np.ascontiguousarray(each, dtype) for each in operands), *tables, sizes, scratch)

    def advance(live: Any, chunks: list[_Chunk], best: float = np.inf) -> Any:
        for start, stop, initial in chunks if best < np.inf else _joined(chunks):
            live = live[totals[live] <= best * (1 + margin)]
            if len(live) == 0:
                break
            if initial is not None:
                states[live] = initial
            advance_scenarios(*shared, thetas, states, totals, live, start, stop)
        return live

    chunks = _chunks(batch, regression, n_units, depth)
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


def _fed_back_terms(network: Network, batch: Batch) -> tuple[list[int], Array, Array]:
    """Returns the fed-back terms' columns, and the kernel's `terms` and `of_inputs`."""
    columns = []
    products = []
    of_inputs = []
    n_outputs = network.n_outputs
    pairs = zip(network.terms.terms, network.terms.products, strict=True)
    for column, (term, product) in enumerate(pairs, start=network.term_columns.start):
        if not term.reads_output(n_outputs):
            continue
        own = []
        others = np.full(len(batch.signals), product.gain)
        for ((signal, delay), _), reading in zip(term, product.factors, strict=True):
            if signal < n_outputs:
                own.append(reading._replace(place=signal - delay * n_outputs))
            else:
                others *= applied(
                    reading.function, np.roll(batch.signals[:, signal], delay) + reading.shift
                )
        columns.append(column)
        products.append(Product(tuple(own), 1.0, product.level))
        of_inputs.append(batch.scored(others))
    return columns, as_table(products), np.reshape(of_inputs, (len(columns), len(batch.targets))).T


def _chunks(batch: Batch, regression: Array, n_units: int, depth: int) -> list[_Chunk]:
    length = max(64, -(-len(regression) // _CHECKPOINTS))
    chunks = []
    offset = 0
    for _, free_from, stop in batch.spans:
        end = offset + stop - free_from
        for start in range(offset, end, length):
            initial = None
            if start == offset:
                history = batch.signals[free_from - depth : free_from, : batch.n_outputs]
                initial = np.concatenate([regression[start, :n_units], history.ravel()])
            chunks.append(_Chunk(start, min(start + length, end), initial))
        offset = end
    return chunks


def _joined(chunks: list[_Chunk]) -> list[_Chunk]:
    """Joins the chunks of each recording, since every chunk lays its scenarios out anew."""
    joined = chunks[:1]
    for chunk in chunks[1:]:
        if chunk.initial is None:
            chunk = joined.pop()._replace(stop=chunk.stop)
        joined.append(chunk)
    return joined
