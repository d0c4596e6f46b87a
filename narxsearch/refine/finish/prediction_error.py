"""Lets the fit of the free run give way to the Box–Jenkins model, in part or altogether."""

import math
from dataclasses import replace

import numpy as np

from narxsearch.data.gaps import rms_of
from narxsearch.data.notes import Comparison
from narxsearch.data.record import Array
from narxsearch.optimize.costs import MANY_STEPS
from narxsearch.problem.checks import against_knowledge
from narxsearch.problem.surrogates import surrogate_recordings
from narxsearch.problem.training_data import JOINED, Split
from narxsearch.refine.checkpoint import GENTLE, PLAIN
from narxsearch.refine.evidence.evidence import Evidence
from narxsearch.refine.evidence.weighing import box_jenkins_weights, distances
from narxsearch.refine.records import Candidate, Selection
from narxsearch.refine.starts.random_units import Draw
from narxsearch.refine.starts.space import StartSpace
from narxsearch.refine.starts.stored import StoredStart
from narxsearch.refine.tournament.tasks import Distillation, Task
from narxsearch.refine.tournament.trainer import CandidateTrainer
from narxsearch.thresholds import CLEAR, EXACT, gains_enough

# Units are added to the Box–Jenkins plant in so many sizes.
_N_SIZES = 4
# A weight this near to 0 or 1 is not worth training a blend for.
_NEAR_END = 0.2
# Added units may make the errors that a user sees this many times as large.
_WORST_RUN = 2.0


def by_prediction_error(
    trainer: CandidateTrainer, selection: Selection, evidence: Evidence, starts: StartSpace
) -> Selection:
    """The selection after it has given way to the Box–Jenkins model, as far as it should."""
    data = trainer.data
    network = selection.best.checkpoint.network
    # With many signals, the Box–Jenkins plant has more states than a model may have.
    is_allowed = starts.has_room(evidence.linear.n_units) and starts.allows(evidence.linear_class)
    weights = _weights(evidence, selection) if is_allowed else np.zeros(network.n_outputs)
    if data.dataset.treat.feedback:
        costs = zip(
            data.dataset.signals.outputs,
            *np.log(evidence.prediction_errors(network)).tolist(),
            strict=True,
        )
        comparisons = (Comparison("prediction_error", name, a, b, False) for name, a, b in costs)
        selection = replace(selection, comparisons=tuple(comparisons))
    if not weights.any() and not against_knowledge(data, network):
        return selection
    trainer.begin_stage("prediction error")
    plant = _plant(trainer, evidence, selection.best.label) if is_allowed else None
    # As in the last fit, a sound model is not given up for one that fails the stress test.
    is_forced = bool(selection.best.checkpoint.fault or (data.known and data.known.closed_loop))
    if plant is not None and (is_forced or not plant.checkpoint.fault):
        if (weights == 1).all():
            selection = _replaced(trainer, selection, evidence, starts, plant, weights)
        elif weights.any():
            selection = _blended(trainer, selection, evidence, plant, weights)
    kept = selection.shares or 0 * weights
    pairs = zip(selection.comparisons, kept, strict=False)
    selection = replace(selection, comparisons=tuple(c._replace(kept=bool(w)) for c, w in pairs))
    if against_knowledge(data, selection.best.checkpoint.network):
        selection = _obeying(trainer, selection, evidence, starts, plant)
    trainer.end_stage(selection.best)
    return selection


def _weights(evidence: Evidence, selection: Selection) -> Array:
    data = evidence.data
    everywhere = np.ones(len(data.dataset.signals.outputs))
    if not data.dataset.treat.feedback:
        return 0 * everywhere
    if data.known and data.known.closed_loop:
        return everywhere
    members = [member.checkpoint.network for member in selection.members]
    network = selection.best.checkpoint.network
    assert selection.held_out_errors is not None
    weights = box_jenkins_weights(evidence, network, members, selection.held_out_errors)
    if evidence.criterion.horizon:
        # Such a plant has no free run to blend, and only a controller can have kept it in range.
        return everywhere * (weights.mean() > 0.5) * bool(evidence.box_jenkins.controlled)
    return np.where(np.abs(weights - 0.5) > 0.5 - _NEAR_END, weights.round(), weights)


def _plant(trainer: CandidateTrainer, evidence: Evidence, parent: str) -> Candidate | None:
    """The Box–Jenkins plant as a candidate."""
    origin = StoredStart(evidence.linear_class, evidence.linear.weights.tolist(), ())
    task = Task(split=JOINED, steps=0, origin=origin, fitting=PLAIN, criterion=evidence.criterion)
    return next(iter(trainer.fit([task], "box-jenkins", parent)), None)


