"""Sharing a budget among candidates: leaders go on or grow, and fresh starts challenge them.

As in successive halving, each round spends its steps on the best
candidates so far.
"""

import math
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from narxsearch.model.model_class import ModelClass
from narxsearch.optimize.costs import step_cost, steps_within
from narxsearch.problem.training_data import Split
from narxsearch.refine.checkpoint import PLAIN, Checkpoint, Fitting
from narxsearch.refine.records import Candidate
from narxsearch.refine.starts.base import Start
from narxsearch.refine.starts.random_units import Draw
from narxsearch.refine.starts.space import StartSpace
from narxsearch.refine.tournament.judging import members_per_fold, plain_criterion, ranked
from narxsearch.refine.tournament.tasks import Task
from narxsearch.refine.tournament.trainer import CandidateTrainer
from narxsearch.runtime.session import Budget
from narxsearch.thresholds import EXACT

# Tasks in a round. Fixed, so that the result does not depend on the number of workers.
_ROUND = 12
# The leaders that move in a round: of all folds together, and on a later level.
_LEADERS = 8
_LATER_LEADERS = 2
# In nominal seconds.
_TASK_SECONDS = 2.0
_GROWTH_ATTEMPTS = 2
# So many of each fold's openers are tried on the other folds too, and so many plain classes.
_SPREAD = 3
# The opening is nearly all linear. Of a budget that can pay for more, it takes at most a share.
_OPENING_SHARE = 0.2
_LEAST_WORK_FOR_ROUNDS = 1.0


class _Move(NamedTuple):
    task: Task
    # How the new candidate begins, or None if the task continues `source`.
    start: str | None
    source: Candidate | None = None


