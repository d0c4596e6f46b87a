"""Running a study on workers. One process asks and tells, in an order they cannot change."""

import copy
import logging
import math
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import optuna

from narxsearch.errors import NarxError
from narxsearch.model.model_class import ModelClass
from narxsearch.optimize.costs import trial_cost
from narxsearch.pickling import copyable_locks
from narxsearch.problem.training_data import TrainingData
from narxsearch.problem.training_set import TrainingSet
from narxsearch.runtime.journal import STUDY_NAME, TrialText
from narxsearch.runtime.session import Budget, Session, Stopped
from narxsearch.search.grid import IncrementalGridSampler
from narxsearch.search.objective import Objective
from narxsearch.search.planned import PlannedSampler
from narxsearch.search.records import ClassSearch, Iteration, SearchListener, Trial, trial_text
from narxsearch.search.sdrr import SDRRSampler
from narxsearch.search.settings import USUAL_TRIALS, OwnSampler, Search
from narxsearch.search.space import SearchSpace
from narxsearch.thresholds import EXACT
from narxsearch.training.outcome import Outcome, train_class

# Optuna's own samplers are asked this many trials at a time, on any number of workers.
_ASKED_TOGETHER = 8
# A task holds about this many samples' worth of training, to outweigh its overhead.
_TASK_SAMPLES = 36_000
_LARGEST_TASK = 16
_TASKS_AHEAD = 4
# SDRR's restarts that are under way together when all will finish. Fixed, so that the trials'
# order is the same on any machine. Under a timeout, so many workers share one restart.
_RESTARTS_AT_ONCE = 32
_WORKERS_IN_RESTART = 8

log = logging.getLogger(__name__)


def search_classes(
    session: Session,
    data: TrainingData,
    search: Search,
    space: SearchSpace,
    listeners: Sequence[SearchListener],
    budget: Budget,
) -> ClassSearch:
    """Search until the sampler is done, or the budget is spent and there is a model."""
    runner = _Runner(session, data, search, space, listeners)
    stopped = None
    try:
        runner.run(budget)
    except Stopped as reason:
        if runner.best is None:
            raise
        stopped = str(reason)
    except Exception as error:
        if runner.best is None or isinstance(error, OSError) or not _has_own_parts(search, space):
            raise
        # The user's own code has failed, and the trials before it are still worth a model.
        log.warning("The search's own sampler, metric or family failed.", exc_info=error)
        stopped = f"your sampler, metric or family raised {type(error).__name__}: {error}"
    trials = list(runner.trials.values())
    steps = [
        replace(step, set_distance=runner.trials[step.model_class].outcome.train.set_distance)
        for step in runner.steps
    ]
    if (
        runner.best is None
        and any(t.outcome.train.rmse < math.inf for t in trials)
        and search.metric
    ):
        raise NarxError(f"search.metric gave NaN or infinity for all {len(trials)} classes")
    if runner.best is None:
        raise NarxError(
            f"all {len(trials)} classes diverged in the free run; "
            "try training=gauss_newton, or more trials"
        )
    return ClassSearch(runner.study, runner.space, trials, steps, runner.best, runner.rank, stopped)


def _has_own_parts(search: Search, space: SearchSpace) -> bool:
    return not isinstance(search.sampler, str) or search.metric is not None or space.own is not None


def tolerance_of(search: Search, training_set: TrainingSet) -> float:
    """Returns J_min, in the set distance's own unit. A user's metric has none."""
    scale = training_set.variance if search.relative_tolerance else 1.0
    return search.stopping.tolerance * scale if search.metric is None else 0.0


def train_classes(
    data: TrainingData, classes: list[ModelClass], space: SearchSpace | None
) -> list[tuple[Outcome, TrialText | None]]:
    """Trains classes. Given the `space`, it encodes each for the journal, too."""
    outcomes = {
        model_class: train_class(data.search, model_class, data.ranking) for model_class in classes
    }
    return [
        (outcome, trial_text(space, model_class, outcome) if space else None)
        for model_class, outcome in outcomes.items()
    ]


class _AskedStudy(optuna.Study):
    """A study that a sampler can stop under `ask` and `tell`, and not only in `optimize`."""

    is_stopped = False

    def stop(self) -> None:
        self.is_stopped = True


