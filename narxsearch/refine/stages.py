"""From the search's classes to one refined model."""

import math
from dataclasses import replace

import numpy as np

from narxsearch.data.record import Array, count_samples
from narxsearch.model.bands import independent_samples
from narxsearch.model.model import Model
from narxsearch.refine.starts import Cookbook
from narxsearch.refine.tournament import Budget, Entry, Tournament
from narxsearch.runtime.session import Session
from narxsearch.search.records import Stage
from narxsearch.search.settings import Refine
from narxsearch.search.study import StudyRunner
from narxsearch.search.workbench import Leg
from narxsearch.training.committee import lessons
from narxsearch.training.drift import with_offset_units
from narxsearch.training.problem import Problem
from narxsearch.training.refinement import EXACT, Candidate, step_cost

# The share of a timeout at which the tournaments end, leaving time for the last fit.
_TOURNAMENTS_END = 0.88
_LAST_FIT_ENDS = 0.96
_MEMBERS_PER_FOLD = 6
_WORST_MEMBER = 1.5
_STUDENTS = 4
_PROMOTED = 4
_LAST_FIT_DAMPING = 1e-2
_WIDEST_LINEAR_MARGIN = 0.2
_LEAST_DRIFT_GAIN = 0.05
_DRIFT_STARTS = 4


def default_work(n_samples: int) -> float:
    """Nominal core-seconds of refinement when there is no timeout."""
    return min(30 * (n_samples / 1000) ** 0.4, 300)


