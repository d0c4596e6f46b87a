"""What every worker holds, and the tasks it runs on it. Test data never comes here."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from narxsearch.data.record import Dataset, Recording, count_samples
from narxsearch.data.scaling import Scaling
from narxsearch.data.splits import folds, informative_parts, rejoin
from narxsearch.model.model_class import ModelClass
from narxsearch.training import refinement
from narxsearch.training.outcome import Outcome, train_class
from narxsearch.training.problem import Problem
from narxsearch.training.refinement import Candidate
from narxsearch.training.settings import Training

# Samples that the class search sees, and then each stage of refinement but the last.
_SEARCH_SAMPLES = 2500
_STAGE_SAMPLES = (5000, 20_000)
_SHORT_RECORD = 3000
_FOLDS = 4


@dataclass(frozen=True, kw_only=True)
class Leg:
    """A piece of refinement. It starts from `candidate`, or else by training the class `base`."""

    stage: int
    fold: int = 0
    steps: int
    candidate: Candidate | None = None
    base: ModelClass | None = None
    shrinkage: float = 0.0
    # The class to grow to first, and the seed of its new units.
    larger: ModelClass | None = None
    seed: int = 0
    # Fit on these, unguarded, instead of on the stage's data.
    recordings: list[Recording] | None = None


class Workbench:
    def __init__(self, dataset: Dataset, training: Training, memory: int, refining: bool) -> None:
        self.dataset = replace(dataset, tests={})
        self.training, self.memory, self.refining = training, memory, refining
        self.scaling = Scaling.standardising(dataset.train)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Workbench, (self.dataset, self.training, self.memory, self.refining)

    @cached_property
    def whole(self) -> Problem:
        return self.problem(self.dataset.train, self.dataset.validation)

    @cached_property
    def search(self) -> Problem:
        """Where refinement follows, the class search needs only informative parts."""
        return self._subset(_SEARCH_SAMPLES) if self.refining else self.whole

    @cached_property
    def joined(self) -> list[Recording] | None:
        """Training and validation data as one, if a last fit may use both."""
        data = self.dataset
        return (
            rejoin(data.train, data.validation, data.washout)
            if data.validation_is_borrowed
            else None
        )

    @cached_property
    def stages(self) -> list[list[Problem]]:
        """The folds of each stage: several on a short record, growing parts of a long one."""
        if self.joined is not None and count_samples(self.joined) < _SHORT_RECORD:
            return [[self.problem(*f) for f in folds(self.joined, _FOLDS, self.dataset.washout)]]
        sizes = [size for size in _STAGE_SAMPLES if 2 * size < count_samples(self.dataset.train)]
        return [*([self._subset(size)] for size in sizes), [self.whole]]

    def problem(self, train: list[Recording], validation: list[Recording]) -> Problem:
        data = self.dataset
        return Problem(
            data.signals,
            train,
            validation,
            self.training,
            self.memory,
            scaling=self.scaling,
            sample_time=data.sample_time,
        )

    def train_classes(self, classes: list[ModelClass]) -> list[Outcome]:
        return [train_class(self.search, model_class) for model_class in classes]

    def run_leg(self, leg: Leg, deadline: float) -> Candidate | None:
        """None if it fails numerically."""
        guarded = leg.recordings is None
        problem = self.stages[leg.stage][leg.fold]
        if leg.recordings is not None:
            problem = self.problem(leg.recordings, [])
        try:
            with np.errstate(all="ignore"):
                candidate = leg.candidate
                if candidate is None:
                    assert leg.base is not None
                    candidate = refinement.from_class(problem, leg.base, leg.shrinkage)
                if leg.larger is not None:
                    candidate = refinement.grown(problem, candidate, leg.larger, leg.seed)
                # A linear model has too few weights to need stopping early.
                guarded &= candidate.network.n_units > 0
                result = refinement.refined(
                    problem, candidate, leg.steps, deadline, guarded=guarded
                )
        except np.linalg.LinAlgError:
            return None
        return result if np.isfinite(result.network.weights).all() else None

    def _subset(self, size: int) -> Problem:
        data = self.dataset
        parts = [informative_parts(p, size, data.washout) for p in (data.train, data.validation)]
        return self.problem(*parts)
