"""The model that a search returns, with its band and its observer."""

import itertools
import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from narxsearch.data.gaps import rms_of
from narxsearch.data.record import Array, Recording
from narxsearch.errors import NarxError
from narxsearch.model.fold_models import FoldModels
from narxsearch.model.model import Model
from narxsearch.model.observer.gains import Gains
from narxsearch.optimize.certificates import certify
from narxsearch.problem.criterion import Criterion
from narxsearch.problem.training_data import JOINED, TrainingData
from narxsearch.problem.training_set import TrainingSet
from narxsearch.refine.checkpoint import Checkpoint
from narxsearch.refine.evidence.evidence import Evidence
from narxsearch.refine.finish.front import FrontPoint
from narxsearch.refine.finish.intervals import beyond_new_log, uncertainty_of
from narxsearch.refine.finish.observer_fit import with_observer
from narxsearch.refine.records import Selection
from narxsearch.runtime.session import Session, Stopped
from narxsearch.search.records import ClassSearch
from narxsearch.thresholds import FOLDS

_MOST_CERTIFICATE_TESTS = 300


def final_model(
    data: TrainingData,
    classes: ClassSearch,
    selection: Selection | None,
    certified: bool,
    limit: float = math.inf,
) -> tuple[str, Model, TrainingSet, Array]:
    """The result: its label, the model, the data that it was fitted on, and its held-out errors."""
    errors = None
    if selection is None:
        label = classes.best.label
        model = classes.best.model(data.search)
        fitted_on = data.search
    else:
        best = selection.best
        errors = selection.held_out_errors
        # One from any fold but the last was trained on the validation data.
        is_own_split = best.split.fold == len(data.levels[best.split.level]) - 1
        fitted_on = data[best.split if is_own_split else JOINED]
        label = best.label
        model = best.checkpoint.model(fitted_on)
        if model.n_parameters > limit:
            # It was stopped before it could be pruned. No class of the search is over the limit.
            return final_model(data, classes, None, certified)
    if certified and not certify(model):
        label, model, fitted_on = _first_certified(data, classes, selection, limit)
        errors = None
    if errors is None:
        assert data.own_split.validation is not None
        errors = data.own_split.shown_errors(model.network, data.own_split.validation)
    return label, model, fitted_on, errors * data.own_split.scaling.output_scale


def equipped(
    data: TrainingData,
    model: Model,
    errors: Array,
    parent: Model | None,
    fitted_on: TrainingSet | None,
) -> Model:
    """The model with its band and its observer.

    `errors` are the held-out ones. Without `fitted_on`, as in a hurry, it gets no observer.
    """
    model = data.with_band(model, errors)
    # The paper starts its runs by forcing, and no free run can judge an unstable plant's start.
    refit_start = data.refining and data.criterion.runs_free
    if fitted_on is not None:
        # A model that diverges is still a result, and its report says so.
        with suppress(np.linalg.LinAlgError):
            model = with_observer(model, fitted_on.recordings, errors, refit_start=refit_start)
    return with_range_of(parent, model)


def shown_errors(
    model: Model, recordings: Sequence[Recording], horizon: int | None, washout: int | None = None
) -> Array:
    """Returns the errors that a user would see after each washout, in the data's units."""
    own = model.continuous
    washout = model.washout if washout is None else washout
    with warnings.catch_warnings(action="ignore"):
        runs = [
            own.predict(r.u, r.y, horizon) if horizon else own.simulate(r.u, r.y[:washout])
            for r in recordings
        ]
    run = model.conventions.limited(np.vstack([run[washout:] for run in runs]))
    return np.where(np.isnan(run), np.inf, run) - np.vstack([r.y[washout:] for r in recordings])


def with_range_of(parent: Model | None, model: Model) -> Model:
    """Gives an update its parent's range too, with its units and at least its band.

    The new log may be narrow, and then its errors say nothing of the rest of that range.
    """
    if parent is None or model.domain is None:
        return model
    band = model.band
    if band is not None and parent.band is not None:
        band = np.maximum(band, parent.band)
    timed = model if model.time_unit or not parent.sample_time else parent
    return replace(
        model,
        band=band,
        domain=model.domain.joined(parent.domain),
        sample_time=timed.sample_time,
        time_unit=timed.time_unit,
        units={**parent.units, **model.units},
        washout=max(model.washout, parent.washout),
    )


