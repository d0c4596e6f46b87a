"""Ridge regression whose strength is chosen by cross-validation."""

from typing import NamedTuple

import numpy as np

from narxsearch.data.record import Array
from narxsearch.thresholds import FOLDS

# The strengths to try, relative to a feature's sum of squares.
_STRENGTHS = 10.0 ** np.arange(-10, 2)


class Ridge(NamedTuple):
    """The `weights`, as (targets, features), and each row's `errors` when its fold is held out."""

    weights: Array
    errors: Array


def cross_validated_ridge(
    x: Array, y: Array, n_blocks: int = 1, used: np.ndarray | None = None
) -> Ridge:
    """Regresses each column of `y` on `x`, with the strength of least absolute held-out error.

    The folds take turns, so that each has `n_blocks` stretches of rows. Only the rows `used` are
    fitted and judged, but all get an error.
    """
    used = np.ones(len(x), bool) if used is None else used
    folds = np.arange(len(x)) * FOLDS * n_blocks // len(x) % FOLDS
    parts = [(x[rows], y[rows]) for rows in (used & (folds == fold) for fold in range(FOLDS))]
    grams = np.array([features.T @ features for features, _ in parts])
    moments = np.array([features.T @ targets for features, targets in parts])
    gram, moment = grams.sum(axis=0), moments.sum(axis=0)
    ridges = _STRENGTHS * (np.trace(gram) / len(gram) or 1)

    def solutions(gram: Array, moment: Array) -> Array:
        sizes, directions = np.linalg.eigh(gram)
        return directions @ ((directions.T @ moment) / (sizes[:, None] + ridges[:, None, None]))

    errors = np.empty((len(ridges), *y.shape))
    for fold in range(FOLDS):
        rows = folds == fold
        errors[:, rows] = y[rows] - x[rows] @ solutions(gram - grams[fold], moment - moments[fold])
    best = np.abs(errors[:, used]).sum(axis=1).argmin(axis=0), ..., np.arange(y.shape[1])
    return Ridge(solutions(gram, moment)[best], errors[best].T)
