"""Sharing a budget among candidates: leaders go on or grow, and fresh starts challenge them."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from narxsearch.model.model_class import ModelClass
from narxsearch.refine.judging import team_size, with_units
from narxsearch.refine.records import Candidate
from narxsearch.refine.roster import Roster
from narxsearch.refine.starts import Draw, StartSpace
from narxsearch.refine.tasks import Task
from narxsearch.training.refinement import EXACT, Checkpoint, step_cost
from narxsearch.training.training_data import Split

# Tasks in a round. Fixed, so that the result does not depend on the number of workers.
_ROUND = 12
# A task takes this many steps, or as many as fit in these nominal seconds.
_STEPS = 40
_TASK_SECONDS = 5.0
_GROWTH_ATTEMPTS = 2
# Further leaders who take the turns of those with no move left.
_RESERVES = 2
_OPENING_SHRINKAGE = 0.05


class _Move(NamedTuple):
    task: Task
    # How the new candidate begins, or None if the task continues `source`.
    start: str | None
    # The candidate that the task begins from, unless that is a class.
    source: Candidate | None = None
    draw: Draw | None = None


@dataclass(frozen=True)
class Budget:
    """A tournament ends after `work` nominal core-seconds, or at `until` seconds on the clock."""

    work: float
    until: float


class Tournament:
    """The contest on one level of the data. `pool` holds the candidates that may be chosen."""

    def __init__(self, roster: Roster, starts: StartSpace, level: int, budget: Budget) -> None:
        self.roster, self.starts, self.level, self.budget = roster, starts, level, budget
        self.folds = roster.data.levels[level]
        self.pool: list[Candidate] = []
        self._draws: dict[Candidate, Draw] = {}
        self._growths: Counter[Candidate] = Counter()
        self._rng = np.random.default_rng([roster.data.training.seed, level])
        self._began, self._work = roster.session.seconds, 0.0
        self._n_rounds = self._n_starts = 0

    def open(self, promoted: list[Candidate], stored: dict[Split, Checkpoint]) -> None:
        """The first level opens with the search's classes, and the others with those promoted.

        Checkpoints `stored` by an earlier release enter as they are.
        """
        for split, checkpoint in stored.items():
            if split.level == self.level:
                parent = self.starts.parent(checkpoint.model_class)
                self.pool.append(self.roster.add("stored", parent, split, checkpoint))
        split = Split(self.level, 0)
        moves = [_Move(self._going_on(c.checkpoint, split), "more data", c) for c in promoted]
        for origin in self.starts.openers if self.level == 0 else []:
            shrinkage = _OPENING_SHRINKAGE * bool(origin.n_units)
            for fold in range(len(self.folds)):
                task = Task(split=Split(0, fold), steps=_STEPS, origin=origin, shrinkage=shrinkage)
                moves.append(_Move(task, "class"))
        self._play(moves)

    def progress(self) -> float:
        """The share of the budget that is spent."""
        session = self.roster.session

        def measure() -> float:
            span = max(self.budget.until - self._began, 1e-9)
            return max(self._work / self.budget.work, (session.seconds - self._began) / span)

        return session.remember(f"level {self.level} round {self._n_rounds}", measure)

    def play_round(self) -> bool:
        """Whether there was anything left to try."""
        if any(c.checkpoint.validation.relative_error < EXACT for c in self.pool):
            return False
        n_folds, progress = len(self.folds), self.progress()
        width = self._width(progress)
        moves: list[_Move] = []
        for fold in range(n_folds):
            leaders = with_units(self.pool, fold)[: width + _RESERVES]
            moves += [move for leader in leaders if (move := self._next_move(leader))][:width]
        # Only the first level is cheap enough for fresh starts.
        while self.level == 0 and self.starts.can_draw and len(moves) < _ROUND:
            moves.append(self._fresh_start(progress))
        self._growths.update(move.source for move in moves if move.source and move.task.larger)
        self._play(moves)
        return bool(moves)

    def _width(self, progress: float) -> int:
        """The leaders that move on each fold: breadth first, and depth later."""
        return 2 if self.level else max((4 if progress < 0.5 else 8) // len(self.folds), 1)

    def _next_move(self, leader: Candidate) -> _Move | None:
        task = self._going_on(leader.checkpoint, leader.split)
        if leader.checkpoint.improving:
            return _Move(task, None, leader)
        old, growths = leader.checkpoint.model_class, self._growths[leader]
        larger = replace(
            old, n_units=old.n_units + 2, n_nonlinear=old.n_nonlinear + 1 + growths % 2
        )
        has_time = self.level > 0 and self.budget.until < math.inf
        if self.starts.affordable(larger) and (growths < _GROWTH_ATTEMPTS or has_time):
            task = replace(task, larger=larger, seed=self._seed())
            return _Move(task, "growth", leader, self._draws.get(leader))
        return None

    def _fresh_start(self, progress: float) -> _Move:
        split = Split(0, self._n_starts % len(self.folds))
        self._n_starts += 1
        # Folds differ in difficulty, so starts are compared within one.
        judge = int(self._rng.integers(len(self.folds)))
        good = [self._draws[c] for c in with_units(self.pool, judge) if c in self._draws][:4]
        imitate = good and self._rng.random() < min(3 * progress, 0.75)
        like = good[self._rng.integers(len(good))] if imitate else None
        draw = self.starts.draw(self._rng, like)
        base, larger, shrinkage = self.starts.resolve(draw)
        task = Task(split=split, steps=_STEPS, origin=base, shrinkage=shrinkage, larger=larger)
        return _Move(replace(task, seed=self._seed()), "added units", draw=draw)

    def _going_on(self, checkpoint: Checkpoint, split: Split) -> Task:
        cost = step_cost(checkpoint.network, len(self.folds[split.fold].train.signals))
        steps = int(np.clip(_TASK_SECONDS / cost, 4, _STEPS))
        return Task(split=split, steps=steps, origin=checkpoint)

    def _seed(self) -> int:
        return int(self._rng.integers(2**31))

    def _play(self, moves: list[_Move]) -> None:
        results = self.roster.train([move.task for move in moves], self.budget.until)
        self._n_rounds += 1
        for move, result in zip(moves, results, strict=True):
            self._work += result.work if result else 0.1
            if move.start is None and move.source is not None:
                move.source.checkpoint = result or replace(move.source.checkpoint, improving=False)
                move.source.curve += result.curve[1:] if result else []
            elif result is not None:
                self._enter(move, result)
        # Merits only fall, so whoever is this far behind can never move or be chosen again.
        contenders = max(self._width(1.0) + _RESERVES, team_size(len(self.folds)))
        for fold in range(len(self.folds)):
            self.roster.prune(with_units(self.pool, fold)[contenders:])

    def _enter(self, move: _Move, result: Checkpoint) -> None:
        task, start, source, draw = move
        assert start is not None
        if source is None:
            assert isinstance(task.origin, ModelClass)
            parent = self.starts.parent(task.origin)
        else:
            parent = source.label
        candidate = self.roster.add(start, parent, task.split, result)
        # Growth that has not paid for itself, and is not on its way to, is dropped.
        to_beat = source.merit if source and task.larger and not result.improving else math.inf
        if candidate.merit < to_beat:
            self.pool.append(candidate)
            self._draws |= {candidate: draw} if draw else {}
        else:
            self.roster.prune([candidate])
