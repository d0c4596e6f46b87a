"""One whole search: data and settings in, a model out. The estimator and the command run it."""

import logging
import math
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from narxsearch.data.notes import Note
from narxsearch.data.record import Dataset, count_samples
from narxsearch.data.scaling import Scaling
from narxsearch.diagnosis.dead_time import describe_dead_times, long_dead_times
from narxsearch.diagnosis.feedthrough import inputs_needed_at_once
from narxsearch.errors import NarxError
from narxsearch.model.model import Model
from narxsearch.model.model_class import ModelClass
from narxsearch.model.names import is_term, resolve, resolve_one
from narxsearch.model.regressors import candidates
from narxsearch.model.terms import Term
from narxsearch.refine.evidence import Evidence
from narxsearch.refine.examination import constraints, describe_criterion, examine
from narxsearch.refine.final_model import equipped, final_model, finished_front, with_intervals
from narxsearch.refine.format_1 import REFINING_AGAIN, StoredRefinement
from narxsearch.refine.front import find_front
from narxsearch.refine.records import Listener, Refinement, Stage, ancestry
from narxsearch.refine.roster import Roster
from narxsearch.refine.settings import Settings, default_work
from narxsearch.refine.stages import refine, tournaments
from narxsearch.refine.starts import StartSpace
from narxsearch.refine.update import check_parent, updates
from narxsearch.report.result import SearchResult
from narxsearch.runtime.journal import Journal
from narxsearch.runtime.session import Budget, Session
from narxsearch.runtime.workers import start_workers, worker_count
from narxsearch.search.offer import offer
from narxsearch.search.records import ClassSearch
from narxsearch.search.settings import AUTOMATIC_SEARCH, USUAL_DEGREE, Search
from narxsearch.search.space import SearchSpace
from narxsearch.search.study import search_classes
from narxsearch.training.rehearsal import rehearse_observer, rehearse_refinement
from narxsearch.training.training_data import TrainingData

# The class search's share of the time if refinement follows, and if it does not.
_SEARCH_SHARE = 0.2
# Without a timeout, its share of the work. Refinement can make up for a short search,
# except in finding terms.
_SEARCH_WORK, _SEARCH_WORK_WITH_TERMS = 0.05, 0.4
_SEARCH_ENDS = 0.97
# Starting workers takes a good part of a shorter timeout, or of an update on fewer samples.
_LEAST_TIMEOUT_FOR_WORKERS, _LEAST_UPDATE_FOR_WORKERS = 6.0, 10_000
# With many signals, a brief class search keeps to so many weights, or it would end after a few.
_LARGEST_BRIEF_READOUT = 400
_SAMPLES_PER_REGRESSOR = 5

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Setup:
    """A search that is ready to run. `notes` is what the user should know beforehand."""

    dataset: Dataset
    settings: Settings
    data: TrainingData
    space: SearchSpace
    notes: list[str]
    # The model to update, instead of refining fresh starts.
    parent: Model | None = None
    # None where there is no input or no refinement.
    evidence: Evidence | None = None
    # The regressors of classes with terms, which refinement starts from too.
    polynomials: Sequence[Sequence[str]] = ()


