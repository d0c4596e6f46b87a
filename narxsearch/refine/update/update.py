"""Updating a stored model: the folds of the new data decide how far it moves."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from narxsearch.data.gaps import rms_of
from narxsearch.data.record import Array, Dataset, Recording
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
from narxsearch.problem.disturbance import COLOURED, WHITE, Disturbance
from narxsearch.problem.training_data import JOINED, Split, TrainingData
from narxsearch.refine.checkpoint import GENTLE, PLAIN
from narxsearch.refine.evidence.evidence import Evidence
from narxsearch.refine.records import Candidate, Selection
from narxsearch.refine.starts.stored import StoredStart, delayed
from narxsearch.refine.tournament.tasks import Distillation, Task
from narxsearch.refine.tournament.trainer import CandidateTrainer
from narxsearch.refine.update.old_range import random_steps, runs_on, unsupported_move
from narxsearch.refine.update.onset import began_with_a_jump
from narxsearch.refine.update.speed import runs_at_new_speed
from narxsearch.settings import Settings
from narxsearch.thresholds import SIGNIFICANT, WORTHWHILE, gains_enough

_RECALIBRATIONS: tuple[tuple[str, ...], ...] = (
    (),
    ("output gain",),
    ("input gain",),
    ("output offset",),
    ("input offset",),
    ("output gain", "output offset"),
    ("input gain", "input offset"),
)
_OFFSET_ALONE: tuple[tuple[str, ...], ...] = ((), ("output offset",))
# Training can stall at the edge of stability, and gets away when it starts afresh from there.
_ATTEMPTS = 2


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

    # So few numbers need nothing held out, and one unbroken run tells them apart best.
    start = StoredStart(stored.model_class, stored.network.weights.tolist(), ())
    # A short record's washout leaves the slow states wrong, which must not pass for a change.
    fitting = PLAIN._replace(disturbance=COLOURED)
    task = Task(split=last_split, steps=0, origin=start, fitting=fitting, criterion=criterion)
    # A new speed is fitted to the log, so it counts as a change, as a gain or an offset does.
    starts = [(start, 0)]
    if delays := further_delays(stored, check):
        start = start._replace(model_class=delayed(stored, delays))
        starts.append((start, 0))
    log = data[last_split].recordings
    if criterion.runs_free and (runs := runs_at_new_speed(stored, check, log)):
        starts.append((_taught(trainer, start, runs, last_split), 1))
    # The plant smooths what happens to an input, so that would hardly make an output jump.
    unlikely = {"input gain", "input offset"} if began_with_a_jump(check) else set()
    options = [
        (
            replace(task, origin=own._replace(free=free)),
            n_changes + len(free) + bool(unlikely.intersection(free)),
        )
        for free in (_RECALIBRATIONS if may_move else _OFFSET_ALONE)
        for own, n_changes in starts
    ]
    task, last = _recalibration(data, options, lambda task: tried(task, [last_split]))
    members = tried(task, splits)
    if not (last and len(members) == len(splits)):
        return
    if may_move:
        # Then all weights may move, shrunk towards those.
        task = replace(task, steps=FEW_STEPS, fitting=fitting._replace(shrinkage=GENTLE.shrinkage))
        freed = tried(task, splits)
        if len(freed) == len(splits) and (_fails(members) or not _fails(freed)):
            whole = tried(task, [last_split]) if data.joined else freed[-1:]
            if whole and _is_better(stored, data, [*freed, *whole], [*members, *last]):
                members, last = freed, whole
    errors = _held_out_errors(data, members)
    selection = Selection(members[-1], members, members[-1:], errors, criterion)
    selection = replace(selection, shares=(1.0,) * stored.network.n_outputs * criterion.predicts)
    best = last[0]
    if best.penalised_error < math.inf and (_fails(members[-1:]) or not _fails(last)):
        selection = replace(selection, best=best)
    trainer.end_stage(selection.best, members)
    yield selection


def _recalibration(
    data: TrainingData, options: list[tuple[Task, int]], tried: Callable[[Task], list[Candidate]]
) -> tuple[Task, list[Candidate]]:
    """Chooses among tasks, given with their numbers of changes. Each change must lower the error.

    No task may add a fault to a simpler one.
    """
    n_rows = data[options[0][0].split].train.known.any(axis=1).sum()
    # On few rows, chance gains more than is usually worthwhile. This is the likelihood ratio test.
    price = max(1 / (1 - WORTHWHILE), math.exp(SIGNIFICANT**2 / (2 * n_rows)))
    best: tuple[Task, list[Candidate]] = options[0][0], []
    least = math.inf
    for task, n_changes in options:
        own = tried(task)
        if own and (_fails(best[1]) or not _fails(own)):
            error = _error(data, own[0], COLOURED, held_out=False) * price**n_changes
            if error < least:
                best, least = (task, own), error
    return best


def _is_better(
    stored: Model, data: TrainingData, new: list[Candidate], old: list[Candidate]
) -> bool:
    """Whether `new` gains more on held-out rows than it may have spoilt where the log is silent.

    Each list has a candidate for each fold, and then the one for the whole log.
    """
    whole = data[new[-1].split]
    tests = random_steps(stored, data.criterion.horizon)
    ends = new[-1].checkpoint, old[-1].checkpoint
    first, second = (runs_on(own.model(whole), tests) / whole.scaling.output_scale for own in ends)
    shown = [whole.shown_errors(own.network, whole.train) for own in ends]
    moves = unsupported_move(first, second, rms_of(shown[0] - shown[1]))
    # Whitened errors would understate a gain in the slow response, unless the criterion needs them.
    after, before = (
        np.mean([_error(data, member, WHITE, held_out=True) ** 2 for member in own[:-1]])
        for own in (new, old)
    )
    return gains_enough(math.sqrt(before), math.sqrt(after + moves.mean()), WORTHWHILE)


def _held_out_errors(data: TrainingData, members: list[Candidate]) -> Array:
    errors = []
    for member in members:
        own = data[member.split]
        errors.append(own.shown_errors(member.checkpoint.network, own.validation or own.train))
    return np.vstack(errors)


def _taught(
    trainer: CandidateTrainer, start: StoredStart, runs: list[Recording], split: Split
) -> StoredStart:
    """Returns the start with weights that follow these runs."""
    lesson = Distillation(runs, [])
    for _ in range(_ATTEMPTS):
        task = Task(split=split, steps=MANY_STEPS, origin=start, fitting=PLAIN, distillation=lesson)
        (student,) = trainer.train([task])
        if student:
            start = start._replace(weights=student.network.weights.tolist())
    return start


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


def _error(
    data: TrainingData, candidate: Candidate, disturbance: Disturbance, *, held_out: bool
) -> float:
    """Returns the scaled error that the criterion counts, or else that left by `disturbance`."""
    own = data[candidate.split]
    batch = own.validation if held_out and own.validation else own.train
    run = batch.free_run(candidate.checkpoint.network)
    scores = own.score_run(run, batch, own.criterion.disturbance_or(disturbance))
    return scores.relative_error * float(own.spread.mean())
