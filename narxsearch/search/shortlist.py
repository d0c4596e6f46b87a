"""A shortlist of products, by orthogonal forward regression (Chen, Billings and Luo, 1989).

Twenty lags have 1,750 products up to degree 3, too many to train a class for each. One regression
ranks them all at once, though only by their one-step errors. The free run then decides.
"""

import math
from collections.abc import Container, Sequence
from itertools import combinations_with_replacement

import numpy as np

from narxsearch.data.record import Array
from narxsearch.model.regressors import Regressor
from narxsearch.model.terms import CENTRED, Factor, Term, Terms, applied
from narxsearch.numerics.filters import low_pass
from narxsearch.problem.training_set import TrainingSet

# Of each degree, from as many of the first lags as that allows.
_MOST_PRODUCTS = 1600
_MOST_ROWS = 1500
_LENGTH = 20
# A column that keeps less than this share of its square beside those chosen adds nothing new.
_NEW = 1e-9


def ranked_terms(
    training_set: TrainingSet,
    lags: Sequence[Regressor],
    degree: int,
    further: Sequence[Term] = (),
    centred: Container[int] = (),
) -> list[list[Term]]:
    """Two rankings of `lags`, their products and the `further` terms, best first.

    The first is by the one-step errors. The second is by those errors as they add up over the
    outputs' own memory, which is more like the errors of a free run.
    """
    terms = list(dict.fromkeys([*products(lags, degree, centred), *further]))
    batch = training_set.train.filled
    rows = batch.scored(np.arange(len(batch.signals)))[training_set.train.near_measurements][
        :_MOST_ROWS
    ]
    targets = batch.signals[rows, : batch.n_outputs].T
    columns = _values(Terms.of(tuple(terms), training_set.scaling), batch.signals, rows)
    centred = targets - targets.mean(axis=1, keepdims=True)
    pole = np.clip(np.sum(centred[:, 1:] * centred[:, :-1]) / np.sum(centred**2), 0, 0.99)
    pairs = [(columns, centred), [low_pass(each.T, pole).T for each in (columns, centred)]]
    return [[terms[index] for index in _forward(*pair)] for pair in pairs]


def products(lags: Sequence[Regressor], degree: int, centred: Container[int] = ()) -> list[Term]:
    """Each lag by itself, and the products up to `degree`, in which some signals are `centred`."""
    found = [Term([Factor(lag)]) for lag in lags]
    for size in range(2, degree + 1):
        count = sum(math.comb(n + size, size) <= _MOST_PRODUCTS for n in range(len(lags)))
        factors = [Factor(lag, CENTRED * (lag.signal in centred)) for lag in sorted(lags[:count])]
        found += map(Term, combinations_with_replacement(factors, size))
    return found


def _values(terms: Terms, signals: Array, rows: np.ndarray) -> Array:
    """Returns the terms' values about their means, as (terms, rows)."""
    factors = {factor for term in terms.terms for factor in term}
    own = {}
    for factor in factors:
        signal, function, shift = terms.reading(factor)
        own[factor] = applied(function, signals[rows - factor.lag.delay, signal] + shift)
    values = np.array([math.prod(own[factor] for factor in term) for term in terms.terms])
    return values - values.mean(axis=1, keepdims=True)


def _forward(columns: Array, targets: Array) -> list[int]:
    """Ranks the rows of `columns`, each the one that explains most of what is left of `targets`."""
    squares = np.einsum("ij,ij->i", columns, columns)
    left = squares.copy()
    shared = columns @ targets.T
    basis = np.zeros((0, columns.shape[1]))
    chosen = list[int]()
    while len(chosen) < _LENGTH and (is_new := left > _NEW * squares).any():
        gains = np.sum(shared**2, axis=1) / np.where(is_new, left, np.inf)
        # Of those that tie, as u and u³ do for a switch, the first is the simplest.
        chosen.append(int(np.argmax(is_new & (gains >= (1 - 1e-6) * gains.max()))))
        direction = columns[chosen[-1]] - basis @ columns[chosen[-1]] @ basis
        direction /= np.linalg.norm(direction)
        basis = np.vstack([basis, direction])
        along = columns @ direction
        left -= along**2
        shared -= np.outer(along, targets @ direction)
    return chosen