class Refiner:
    """After `run`, `best` is the result. It is valid at any moment before that, too."""

    def __init__(self, session: Session, runner: StudyRunner, settings: Refine) -> None:
        self.session, self.runner, self.settings, self.bench = (
            session,
            runner,
            settings,
            session.bench,
        )
        self.best: Candidate | None = None
        self.tournaments: list[Tournament] = []
        self.stages: list[Stage] = []
        # The chosen models' errors on data held out from them, in scaled units.
        self.held_out_errors: Array | None = None
        # The data that `best` was fitted on.
        self.fitted_on: Problem = self.bench.whole

    def run(self) -> None:
        for stage, folds in enumerate(self.bench.stages):
            chosen = self._play_stage(stage)
            if not chosen:
                return
            self._end_stage(f"refinement on {len(folds[-1].train.targets):,} samples", folds[-1])
        self.held_out_errors = np.concatenate([_errors(folds[e.fold], e.candidate) for e in chosen])
        if self.bench.joined is not None:
            self._last_fit(chosen)
        self._follow_drift(chosen)

    def alternatives(self) -> list[Model]:
        """Other finished models, best first, for when the result must pass a further test."""
        models = []
        for tournament in reversed(self.tournaments):
            entries = sorted(tournament.pool + tournament.linear, key=lambda e: e.candidate.merit)
            models += [
                entry.candidate.model(tournament.folds[entry.fold])
                for entry in entries
                if entry.fold == len(tournament.folds) - 1
            ]
        return models

    def _play_stage(self, stage: int) -> list[Entry]:
        session, stages, data = self.session, self.bench.stages, self.bench.dataset
        left = session.timeout * _TOURNAMENTS_END - session.seconds
        work = default_work(count_samples(data.train + data.validation)) * self.settings.effort
        budget = Budget(
            work / len(stages) if left == math.inf else math.inf,
            session.seconds + left / (len(stages) - stage),
        )
        cookbook = Cookbook(
            self.runner, stages[stage][0].train.targets.size, self.settings.max_units
        )
        tournament = Tournament(session, cookbook, stage, budget)
        if stage == 0:
            tournament.open_with_classes()
        else:
            earlier = self.tournaments[-1]
            promoted = [*earlier.ranked()[: max(_PROMOTED // stage, 2)], *_best_linear(earlier)]
            tournament.open_with([entry.candidate for entry in promoted])
        self.tournaments.append(tournament)
        while chosen := _choose(tournament):
            self.best, progress = chosen[-1].candidate, tournament.progress()
            self.fitted_on = tournament.folds[chosen[-1].fold]
            done = (stage + min(progress, 1)) / len(stages)
            session.report_progress("refining", done, self.best.validation)
            plainly_linear = progress > 0.5 and self.best.network.n_units == 0 and left == math.inf
            if progress >= 1 or plainly_linear or not tournament.play_round():
                break
        return chosen

    def _last_fit(self, chosen: list[Entry]) -> None:
        """Fit on training and validation data together; a committee then teaches one model."""
        assert self.bench.joined is not None
        data, until = self.bench.joined, self.session.timeout * _LAST_FIT_ENDS
        problem = self.bench.problem(data, [])
        is_committee = len(chosen) > 1 and chosen[0].candidate.network.n_units > 0
        legs = []
        for entry in chosen if is_committee else chosen[-1:]:
            start = entry.candidate
            steps = int(np.clip(10 / step_cost(start.network, count_samples(data)), 2, 8))
            if is_committee:
                start = replace(start, damping=max(start.damping, _LAST_FIT_DAMPING))
            steps = steps if start.network.n_units else 30
            legs.append(Leg(stage=0, steps=steps, candidate=start, recordings=data))
        members = self._run(legs, until)
        if is_committee and members:
            with np.errstate(all="ignore"):
                made_up, distances = lessons(problem, data, [m.network for m in members])
            students = [
                replace(m, anchor=m.network.weights, shrinkage=0.05, damping=_LAST_FIT_DAMPING)
                for m in (members[index] for index in np.argsort(distances)[:_STUDENTS])
            ]
            legs = [
                Leg(stage=0, steps=40, candidate=s, recordings=data + made_up) for s in students
            ]
            members = self._run(legs, until)
        if members:
            self.best, self.fitted_on = min(members, key=lambda member: member.merit), problem
            self._end_stage("committee" if is_committee else "last fit", problem)

    def _follow_drift(self, chosen: list[Entry]) -> None:
        """Add offset units if they help on the validation data, from several starting points.

        Other folds cannot tell: trained on both sides of what they hold out, they see no drift.
        """
        assert self.best is not None
        data, folds = self.bench.dataset, self.bench.stages[-1]
        sizes = data.washout, count_samples(data.train + data.validation)
        starts = [
            recording[(len(recording) - data.washout) * start // (2 * _DRIFT_STARTS) :]
            for recording in data.validation
            for start in range(_DRIFT_STARTS)
        ]
        problem, leader = self.bench.problem(data.train, starts), chosen[-1].candidate
        before, after = (_errors(problem, c) for c in (leader, with_offset_units(leader, *sizes)))
        if _gain([after], [before], problem) > _LEAST_DRIFT_GAIN:
            self.best = with_offset_units(self.best, *sizes)
            self.held_out_errors = np.concatenate(
                [_errors(folds[e.fold], with_offset_units(e.candidate, *sizes)) for e in chosen]
            )
            self._end_stage("offset units", self.fitted_on)

    def _run(self, legs: list[Leg], until: float) -> list[Candidate]:
        results = self.session.run_legs(legs, until)
        return [result for result in results if result and result.merit < math.inf]

    def _end_stage(self, name: str, problem: Problem) -> None:
        assert self.best is not None
        seconds = self.session.remember(
            f"end of stage {len(self.stages)}", lambda: self.session.seconds
        )
        with np.errstate(all="ignore"):
            scores = self.bench.whole.scores(self.best.network)
            self.stages.append(Stage(name, self.best.model(problem), *scores, seconds))
        for listener in self.session.listeners:
            listener.on_stage(self.stages[-1])


def _choose(tournament: Tournament) -> list[Entry]:
    """The best linear class on each fold, unless models with units clearly beat it.

    The last entry is the best on the last fold, which is the data set's own split.
    """
    folds, linear = tournament.folds, _best_linear(tournament)
    teams = [
        tournament.ranked(fold)[: _MEMBERS_PER_FOLD if len(folds) > 1 else 1]
        for fold in range(len(folds))
    ]
    if not all(teams):
        return linear
    teams = [
        [e for e in t if e.candidate.merit <= _WORST_MEMBER * t[0].candidate.merit] for t in teams
    ]
    members = [entry for team in teams for entry in reversed(team)]
    if not linear:
        return members
    plain = [_errors(folds[entry.fold], entry.candidate) for entry in linear]
    rich = [
        np.median([_errors(fold, entry.candidate) for entry in team], axis=0)
        for fold, team in zip(folds, teams, strict=True)
    ]
    # The luckiest of many models gains something on noise alone: more, the slower errors vary.
    chance = 0.02 + 6 / independent_samples(np.concatenate(plain) / folds[0].spread)
    return members if _gain(rich, plain, folds[0]) > min(chance, _WIDEST_LINEAR_MARGIN) else linear


def _best_linear(tournament: Tournament) -> list[Entry]:
    by_class: dict[tuple[str, ...], list[Entry]] = {}
    for entry in tournament.linear:
        by_class.setdefault(tuple(entry.candidate.model_class.regressors), []).append(entry)
    complete = [entries for entries in by_class.values() if len(entries) == len(tournament.folds)]
    n_samples = sum(len(fold.validation.targets) for fold in tournament.folds if fold.validation)

    def criterion(entries: list[Entry]) -> float:
        # Schwarz's price for each weight: spare lags cancel, and differ only by chance.
        price = entries[0].candidate.network.n_weights * math.log(n_samples) / n_samples / 2
        return np.mean([math.log(entry.candidate.merit) for entry in entries]) + price

    return min(complete, key=criterion, default=[])


def _gain(new: list[Array], old: list[Array], problem: Problem) -> float:
    """The share by which errors fall. Pairs count equally, so no one fold decides."""

    def size(errors: Array) -> float:
        return np.mean(np.sqrt(np.mean(errors**2, axis=0)) / problem.spread) + EXACT

    return 1 - np.exp(np.mean([np.log(size(a) / size(b)) for a, b in zip(new, old, strict=True)]))


def _errors(problem: Problem, candidate: Candidate) -> Array:
    assert problem.validation is not None
    return problem.validation.free_run(candidate.network) - problem.validation.targets
