"""One whole search: data and settings in, a model out. The estimator and the command run it."""

import itertools
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import optuna

from narxsearch.data.record import Array, Dataset, count_samples
from narxsearch.errors import NarxError
from narxsearch.model import bands
from narxsearch.model.model import Model
from narxsearch.model.regressors import candidates
from narxsearch.refine.stages import Refiner
from narxsearch.runtime.journal import Journal
from narxsearch.runtime.session import Session, Stopped
from narxsearch.runtime.workers import start_workers, worker_count
from narxsearch.search.records import Listener, Stage, Step, Trial
from narxsearch.search.settings import Settings
from narxsearch.search.space import SearchSpace
from narxsearch.search.study import StudyRunner
from narxsearch.search.workbench import Workbench
from narxsearch.training.certificates import certify
from narxsearch.training.problem import Problem

# The class search's share of a timeout, when refinement follows.
_SEARCH_SHARE = 0.2
_SEARCH_ENDS = 0.97
# Starting workers takes a good part of a shorter timeout.
_LEAST_TIMEOUT_FOR_WORKERS = 6.0
_SAMPLES_PER_CANDIDATE = 5
_MOST_CERTIFICATE_TESTS = 300


@dataclass(frozen=True)
class SearchResult:
    model: Model
    dataset: Dataset
    settings: Settings
    bench: Workbench
    study: optuna.Study
    trials: list[Trial]
    steps: list[Step]
    # The class search's own winner, and the order that made it so.
    best_trial: Trial
    rank: Callable[[Trial], tuple[float, ...]]
    stages: list[Stage]
    # The data that `model` was fitted on, and errors in the data's units on what was held out.
    fitted_on: Problem
    held_out_errors: Array
    notes: list[str]
    seconds: float
    # Why the search ended early, if it did.
    stopped: str | None = None

    @property
    def saw_validation(self) -> bool:
        return self.fitted_on.validation is None


def set_up(dataset: Dataset, settings: Settings) -> tuple[Workbench, SearchSpace, list[str]]:
    """Shrink the lags to suit the record; the notes say so."""
    search, signals, notes = settings.search, dataset.signals, list(dataset.notes)
    scored = count_samples(dataset.train) - dataset.washout * len(dataset.train)
    room = min(
        scored // (_SAMPLES_PER_CANDIDATE * len(signals.names)), max(map(len, dataset.train)) // 3
    )
    lags = [min(lag, max(room, 2)) for lag in (search.output_lags, search.input_lags)]
    if lags != [search.output_lags, search.input_lags]:
        notes.append(f"The record is short, so lags reach back {max(lags)} samples at most.")
    if not settings.refine.last_fit:
        dataset = replace(dataset, validation_is_borrowed=False)
    training = replace(settings.training, washout=dataset.washout)
    bench = Workbench(dataset, training, max(1, *lags), settings.refine.enabled)
    problem = bench.search
    if (problem.tube >= np.ptp(problem.train.targets, axis=0) / 4).any():
        notes.append(
            f"noise_bound={training.noise_bound} is so wide beside the output's range that almost "
            "every class fits within it, and the search cannot tell them apart. Lower it, or leave "
            "it unset."
        )
    ranges = search.grid.ranges() if search.sampler == "grid" else search.ranges
    return (
        bench,
        SearchSpace(candidates(signals, lags[0], lags[1], search.feedthrough), ranges),
        notes,
    )


def run_search(
    dataset: Dataset,
    settings: Settings,
    *,
    n_jobs: int | None = None,
    scheduler: str | None = None,
    journal: Journal | None = None,
    listeners: Sequence[Listener] = (),
    stop: threading.Event | None = None,
    reserve: float = 0.0,
) -> SearchResult:
    """Once `stop` is set, the best model so far comes back; if there is none, Stopped is raised.

    `reserve` is the part of the timeout, in seconds, that the caller needs for itself.
    """
    started, count, stopped = time.time(), worker_count(n_jobs), None
    bench, space, notes = set_up(dataset, settings)
    for listener in listeners:
        listener.on_start(bench)
    timeout = settings.timeout or math.inf
    timeout = max(timeout - reserve, timeout / 3)
    if timeout < _LEAST_TIMEOUT_FOR_WORKERS:
        count = 1
    with start_workers(bench, count, scheduler) as workers, np.errstate(all="ignore"):
        stop, journal = stop or threading.Event(), journal or Journal()
        session = Session(bench, workers, journal, listeners, stop, timeout, started)
        runner = StudyRunner(session, settings.search, space)
        refiner = Refiner(session, runner, settings.refine)
        try:
            runner.run(session.timeout * (_SEARCH_SHARE if bench.refining else _SEARCH_ENDS))
            if bench.refining and runner.best is not None:
                refiner.run()
        except Stopped as reason:
            if runner.best is None:
                raise
            stopped = str(reason)
        if runner.best is None:
            raise NarxError(
                f"all {len(runner.trials)} classes diverged in the free run; "
                "try training=gauss_newton, or more trials"
            )
        trials = list(runner.trials.values())
        model = _trial_model(bench, runner.best)
        stages = [Stage("search", model, *bench.whole.scores(model.network), trials[-1].seconds)]
        fitted_on, errors = bench.search, None
        if refiner.best is not None:
            fitted_on, errors = refiner.fitted_on, refiner.held_out_errors
            model = refiner.best.model(fitted_on)
        if settings.certified and not certify(model):
            model, fitted_on, errors = _first_certified(runner, refiner), bench.whole, None
        if errors is None:
            validation = bench.whole.validation
            assert validation is not None
            errors = validation.free_run(model.network) - validation.targets
        errors = errors * bench.whole.scaling.output_scale
        if np.isfinite(errors).all():
            model = replace(model, band=bands.calibrate(errors))
    return SearchResult(
        model=model,
        dataset=dataset,
        settings=settings,
        bench=bench,
        study=runner.study,
        trials=trials,
        steps=runner.steps,
        best_trial=runner.best,
        rank=runner.rank,
        stages=stages + refiner.stages,
        fitted_on=fitted_on,
        held_out_errors=errors,
        notes=notes,
        seconds=session.seconds,
        stopped=stopped,
    )


def _trial_model(bench: Workbench, trial: Trial) -> Model:
    model = trial.outcome.model(bench.search, trial.model_class)
    assert model is not None
    return model


def _first_certified(runner: StudyRunner, refiner: Refiner) -> Model:
    def trial_models() -> Iterator[Model]:
        for trial in sorted(runner.trials.values(), key=runner.rank):
            if trial.outcome.status == "ok":
                yield _trial_model(refiner.bench, trial)

    tested = 0
    for models in (refiner.alternatives(), trial_models()):
        for model in itertools.islice(models, _MOST_CERTIFICATE_TESTS):
            if certify(model):
                return model
            tested += 1
    raise NarxError(f"found no certified model among the {tested} best; certified=false allows any")
