"""The last stage: pruning gives a model of each size, and the smallest good one is returned.

The last fit has seen all the data, so nothing is left to hold out. But a pruned model learns only
the large one's runs, and that one's held-out error is known. What it adds to that error on the
record is what to expect. To be chosen, it must also stay close to the large model on surrogate
inputs that it has not seen, which ask more of it than the record does.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from narxsearch.data.gaps import rms_of
from narxsearch.data.record import Array, count_samples
from narxsearch.model.model import Model
from narxsearch.model.network import Network
from narxsearch.optimize.costs import FEW_STEPS
from narxsearch.optimize.penalties import risk_penalty
from narxsearch.problem.batch import Batch
from narxsearch.problem.known import DISOBEYS
from narxsearch.problem.recovery import Excursions
from narxsearch.problem.surrogates import surrogate_recordings
from narxsearch.problem.training_data import JOINED
from narxsearch.refine.checkpoint import GENTLE, PLAIN, Checkpoint
from narxsearch.refine.evidence.evidence import Evidence
from narxsearch.refine.finish.intervals import responds_alike, uncertainty_of
from narxsearch.refine.finish.last_fit import loop_gain
from narxsearch.refine.records import Alternative, Candidate, Selection
from narxsearch.refine.tournament.steps import is_bounded
from narxsearch.refine.tournament.tasks import Distillation, Task
from narxsearch.refine.tournament.trainer import CandidateTrainer
from narxsearch.settings import Settings
from narxsearch.thresholds import EXACT, WORTHWHILE, gains_enough

# Each model of a path keeps this share of the last one's weights; and less, once it is too poor
# to be returned.
_KEPT = 0.85
_KEPT_WHEN_POOR = 0.65
_LONGEST_STRIDE = 4
# The share of a timeout at which pruning ends, leaving time for the front's observers.
_ENDS = 0.9
# The surrogates to learn and to be judged on, as shares of a student's.
_LEARNT = 0.3
_UNSEEN = 0.2
# Few weights are better reached from a start that never had many. Paths begin at the best
# candidates of up to these multiples of `max_parameters`, or of this size.
_ROOTS = (1, 2, 4)
_SMALL = 12
# On the front, a model has this many times the weights of the last.
_FRONT_SPACING = 1.5


def sized(
    trainer: CandidateTrainer, selection: Selection, evidence: Evidence | None, settings: Settings
) -> Selection:
    """The smallest model within tolerance of the large one; or else the best within the limit."""
    trainer.begin_stage("pruning")
    pruning = _Pruning(trainer, selection, settings)
    pruning.prune(list(_roots(trainer, selection, settings.max_parameters or _SMALL)))
    best = pruning.chosen(evidence)
    front = pruning.front(best)
    trainer.end_stage(best, front)
    errors = pruning.held_out_errors
    alternatives = tuple(Alternative(candidate, errors(candidate)) for candidate in front)
    return replace(selection, best=best, held_out_errors=errors(best), front=alternatives)


def _size(candidate: Candidate) -> int:
    return candidate.checkpoint.network.n_nonzero


def _roots(trainer: CandidateTrainer, selection: Selection, size: int) -> Iterator[Candidate]:
    """The small candidates to prune beside the large model."""
    data = trainer.data
    found = {selection.best}
    if selection.criterion.predicts:
        groups = [[candidate] for candidate in selection.runners_up]
    else:
        split = (0, len(data.levels[0]) - 1)
        own = [c for c in trainer.candidates if c.split == split and c.penalised_error < math.inf]
        groups = [[c for c in own if _size(c) <= multiple * size] for multiple in _ROOTS]
        groups.append([c for c in own if c.checkpoint.fitting == PLAIN])
    for group in groups:
        if group and (best := min(group, key=lambda c: c.penalised_error)) not in found:
            found.add(best)
            yield best


class _Pruning:
    def __init__(self, trainer: CandidateTrainer, selection: Selection, settings: Settings) -> None:
        self._trainer = trainer
        self._selection = selection
        self._large = selection.best
        self._data = trainer.data.under(selection.criterion)
        self._limit = settings.max_parameters or math.inf
        # With less effort, each step of a path, and of the front, is so many usual ones.
        self._stride = float(np.clip(settings.refine.effort**-0.5, 1, _LONGEST_STRIDE))
        self._training_set = training_set = self._data[JOINED]
        self._predicts = selection.criterion.predicts
        network = selection.best.checkpoint.network
        # A prediction error hardly sees a wrong gain, so it cannot say what may go. Nor can the
        # free run, as far as it has given way to the Box–Jenkins model.
        share = 1.0 if self._predicts else max(selection.shares, default=0.0)
        self._tolerance = (1 - share) * settings.refine.size_tolerance
        real = [training_set.train, *[self._data.own_split.validation] * (not self._data.joined)]
        self._baselines = {batch: self._squares(network, batch) for batch in real if batch}
        assert selection.held_out_errors is not None
        self._held_out = rms_of(selection.held_out_errors) ** 2
        self._distillation: Distillation | None = None
        self._unseen: Batch | None = None
        if self._predicts:
            self._held_out = self._baselines[training_set.train]
        else:
            rng = np.random.default_rng([self._data.training.seed, 1])
            runs = partial(surrogate_recordings, training_set, [network], rng)
            learnt = runs(_LEARNT / self._stride, self._data.abridged)
            unseen = runs(_UNSEEN)
            error = float(self._held_out @ training_set.relative_weights) + EXACT**2
            self._distillation = Distillation(learnt, [], error)
            if count_samples(unseen):
                self._unseen = training_set.batch(unseen)
        # Multiples of the large model's held-out error, for each output: on data like the record,
        # and at worst on that or the surrogates.
        self._expected = {self._large: np.ones(network.n_outputs)}
        self._ratios = dict(self._expected)

    def prune(self, roots: list[Candidate]) -> None:
        """Prunes the large model and the `roots` side by side, for as long as they get smaller."""
        until = self._trainer.deadline(_ENDS)
        tasks = {root: self._task(root, None) for root in roots}
        tasks[self._large] = self._task(self._large, self._next_size(self._large))
        while tasks:
            results = zip(tasks, self._trainer.train(list(tasks.values()), until), strict=True)
            reached = [
                self._add(parent, result)
                for parent, result in results
                if result and result.network.n_nonzero < _size(parent) + (parent in roots)
            ]
            roots = []
            tasks = {c: self._task(c, self._next_size(c)) for c in reached if self._goes_on(c)}

    def chosen(self, evidence: Evidence | None) -> Candidate:
        allowed = [c for c in self._ratios if _size(c) <= self._limit and self._obeys(c)]
        if not allowed:
            return self._large
        large = self._large
        best = large if large in allowed else min(allowed, key=self._priced)
        if not self._tolerance:
            return best
        smaller = [
            candidate
            for candidate in allowed
            if _size(candidate) < _size(large)
            and self._ratio(candidate) <= 1 + self._tolerance
            and self._is_as_safe(candidate, large)
        ]
        if not smaller:
            return best
        model = self._model(large)
        if evidence is not None:
            rivals = [c.checkpoint.network for c in self._selection.members if c is not large]
            model = replace(model, uncertainty=uncertainty_of(model, evidence, rivals))
        for candidate in sorted(smaller, key=lambda c: (_size(c), self._ratio(c))):
            if responds_alike(model, candidate.checkpoint.network):
                return self._with_certificate(candidate, large)
        return best

    def front(self, chosen: Candidate) -> list[Candidate]:
        """Returns `chosen`, the large model, and well-spaced others that no smaller one beats."""
        ends = {chosen, self._large}
        front = list[Candidate]()
        errors = {c: e.mean() for c, e in self._expected.items() if c in ends or self._is_sound(c)}
        spacing = _FRONT_SPACING * self._stride**0.5
        for candidate in sorted(errors, key=lambda c: (_size(c), errors[c])):
            size = _size(candidate)
            error = errors[candidate]
            sizes = [_size(other) for other in (*front[-1:], *ends)]
            is_apart = all(max(other, size) >= spacing * min(other, size) for other in sizes)
            rivals = [errors[c] for c in errors if _size(c) < size]
            is_better = gains_enough(min(rivals, default=math.inf), error, WORTHWHILE)
            beats_none = all((size < _size(end)) == (error > errors[end]) for end in ends)
            if candidate in ends or (is_apart and is_better and beats_none):
                front.append(candidate)
        return front

    def held_out_errors(self, candidate: Candidate) -> Array:
        assert self._selection.held_out_errors is not None
        if self._predicts:
            # The ratios are those of prediction errors, and the user is shown other errors.
            own, large = (
                rms_of(
                    self._training_set.shown_errors(c.checkpoint.network, self._training_set.train)
                )
                for c in (candidate, self._large)
            )
            return self._selection.held_out_errors * np.fmax(own / large, 1)
        return self._selection.held_out_errors * self._expected[candidate]

    def _add(self, parent: Candidate, result: Checkpoint) -> Candidate:
        candidate = self._trainer.add("pruning", parent.label, JOINED, result)
        added = [self._squares(result.network, t) - large for t, large in self._baselines.items()]
        self._expected[candidate] = self._as_ratio(added)
        if self._unseen:
            added.append(self._squares(result.network, self._unseen))
        self._ratios[candidate] = self._as_ratio(added)
        return candidate

    def _as_ratio(self, added_squares: list[Array]) -> Array:
        return np.sqrt(1 + np.max(added_squares, axis=0).clip(0) / (self._held_out + EXACT**2))

    def _task(self, candidate: Candidate, size: int | None) -> Task:
        """Returns a task that prunes a candidate. One without units is fitted to the record."""
        has_units = candidate.checkpoint.network.n_units > 0
        return Task(
            split=JOINED,
            steps=FEW_STEPS,
            origin=candidate.checkpoint,
            fitting=GENTLE if has_units else PLAIN,
            distillation=self._distillation if has_units else None,
            criterion=self._selection.criterion,
            prune_to=size,
        )

    def _next_size(self, candidate: Candidate) -> int:
        size = _size(candidate)
        # Without units, a step is cheap and each weight is a term that the user reads.
        kept = _KEPT ** (self._stride if candidate.checkpoint.network.n_units else 1)
        if size > self._limit:
            return max(int(kept * size), int(self._limit))
        is_poor = self._ratio(candidate) > (1 + self._tolerance) ** 3
        return int(min(kept, _KEPT_WHEN_POOR if is_poor else 1) * size)

    def _goes_on(self, candidate: Candidate) -> bool:
        size = _size(candidate)
        can_shrink = size > min(3 * candidate.checkpoint.network.n_outputs, self._limit)
        return can_shrink and self._ratio(candidate) < math.inf

    def _with_certificate(self, small: Candidate, large: Candidate) -> Candidate:
        """Trains the small model to contract if the large one does, and if that costs little."""
        if not small.checkpoint.network.n_nonlinear or not loop_gain(large) < 1 <= loop_gain(small):
            return small
        (result,) = self._trainer.train([replace(self._task(small, None), certified=True)])
        if result is None:
            return small
        certified = self._add(small, result)
        is_good = self._ratio(certified) <= (1 + self._tolerance) * self._ratio(large)
        return certified if is_good and self._is_as_safe(certified, large) else small

    def _squares(self, network: Network, batch: Batch) -> Array:
        errors = self._training_set.criterion.judged_errors(batch.free_run(network), batch)
        return np.nan_to_num(rms_of(errors) ** 2, nan=np.inf)

    def _ratio(self, candidate: Candidate) -> float:
        return float(self._ratios[candidate].mean())

    def _priced(self, candidate: Candidate) -> float:
        checkpoint = candidate.checkpoint
        return self._ratio(candidate) * risk_penalty(
            checkpoint.network, self._training_set, checkpoint.fault
        )

    def _obeys(self, candidate: Candidate) -> bool:
        return candidate.checkpoint.fault != DISOBEYS

    def _is_sound(self, candidate: Candidate) -> bool:
        passes = bool(self._large.checkpoint.fault) or not candidate.checkpoint.fault
        return passes and self._obeys(candidate) and self._ratio(candidate) < math.inf

    def _is_as_safe(self, small: Candidate, large: Candidate) -> bool:
        def risks(candidate: Candidate) -> tuple[bool, ...]:
            network = candidate.checkpoint.network
            fault = candidate.checkpoint.fault
            return bool(fault), network.can_blow_up, not is_bounded(network, self._training_set)

        if any(own > other for own, other in zip(risks(small), risks(large), strict=True)):
            return False
        return self._excursions.recovers_like(small.checkpoint.network, large.checkpoint.network)

    @cached_property
    def _excursions(self) -> Excursions:
        return Excursions(self._training_set)

    def _model(self, candidate: Candidate) -> Model:
        model = candidate.model(self._data)
        return self._data.with_band(
            model, self.held_out_errors(candidate) * model.scaling.output_scale
        )
