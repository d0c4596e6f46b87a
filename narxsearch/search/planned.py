"""An Optuna sampler that follows plans: generators that yield classes and are sent distances."""

import contextlib
import math
import threading
from collections import OrderedDict
from collections.abc import Generator, Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from itertools import islice
from typing import Any

from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from narxsearch.errors import NarxError
from narxsearch.model.model_class import ModelClass
from narxsearch.search.optuna_internals import mark_trial
from narxsearch.search.space import SearchSpace

Plan = Generator[list[ModelClass], list[float], Any]
_CLAIM = "narxsearch:class"
_POLL_SECONDS = 0.02
_LEAST_PATIENCE = 2.0
_FIRST_PATIENCE = 3.0


@dataclass(eq=False)
class _Running:
    group: int
    plan: Plan
    wanted: list[ModelClass] | None = None
    missing: int = 0


class PlannedSampler(BaseSampler):
    """Hands out each class once, first come first served, and ends the study when all plans end.

    The order depends only on the distances, so running `upcoming` classes early changes nothing.
    Generators cannot be pickled, so a copy starts afresh and catches up from its study's trials.
    """

    _arguments: tuple[Any, ...]
    _options: dict[str, Any]

    def __init__(self, space: SearchSpace, plans: Iterable[tuple[int, Plan]], at_once: int) -> None:
        self.space = space
        self._plans = iter(plans)
        self._distances: dict[ModelClass, float] = {}
        self._queue: OrderedDict[ModelClass, None] = OrderedDict()
        self._waiting: dict[ModelClass, list[_Running]] = {}
        self._assigned: dict[int, tuple[ModelClass, dict[str, Any]]] = {}
        self._latest: ModelClass | None = None
        self._lock = threading.Condition()
        # Trials that this sampler did not hand out, and whose end it has yet to see.
        self._unseen: set[int] = set()
        self._n_seen = 0
        self._is_shared = False
        for _ in range(at_once):
            self._advance(None)

    def __reduce__(self) -> tuple[Any, tuple[Any, ...]]:
        return partial(type(self), **self._options), self._arguments

    @property
    def finished(self) -> bool:
        return not self._waiting

    def upcoming(self, count: int) -> list[ModelClass]:
        """The classes of the next trials, as far as they are known."""
        return list(islice(self._queue, count))

    def group_of(self, model_class: ModelClass) -> int:
        """The restart or grid order that first asked for a class that has no distance yet."""
        return self._waiting[model_class][0].group

    @property
    def n_queued(self) -> int:
        return len(self._queue)

    def settle(self, model_class: ModelClass, distance: float) -> None:
        """Take in a class's distance. With `upcoming`, this runs the plans without a study."""
        self._latest = model_class
        self._distances.setdefault(model_class, distance)
        self._queue.pop(model_class, None)
        for running in self._waiting.pop(model_class, []):
            running.missing -= 1
            if running.missing == 0:
                self._advance(running)

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        if len(study.directions) > 1:
            raise NarxError("this sampler follows one objective, and the study has several")
        with self._lock:
            taken = self._catch_up(study, trial.number)
            # Only what others are running is left, so their results may bring more.
            while self._queue and self._queue.keys() <= taken:
                # Without the lock meanwhile, since the other may be a thread that waits for it.
                self._lock.wait(_POLL_SECONDS)
                taken = self._catch_up(study, trial.number)
            # With nothing new to try, as when threads run ahead, the latest class is repeated.
            if self._queue:
                self._latest = next(c for c in self._queue if c not in taken)
                del self._queue[self._latest]
            assert self._latest is not None
            params = self.space.encode(self._latest)
            self._assigned[trial.number] = self._latest, params
            mark_trial(study, trial, _CLAIM, params)

    def _catch_up(self, study: Study, number: int) -> set[ModelClass]:
        """Takes in the trials that others have finished, and gives the classes they still run."""
        self._unseen.update(range(self._n_seen, number))
        self._n_seen = max(self._n_seen, number + 1)
        self._unseen -= {number, *self._assigned}
        if not self._unseen and not self._is_shared:
            return set()
        trials = study.get_trials(deepcopy=False)
        self._unseen.update(t.number for t in trials[self._n_seen :])
        self._n_seen = len(trials)
        taken = set()
        durations = [t.duration.total_seconds() for t in trials[-50:] if t.duration]
        # A worker may have been killed, so a claim does not hold for ever.
        patience = max(_LEAST_PATIENCE, 3 * max(durations, default=_FIRST_PATIENCE))
        for other in (trials[n] for n in sorted(self._unseen)):
            if other.state.is_finished():
                self._unseen.remove(other.number)
                if other.state == TrialState.COMPLETE:
                    self._record(other, _as_distance(study, other.values[0]))
            elif _is_alive(other, patience) and _CLAIM in other.system_attrs:
                taken.add(self.space.decode(other.system_attrs[_CLAIM]))
            elif _is_alive(other, patience) and other.number < number:
                # The earlier trial chooses first.
                return set(self._queue)
        return taken

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        return {}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        return {}

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        # A trial may have been asked for before its study was loaded again.
        params = (
            self._assigned[trial.number][1]
            if trial.number in self._assigned
            else trial.system_attrs.get(_CLAIM, {})
        )
        if param_name not in params:
            raise NarxError(f"{param_name!r} is not in this sampler's search space")
        return params[param_name]

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        with self._lock:
            assigned = self._assigned.pop(trial.number, (None,))[0]
            if assigned is None:
                self._catch_up(study, trial.number)
            self._record(trial, _as_distance(study, values[0]) if values else math.inf)
            if assigned is not None and assigned in self._waiting:
                # An enqueued trial took this class's turn.
                self._queue[assigned] = None
                self._queue.move_to_end(assigned, last=False)
        if self.finished:
            with contextlib.suppress(RuntimeError):  # raised under ask and tell
                study.stop()

    def _record(self, trial: FrozenTrial, distance: float) -> None:
        if {*self.space.hyperparameters, *self.space.candidates} <= trial.params.keys():
            self.settle(self.space.decode(trial.params), distance)

    def _advance(self, running: _Running | None) -> None:
        """Run a plan until it wants an unknown class. One that ends makes room for the next."""
        while True:
            if running is None:
                following = next(self._plans, None)
                if following is None:
                    return
                running = _Running(*following)
            try:
                if running.wanted is None:
                    wanted = next(running.plan)
                else:
                    wanted = running.plan.send([self._distances[c] for c in running.wanted])
            except StopIteration:
                running = None
                continue
            running.wanted = [self.space.canonical(model_class) for model_class in wanted]
            missing = dict.fromkeys(c for c in running.wanted if c not in self._distances)
            for model_class in missing:
                if model_class not in self._waiting:
                    self._queue[model_class] = None
                self._waiting.setdefault(model_class, []).append(running)
            running.missing = len(missing)
            if missing:
                return


def _is_alive(trial: FrozenTrial, patience: float) -> bool:
    if trial.state != TrialState.RUNNING or trial.datetime_start is None:
        return False
    return abs((datetime.now() - trial.datetime_start).total_seconds()) < patience


def _as_distance(study: Study, value: float) -> float:
    """Turns a study's value into a positive number to minimise, as plans need."""
    if study.direction == StudyDirection.MINIMIZE:
        return value
    return math.exp(-math.asinh(value))