def set_up(dataset: Dataset, settings: Settings, parent: Model | None = None) -> Setup:
    """Shrink the lags to suit the record, and take account of it. The notes say what was found."""
    if parent is not None:
        check_parent(parent, dataset, settings)
    settings = _for_family(settings)
    search, signals, notes = settings.search, dataset.signals, list(dataset.notes)
    scaling = parent.scaling if parent else Scaling.standardising(dataset.train)
    known = constraints(settings, dataset, scaling)
    if known and known.dead_times:
        estimates = enumerate(dataset.dead_times or dataset.waits)
        dataset = replace(dataset, dead_times=tuple(known.dead_times.get(*e) for e in estimates))
    scored = count_samples(dataset.train) - dataset.washout * len(dataset.train)
    room = min(
        scored // (_SAMPLES_PER_REGRESSOR * len(signals.names)), max(map(len, dataset.train)) // 3
    )
    lags = [min(lag, max(room, 2)) for lag in (search.output_lags, search.input_lags)]
    if lags != [search.output_lags, search.input_lags] and parent is None:
        text = f"The record is short, so lags reach back {max(lags)} samples at most."
        notes.append(Note("short_record", text))
    usable = dataset if settings.refine.last_fit else replace(dataset, validation_is_borrowed=False)
    training = replace(settings.training, washout=dataset.washout)
    waits, direct = long_dead_times(dataset, lags[1]), _direct_inputs(dataset, search)
    offered = resolve(candidates(signals, lags[0], lags[1], direct, waits), signals)
    offered = tuple(r for r in offered if not (known and known.is_too_soon(r)))
    given = [factor.lag for name in search.terms for factor in resolve_one(name, signals)]
    memory = max([1, *lags, *(r.delay for r in (*offered, *given))])
    memory = max(memory, parent.network.memory if parent else 1)
    data = TrainingData(
        usable, training, memory, settings.refine.enabled, scaling=scaling, known=known
    )
    evidence, more = examine(data, settings, direct, is_update=parent is not None)
    if evidence and evidence.account.controlled and dataset.dead_times:
        # An estimate that ignores the feedback is biased.
        delays = np.min([model.form.delays for model in evidence.account.models], axis=0)
        dataset = replace(dataset, dead_times=tuple((delays - 1).clip(0).tolist()))
    notes += more + describe_dead_times(dataset, lags[1])
    if (data.search.tube >= np.ptp(data.search.train.filled.targets, axis=0) / 4).any():
        notes.append(
            Note(
                "wide_noise_bound",
                f"noise_bound={training.noise_bound} is so wide beside the output's range that "
                "almost every class fits within it, and the search cannot tell them apart. Lower "
                "it, or leave it unset.",
            )
        )

    def allows(term: Term) -> bool:
        is_too_soon = known and any(known.is_too_soon(factor.lag) for factor in term)
        is_fed_back = not term.is_plain and term.reads_output(len(signals.outputs))
        return not (is_too_soon or (settings.certified and is_fed_back))

    delays = [0] * len(signals.outputs) + (list(waits) or [0] * len(signals.inputs))
    by_age = sorted(offered, key=lambda lag: abs(lag.delay - 1 - delays[lag.signal]))
    is_refined = settings.refine.enabled and parent is None
    regressors, polynomials = offer(data.search, search, by_age, allows, is_refined)
    ranges = search.grid.ranges() if search.sampler == "grid" else search.ranges
    space = SearchSpace(regressors, ranges, settings.max_parameters, len(signals.outputs))
    smallest = ModelClass(regressors=regressors[:1], n_units=ranges.n_units[0], n_nonlinear=0)
    if not space.fits(smallest):
        raise NarxError(
            f"max_parameters={settings.max_parameters} allows no model: the smallest in this "
            f"search has {smallest.n_weights(space.n_outputs)} weights"
        )
    if _is_brief(settings) and len(regressors) * space.n_outputs > _LARGEST_BRIEF_READOUT:
        most = max(_LARGEST_BRIEF_READOUT, space.n_outputs * (len(signals.names) + 1))
        space = replace(space, max_parameters=min(most, settings.max_parameters or most))
    return Setup(dataset, settings, data, space, notes, parent, evidence, polynomials)


def _for_family(settings: Settings) -> Settings:
    if settings.family != "polynomial":
        return settings
    search = settings.search
    search = replace(
        search,
        degree=search.degree or USUAL_DEGREE,
        ranges=replace(search.ranges, n_units=(0, 0)),
        grid=replace(search.grid, n_units=(0,), n_nonlinear=(0,)),
    )
    return replace(settings, search=search)