def _replaced(
    trainer: CandidateTrainer,
    selection: Selection,
    evidence: Evidence,
    starts: StartSpace,
    plant: Candidate,
    weights: Array,
) -> Selection:
    """The plant itself, or with added units if those predict clearly better."""
    data = trainer.data.under(evidence.criterion)
    split = Split(0, len(data.levels[0]) - 1)
    task = Task(
        split=split,
        steps=MANY_STEPS,
        origin=plant.checkpoint,
        fitting=GENTLE,
        criterion=data.criterion,
    )
    tasks = [
        replace(task, larger=larger, seed=data.training.seed + size)
        for size in range(_N_SIZES)
        if starts.has_room(evidence.linear.n_units + Draw(size).n_units)
        and starts.affordable(larger := Draw(size).enlarged(evidence.linear_class), 0, data[split])
    ]
    sound = [c for c in trainer.fit(tasks, "added units", plant.label) if not c.checkpoint.fault]
    sizes = {
        c: math.exp(np.log(evidence.prediction_error(c.checkpoint.network)).mean())
        for c in (plant, *sound)
    }
    grown = min(sizes, key=sizes.__getitem__)
    best, errors = plant, evidence.held_out_errors
    held_out = data[split].validation
    if held_out and gains_enough(sizes[plant], sizes[grown], CLEAR):
        before, after = (
            data[split].shown_errors(c.checkpoint.network, held_out) for c in (plant, grown)
        )
        # A model can predict one sample well, and yet run away within a few.
        if (rms_of(after) <= _WORST_RUN * rms_of(before)).all():
            best, errors = grown, after
    shares = tuple(weights.tolist())
    return Selection(
        best, [best], [best, plant], errors, data.criterion, selection.comparisons, (), shares
    )


def _blended(
    trainer: CandidateTrainer,
    selection: Selection,
    evidence: Evidence,
    plant: Candidate,
    weights: Array,
) -> Selection:
    """A network that has learnt the weighted mean of the two models' runs."""
    training_set = trainer.data[JOINED]
    rng = np.random.default_rng([trainer.data.training.seed, 2])
    parents = selection.best, plant
    networks = [parent.checkpoint.network for parent in parents]

    def mean(runs: Array) -> Array:
        return (1 - weights) * runs[0] + weights * runs[1]

    learnt, unseen = (
        surrogate_recordings(training_set, networks, rng, share, trainer.data.abridged, mean)
        for share in (0.5, 0.2)
    )
    errors = mean(np.array([selection.held_out_errors, evidence.held_out_errors]))
    runs = Distillation(
        learnt, [], float(rms_of(errors) ** 2 @ training_set.relative_weights) + EXACT**2
    )
    tasks = [
        Task(split=JOINED, steps=MANY_STEPS, origin=p.checkpoint, fitting=GENTLE, distillation=runs)
        for p in parents
    ]
    # The runs may differ mostly in their levels, and learning those can harm the responses.
    apart = weights @ distances(evidence, networks[0])
    students = [
        student
        for student in trainer.fit(tasks, "student", selection.best.label)
        if weights @ distances(evidence, student.checkpoint.network) < apart
    ]
    batch = training_set.batch(unseen)

    def distance(candidate: Candidate) -> tuple[bool, float]:
        checkpoint = candidate.checkpoint
        return bool(checkpoint.fault), training_set.score(checkpoint.network, batch).relative_error

    if (best := min([selection.best, *students], key=distance)) is selection.best:
        return selection
    return replace(selection, best=best, held_out_errors=errors, shares=tuple(weights.tolist()))


def _obeying(
    trainer: CandidateTrainer,
    selection: Selection,
    evidence: Evidence,
    starts: StartSpace,
    plant: Candidate | None,
) -> Selection:
    """Selects the best free run among the models that obey what the user knows."""
    pool = [*selection.members, *selection.runners_up, *filter(None, [plant])]
    sound = [c for c in pool if not against_knowledge(trainer.data, c.checkpoint.network)]
    errors = {c: evidence.free_run_error(c.checkpoint.network).mean() for c in sound}
    best = min(sound, key=errors.__getitem__, default=selection.best)
    if plant is not None and best is plant:
        return _replaced(trainer, selection, evidence, starts, plant, np.zeros(0))
    return replace(selection, best=best, shares=())