class _Runner:
    """Runs a class search. On a resume the sampler asks again, and the journal answers."""

    def __init__(
        self,
        session: Session,
        data: TrainingData,
        search: Search,
        space: SearchSpace,
        listeners: Sequence[SearchListener],
    ) -> None:
        self.session = session
        self.search = search
        self.space = space
        self.listeners = listeners
        training_set = data.search
        self._refining = data.refining
        self.objective = Objective(training_set, space, data.ranking)
        self.tolerance = tolerance_of(search, training_set)
        self._tie_level = data.ranking.tie_level if data.ranking else None
        with _quiet_optuna():
            self.sampler = self._make_sampler(training_set.seed)
            self.space = self.objective.space = space.suited_to(self.sampler)
            shared: dict[str, Any] = {"sampler": self.sampler, "study_name": STUDY_NAME}
            shared["storage"] = optuna.storages.InMemoryStorage()
            self.study = optuna.create_study(**shared)
            self._asked = _AskedStudy(**shared)
        self.trials: dict[ModelClass, Trial] = {}
        self.steps: list[Iteration] = getattr(self.sampler, "steps", [])
        self.best: Trial | None = None
        self._stored = {t.model_class: t for t in map(Trial.from_json, session.journal.records())}
        self.objective.outcomes.update({c: trial.outcome for c, trial in self._stored.items()})
        self._pending: dict[ModelClass, tuple[Any, list[ModelClass]]] = {}
        # Of the classes that have come back from the workers, and are not yet on record.
        self._texts: dict[ModelClass, TrialText | None] = {}
        size = _TASK_SAMPLES // len(training_set.train.signals) if session.workers.size > 1 else 1
        self._task_size = min(max(size, 1), _LARGEST_TASK)
        self._work = 0.0
        self._n_asked = self._n_steps_told = 0

    def rank(self, trial: Trial) -> tuple[float, ...]:
        """Ranks a trial, least first. SDRR and Optuna's samplers go by the training data.

        The validation data decide for the grid, before refinement, and for a user's family, which
        may be free to overfit.
        """
        model_class = trial.model_class
        outcome = trial.outcome
        size = len(model_class.regressors) + model_class.n_units
        value = outcome.value
        if self.search.sampler == "grid" or self._refining or model_class.own is not None:
            # Exact classes differ only by rounding, so the smallest must win.
            error = max(outcome.validation.relative_error, EXACT)
            held_out = outcome.metric[1] if outcome.metric else error
            return held_out if value < math.inf else value, size
        if outcome.tie and outcome.tie.contradicts_bound:
            return -1.0, outcome.tie.error
        return value if outcome.metric else max(value, self.tolerance), size, value

    def run(self, budget: Budget) -> None:
        session = self.session
        is_planned = isinstance(self.sampler, PlannedSampler)
        limit = self.search.n_trials or (math.inf if is_planned else USUAL_TRIALS)
        if "trials asked" in session.journal.notes:
            limit = session.journal.notes["trials asked"]
            budget = Budget(math.inf, math.inf)
        with _quiet_optuna():
            self._replay()
            while self._n_asked < limit and not self._is_finished:
                replaying = len(self.trials) < len(self._stored)
                if session.stop.is_set() and not replaying:
                    raise Stopped("it was interrupted")
                spent = max(session.seconds / budget.until, self._work / budget.work)
                if spent > 1 and self.best is not None and not replaying:
                    break
                if isinstance(self.sampler, PlannedSampler):
                    self._run_planned(self.sampler)
                else:
                    self._run_asked(self._asked, limit)
                if self.best is not None and self.listeners and not self._texts:
                    done = max(self._progress(limit), spent)
                    for listener in self.listeners:
                        listener.on_progress("searching", done, self.best.outcome.validation)
        for future, _ in self._pending.values():
            future.cancel()
        if "trials asked" not in session.journal.notes:
            session.journal.note("trials asked", self._n_asked)

    @property
    def _is_finished(self) -> bool:
        sampler = self.sampler
        return sampler.finished if isinstance(sampler, PlannedSampler) else self._asked.is_stopped

    def _searched(self, outcome: Outcome) -> float:
        """Returns what the sampler minimises. Ties lie below all others, in the order of errors."""
        if outcome.tie is None or self._tie_level is None:
            return outcome.value
        return self._tie_level * outcome.tie.error / (1 + outcome.tie.error)

    def _replay(self) -> None:
        """Gives a plan the stored results, in whatever order an earlier release asked for them."""
        for model_class, trial in self._stored.items():
            if isinstance(self.sampler, PlannedSampler):
                self._settle(self.sampler, model_class, trial.group)

    def _run_planned(self, sampler: PlannedSampler) -> None:
        """Runs a plan's next class, without `ask` and `tell`, which cost more than the rest."""
        (model_class,) = sampler.upcoming(1)
        if self.session.workers.are_starting():
            self.objective.outcome(model_class)
        elif model_class not in self.objective.outcomes:
            ahead = _TASKS_AHEAD * self.session.workers.size * self._task_size
            if len(self._pending) < min(ahead * 3 // 4, sampler.n_queued):
                self._submit(sampler.upcoming(ahead), self._task_size)
            self._submit([model_class], 1)
            self._collect(model_class)
        self._settle(sampler, model_class, sampler.group_of(model_class))

    def _settle(self, sampler: PlannedSampler, model_class: ModelClass, group: int) -> None:
        self._n_asked += 1
        sampler.settle(model_class, self._searched(self._record(model_class, group).outcome))
        for step in self.steps[self._n_steps_told :]:
            for listener in self.listeners:
                listener.on_step(step, self.trials[step.model_class])
        self._n_steps_told = len(self.steps)

    def _run_asked(self, study: optuna.Study, limit: float) -> None:
        count = int(min(_ASKED_TOGETHER, limit - self._n_asked))
        asked = [study.ask(self.space.distributions) for _ in range(count)]
        classes = [self.space.suggest(trial) for trial in asked]
        if any(c not in self._stored for c in classes):
            # A sampler without a seed does not repeat itself, so it is told what it found before.
            for earlier in [c for c in self._stored if c not in self.trials and c not in classes]:
                study.add_trial(self._record(earlier, 1).frozen(self.space))
                self._n_asked += 1
        for trial in asked[(count := max(int(min(count, limit - self._n_asked)), 0)) :]:
            study.tell(trial, state=optuna.trial.TrialState.FAIL)
        self._n_asked += count
        self._submit(list(dict.fromkeys(classes[:count])), 1)
        for trial, model_class in zip(asked[:count], classes, strict=False):
            self._collect(model_class)
            self.objective.score(trial, model_class)
            study.tell(trial, self._searched(self.objective.outcome(model_class)))
            if model_class not in self.trials:
                self._record(model_class, 1)

    def _submit(self, classes: list[ModelClass], size: int) -> None:
        """Sends classes to the workers. Short tasks go out only while they would otherwise idle."""
        workers = self.session.workers
        unsent = [c for c in classes if c not in self._pending and c not in self.objective.outcomes]
        size = min(size, max(len(classes) // (2 * workers.size + 1), 1))
        hungry = len(classes) - len(unsent) < (workers.size + 1) * size
        for start in range(0, len(unsent), size):
            batch = unsent[start : start + size]
            if len(batch) == size or hungry:
                future = workers.submit(
                    train_classes, batch, self.session.journal.path and self.space
                )
                self._pending |= dict.fromkeys(batch, (future, batch))

    def _collect(self, model_class: ModelClass) -> None:
        if model_class in self._pending:
            future, batch = self._pending[model_class]
            for member, result in zip(batch, self.session.wait(future), strict=True):
                self.objective.outcomes[member], self._texts[member] = result
                del self._pending[member]

    def _record(self, model_class: ModelClass, group: int) -> Trial:
        session = self.session
        trial = self._stored.get(model_class)
        if trial is None:
            outcome = self.objective.outcomes[model_class]
            trial = Trial(
                len(self.trials), model_class, group, outcome, session.seconds, time.time()
            )
            text = self._texts.pop(model_class, None)
            if session.journal.path is not None:
                session.journal.add_trial(
                    text or trial_text(self.space, model_class, outcome),
                    (trial.timestamp - outcome.seconds, trial.timestamp),
                    trial.place(),
                    more_follow=bool(self._texts),
                )
        self.trials[model_class] = trial
        self._work += trial_cost(model_class, self.objective.training_set)
        rank = self.rank(trial)
        if rank[0] < math.inf and (self.best is None or rank < self.rank(self.best)):
            self.best = trial
        for listener in self.listeners:
            listener.on_trial(trial)
        return trial

    def _progress(self, limit: float) -> float:
        if isinstance(self.sampler, IncrementalGridSampler):
            limit = min(limit, self.sampler.size)
        return max(self._n_asked / limit, getattr(self.sampler, "progress", 0))

    def _make_sampler(self, seed: int) -> optuna.samplers.BaseSampler:
        search = self.search
        session = self.session
        if isinstance(search.sampler, OwnSampler):
            made: Any = search.sampler.make(self.space, seed)
            if not isinstance(made, optuna.samplers.BaseSampler):
                raise NarxError(
                    f"search.sampler._target_ must make an Optuna sampler, not {made!r}"
                )
            return made
        if not isinstance(search.sampler, str):
            with copyable_locks():
                return copy.deepcopy(search.sampler)  # so that a second fit is like the first
        if search.sampler == "sdrr":
            at_once = _RESTARTS_AT_ONCE
            tolerance = self.tolerance
            level = -math.inf
            if search.n_trials:
                at_once = 1
            elif session.timeout < math.inf and not self._refining:
                at_once = math.ceil(session.workers.size / _WORKERS_IN_RESTART)
            if self._tie_level is not None:
                level = self._tie_level
                tolerance *= level / self.objective.training_set.variance
            stopping = replace(search.stopping, tolerance=tolerance)
            options: dict[str, Any] = {"at_once": at_once, "tie_level": level}
            return SDRRSampler(self.space, search.restarts, seed, stopping, **options)
        if search.sampler == "grid":
            return IncrementalGridSampler(self.space, search.grid)
        if search.sampler == "tpe":
            return optuna.samplers.TPESampler(seed=seed)
        return optuna.samplers.RandomSampler(seed=seed)


@contextmanager
def _quiet_optuna() -> Iterator[None]:
    """Silences Optuna's line for each trial. A sampler's warnings are still shown."""
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(max(verbosity, optuna.logging.WARNING))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
            yield
    finally:
        optuna.logging.set_verbosity(verbosity)
