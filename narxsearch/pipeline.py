"""Runs one search, from data and settings to a model, for the estimator and the command."""

import logging
import math
import threading
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numba.core.event import install_recorder

from narxsearch.data.notes import code_of
from narxsearch.errors import NarxError
from narxsearch.migrations.journals import earlier_refinement
from narxsearch.model.model import Model
from narxsearch.model.model_class import ModelClass
from narxsearch.model.names import is_term
from narxsearch.optimize.costs import default_work
from narxsearch.optimize.precompile import precompile_observer, precompile_refinement
from narxsearch.physics.records import BlackBox
from narxsearch.problem.checks import first_fault
from narxsearch.problem.known import DISOBEYS
from narxsearch.problem.training_data import JOINED
from narxsearch.refine.evidence.examination import describe_criterion
from narxsearch.refine.finish.final_model import (
    equipped,
    final_model,
    finished_front,
    with_intervals,
)
from narxsearch.refine.finish.front import find_front
from narxsearch.refine.records import Listener, Refinement, Stage, ancestry
from narxsearch.refine.stages import refine, tournaments
from narxsearch.refine.starts.space import StartSpace
from narxsearch.refine.tournament.trainer import TRAINING_ENDS, CandidateTrainer
from narxsearch.refine.update.update import updates
from narxsearch.result import SearchResult
from narxsearch.runtime.journal import Journal
from narxsearch.runtime.session import Budget, Session
from narxsearch.runtime.workers import Workers, start_workers, worker_count
from narxsearch.search.families import PolynomialFamily
from narxsearch.search.objective import Objective
from narxsearch.search.records import ClassSearch
from narxsearch.search.study import search_classes
from narxsearch.setup import Setup, is_brief
from narxsearch.training.outcome import free_run, train_class
from narxsearch.updating import winner_of

# The class search's share of the time if refinement follows.
_SEARCH_SHARE = 0.2
# Without a timeout, its share of the work. Refinement can make up for a short search,
# except in finding terms.
_SEARCH_WORK = 0.03
_SEARCH_WORK_WITH_TERMS = 0.4
# The share of a timeout at which the fitting of equations ends, with a black box and without.
_EQUATIONS_SHARE = 0.45
_EQUATIONS_SHARE_ALONE = 0.8
# The most that an update takes of a timeout, before the fresh search that it competes with.
_UPDATE_SHARE = 1 / 3
# Notes on the lags of a network, which equations do not have.
_ONLY_OF_LAGS = ("short_record", "dead_time")
# Starting workers takes a good part of a shorter timeout, or of an update on fewer samples.
_LEAST_TIMEOUT_FOR_WORKERS = 6.0
_LEAST_UPDATE_FOR_WORKERS = 10_000

log = logging.getLogger(__name__)


def run_search(
    setup: Setup,
    *,
    n_jobs: int | None = None,
    scheduler: str | None = None,
    journal: Journal | None = None,
    listeners: Sequence[Listener] = (),
    stop: threading.Event | None = None,
    reserve: float = 0.0,
    finished_model: Model | None = None,
    is_compared: bool = False,
) -> SearchResult:
    """Runs a search. Once `stop` is set it returns its best model so far, or raises Stopped.

    `reserve` is the part of the timeout, in seconds, that the caller needs for itself.
    `finished_model` is what an earlier run made of this journal; it comes back unchanged.
    The first search after an installation compiles the kernels. That is not counted as its time,
    except against a timeout; and not even then if it `is_compared` with others, as in a sweep.
    """
    search = partial(_search, stop=stop, is_compared=is_compared)
    recorded = partial(
        search, n_jobs=n_jobs, scheduler=scheduler, journal=journal, listeners=listeners
    )
    if setup.parent is None:
        return recorded(setup, reserve=reserve, finished_model=finished_model)
    if setup.fresh is None or (journal and journal.is_outdated):
        update = recorded(setup, reserve=reserve, finished_model=finished_model)
        return update if finished_model else winner_of(setup, update, None)
    # The update is quick, so a resume simply repeats it. The journal is the fresh search's.
    started = time.time()
    timeout = setup.settings.timeout
    update = search(setup, n_jobs=1, reserve=(1 - _UPDATE_SHARE) * timeout if timeout else 0.0)
    fresh = recorded(setup.fresh, reserve=reserve + time.time() - started)
    return winner_of(setup, update, fresh, finished_model)