def _direct_inputs(dataset: Dataset, search: Search) -> Sequence[int]:
    """The inputs for which u(k+1) is offered."""
    if search.feedthrough == "auto" and search.input_lags:
        return inputs_needed_at_once(dataset.train)
    return range(len(dataset.signals.inputs)) if search.feedthrough else ()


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
) -> SearchResult:
    """Once `stop` is set, the best model so far comes back; if there is none, Stopped is raised.

    `reserve` is the part of the timeout, in seconds, that the caller needs for itself.
    `finished_model` is what an earlier run made of this journal; it comes back unchanged.
    """
    started, count, settings, data = time.time(), worker_count(n_jobs), setup.settings, setup.data
    for listener in listeners:
        listener.on_start(data)
    timeout = settings.timeout or math.inf
    timeout = max(timeout - reserve, timeout / 3)
    is_small_update = setup.parent is not None and data.n_samples < _LEAST_UPDATE_FOR_WORKERS
    if timeout < _LEAST_TIMEOUT_FOR_WORKERS or is_small_update:
        count = 1
    with start_workers(data, count, scheduler) as workers, np.errstate(all="ignore"):
        if workers.size > 1 and scheduler is None and data.refining:
            workers.submit(rehearse_refinement)
            workers.submit(rehearse_observer)
        session = Session(
            workers, journal or Journal(), stop or threading.Event(), timeout, started
        )
        classes = search_classes(
            session, data, settings.search, setup.space, listeners, _search_budget(setup, timeout)
        )
        refinement, notes = Refinement(stopped=classes.stopped), list(setup.notes)
        if data.refining and not classes.stopped:
            refinement, more = _refine(setup, session, classes, listeners, bool(finished_model))
            notes += more
        first = classes.best.model(data.search)
        searched = Stage(0, "search", first, *data.whole.scores(first.network), classes.seconds)
        selection = refinement.selection
        data = data.under(selection.criterion if selection else data.criterion)
        notes += describe_criterion(data, setup.evidence)
        label, model, fitted_on, errors = final_model(
            data,
            classes,
            refinement.selection,
            settings.certified,
            settings.max_parameters or math.inf,
        )
        lineage = ancestry(label, refinement.candidates)
        if refinement.selection is not None and not refinement.candidates:
            # It was restored from an earlier release's journal, and is as that release made it.
            model, lineage = data.with_band(replace(model, domain=None), errors), []
        elif finished_model is None:
            model = equipped(
                data, model, errors, setup.parent, None if refinement.stopped else fitted_on
            )
            if setup.evidence and selection and not refinement.stopped:
                model = with_intervals(model, setup.evidence, selection, setup.parent)
        for listener in listeners if refinement.candidates else ():
            listener.on_leader(lineage)
        fault = data.stress.fault((finished_model or model).network)
        if not refinement.stopped and data.fault_by_knowledge((finished_model or model).network):
            raise NarxError(
                "found no model that obeys what is known; raise max_parameters, or loosen known"
            )
        if selection and selection.front:
            front = finished_front(data, selection, finished_model or model, setup.evidence)
        else:
            front = find_front(setup.data, classes.trials, refinement.candidates)
    return SearchResult(
        model=finished_model or model,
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
        account=setup.evidence.account if setup.evidence else None,
        parent=setup.parent,
    )


def _search_budget(setup: Setup, timeout: float) -> Budget:
    if not setup.data.refining:
        return Budget(math.inf, timeout * _SEARCH_ENDS)
    if setup.parent is not None:
        # Only until there is a trial to compare with.
        return Budget(1e-9, math.inf)
    share = _SEARCH_WORK_WITH_TERMS if any(map(is_term, setup.space.candidates)) else _SEARCH_WORK
    work = share * default_work(setup.data.n_samples) * max(setup.settings.refine.effort, 1)
    return Budget(work if _is_brief(setup.settings) else math.inf, timeout * _SEARCH_SHARE)


def _is_brief(settings: Settings) -> bool:
    """A longer class search that the user asks for runs to its end."""
    search = settings.search
    is_usual = search.sampler == "sdrr" and search.restarts <= AUTOMATIC_SEARCH.restarts
    return settings.refine.enabled and is_usual and not search.n_trials


def _refine(
    setup: Setup,
    session: Session,
    classes: ClassSearch,
    listeners: Sequence[Listener],
    is_finished: bool,
) -> tuple[Refinement, list[str]]:
    """The refinement, and notes for the user."""
    data, journal = setup.data, session.journal
    stored = StoredRefinement.read(journal, data)
    if journal.is_outdated and (is_finished or stored.is_finished):
        return stored.restore(listeners), []
    notes: list[str] = [Note("refined_again", REFINING_AGAIN)] if any(stored.results) else []
    for note in notes:
        log.warning(note)
    journal.upgrade()
    roster = Roster(session, data, listeners, len(stored.ends), setup.settings.certified)
    if setup.parent is not None:
        selections = updates(roster, setup.parent, classes.best.label, setup.evidence)
        return refine(roster, selections), notes
    settings = setup.settings.refine
    space = replace(setup.space, max_parameters=None)
    most_units = settings.max_units if setup.settings.family == "esn" else 0
    work = default_work(data.n_samples) * max(settings.effort, 1)
    starts = StartSpace(
        classes, space, data.levels[0][0], most_units, data.dataset, work, setup.polynomials
    )
    selections = tournaments(roster, starts, setup.settings, stored.leaders(), setup.evidence)
    return refine(roster, selections), notes
