"""Which terms a search is offered beside the plain lags."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from narxsearch.model.names import in_order, resolve_one
from narxsearch.model.regressors import Regressor
from narxsearch.model.terms import Term
from narxsearch.problem.training_set import TrainingSet
from narxsearch.search.settings import USUAL_DEGREE, Search
from narxsearch.search.shortlist import products, ranked_terms

# Up to so many products are all offered. Of more, only a shortlist is.
_FEW_PRODUCTS = 40
# The first so many of each ranking make a class.
_SIZES = (5, 10, 20)
# In standard deviations. Further from its zero, a signal's products are hard to tell from its lags.
_NEAR_ZERO = 6


class Offer(NamedTuple):
    # For the class search.
    candidates: tuple[str, ...]
    # The regressors of classes without units, for refinement to start from.
    polynomials: list[tuple[str, ...]]


def offer(
    training_set: TrainingSet,
    search: Search,
    lags: Sequence[Regressor],
    allows: Callable[[Term], bool],
    is_refined: bool,
) -> Offer:
    """Chooses the regressors of the class search, and the polynomial starts of refinement.

    `lags` have the most promising first.
    """
    signals = training_set.signals
    degree = search.degree or (USUAL_DEGREE if is_refined else 1)
    given = [resolve_one(name, signals) for name in search.terms]

    def named(terms: Sequence[Term]) -> tuple[str, ...]:
        return in_order((term.name(signals) for term in terms if allows(term)), signals)

    centred = _centred_signals(training_set, search)
    offered = products(lags, search.degree or 1, centred)
    rankings = (
        ranked_terms(training_set, lags, degree, given, centred) if degree > 1 or given else []
    )
    if len(offered) - len(lags) > _FEW_PRODUCTS:
        offered = [*offered[: len(lags)], *(term for ranking in rankings for term in ranking)]
    classes = (ranking[:size] for ranking in rankings for size in _SIZES)
    polynomials = [named(c) for c in classes if any(allows(t) and not t.is_plain for t in c)]
    return Offer(named([*offered, *given]), list(dict.fromkeys(polynomials)))


def _centred_signals(training_set: TrainingSet, search: Search) -> list[int]:
    """The signals that products read from their means, so that an offset does not matter.

    A signal whose zero is near its values is read from there, which gives simpler terms.
    """
    distances = np.abs(training_set.scaling.offsets / training_set.scaling.scales)
    if search.centred is None:
        return np.flatnonzero(distances > _NEAR_ZERO).tolist()
    return list(range(len(distances))) * search.centred