def _search(
    setup: Setup,
    *,
    n_jobs: int | None,
    stop: threading.Event | None,
    reserve: float,
    is_compared: bool,
    scheduler: str | None = None,
    journal: Journal | None = None,
    listeners: Sequence[Listener] = (),
    finished_model: Model | None = None,
) -> SearchResult:
    started = time.time()
    count = worker_count(n_jobs)
    settings = setup.settings
    data = setup.data
    for listener in listeners:
        listener.on_start(data)
    timeout = settings.timeout or math.inf
    timeout = max(timeout - reserve, timeout / 3)
    is_small_update = setup.parent is not None and data.n_samples < _LEAST_UPDATE_FOR_WORKERS
    if timeout < _LEAST_TIMEOUT_FOR_WORKERS or is_small_update:
        count = 1
    with start_workers(data, count, scheduler) as workers, np.errstate(all="ignore"):
        compiling = _compile_kernels(setup, workers) if scheduler is None else 0.0
        started += compiling * (timeout == math.inf or is_compared)
        session = Session(
            workers, journal or Journal(), stop or threading.Event(), timeout, started
        )
        classes = search_classes(
            session, data, settings.search, setup.space, listeners, _search_budget(setup, timeout)
        )
        if setup.space.own is not None:
            return _own_result(setup, classes, session.seconds)
        if settings.physics is not None:
            return _physical_result(setup, session, classes, listeners, finished_model)
        return _network_result(setup, session, classes, listeners, finished_model)


def _network_result(
    setup: Setup,
    session: Session,
    classes: ClassSearch,
    listeners: Sequence[Listener],
    finished_model: Model | None,
) -> SearchResult:
    """Refines the search's classes, and finishes the best network."""
    data = setup.data
    settings = setup.settings
    refinement = Refinement(stopped=classes.stopped)
    notes = list(setup.notes)
    if data.refining and not classes.stopped:
        refinement, more = _refine(setup, session, classes, listeners, bool(finished_model))
        notes += more
    first = classes.best.model(data.search)
    searched = Stage(0, "search", first, *data.own_split.scores(first.network), classes.seconds)
    selection = refinement.selection
    data = data.under(selection.criterion if selection else data.criterion)
    shares = selection.shares if selection else ()
    notes += describe_criterion(data, setup.evidence, shares)
    label, model, fitted_on, errors = final_model(
        data,
        classes,
        refinement.selection,
        settings.certified,
        settings.max_parameters or math.inf,
    )
    lineage = [] if refinement.stored_model else ancestry(label, refinement.candidates)
    # Another CPU rounds differently, so only the stored model is sure to be the same.
    stored = (text := session.journal.notes.get("model")) and Model.from_json(text)
    if kept := finished_model or refinement.stored_model or stored:
        model = kept
    else:
        model = equipped(
            data, model, errors, setup.parent, None if refinement.stopped else fitted_on
        )
        if setup.evidence and selection and not refinement.stopped:
            model = with_intervals(model, setup.evidence, selection, setup.parent)
    for listener in listeners if refinement.candidates else ():
        listener.on_leader(lineage)
    fault = first_fault(data, model.network)
    if fault == DISOBEYS and not refinement.stopped:
        raise NarxError(
            "found no model that obeys what is known, since none of this size keeps the "
            "bounds. Raise max_parameters, or widen known.gains"
        )
    if not (kept or refinement.stopped or session.journal.is_outdated):
        session.journal.note("model", model.to_json())
    if selection and selection.front:
        front = finished_front(session, data, selection, model, setup.evidence)
    else:
        front = find_front(setup.data, classes.trials, refinement.candidates)
    return SearchResult(
        model=model,
        dataset=setup.dataset,
        settings=settings,
        data=data,
        classes=classes,
        stages=[searched, *refinement.stages],
        candidates=refinement.candidates,
        ancestry=lineage,
        fault=fault,
        front=front,
        fitted_on=fitted_on,
        held_out_errors=errors,
        notes=notes,
        seconds=session.seconds,
        stopped=refinement.stopped,
        comparisons=[*setup.dataset.comparisons, *(selection.comparisons if selection else ())],
        box_jenkins=setup.evidence.box_jenkins if setup.evidence else None,
        parent=setup.parent,
        closed_loop=bool(any(shares) and setup.evidence and setup.evidence.box_jenkins.fed_back),
    )


