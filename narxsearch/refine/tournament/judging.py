"""Choosing among candidates by their errors on held-out data."""

import math

import numpy as np

from narxsearch.data.gaps import rms_of
from narxsearch.data.record import Array
from narxsearch.model.bands import independent_samples
from narxsearch.model.network import Network
from narxsearch.optimize.penalties import risk_penalty
from narxsearch.problem.metrics import schwarz_price
from narxsearch.problem.surrogates import consensus
from narxsearch.problem.training_data import TrainingData
from narxsearch.problem.training_set import TrainingSet
from narxsearch.refine.records import Candidate
from narxsearch.thresholds import CLEAR, EXACT, gains_enough

# An ensemble takes this many from each fold.
_MEMBERS_PER_FOLD = 6


def choose(candidates: list[Candidate], folds: list[TrainingSet], size: int) -> list[Candidate]:
    """The best class without units on each fold, unless ensembles of `size` clearly beat it.

    The last of them is the best on the last fold, which is the data set's own split.
    """
    linear = best_linear(candidates, folds)
    bests = [ranked(candidates, fold)[:size] for fold in range(len(folds))]
    if not all(bests):
        return linear
    members = [candidate for own in bests for candidate in reversed(own)]
    if not linear:
        return members
    plain = [held_out_errors(folds[c.split.fold], c.checkpoint.network) for c in linear]
    rich = [
        consensus(np.array([held_out_errors(fold, c.checkpoint.network) for c in own]))
        for fold, own in zip(folds, bests, strict=True)
    ]
    if linear[0].checkpoint.network.terms:
        plain = [errors * _risk([own], folds[0]) for errors, own in zip(plain, linear, strict=True)]
        rich = [errors * _risk(own, folds[0]) for errors, own in zip(rich, bests, strict=True)]
    # The luckiest of many models gains something on noise alone.
    is_beaten = gains_enough(mean_error(plain, folds[0]), mean_error(rich, folds[0]), CLEAR)
    return members if is_beaten else linear


def _risk(members: list[Candidate], training_set: TrainingSet) -> float:
    """The risk penalty of an ensemble: that of its safest member, which becomes the student."""
    return min(
        risk_penalty(c.checkpoint.network, training_set, c.checkpoint.fault) for c in members
    )


def are_plain(members: list[Candidate]) -> bool:
    """Whether the members are one linear class, which needs no early stopping and no ensemble."""
    return not any(member.checkpoint.fitting.stops_early for member in members)


def ensemble_error(members: list[Candidate]) -> float:
    """The geometric mean, over the folds, of each fold's least penalised error."""
    bests = {member.split.fold: member.penalised_error for member in members}
    return math.exp(np.mean(np.log(list(bests.values()))))


def independent_errors(members: list[Candidate], folds: list[TrainingSet]) -> float:
    """The number of independent values that the held-out errors of each fold's best are worth."""
    bests = {member.split.fold: member.checkpoint.network for member in members}
    errors = [held_out_errors(folds[fold], network) for fold, network in bests.items()]
    return independent_samples(np.concatenate(errors) / folds[0].spread)


def members_per_fold(data: TrainingData) -> int:
    """The number of candidates that each fold gives to the ensemble."""
    return _MEMBERS_PER_FOLD if data.gives_ensemble else 1


def ranked(candidates: list[Candidate], fold: int) -> list[Candidate]:
    """A fold's candidates, best first."""
    some = (candidate for candidate in candidates if candidate.split.fold == fold)
    return sorted(some, key=lambda candidate: candidate.penalised_error)


def best_linear(candidates: list[Candidate], folds: list[TrainingSet]) -> list[Candidate]:
    """One plain linear class's candidates, one from each fold."""
    by_class: dict[tuple[str, ...], list[Candidate]] = {}
    for candidate in candidates:
        if not candidate.checkpoint.fitting.stops_early:
            regressors = tuple(candidate.checkpoint.model_class.regressors)
            by_class.setdefault(regressors, []).append(candidate)
    complete = [group for group in by_class.values() if len(group) == len(folds)]
    return min(complete, key=lambda group: plain_criterion(group, folds), default=[])


def plain_criterion(group: list[Candidate], folds: list[TrainingSet]) -> float:
    """Ranks a plain class by its mean logarithmic error over the folds.

    With Schwarz's price for each weight: spare lags cancel, and differ only by chance.
    """
    batches = (folds[candidate.split.fold].validation for candidate in group)
    n_samples = max(sum(batch.n_values / batch.n_outputs for batch in batches if batch), 2)
    price = schwarz_price(group[0].checkpoint.network.n_weights, n_samples)
    return np.mean([math.log(candidate.penalised_error) for candidate in group]) + price


def mean_error(errors: list[Array], training_set: TrainingSet) -> float:
    """The geometric mean of each fold's relative error, so that no one fold decides."""
    sizes = [np.mean(rms_of(own) / training_set.spread) + EXACT for own in errors]
    return float(np.exp(np.mean(np.log(sizes))))


def unselected_errors(
    members: list[Candidate], pool: list[Candidate], folds: list[TrainingSet], size: int
) -> Array:
    """Errors on every held-out row, by models that were not chosen for that row.

    The members won on those rows, partly by luck. So each half of a fold is scored by the team
    that the other half would choose. A plain linear class wins too little that way to matter.
    """
    if are_plain(members):
        return np.vstack(
            [held_out_errors(folds[c.split.fold], c.checkpoint.network) for c in members]
        )
    errors = []
    for index, fold in enumerate(folds):
        candidates = ranked(pool, index)
        runs = np.array([held_out_errors(fold, c.checkpoint.network) for c in candidates])
        # What ranks them beside their error: size, and any fault.
        prices = [
            c.penalised_error / max(c.checkpoint.validation.relative_error, EXACT)
            for c in candidates
        ]
        halves = np.array_split(runs, 2, axis=1)
        for scored, judging in (halves, halves[::-1]):
            sizes = np.mean(rms_of(judging, axis=1) / fold.spread, axis=1)
            best = np.argsort(sizes * prices, kind="stable")[:size]
            errors.append(consensus(scored[best]))
    return np.vstack(errors)


def held_out_errors(training_set: TrainingSet, network: Network) -> Array:
    """A network's errors on the held-out rows, under the criterion. NaN is not measured."""
    assert training_set.validation is not None
    return training_set.criterion.judged_errors(
        training_set.validation.free_run(network), training_set.validation
    )
