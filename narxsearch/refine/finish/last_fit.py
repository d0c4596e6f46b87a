"""The last fit, on the training data and any validation data that was borrowed from it."""

import math
from dataclasses import replace

import numpy as np

from narxsearch.data.record import count_samples
from narxsearch.model.stability import without_growth
from narxsearch.optimize.contraction import least_gain
from narxsearch.optimize.costs import FEW_STEPS, MANY_STEPS, default_work, step_cost, steps_within
from narxsearch.problem.surrogates import surrogate_recordings
from narxsearch.problem.training_data import JOINED, TrainingData
from narxsearch.problem.training_set import TrainingSet
from narxsearch.refine.checkpoint import GENTLE
from narxsearch.refine.records import Candidate, Selection
from narxsearch.refine.tournament.judging import are_plain
from narxsearch.refine.tournament.steps import is_bounded
from narxsearch.refine.tournament.tasks import Distillation, Task
from narxsearch.refine.tournament.trainer import CandidateTrainer
from narxsearch.thresholds import EXACT, WORTHWHILE

# A last fit may take this share of the usual work.
_SHARE = 0.04
# A model whose loop gain is over this would lose too much on the way to contracting.
_NEAR = 2.0
# With little effort, a fold's best may never have found what another fold's did.
_WORST_TEACHER = 4.0

# On the real rows, a last fit may have this multiple of the error of what it replaces.
_FAITHFUL = 1.25


def refit(trainer: CandidateTrainer, selection: Selection) -> Selection:
    """Trains the best model on all the data if there is no ensemble, and keeps it if sound."""
    if not trainer.data.joined or _is_ensemble(selection):
        return selection
    trainer.begin_stage("last fit")
    start = selection.best.checkpoint
    steps = MANY_STEPS
    if start.fitting.stops_early:
        # Nothing is held out now, so nothing could stop it early.
        cost = step_cost(start.model_class, start.n_fixed, trainer.data[JOINED])
        steps = steps_within(_SHARE * default_work(trainer.data.n_samples), cost, FEW_STEPS)
    task = Task(split=JOINED, steps=steps, origin=start)
    limit = _FAITHFUL * _real_error(trainer.data[JOINED], selection.best)
    best = _fitted(trainer, selection.best, "refit", task, limit) or selection.best
    trainer.end_stage(best)
    return replace(selection, best=best)


def distil(trainer: CandidateTrainer, selection: Selection) -> Selection:
    """Trains one model on an ensemble's consensus. It must stay about as good on the real rows.

    Far from the record the members may disagree, and a student that spends itself on their
    compromise there is worse on the record. Then a second one learns only where they agree.
    """
    if not _is_ensemble(selection):
        return selection
    trainer.begin_stage("ensemble")
    training_set = trainer.data[JOINED]
    members = teachers(selection.members, training_set)
    limit = _FAITHFUL * float(np.median([_real_error(training_set, member) for member in members]))
    for only_where_agreed in (False, True):
        closest, task = _student_task(trainer.data, members, limit, only_where_agreed)
        if student := _fitted(trainer, closest, "student", task, limit):
            break
    trainer.end_stage(student or closest)
    return replace(selection, best=student or closest)


def _student_task(
    data: TrainingData, members: list[Candidate], limit: float, only_where_agreed: bool
) -> tuple[Candidate, Task]:
    """The member nearest to the consensus on surrogates that it has not seen, and its training."""
    training_set = data[JOINED]
    rng = np.random.default_rng(data.training.seed)
    networks = [member.checkpoint.network for member in members]
    learnt, unseen = (
        surrogate_recordings(
            training_set, networks, rng, share, only_where_agreed=only_where_agreed
        )
        for share in (1, 0.5)
    )
    batch = training_set.batch(training_set.recordings + unseen)

    def fitness(member: Candidate) -> tuple[bool, bool, bool, float]:
        """Ranks the members: sound ones first, then accurate ones, then bounded ones."""
        network = member.checkpoint.network
        distance = training_set.score(network, batch).relative_error
        is_poor = _real_error(training_set, member) > limit
        return (
            bool(member.checkpoint.fault),
            is_poor,
            not is_bounded(network, training_set),
            distance,
        )

    closest = min(members, key=fitness)
    start = closest.checkpoint
    # What the record cannot tell from an integrator would still blow up on a longer run.
    if is_bounded(start.network, training_set):
        start = replace(start, network=without_growth(start.network))
    cost = step_cost(start.model_class, start.n_fixed, training_set, count_samples(learnt))
    steps = steps_within(_SHARE * default_work(data.n_samples), cost)
    runs = Distillation(training_set.recordings + learnt, training_set.recordings + unseen)
    return closest, Task(split=JOINED, steps=steps, origin=start, fitting=GENTLE, distillation=runs)


def teachers(members: list[Candidate], joined: TrainingSet) -> list[Candidate]:
    """The `members` that are not far behind the best along the `joined` record."""
    errors = {c: joined.score(c.checkpoint.network, joined.train).relative_error for c in members}
    # The best sound one sets the bar, so that those which fail the stress test cannot oust it.
    best = min(members, key=lambda c: (bool(c.checkpoint.fault), errors[c]))
    return [c for c in members if errors[c] <= _WORST_TEACHER * errors[best]]


def _real_error(training_set: TrainingSet, candidate: Candidate) -> float:
    """The relative error along the whole record."""
    return (
        training_set.score(candidate.checkpoint.network, training_set.train).relative_error + EXACT
    )


def _is_ensemble(selection: Selection) -> bool:
    members = selection.members
    return len(members) > 1 and not are_plain(members)


def loop_gain(candidate: Candidate) -> float:
    """The peak gain of a candidate's loop through its tanh units. Below 1, it contracts."""
    network = candidate.checkpoint.network
    if network.feeds_back_terms:
        return math.inf
    try:
        return least_gain(network, np.zeros(network.n_nonlinear), pull=1e-4)[0]
    except np.linalg.LinAlgError:
        return math.inf


def _preference(candidate: Candidate) -> float:
    """Ranks a last fit by its error, with a small bonus if it contracts."""
    return candidate.penalised_error * (1 - WORTHWHILE * (loop_gain(candidate) < 1))


def _fitted(
    trainer: CandidateTrainer, parent: Candidate, start: str, task: Task, limit: float
) -> Candidate | None:
    """Trains `parent` by `task`; if it is near to contracting, also until it does.

    There is no result if its error on the real rows is over `limit`; or if it diverges or fails
    the stress test, and the parent did not.
    """
    tasks = [task]
    has_tanh = parent.checkpoint.network.n_nonlinear > 0
    if has_tanh and not trainer.certified and loop_gain(parent) < _NEAR:
        tasks.append(replace(task, certified=True))
    fitted = trainer.fit(tasks, start, parent.label)
    was_sound = not parent.checkpoint.fault
    passed = [
        c for c in fitted if c.penalised_error < math.inf and not (was_sound and c.checkpoint.fault)
    ]
    passed = [c for c in passed if _real_error(trainer.data[JOINED], c) <= limit]
    return min(passed, key=_preference, default=None)
