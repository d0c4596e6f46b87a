"""What every worker holds: the data, cut and laid out for each use. Test data never comes here."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from narxsearch.data.gaps import usual_interval
from narxsearch.data.record import Array, Dataset, Recording, count_samples
from narxsearch.data.scaling import Scaling
from narxsearch.data.splits import estimation_data, folds, informative_parts, joined_data
from narxsearch.diagnosis.dead_time import long_dead_times
from narxsearch.model.model import Model
from narxsearch.problem.criterion import FREE_RUN, Criterion
from narxsearch.problem.family import Ranking
from narxsearch.problem.known import Constraints
from narxsearch.problem.settings import Training
from narxsearch.problem.stress import StressTest
from narxsearch.problem.training_set import TrainingSet
from narxsearch.thresholds import FOLDS

# Samples that the class search sees, and then each level of refinement but the last.
_SEARCH_SAMPLES = 2500
_LEVEL_SAMPLES = (5000, 20_000)
# Each fold is held out in turn, unless there are more output values than this. Then the budget
# allows few models, and one validation part is long enough to choose among them.
_MOST_FOLDED_VALUES = 30_000


class Split(NamedTuple):
    """The name of one training set: a place in `TrainingData.levels`, or JOINED."""

    level: int
    fold: int


# All that may be trained on, with nothing held out.
JOINED = Split(-1, 0)


class TrainingData:
    """A data set without its test parts. Indexing it with a `Split` gives that `TrainingSet`."""

    def __init__(
        self,
        dataset: Dataset,
        training: Training,
        memory: int,
        refining: bool,
        criterion: Criterion = FREE_RUN,
        scaling: Scaling | None = None,
        known: Constraints | None = None,
        ranking: Ranking | None = None,
    ) -> None:
        self.dataset = replace(dataset, tests={}, screened_tests={})
        self.criterion = criterion
        self.known = known
        self.ranking = ranking
        self._others: dict[Criterion, TrainingData] = {criterion: self}
        self.training = training
        self.memory = memory
        self.refining = refining
        self.scaling = scaling or Scaling.standardising(dataset.train)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return TrainingData, (
            self.dataset,
            self.training,
            self.memory,
            self.refining,
            self.criterion,
            self.scaling,
            self.known,
            self.ranking,
        )

    def __getitem__(self, split: Split) -> TrainingSet:
        return self._joined_set if split == JOINED else self.levels[split.level][split.fold]

    @property
    def n_samples(self) -> int:
        return count_samples(self.dataset.train + self.dataset.validation)

    @property
    def horizon(self) -> int:
        """The longest run on held-out data."""
        return max(map(len, self.dataset.validation))

    @cached_property
    def own_split(self) -> TrainingSet:
        return self.training_set(self.dataset.train, self.dataset.validation)

    @cached_property
    def search(self) -> TrainingSet:
        """The class search's training set. If refinement follows, it has only informative parts."""
        return self.subset(_SEARCH_SAMPLES) if self.refining else self.own_split

    @cached_property
    def joined(self) -> list[Recording]:
        """Training and validation data as one; empty unless a last fit may use both."""
        return joined_data(self.dataset)

    @cached_property
    def abridged(self) -> list[Recording]:
        """The recordings that may be trained on, or the most informative parts of a long record."""
        recordings = self._joined_set.recordings
        size = _LEVEL_SAMPLES[0] * usual_interval([recording.y for recording in recordings])
        if count_samples(recordings) <= 2 * size:
            return recordings
        return informative_parts(recordings, size, self.dataset.washout)

    @cached_property
    def levels(self) -> list[list[TrainingSet]]:
        """The folds of each level: several, or on a long record one that grows."""
        if self.joined and self._is_short:
            return [self.folded(FOLDS)]
        sizes = [size for size in _LEVEL_SAMPLES if 2 * size < count_samples(self.dataset.train)]
        return [*([self.subset(size)] for size in sizes), [self.own_split]]

    @property
    def gives_ensemble(self) -> bool:
        """Whether an ensemble is formed. A long record gains nothing from one."""
        return self._is_short and len(self.levels) == 1

    @cached_property
    def stress(self) -> StressTest:
        data = self.dataset
        parts = informative_parts(estimation_data(data), _LEVEL_SAMPLES[-1], data.washout)
        return StressTest(self.training_set(parts, []), max(long_dead_times(data), default=0))

    def with_band(self, model: Model, errors: Array) -> Model:
        """Returns the model with a band, unless the errors are not those of a finite free run."""
        is_usable = not (np.isinf(errors).any() or np.isnan(errors).all(axis=0).any())
        if not (is_usable and self.criterion.runs_free):
            # Its step responses still need to know how long the record was.
            domain = model.domain and replace(model.domain, horizon=self.horizon)
            return replace(model, domain=domain)
        # Refinement has chosen its checkpoints on these rows, so it gets twice the usual margin.
        return model.with_band(errors, self.horizon, 2.0 if model.refined else 1.0)

    def under(self, criterion: Criterion) -> "TrainingData":
        """The same data, to be fitted and judged by another criterion."""
        if criterion not in self._others:
            same = self.dataset, self.training, self.memory, self.refining
            self._others[criterion] = TrainingData(
                *same, criterion, self.scaling, self.known, self.ranking
            )
        return self._others[criterion]

    def folded(self, count: int) -> list[TrainingSet]:
        cuts = folds(
            self.joined, count, self.dataset.washout, self.dataset.validation_is_interleaved
        )
        return [self.training_set(*parts) for parts in cuts]

    def training_set(self, train: list[Recording], validation: list[Recording]) -> TrainingSet:
        data = self.dataset
        return TrainingSet(
            data.signals,
            train,
            validation,
            self.training,
            self.memory,
            scaling=self.scaling,
            step=data.step,
            units=data.units,
            criterion=self.criterion,
            conventions=data.conventions,
        )

    @cached_property
    def _joined_set(self) -> TrainingSet:
        return self.training_set(self.joined or self.dataset.train, [])

    @cached_property
    def _is_short(self) -> bool:
        recordings = self.joined or self.dataset.train
        return sum(np.sum(~np.isnan(r.y)) for r in recordings) < _MOST_FOLDED_VALUES

    def subset(self, size: int) -> TrainingSet:
        data = self.dataset
        if data.validation_is_interleaved:
            return self.own_split
        size *= usual_interval([recording.y for recording in data.train])
        parts = [informative_parts(p, size, data.washout) for p in (data.train, data.validation)]
        return self.training_set(*parts)
