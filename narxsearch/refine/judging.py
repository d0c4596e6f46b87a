"""Choosing among candidates by their errors on held-out data."""

import math

import numpy as np

from narxsearch.data.record import Array
from narxsearch.model.bands import independent_samples
from narxsearch.model.network import Network
from narxsearch.refine.records import Candidate
from narxsearch.training.problem import Problem
from narxsearch.training.refinement import EXACT
from narxsearch.training.training_data import TrainingData

# An ensemble takes this many from each fold, if they are within this factor of the fold's best.
_MEMBERS_PER_FOLD = 6
_WORST_MEMBER = 1.5
_WIDEST_LINEAR_MARGIN = 0.2


def choose(candidates: list[Candidate], folds: list[Problem]) -> list[Candidate]:
    """The best linear class on each fold, unless models with units clearly beat it.

    The last of them is the best on the last fold, which is the data set's own split.
    """
    linear, size = best_linear(candidates, folds), team_size(len(folds))
    teams = [with_units(candidates, fold)[:size] for fold in range(len(folds))]
    if not all(teams):
        return linear
    teams = [[c for c in team if c.merit <= _WORST_MEMBER * team[0].merit] for team in teams]
    members = [candidate for team in teams for candidate in reversed(team)]
    if not linear:
        return members
    plain = [held_out_errors(folds[c.split.fold], c.checkpoint.network) for c in linear]
    rich = [
        np.median([held_out_errors(fold, c.checkpoint.network) for c in team], axis=0)
        for fold, team in zip(folds, teams, strict=True)
    ]
    # The luckiest of many models gains something on noise alone: more, the slower errors vary.
    chance = 0.02 + 6 / independent_samples(np.concatenate(plain) / folds[0].spread)
    return members if gain(rich, plain, folds[0]) > min(chance, _WIDEST_LINEAR_MARGIN) else linear


def team_size(n_folds: int) -> int:
    return _MEMBERS_PER_FOLD if n_folds > 1 else 1


def with_units(candidates: list[Candidate], fold: int | None = None) -> list[Candidate]:
    """Those that have units, on one fold or on all, best first."""
    some = [c for c in candidates if c.checkpoint.network.n_units and fold in (None, c.split.fold)]
    return sorted(some, key=lambda candidate: candidate.merit)


def best_linear(candidates: list[Candidate], folds: list[Problem]) -> list[Candidate]:
    """One linear class's candidates, one from each fold."""
    by_class: dict[tuple[str, ...], list[Candidate]] = {}
    for candidate in candidates:
        if candidate.checkpoint.network.n_units == 0:
            regressors = tuple(candidate.checkpoint.model_class.regressors)
            by_class.setdefault(regressors, []).append(candidate)
    complete = [group for group in by_class.values() if len(group) == len(folds)]
    n_samples = sum(len(fold.validation.targets) for fold in folds if fold.validation)

    def criterion(group: list[Candidate]) -> float:
        # Schwarz's price for each weight: spare lags cancel, and differ only by chance.
        price = group[0].checkpoint.network.n_weights * math.log(n_samples) / n_samples / 2
        return np.mean([math.log(candidate.merit) for candidate in group]) + price

    return min(complete, key=criterion, default=[])


def gain(new: list[Array], old: list[Array], problem: Problem) -> float:
    """The share by which errors fall. Pairs count equally, so no one fold decides."""

    def size(errors: Array) -> float:
        return np.mean(np.sqrt(np.mean(errors**2, axis=0)) / problem.spread) + EXACT

    return 1 - np.exp(np.mean([np.log(size(a) / size(b)) for a, b in zip(new, old, strict=True)]))


def pooled_errors(data: TrainingData, members: list[Candidate]) -> Array:
    return np.concatenate([held_out_errors(data[c.split], c.checkpoint.network) for c in members])


def held_out_errors(problem: Problem, network: Network) -> Array:
    assert problem.validation is not None
    return problem.validation.free_run(network) - problem.validation.targets