def _physical_result(
    setup: Setup,
    session: Session,
    classes: ClassSearch,
    listeners: Sequence[Listener],
    finished_model: Model | None,
) -> SearchResult:
    """Fits the user's equations, and then any black box to compare them with."""
    from narxsearch.physics.search import EquationSearch

    data = setup.data
    settings = setup.settings
    assert settings.physics is not None
    box_jenkins = setup.evidence.box_jenkins if setup.evidence else None
    closed_loop = bool(box_jenkins and box_jenkins.controlled and data.dataset.treat.feedback)
    until = session.timeout * (_EQUATIONS_SHARE if settings.black_box else _EQUATIONS_SHARE_ALONE)
    search = EquationSearch(session, data, listeners, until, settings.refine.effort, closed_loop)
    fitted = search.run(settings.physics, setup.parent)
    result = SearchResult(
        model=finished_model or fitted.model,
        dataset=setup.dataset,
        settings=settings,
        data=data.under(fitted.criterion),
        classes=classes,
        ancestry=[fitted.selected.label],
        fitted_on=data[JOINED],
        held_out_errors=np.vstack(fitted.held_out_errors),
        notes=[*(n for n in setup.notes if code_of(n) not in _ONLY_OF_LAGS), *fitted.notes],
        seconds=session.seconds,
        stopped=fitted.stopped,
        comparisons=setup.dataset.comparisons,
        box_jenkins=box_jenkins,
        parent=setup.parent,
        closed_loop=closed_loop,
        equations=fitted,
    )
    if fitted.stopped or not settings.black_box:
        return result
    other = _network_result(setup, session, classes, listeners, None)
    return replace(
        result,
        candidates=other.candidates,
        seconds=other.seconds,
        stopped=other.stopped,
        black_box=BlackBox(other.model, other.held_out_errors, other.data.criterion.horizon),
    )


def _compile_kernels(setup: Setup, workers: Workers) -> float:
    """Compiles what Numba's cache lacks, and gives the seconds that this took."""
    data = setup.data
    if setup.space.own is not None:
        return 0.0
    begun = time.time()
    later = [precompile_refinement, precompile_observer] * data.refining
    futures = [workers.submit(task) for task in later]
    regressors = setup.space.candidates[:1]
    with install_recorder("numba:compile") as recorder:
        train_class(data.search, ModelClass(regressors=regressors, n_units=1, n_nonlinear=1))
    if not recorder.buffer:
        return 0.0
    for future in futures:
        future.result()
    return time.time() - begun


def _own_result(setup: Setup, classes: ClassSearch, seconds: float) -> SearchResult:
    """Returns the result for a user's family. Its model is trained again, as no trial keeps one."""
    data = setup.data
    training_set = setup.data.own_split
    objective = Objective(training_set, setup.space, data.ranking)
    objective.outcomes[classes.best.model_class] = classes.best.outcome
    model: Any = objective.model(classes.best.frozen(setup.space))
    assert training_set.validation is not None
    errors = training_set.validation.errors(free_run(model, training_set.validation))
    return SearchResult(
        model=model,
        dataset=setup.dataset,
        settings=setup.settings,
        data=data,
        classes=classes,
        ancestry=[classes.best.label],
        fitted_on=training_set,
        held_out_errors=errors * training_set.scaling.output_scale,
        notes=list(setup.notes),
        seconds=seconds,
        stopped=classes.stopped,
        comparisons=setup.dataset.comparisons,
    )


def _search_budget(setup: Setup, timeout: float) -> Budget:
    if not setup.data.refining:
        return Budget(math.inf, timeout * TRAINING_ENDS)
    if setup.parent is not None or not setup.settings.black_box:
        # Only until there is a trial to compare with.
        return Budget(1e-9, math.inf)
    share = _SEARCH_WORK_WITH_TERMS if any(map(is_term, setup.space.candidates)) else _SEARCH_WORK
    work = share * default_work(setup.data.n_samples) * max(setup.settings.refine.effort, 1)
    return Budget(work if is_brief(setup.settings) else math.inf, timeout * _SEARCH_SHARE)


def _refine(
    setup: Setup,
    session: Session,
    classes: ClassSearch,
    listeners: Sequence[Listener],
    is_finished: bool,
) -> tuple[Refinement, list[str]]:
    """The refinement, and notes for the user."""
    data = setup.data
    certified = setup.settings.certified
    earlier = earlier_refinement(
        session.journal, data, classes, listeners, certified=certified, is_finished=is_finished
    )
    if isinstance(earlier, Refinement):
        return earlier, []
    notes = earlier.notes
    for note in notes:
        log.warning(note)
    trainer = CandidateTrainer(
        session, data, listeners, earlier.last_stage, certified, earlier.candidates
    )
    if setup.parent is not None:
        selections = updates(trainer, setup.parent, classes.best.label, setup.evidence, setup.check)
        return refine(trainer, selections), notes
    settings = setup.settings.refine
    space = replace(setup.space, max_parameters=None)
    most_units = 0 if isinstance(setup.settings.family, PolynomialFamily) else settings.max_units
    work = default_work(data.n_samples) * max(settings.effort, 1)
    starts = StartSpace(
        classes, space, data.levels[0][0], most_units, data.dataset, work, setup.polynomials
    )
    selections = tournaments(trainer, starts, setup.settings, earlier.leaders, setup.evidence)
    return refine(trainer, selections), notes
