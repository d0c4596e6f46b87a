"""Updating a stored model: the folds of the new data decide how far it moves."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from narxsearch.data.record import Dataset
from narxsearch.data.selection import SAME_STEP
from narxsearch.errors import NarxError
from narxsearch.model.model import Model
from narxsearch.refine.judging import held_out_errors
from narxsearch.refine.records import Candidate, Selection
from narxsearch.refine.roster import Roster
from narxsearch.refine.settings import Settings
from narxsearch.refine.tasks import Task
from narxsearch.training.checkpoint import Fitting
from narxsearch.training.training_data import JOINED, Split
from narxsearch.training.updating import StoredStart

# Whether the inputs, and the outputs, get a new gain and offset.
_RECALIBRATIONS = ((False, False), (False, True), (True, False), (True, True))
# Then all weights may move, ever more freely.
_SHRINKAGES, _STEPS = (10.0, 1.0, 0.05), 8
# Each further freedom must lower the held-out error by this share.
_LEAST_GAIN = 0.03
# The share of a timeout at which it ends.
_ENDS = 0.96


def check_parent(parent: Model, dataset: Dataset, settings: Settings) -> None:
    own, new = parent.signals, dataset.signals
    if (own.inputs, own.outputs) != (new.inputs, new.outputs):
        raise NarxError(
            f"start_from has the inputs {list(own.inputs)} and the outputs {list(own.outputs)}, "
            f"but the data has {list(new.inputs)} and {list(new.outputs)}"
        )
    steps = parent.sample_time, dataset.sample_time
    if steps[0] and steps[1] and abs(steps[1] / steps[0] - 1) > SAME_STEP:
        raise NarxError(
            f"start_from was fitted at a step of {steps[0]:g}, but the data's is {steps[1]:g}; "
            f"set data.resample={steps[0]:g}"
        )
    if not (settings.refine.enabled and settings.training.family.standardise):
        raise NarxError("start_from needs refinement, on standardised data: use pipeline=refined")
    if parent.n_parameters > (settings.max_parameters or parent.n_parameters):
        raise NarxError(
            f"start_from has {parent.n_parameters} weights, which an update keeps; "
            f"max_parameters={settings.max_parameters} is less"
        )


def updates(roster: Roster, stored: Model, trial: str) -> Iterator[Selection]:
    """`trial` is the label of the class search's trial that the candidates are filed under."""
    data = roster.data
    roster.begin_stage("update")
    splits = [Split(0, fold) for fold in range(len(data.levels[0]))]

    def tried(task: Task, places: list[Split]) -> list[Candidate]:
        results = roster.train(
            [replace(task, split=s) for s in places], roster.session.timeout * _ENDS
        )
        pairs = zip(places, results, strict=True)
        return [roster.add("update", trial, split, result) for split, result in pairs if result]

    def error(team: list[Candidate]) -> float:
        errors = [c.merit for c in team]
        return float(np.sqrt(np.mean(np.square(errors)))) if len(team) == len(splits) else np.inf

    weights = stored.network.weights.tolist()
    plain = Task(
        split=JOINED,
        steps=0,
        origin=StoredStart(stored.model_class, weights, False, False),
        fitting=Fitting(stops_early=False),
    )
    best, members = plain, tried(plain, splits)
    for free in _RECALIBRATIONS[1:]:
        task = replace(plain, origin=StoredStart(stored.model_class, weights, *free))
        # The first two are equally free.
        margin = _LEAST_GAIN * (best is plain or all(free))
        if error(team := tried(task, splits)) < (1 - margin) * error(members):
            best, members = task, team
    for shrinkage in _SHRINKAGES:
        task = replace(best, steps=_STEPS, fitting=Fitting(shrinkage, stops_early=False))
        if error(team := tried(task, splits)) < (1 - _LEAST_GAIN) * error(members):
            best, members = task, team
    if not members:
        return
    errors = [held_out_errors(data[c.split], c.checkpoint.network) for c in members]
    yield (selection := Selection(members[-1], members, members[-1:], np.vstack(errors)))
    for last in tried(best, [JOINED]) if data.joined else ():
        is_sound = last.merit < np.inf and (
            selection.best.checkpoint.fault or not last.checkpoint.fault
        )
        selection = replace(selection, best=last) if is_sound else selection
    roster.end_stage(selection.best, members)
    yield selection
