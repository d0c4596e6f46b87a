"""One whole search: data and settings in, a model out. The estimator and the command run it."""

import itertools
import math
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from narxsearch.data.record import Array, Dataset, count_samples
from narxsearch.errors import NarxError
from narxsearch.model import bands
from narxsearch.model.model import Model
from narxsearch.model.regressors import candidates
from narxsearch.refine.judging import held_out_errors
from narxsearch.refine.records import Listener, Refinement, Selection, Stage
from narxsearch.refine.roster import Roster
from narxsearch.refine.settings import Settings
from narxsearch.refine.stages import refine
from narxsearch.report.result import SearchResult
from narxsearch.runtime.journal import Journal
from narxsearch.runtime.session import Session
from narxsearch.runtime.workers import start_workers, worker_count
from narxsearch.search.records import ClassSearch
from narxsearch.search.space import SearchSpace
from narxsearch.search.study import search_classes
from narxsearch.training.certificates import certify
from narxsearch.training.problem import Problem
from narxsearch.training.training_data import TrainingData

# The class search's share of a timeout, when refinement follows and when it does not.
_SEARCH_SHARE = 0.2
_SEARCH_ENDS = 0.97
# Starting workers takes a good part of a shorter timeout.
_LEAST_TIMEOUT_FOR_WORKERS = 6.0
_SAMPLES_PER_REGRESSOR = 5
_MOST_CERTIFICATE_TESTS = 300


@dataclass(frozen=True)
class Setup:
    """A search that is ready to run. `notes` is what the user should know beforehand."""

    dataset: Dataset
    settings: Settings
    data: TrainingData
    space: SearchSpace
    notes: list[str]


def set_up(dataset: Dataset, settings: Settings) -> Setup:
    """Shrink the lags to suit the record; the notes say so."""
    search, signals, notes = settings.search, dataset.signals, list(dataset.notes)
    scored = count_samples(dataset.train) - dataset.washout * len(dataset.train)
    room = min(
        scored // (_SAMPLES_PER_REGRESSOR * len(signals.names)), max(map(len, dataset.train)) // 3
    )
    lags = [min(lag, max(room, 2)) for lag in (search.output_lags, search.input_lags)]
    if lags != [search.output_lags, search.input_lags]:
        notes.append(f"The record is short, so lags reach back {max(lags)} samples at most.")
    usable = dataset if settings.refine.last_fit else replace(dataset, validation_is_borrowed=False)
    training = replace(settings.training, washout=dataset.washout)
    data = TrainingData(usable, training, max(1, *lags), settings.refine.enabled)
    if (data.search.tube >= np.ptp(data.search.train.targets, axis=0) / 4).any():
        notes.append(
            f"noise_bound={training.noise_bound} is so wide beside the output's range that almost "
            "every class fits within it, and the search cannot tell them apart. Lower it, or leave "
            "it unset."
        )
    ranges = search.grid.ranges() if search.sampler == "grid" else search.ranges
    space = SearchSpace(candidates(signals, lags[0], lags[1], search.feedthrough), ranges)
    return Setup(dataset, settings, data, space, notes)


def run_search(
    setup: Setup,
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
    started, count, settings, data = time.time(), worker_count(n_jobs), setup.settings, setup.data
    for listener in listeners:
        listener.on_start(data)
    timeout = settings.timeout or math.inf
    timeout = max(timeout - reserve, timeout / 3)
    if timeout < _LEAST_TIMEOUT_FOR_WORKERS:
        count = 1
    with start_workers(data, count, scheduler) as workers, np.errstate(all="ignore"):
        session = Session(
            workers, journal or Journal(), stop or threading.Event(), timeout, started
        )
        until = timeout * (_SEARCH_SHARE if data.refining else _SEARCH_ENDS)
        classes = search_classes(session, data, settings.search, setup.space, listeners, until)
        refinement = Refinement(None, [], classes.stopped)
        if data.refining and not classes.stopped:
            refinement = refine(Roster(session, data, listeners), classes, settings.refine)
        first = classes.best.model(data.search)
        searched = Stage("search", first, *data.whole.scores(first.network), classes.seconds)
        model, fitted_on, errors = _final_model(setup, classes, refinement.selection)
    return SearchResult(
        model=model,
        dataset=setup.dataset,
        settings=settings,
        data=data,
        classes=classes,
        stages=[searched, *refinement.stages],
        fitted_on=fitted_on,
        held_out_errors=errors,
        notes=list(setup.notes),
        seconds=session.seconds,
        stopped=refinement.stopped,
    )


def _final_model(
    setup: Setup, classes: ClassSearch, selection: Selection | None
) -> tuple[Model, Problem, Array]:
    """The model with its band, the data that it was fitted on, and its held-out errors."""
    data = setup.data
    if selection is None:
        model, fitted_on, errors = classes.best.model(data.search), data.search, None
    else:
        model, fitted_on = selection.best.model(data), data[selection.best.split]
        errors = selection.held_out_errors
    if setup.settings.certified and not certify(model):
        model, fitted_on, errors = _first_certified(data, classes, selection), data.whole, None
    if errors is None:
        errors = held_out_errors(data.whole, model.network)
    errors = errors * data.whole.scaling.output_scale
    if np.isfinite(errors).all():
        model = replace(model, band=bands.calibrate(errors))
    return model, fitted_on, errors


def _first_certified(
    data: TrainingData, classes: ClassSearch, selection: Selection | None
) -> Model:
    refined = (c.model(data) for c in (selection.runners_up if selection else []))
    plain = (t.model(data.search) for t in classes.ranked() if t.outcome.status == "ok")
    tested = 0
    for models in (refined, plain):
        for model in itertools.islice(models, _MOST_CERTIFICATE_TESTS):
            if certify(model):
                return model
            tested += 1
    raise NarxError(f"found no certified model among the {tested} best; certified=false allows any")
