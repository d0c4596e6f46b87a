"""Ridge regression whose strength is chosen on contiguous folds."""

from itertools import pairwise

import numpy as np

from narxsearch.data.record import Array
from narxsearch.problem.batch import Batch
from narxsearch.problem.disturbance import Disturbance
from narxsearch.thresholds import FOLDS

# Relative to a feature's mean square.
_RIDGES = 10.0 ** np.arange(-10, 1)


def ridge_by_folds(features: Array, batch: Batch, disturbance: Disturbance) -> Array:
    """Weights for the batch's outputs, (outputs, features), apart from a constant."""

    def prepared(rows: Array) -> Array:
        parts = batch.by_span(rows - rows.mean(axis=0))
        for part in parts if disturbance.share else ():
            disturbance.filter(1, rows.shape[1], float)(
                part[:, None], np.ones((len(part), 1), bool)
            )
        return np.vstack(parts)[batch.near_measurements]

    return cross_validated_ridge(prepared(features), prepared(batch.filled.targets))[0]


def cross_validated_ridge(x: Array, y: Array) -> tuple[Array, float]:
    """The weights, and their mean squared error on the folds."""
    gram = x.T @ x
    moment = x.T @ y
    ridges = _RIDGES * np.trace(gram) / len(gram)

    def solutions(gram: Array, moment: Array) -> Array:
        strengths, directions = np.linalg.eigh(gram)
        return directions @ ((directions.T @ moment) / (strengths[:, None] + ridges[:, None, None]))

    squares = np.zeros((len(ridges), y.shape[1]))
    for start, stop in pairwise(np.linspace(0, len(x), FOLDS + 1).astype(int)):
        own_x = x[start:stop]
        own_y = y[start:stop]
        fitted = solutions(gram - own_x.T @ own_x, moment - own_x.T @ own_y)
        squares += ((own_x @ fitted - own_y) ** 2).sum(axis=1)
    weights = solutions(gram, moment)[squares.argmin(axis=0), :, np.arange(y.shape[1])]
    return weights, float(squares.min(axis=0).sum() / y.size)
