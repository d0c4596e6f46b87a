"""Sharing a budget among candidates: leaders go on or grow, and fresh starts challenge them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from narxsearch.refine.starts import Cookbook, Recipe
from narxsearch.runtime.session import Session
from narxsearch.search.workbench import Leg
from narxsearch.training.refinement import EXACT, Candidate, step_cost

# Legs in a round. Fixed, so that the result does not depend on the number of workers.
_ROUND = 12
_STEPS = 40
_LEG_SECONDS = 5.0
_GROWTH_ATTEMPTS = 2


@dataclass(eq=False)
class Entry:
    candidate: Candidate
    fold: int
    recipe: Recipe | None = None
    growths: int = 0


# A leg, and the entry that it continues or grows, or the recipe that it starts from.
Move = tuple[Leg, Entry | Recipe | None]


@dataclass(frozen=True)
class Budget:
    """A stage ends after `work` nominal core-seconds, or at `until` seconds on the clock."""

    work: float
    until: float


class Tournament:
    """One stage. `pool` holds the candidates with units, and `linear` the others."""

    def __init__(self, session: Session, cookbook: Cookbook, stage: int, budget: Budget) -> None:
        self.session, self.cookbook, self.stage, self.budget = session, cookbook, stage, budget
        self.folds = session.bench.stages[stage]
        self.pool: list[Entry] = []
        self.linear: list[Entry] = []
        self._rng = np.random.default_rng([session.bench.training.seed, stage])
        self._began, self._work = session.seconds, 0.0
        self._n_rounds = self._n_starts = 0

    def ranked(self, fold: int | None = None) -> list[Entry]:
        entries = [entry for entry in self.pool if fold in (None, entry.fold)]
        return sorted(entries, key=lambda entry: entry.candidate.merit)

    def open_with_classes(self) -> None:
        folds = range(len(self.folds))
        classes = [*self.cookbook.linear, *self.cookbook.finalists]
        self._play(
            [
                (
                    Leg(
                        stage=0,
                        fold=fold,
                        steps=_STEPS,
                        base=base,
                        shrinkage=0.05 * bool(base.n_units),
                    ),
                    None,
                )
                for base in classes
                for fold in folds
            ]
        )

    def open_with(self, candidates: list[Candidate]) -> None:
        self._play([(self._leg(Entry(candidate, 0)), None) for candidate in candidates])

    def progress(self) -> float:
        """The share of the budget that is spent."""

        def measure() -> float:
            span = max(self.budget.until - self._began, 1e-9)
            return max(self._work / self.budget.work, (self.session.seconds - self._began) / span)

        return self.session.remember(f"stage {self.stage} round {self._n_rounds}", measure)

    def play_round(self) -> bool:
        """Whether there was anything left to try."""
        if any(e.candidate.validation.relative_error < EXACT for e in self.pool + self.linear):
            return False
        n_folds, progress = len(self.folds), self.progress()
        # Breadth first, depth later; only the first stage is cheap enough for fresh starts.
        width = 2 if self.stage else max((4 if progress < 0.5 else 8) // n_folds, 1)
        moves: list[Move] = []
        for fold in range(n_folds):
            leaders = self.ranked(fold)[: width + 2]
            moves += [move for entry in leaders if (move := self._next_move(entry))][:width]
        while self.stage == 0 and len(moves) < _ROUND:
            moves.append(self._fresh_start(progress))
        for leg, entry in moves:
            if isinstance(entry, Entry) and leg.larger:
                entry.growths += 1
        self._play(moves)
        return bool(moves)

    def _next_move(self, entry: Entry) -> tuple[Leg, Entry] | None:
        if entry.candidate.improving:
            return self._leg(entry), entry
        old = entry.candidate.model_class
        larger = replace(
            old, n_units=old.n_units + 2, n_nonlinear=old.n_nonlinear + 1 + entry.growths % 2
        )
        has_time = self.stage > 0 and self.budget.until < math.inf
        if self.cookbook.affordable(larger) and (entry.growths < _GROWTH_ATTEMPTS or has_time):
            return replace(self._leg(entry), larger=larger, seed=self._seed()), entry
        return None

    def _fresh_start(self, progress: float) -> tuple[Leg, Recipe]:
        fold = self._n_starts % len(self.folds)
        self._n_starts += 1
        # Folds differ in difficulty, so recipes are compared within one.
        judge = int(self._rng.integers(len(self.folds)))
        good = [entry.recipe for entry in self.ranked(judge) if entry.recipe is not None][:4]
        imitate = good and self._rng.random() < min(3 * progress, 0.75)
        like = good[self._rng.integers(len(good))] if imitate else None
        recipe = self.cookbook.draw(self._rng, like)
        base, larger, shrinkage = self.cookbook.cook(recipe)
        leg = Leg(stage=0, fold=fold, steps=_STEPS, base=base, shrinkage=shrinkage, larger=larger)
        return replace(leg, seed=self._seed()), recipe

    def _leg(self, entry: Entry) -> Leg:
        cost = step_cost(entry.candidate.network, len(self.folds[entry.fold].train.signals))
        steps = int(np.clip(_LEG_SECONDS / cost, 4, _STEPS))
        return Leg(stage=self.stage, fold=entry.fold, steps=steps, candidate=entry.candidate)

    def _seed(self) -> int:
        return int(self._rng.integers(2**31))

    def _play(self, moves: list[Move]) -> None:
        results = self.session.run_legs([leg for leg, _ in moves], self.budget.until)
        self._n_rounds += 1
        for (leg, source), result in zip(moves, results, strict=True):
            self._work += result.work if result else 0.1
            continued = isinstance(source, Entry) and leg.larger is None
            if isinstance(source, Entry) and continued:
                source.candidate = result or replace(source.candidate, improving=False)
            if result is None or result.merit == math.inf:
                continue
            if isinstance(source, Entry):
                # Growth that has not paid for itself, and is not on its way to, is dropped.
                if not continued and (result.improving or result.merit < source.candidate.merit):
                    self.pool.append(Entry(result, leg.fold, source.recipe))
            else:
                side = self.pool if result.network.n_units else self.linear
                side.append(Entry(result, leg.fold, source))