def with_intervals(
    model: Model, evidence: Evidence, selection: Selection, parent: Model | None
) -> Model:
    """The model with the standard errors of its responses, and what its band needs for new inputs.

    An update that has left the responses as they were keeps what was known of them.
    """
    if parent is not None and parent.uncertainty is not None:
        times = parent.uncertainty.times.astype(int)
        before, after = (each.experiments.scaled_responses(times) for each in (parent, model))
        if (
            np.median(np.abs(after - before) - parent.uncertainty.errors / 10, axis=(0, 1)) <= 0
        ).all():
            return replace(model, uncertainty=parent.uncertainty)
    rivals = [c.checkpoint.network for c in selection.members if c is not selection.best]
    model = replace(model, uncertainty=uncertainty_of(model, evidence, rivals))
    if parent is None:
        return _with_fold_models(model, evidence.data, selection)
    # The band widens where the update parts from its parent by more than the new log has shown.
    runs = _runs_on(model, evidence.data)
    rival = FoldModels.of([parent.network], runs, model.washout, np.max)
    return replace(model, uncertainty=beyond_new_log(model, parent, evidence), fold_models=rival)


def _with_fold_models(model: Model, data: TrainingData, selection: Selection) -> Model:
    """Adds the best model of each fold, unless the result has been moved away from them."""
    bests = {member.split.fold: member.checkpoint.network for member in selection.members}
    if len(bests) < FOLDS or selection.shares or model.band is None:
        return model
    runs = _runs_on(model, data)
    return replace(model, fold_models=FoldModels.of(list(bests.values()), runs, model.washout))


def _runs_on(model: Model, data: TrainingData) -> list[Array]:
    """Returns the model's free runs on the data, as scaled rows of [outputs, inputs]."""
    scaling = model.scaling
    with warnings.catch_warnings(action="ignore"):
        return [
            np.c_[
                scaling.outputs(model.continuous.simulate(r.u, r.y[: model.washout])),
                scaling.inputs(r.u),
            ]
            for r in data.abridged
        ]


def finished_front(
    session: Session,
    data: TrainingData,
    selection: Selection,
    chosen: Model,
    evidence: Evidence | None,
) -> list[FrontPoint]:
    """The front's models, each with a band, an observer and intervals. `chosen` is among them."""
    scale = data.own_split.scaling.output_scale
    # The workers fit the observers, while the intervals are found here.
    observers = {
        candidate: session.workers.submit(
            _gains, data.criterion, candidate.checkpoint, errors * scale
        )
        for candidate, errors in selection.front
        if candidate is not selection.best
    }
    models = {selection.best: chosen}
    for candidate, errors in selection.front:
        if candidate in observers:
            model = data.with_band(candidate.model(data), errors * scale)
            if evidence is not None:
                uncertainty = uncertainty_of(model, evidence, [chosen.network])
                model = _with_fold_models(replace(model, uncertainty=uncertainty), data, selection)
            models[candidate] = model
    for candidate, future in observers.items():
        with suppress(Stopped):
            models[candidate] = replace(models[candidate], gains=session.wait(future))
    return [
        FrontPoint(candidate.label, models[candidate], float(rms_of(errors * scale).mean()))
        for candidate, errors in selection.front
    ]


def _gains(
    data: TrainingData, criterion: Criterion, checkpoint: Checkpoint, errors: Array
) -> Gains | None:
    """Fits the observer of a model that was trained on all the data."""
    data = data.under(criterion)
    with np.errstate(all="ignore"):
        return equipped(data, checkpoint.model(data[JOINED]), errors, None, data[JOINED]).gains


def _first_certified(
    data: TrainingData, classes: ClassSearch, selection: Selection | None, limit: float
) -> tuple[str, Model, TrainingSet]:
    refined = ((c.label, c.model(data)) for c in (selection.runners_up if selection else []))
    plain = ((t.label, t.model(data.search)) for t in classes.ranked() if t.outcome.status == "ok")
    tested = 0
    for models in (refined, plain):
        for label, model in itertools.islice(models, _MOST_CERTIFICATE_TESTS):
            if model.n_parameters <= limit and certify(model):
                return label, model, data.own_split
            tested += 1
    raise NarxError(
        f"found no certified model among the {tested} best. A plant that integrates or has "
        "hysteresis cannot have one; certified=false allows any model"
    )
