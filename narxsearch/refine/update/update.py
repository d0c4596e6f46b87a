"""Updating a stored model: the folds of the new data decide how far it moves."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from narxsearch.data.record import Dataset
from narxsearch.data.units import require_same_step
from narxsearch.diagnosis.excitation import followers, narrow_band
from narxsearch.errors import NarxError
from narxsearch.limits import MAX_LAG
from narxsearch.model.check.result import Check
from narxsearch.model.model import Model
from narxsearch.model.network_system import NetworkSystem
from narxsearch.model.stability import saturated_radius
from narxsearch.optimize.costs import FEW_STEPS, MANY_STEPS
from narxsearch.problem.criterion import FREE_RUN, Criterion
from narxsearch.problem.disturbance import COLOURED
from narxsearch.problem.training_data import JOINED, Split, TrainingData
from narxsearch.refine.checkpoint import GENTLE, PLAIN
from narxsearch.refine.evidence.evidence import Evidence
from narxsearch.refine.records import Candidate, Selection
from narxsearch.refine.starts.stored import StoredStart, delayed
from narxsearch.refine.tournament.tasks import Distillation, Task
from narxsearch.refine.tournament.trainer import CandidateTrainer
from narxsearch.refine.update.old_range import unvisited_share, with_other_time_constants
from narxsearch.settings import Settings
from narxsearch.thresholds import WORTHWHILE, gains_enough

# Those in one group are equally free.
_RECALIBRATIONS: tuple[tuple[tuple[str, ...], ...], ...] = (
    ((),),
    (("output gain",), ("input gain",), ("output offset",), ("input offset",)),
    (("output gain", "output offset"), ("input gain", "input offset")),
)
_OFFSET_ALONE: tuple[tuple[tuple[str, ...], ...], ...] = (((),), (("output offset",),))
# To move all weights, an update must gain this much more for each share of the range left out.
_PRICE_OF_UNVISITED = 1 / 3


def check_parent(parent: Model, dataset: Dataset, settings: Settings) -> None:
    """Refuses a stored model whose signals, step or size do not suit this search."""
    own = parent.signals
    new = dataset.signals
    if (own.inputs, own.outputs) != (new.inputs, new.outputs):
        raise NarxError(
            f"start_from has the inputs {list(own.inputs)} and the outputs {list(own.outputs)}, "
            f"but the data has {list(new.inputs)} and {list(new.outputs)}"
        )
    require_same_step(dataset.step, parent.sampling, "start_from")
    if not (settings.refine.enabled and settings.training.reservoir.standardise):
        raise NarxError(
            "start_from needs refinement, on standardised data: use pipeline=refined, and "
            "one of our families"
        )
    if parent.n_parameters > (settings.max_parameters or parent.n_parameters):
        raise NarxError(
            f"start_from has {parent.n_parameters} weights, which an update keeps; "
            f"max_parameters={settings.max_parameters} is less"
        )


def further_delays(parent: Model, check: Check | None) -> dict[int, int]:
    """Returns the change of each input's dead time that a check has named, by the signal's place.

    It is in samples, and no more than the network's lags can follow.
    """
    if check is None or not isinstance(parent.system, NetworkSystem):
        return {}
    delays = {}
    for change in check.estimates:
        if change.is_clear and change.kind == "dead_time":
            signal = parent.signals.names.index(change.input)
            if own := [lag.delay for lag in parent.network.lags if lag.signal == signal]:
                least, most = min(1 - min(own), 0), MAX_LAG - max(own)
                delays[signal] = int(np.clip(round(change.size), least, most))
    return {signal: delay for signal, delay in delays.items() if delay}


def updates(
    trainer: CandidateTrainer,
    stored: Model,
    trial: str,
    evidence: Evidence | None,
    check: Check | None,
) -> Iterator[Selection]:
    """Moves the stored model ever more freely, for as long as held-out data gain by it.

    `trial` is the label of the class search's trial that the candidates are filed under.
    `check` is that of the stored model on the new log.
    """
    has_changed = check is not None and any(c.is_clear and c.input for c in check.estimates)
    criterion, may_move = _what_the_log_tells(stored, evidence, has_changed)
    data = trainer.data.under(criterion)
    trainer.begin_stage("update")
    splits = [Split(0, fold) for fold in range(len(data.levels[0]))]
    last_split = JOINED if data.joined else splits[-1]

    def tried(task: Task, places: list[Split]) -> list[Candidate]:
        return trainer.fit([replace(task, split=split) for split in places], "update", trial)

    def stays_stable(candidate: Candidate) -> bool:
        """Whether it cannot run away beyond the new log, where no stress test looks."""
        limit = max(saturated_radius(stored.network), 1) + 1 / max(data.n_samples, 1000)
        return saturated_radius(candidate.checkpoint.network) < limit

    def chosen(
        groups: list[list[Task]], places: list[Split], margin: float, held_out: bool
    ) -> tuple[Task, list[Candidate]]:
        """Chooses among ever freer groups. To replace the last, one must gain and add no fault."""
        best: tuple[Task, list[Candidate]] = groups[0][0], []
        least = math.inf
        for tasks in groups:
            trained = [(task, tried(task, places)) for task in tasks]
            errors = [
                _error(data, group, held_out)
                if len(group) == len(places)
                and (_fails(best[1]) or not _fails(group))
                # Of the folds' models, only the last can become the result.
                and stays_stable(group[-1])
                else math.inf
                for _, group in trained
            ]
            if gains_enough(least, min(errors), margin):
                best = trained[np.argmin(errors)]
                least = min(errors)
        return best

    # So few numbers need nothing held out, and one unbroken run tells them apart best.
    start = StoredStart(stored.model_class, stored.network.weights.tolist(), ())
    # A short record's washout leaves the slow states wrong, which must not pass for a change.
    fitting = PLAIN._replace(disturbance=COLOURED)
    task = Task(split=last_split, steps=0, origin=start, fitting=fitting, criterion=criterion)
    starts = [start]
    if delays := further_delays(stored, check):
        starts.append(start._replace(model_class=delayed(stored, delays)))
    if criterion.runs_free and (runs := with_other_time_constants(stored, check)):
        # No few numbers change a network's speed, so it learns its own runs at the new one.
        lesson = Task(
            split=last_split,
            steps=MANY_STEPS,
            origin=starts[-1],
            fitting=PLAIN,
            distillation=Distillation(runs, []),
        )
        (student,) = trainer.train([lesson])
        if student:
            starts.append(starts[-1]._replace(weights=student.network.weights.tolist()))
    groups = [
        [replace(task, origin=own._replace(free=free)) for own in starts for free in tasks]
        for tasks in (_RECALIBRATIONS if may_move else _OFFSET_ALONE)
    ]
    task, last = chosen(groups, [last_split], WORTHWHILE, held_out=False)
    # Then all weights may move, shrunk towards those. That can spoil the model where the log has
    # not been, so it must gain more on a narrower log.
    margin = WORTHWHILE + _PRICE_OF_UNVISITED * unvisited_share(stored, data[last_split].recordings)
    free = replace(task, steps=FEW_STEPS, fitting=fitting._replace(shrinkage=GENTLE.shrinkage))
    groups = [[task], [free]] if may_move else [[task]]
    task, members = chosen(groups, splits, margin, held_out=True)
    if not members:
        return
    training_sets = [data[member.split] for member in members]
    errors = [
        training_set.shown_errors(
            member.checkpoint.network, training_set.validation or training_set.train
        )
        for training_set, member in zip(training_sets, members, strict=True)
    ]
    selection = Selection(members[-1], members, members[-1:], np.vstack(errors), criterion)
    selection = replace(selection, shares=(1.0,) * stored.network.n_outputs * criterion.predicts)
    for best in tried(task, [last_split]) if task.steps else last:
        if (
            best.penalised_error < math.inf
            and stays_stable(best)
            and (members[-1].checkpoint.fault or not best.checkpoint.fault)
        ):
            selection = replace(selection, best=best)
    trainer.end_stage(selection.best, members)
    yield selection


def _what_the_log_tells(
    stored: Model, evidence: Evidence | None, has_changed: bool
) -> tuple[Criterion, bool]:
    """The criterion, and whether the responses may move.

    Under feedback, or with inputs that cannot tell a response, they move only for a clear change.
    """
    if evidence is None or not evidence.data.dataset.treat.feedback:
        return FREE_RUN, True
    box_jenkins = evidence.box_jenkins
    is_controlled = bool(box_jenkins.fed_back) or "controller" in box_jenkins.laws
    inputs = np.vstack([part.u for part in box_jenkins.parts])
    if not (is_controlled or narrow_band(box_jenkins.parts).any() or followers(inputs).any()):
        return FREE_RUN, True
    is_unsteady = saturated_radius(stored.network) > 1 - 1 / len(inputs)
    predicts = is_controlled and (has_changed or is_unsteady)
    return evidence.criterion if predicts else FREE_RUN, has_changed


def _fails(group: list[Candidate]) -> bool:
    """Whether none of the candidates passes the stress test."""
    return all(candidate.checkpoint.fault for candidate in group)


def _error(data: TrainingData, group: list[Candidate], held_out: bool) -> float:
    squares = []
    for candidate in group:
        training_set = data[candidate.split]
        batch = (
            training_set.validation if held_out and training_set.validation else training_set.train
        )
        disturbance = training_set.criterion.disturbance_or(COLOURED)
        scores = training_set.score_run(
            batch.free_run(candidate.checkpoint.network), batch, disturbance
        )
        squares.append(scores.relative_error**2)
    return math.sqrt(np.mean(squares))
