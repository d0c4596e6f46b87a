"""An Optuna sampler that follows plans: generators that yield classes and are sent distances."""

import contextlib
import math
import threading
from collections import OrderedDict
from collections.abc import Generator, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler
from optuna.trial import FrozenTrial, TrialState

from narxsearch.errors import NarxError
from narxsearch.model.model_class import ModelClass
from narxsearch.search.space import SearchSpace

Plan = Generator[list[ModelClass], list[float], Any]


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

    def __init__(self, space: SearchSpace, plans: Iterable[tuple[int, Plan]], at_once: int) -> None:
        self.space = space
        self._plans = iter(plans)
        self._distances: dict[ModelClass, float] = {}
        self._queue: OrderedDict[ModelClass, None] = OrderedDict()
        self._waiting: dict[ModelClass, list[_Running]] = {}
        self._assigned: dict[int, tuple[ModelClass, dict[str, Any]]] = {}
        self._latest: ModelClass | None = None
        self._lock = threading.Lock()
        for _ in range(at_once):
            self._advance(None)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), self._arguments

    @property
    def finished(self) -> bool:
        return not self._waiting

    def upcoming(self, count: int) -> list[ModelClass]:
        """The classes of the next trials, as far as they are known."""
        return list(islice(self._queue, count))

    def group_of(self, model_class: ModelClass) -> int:
        """The restart or grid order that first asked for a class that has no distance yet."""
        return self._waiting[model_class][0].group

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        with self._lock:
            if self._latest is None:
                for stored in study.get_trials(deepcopy=False, states=[TrialState.COMPLETE]):
                    self._record(stored, stored.values[0])
            # With nothing new to try, as when threads run ahead, the latest class is repeated.
            if self._queue:
                self._latest = self._queue.popitem(last=False)[0]
            assert self._latest is not None
            self._assigned[trial.number] = self._latest, self.space.encode(self._latest)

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
        params = self._assigned[trial.number][1]
        if param_name not in params:
            raise NarxError(f"{param_name!r} is not in this sampler's search space")
        return params[param_name]

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        with self._lock:
            assigned = self._assigned.pop(trial.number)[0]
            self._record(trial, values[0] if values else math.inf)
            if assigned in self._waiting:
                # An enqueued trial took this class's turn.
                self._queue[assigned] = None
                self._queue.move_to_end(assigned, last=False)
        if self.finished:
            with contextlib.suppress(RuntimeError):  # raised under ask and tell
                study.stop()

    def _record(self, trial: FrozenTrial, distance: float) -> None:
        if not {"n_nonlinear", *self.space.distributions} <= trial.params.keys():
            return
        self._latest = model_class = self.space.decode(trial.params)
        self._distances.setdefault(model_class, distance)
        self._queue.pop(model_class, None)
        for running in self._waiting.pop(model_class, []):
            running.missing -= 1
            if running.missing == 0:
                self._advance(running)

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
