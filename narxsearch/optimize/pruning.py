"""Removing weights by the optimal brain surgeon rule.

About a minimum, the loss is taken as quadratic, with the Gauss–Newton matrix as its curvature.
That gives the cost of setting any group of weights to zero, and the change of the others that
makes up for it best. A group is one weight, or all that read one unit or one regressor.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from narxsearch.data.record import Array
from narxsearch.model.network import Network
from narxsearch.model.terms import Terms
from narxsearch.optimize.loss import Loss
from narxsearch.optimize.sensitivities import Sensitivities
from narxsearch.problem.batch import Batch

# The quadratic model holds only so far. A change of the weights costs this multiple of the loss
# for its squared length, and a cut ends before the loss has risen by this factor.
_DAMPING = 0.3
_MOST_RISE = 1.5
# Of the groups that seem cheapest, at most so many are tried in a run.
_TRIALS = 6
# In a large network, single weights go in batches of this share.
_BATCH = 0.02
# Modes that are nearly parallel need large weights which cancel.
_WORST_CONDITION = 1e3


class _Group(NamedTuple):
    # Among the weights that were in use when the cut began.
    places: np.ndarray
    # The rise of the loss that the quadratic model expects, and the weights that this buys.
    cost: float
    worth: float


def cut(network: Network, loss: Loss, size: int, floor: float = 0.0) -> Network:
    """Remove groups, cheapest first, until `size` weights are left or training must catch up.

    `loss.trainable` are the weights in use. The network keeps its shape, and comes back as it is
    if nothing can go. A rise of the loss is judged beside the loss and `floor` together.
    """
    point = loss.at(loss.batch.rerun(loss.batch.new_run(network), network))
    sensitivities = Sensitivities(network, loss.batch, loss.trainable, loss.filters, np.float64)
    jacobian, _ = sensitivities.at(point.run, point.residuals, loss.seeds(point))
    curvature = jacobian @ jacobian.T
    damping = _DAMPING * (point.distance + floor) + 1e-13 * curvature.diagonal()
    inverse = np.linalg.inv(curvature + np.diag(damping)).astype(float)

    def loss_of(smaller: Network) -> float:
        return loss.at(loss.batch.rerun(point.run, smaller)).distance

    smaller = network
    reached = point.distance
    most = _MOST_RISE * (point.distance + floor) - floor
    while smaller.n_nonzero > size:
        removal = _best_removal(smaller, loss.trainable, inverse, size, loss_of, reached)
        if removal is None or (removal[1] > most and smaller is not network):
            break
        smaller, reached, places = removal
        inverse -= inverse[:, places] @ _response(inverse, places)
    return smaller


def _best_removal(
    network: Network,
    in_use: NDArray[np.bool_],
    inverse: Array,
    size: int,
    loss_of: Callable[[Network], float],
    loss: float,
) -> tuple[Network, float, np.ndarray] | None:
    """The network without one group, its loss, and the group. `inverse` is the curvature's.

    Where the other weights must move far, the quadratic model is too hopeful. So a run has the
    last word.
    """
    values = network.weights[in_use]
    least = np.inf
    best = None
    groups = _groups(network, in_use, inverse, network.n_nonzero - size)
    for places, cost, worth in sorted(groups, key=lambda g: g.cost / g.worth)[:_TRIALS]:
        if least <= cost / worth:
            break
        moved = (values - values[places] @ _response(inverse, places)) * (values != 0)
        moved[places] = 0
        weights = np.zeros(in_use.shape)
        weights[in_use] = moved
        smaller = network.with_weights(weights)
        weights[: network.n_units][~_heard(smaller)] = 0
        if not np.delete(weights, network.n_features - 1, axis=1)[:, network.n_units :].any():
            continue  # what reads no signal is no model
        reached = loss_of(smaller)
        if (price := np.maximum(cost, reached - loss) / worth) < least:
            least = price
            best = (smaller, reached, places)
    return best


def _response(inverse: Array, places: np.ndarray) -> Array:
    """Returns how all weights best follow a change of those at `places`."""
    return np.linalg.solve(inverse[np.ix_(places, places)], inverse[places])


def _groups(
    network: Network, in_use: NDArray[np.bool_], inverse: Array, most: int
) -> Iterator[_Group]:
    """Yields the cheapest single weights in batches of at `most` so many, then units and lags."""
    (rows, columns) = np.nonzero(in_use)
    values = network.weights[in_use]
    # In the data's units every sum has a constant, whatever this one's weight is.
    singles = np.flatnonzero((values != 0) & (columns != network.n_features - 1))
    singles = singles[np.argsort(values[singles] ** 2 / inverse.diagonal()[singles])]
    count = min(max(int(_BATCH * len(singles)), 1), most)
    worths = {tuple(singles[i * count : (i + 1) * count]): float(count) for i in range(_TRIALS)}
    for readers, n_freed in _units_and_regressors(network, rows, columns, values != 0):
        worths[tuple(readers)] = float(n_freed)
    for group, worth in worths.items():
        if group:
            places = np.array(group)
            block = inverse[np.ix_(places, places)]
            yield _Group(places, values[places] @ np.linalg.solve(block, values[places]), worth)


def _units_and_regressors(
    network: Network, rows: np.ndarray, columns: np.ndarray, alive: NDArray[np.bool_]
) -> Iterator[tuple[np.ndarray, int]]:
    """Yields the weights that read each unit and regressor, and how many its removal frees."""
    for column in range(network.n_features - 1):
        is_own = alive & (rows == column) & (column < network.n_units)
        readers = np.flatnonzero(alive & (columns == column) & ~is_own)
        if len(readers):
            yield readers, len(readers) + int(is_own.sum())


def _heard(network: Network) -> NDArray[np.bool_]:
    """The units from which some path leads to an output."""
    reads = network.weights[:, : network.n_units] != 0
    heard = reads[network.n_units :].any(axis=0)
    while (more := heard | reads[: network.n_units][heard].any(axis=0)).sum() > heard.sum():
        heard = more
    return heard


def compacted(network: Network) -> Network:
    """The same model, without the units and regressors that no output depends on."""
    rows = np.r_[_heard(network), np.ones(network.n_outputs, bool)]
    columns = np.count_nonzero(network.weights[rows], axis=0) > 0
    columns[: network.n_units] = rows[: network.n_units]
    columns[network.n_features - 1 :] = True
    lags = zip(network.regressors, columns[network.n_units :], strict=False)
    terms = zip(network.terms.terms, columns[network.term_columns], strict=True)
    kept = tuple(term for term, is_read in terms if is_read)
    return replace(
        network,
        regressors=tuple(lag for lag, is_read in lags if is_read),
        n_nonlinear=int(rows[: network.n_nonlinear].sum()),
        weights=network.weights[np.ix_(rows, columns)],
        terms=replace(network.terms, terms=kept) if kept else Terms(),
    )


def in_modal_form(network: Network, batch: Batch) -> Network:
    """The same model, with each linear unit, or pair of them, as a mode of its own.

    That takes n² weights among n linear units down to at most 2n, at no cost.
    """
    from scipy.linalg import cdf2rdf

    linear = slice(network.n_nonlinear, network.n_units)
    if np.count_nonzero(network.weights[linear, linear]) < 2:
        return network
    blocks, basis = cdf2rdf(*np.linalg.eig(network.weights[linear, linear]))
    if not np.linalg.cond(basis) < _WORST_CONDITION:
        return network
    # Each varies about as much as a scaled signal.
    states = next(batch.traces(network, free=False))[:, linear]
    sizes = np.linalg.solve(basis, states.T).std(axis=1)
    if not (np.isfinite(sizes) & (sizes > 0)).all():
        return network
    weights = network.weights.copy()
    weights[:, linear] = weights[:, linear] @ (basis * sizes)
    weights[linear] = np.linalg.solve(basis * sizes, weights[linear])
    weights[linear, linear] = blocks * sizes / sizes[:, None]
    modal = network.with_weights(weights)
    return modal if modal.n_nonzero < network.n_nonzero else network