class Tournament:
    """The contest on one level of the data. `pool` holds the candidates that may be chosen.

    With a time limit it uses all of the time, whatever the work.
    """

    def __init__(
        self, trainer: CandidateTrainer, starts: StartSpace, level: int, budget: Budget
    ) -> None:
        self.trainer = trainer
        self.starts = starts
        self.level = level
        self.budget = budget
        self.folds = trainer.data.levels[level]
        self.pool: list[Candidate] = []
        self._bases: list[list[Candidate]] = [[] for _ in self.folds]
        self._growths: Counter[Candidate] = Counter()
        self._rng = np.random.default_rng([trainer.data.training.seed, level])
        self._began = trainer.session.seconds
        self._work = 0.0
        self._n_rounds = self._n_starts = 0
        # The leaders that move on each fold.
        self._width = _LATER_LEADERS if level else max(_LEADERS // len(self.folds), 1)
        self._n_contenders = max(self._width, members_per_fold(trainer.data))

    def open(self, promoted: list[Candidate], stored: dict[Split, Checkpoint]) -> None:
        """Opens the first level with every kind of start, and the others with those promoted.

        Checkpoints `stored` by an earlier release enter as they are.
        """
        for split, checkpoint in stored.items():
            if split.level == self.level:
                parent = self.starts.parent(checkpoint.model_class)
                self.pool.append(self.trainer.add("stored", parent, split, checkpoint))
        if self.level:
            split = Split(self.level, 0)
            self._play([_Move(self._task(split, c.checkpoint), "more data", c) for c in promoted])
            return
        self._open(list(self.starts.openers(self._rng)))
        if self.budget.work >= _LEAST_WORK_FOR_ROUNDS:
            self._work = min(self._work, _OPENING_SHARE * self.budget.work)

    def _open(self, openers: list[tuple[Start, Fitting]]) -> None:
        """Tries each start on one fold, and the best of them on the others too."""
        folds = range(len(self.folds))
        made = {}

        def play(places: list[tuple[int, int]]) -> None:
            moves = [self._first_move(Split(0, fold), *openers[index]) for fold, index in places]
            made.update({place: c for place, c in zip(places, self._play(moves), strict=True) if c})

        def best(fold: int, plain: bool) -> list[int]:
            own = {
                i: c
                for (f, i), c in made.items()
                if f == fold and (openers[i][1] == PLAIN) == plain
            }
            return sorted(
                own,
                key=lambda i: (
                    plain_criterion([own[i]], self.folds) if plain else own[i].penalised_error
                ),
            )

        # Plain classes differ so little that they are compared on the same fold.
        play([(folds[-1] if f == PLAIN else i % len(folds), i) for i, (_, f) in enumerate(openers)])
        leaders = best(folds[-1], True)[:_SPREAD]
        leaders += [index for fold in folds for index in best(fold, False)[:_SPREAD]]
        play([(fold, i) for fold in folds for i in leaders if (fold, i) not in made])
        for fold in folds:
            for index in best(fold, True)[:_SPREAD] + best(fold, False):
                base = made[fold, index].checkpoint.model_class
                may_grow = not base.n_nonlinear and self.starts.has_room(base.n_units + 1)
                if may_grow and self.starts.allows(Draw(size=0).enlarged(base)):
                    self._bases[fold].append(made[fold, index])

    def progress(self) -> float:
        """The share of the budget that is spent."""
        session = self.trainer.session
        budget = self.budget
        if budget.until == math.inf:
            return self._work / budget.work
        return session.remember(
            f"level {self.level} round {self._n_rounds}",
            lambda: (session.seconds - self._began) / max(budget.until - self._began, 1e-9),
        )

    def play_round(self) -> bool:
        """Plays one round, and returns whether there was anything left to try."""
        if any(c.checkpoint.validation.relative_error < EXACT for c in self.pool):
            return False
        moves = []
        for fold in range(len(self.folds)):
            leaders = ranked(self.pool, fold)[: self._width]
            moves += [move for leader in leaders if (move := self._next_move(leader))]
        # Only the first level is cheap enough for fresh starts.
        while all(self._bases) and len(moves) < _ROUND:
            moves.append(self._fresh_start())
        self._growths.update(
            move.source for move in moves if move.source and move.start == "growth"
        )
        self._play(moves)
        return bool(moves)

    def _next_move(self, leader: Candidate) -> _Move | None:
        checkpoint = leader.checkpoint
        growths = self._growths[leader]
        if checkpoint.improving:
            return _Move(self._task(leader.split, checkpoint), None, leader)
        old = checkpoint.model_class
        if not self.starts.has_room(old.n_units + 2):
            return None
        larger = replace(
            old, n_units=old.n_units + 2, n_nonlinear=old.n_nonlinear + 1 + growths % 2
        )
        has_time = self.level > 0 and self.budget.until < math.inf
        may_try = checkpoint.fitting.stops_early and (growths < _GROWTH_ATTEMPTS or has_time)
        if may_try and self.starts.affordable(larger, checkpoint.n_fixed, self.folds[0]):
            task = self._task(leader.split, checkpoint, larger=larger)
            return _Move(task, "growth", leader)
        return None

    def _fresh_start(self) -> _Move:
        """Adds random units to a linear model, which is more often one of the better ones."""
        rng = self._rng
        split = Split(0, self._n_starts % len(self.folds))
        self._n_starts += 1
        bases = sorted(self._bases[split.fold], key=lambda c: c.penalised_error)
        source = bases[int(len(bases) * rng.random() * rng.random())]
        base = source.checkpoint
        work = self.budget.work * len(self.trainer.data.levels)
        draw = self.starts.within_means(Draw.at_random(rng), base, work)
        task = self._task(split, base, draw.fitting, draw.enlarged(base.model_class))
        last = ranked(self.pool, split.fold)[self._n_contenders - 1 :][:1]
        return _Move(
            replace(task, to_beat=last[0].penalised_error) if last else task, "added units", source
        )

    def _first_move(self, split: Split, start: Start, fitting: Fitting) -> _Move:
        return _Move(self._task(split, start, fitting), start.kind)

    def _task(
        self,
        split: Split,
        origin: Checkpoint | Start,
        fitting: Fitting | None = None,
        larger: ModelClass | None = None,
    ) -> Task:
        model_class = larger or origin.model_class
        n_fixed = origin.n_fixed if isinstance(origin, Checkpoint) else 0
        cost = step_cost(model_class, n_fixed, self.folds[split.fold])
        return Task(
            split=split,
            steps=steps_within(_TASK_SECONDS, cost),
            origin=origin,
            fitting=fitting,
            larger=larger,
            seed=int(self._rng.integers(2**31)) if larger else 0,
        )

    def _play(self, moves: list[_Move]) -> list[Candidate | None]:
        """Returns, for each move, the candidate that it added to the pool, if any."""
        results = self.trainer.train([move.task for move in moves], self.budget.until)
        self._n_rounds += 1
        self._work += sum(result.work if result else 0.01 for result in results)
        added = [self._apply(move, result) for move, result in zip(moves, results, strict=True)]
        # Errors only fall, so whoever is this far behind can never move or be chosen again.
        for fold in range(len(self.folds)):
            behind = ranked(self.pool, fold)[self._n_contenders :]
            self.trainer.drop(c for c in behind if c.checkpoint.fitting.stops_early)
        return added

    def _apply(self, move: _Move, result: Checkpoint | None) -> Candidate | None:
        task, start, source = move
        if start is None:
            assert source is not None
            # Further steps that make it fail the stress test are not kept.
            if result is not None and (source.checkpoint.fault or not result.fault):
                source.checkpoint, source.curve = result, [*source.curve, *result.curve[1:]]
            else:
                source.checkpoint = replace(source.checkpoint, improving=False)
            return None
        if result is None:
            return None
        parent = source.label if source else self.starts.parent(task.origin.model_class)
        candidate = self.trainer.add(start, parent, task.split, result)
        # New units that have not paid for themselves, and are not on their way to, are dropped.
        to_beat = (
            source.penalised_error if source and task.larger and not result.improving else math.inf
        )
        if not candidate.penalised_error < to_beat:
            self.trainer.drop([candidate])
            return None
        self.pool.append(candidate)
        return candidate
