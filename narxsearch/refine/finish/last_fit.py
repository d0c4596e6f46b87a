"""The last fit, on the training data and any validation data that was borrowed from it."""

import math
from dataclasses import replace

import numpy as np

from narxsearch.data.record import count_samples
from narxsearch.model.stability import without_growth
from narxsearch.optimize.contraction import least_gain
from narxsearch.optimize.costs import default_work, step_cost
from narxsearch.problem.problem import Problem
from narxsearch.problem.surrogates import surrogate_recordings
from narxsearch.problem.training_data import JOINED
from narxsearch.refine.checkpoint import Fitting
from narxsearch.refine.records import Candidate, Selection
from narxsearch.refine.tournament.judging import are_plain
from narxsearch.refine.tournament.steps import is_bounded
from narxsearch.refine.tournament.tasks import Task
from narxsearch.refine.tournament.trainer import CandidateTrainer

# Nothing is held out from a refit, so unless the model is plain it takes few steps.
_FEWEST_STEPS = 2
_MOST_STEPS = 8
_PLAIN_STEPS = 30
_REFIT_SECONDS = 4.0
# Members closest to the ensemble's consensus, which then learn it, each for this share of the work.
_STUDENTS = 2
_STUDENT_SHARE = 0.04
_FEWEST_STUDENT_STEPS = 4
_MOST_STUDENT_STEPS = 40
# A model that contracts is as good as another up to this multiple of its error. One whose loop
# gain is over `_NEAR` would lose more than that on the way there.
_WORTH_OF_CERTIFICATE = 1.02
_NEAR = 2.0
# With little effort, a fold's best may never have found what another fold's did.
_WORST_TEACHER = 4.0
_STUDENT_FITTING = Fitting(shrinkage=0.05)


def refit(trainer: CandidateTrainer, selection: Selection) -> Selection:
    """Where there is no ensemble, the best model goes on; it is kept if it stays sound."""
    if not trainer.data.joined or _is_ensemble(selection):
        return selection
    trainer.begin_stage("last fit")
    start = selection.best.checkpoint
    steps = _PLAIN_STEPS
    if start.fitting.stops_early:
        cost = step_cost(start.model_class, start.n_fixed, trainer.data[JOINED])
        steps = int(np.clip(_REFIT_SECONDS / cost, _FEWEST_STEPS, _MOST_STEPS))
    task = Task(split=JOINED, steps=steps, origin=start)
    return _with_best(trainer, selection, _train(trainer, "refit", {selection.best: task}))


def distil(trainer: CandidateTrainer, selection: Selection) -> Selection:
    """One model learns an ensemble's consensus. It is judged on surrogates that it has not seen."""
    data = trainer.data
    if not _is_ensemble(selection):
        return selection
    trainer.begin_stage("ensemble")
    problem = data[JOINED]
    rng = np.random.default_rng(data.training.seed)
    members = teachers(selection.members, problem)
    networks = [member.checkpoint.network for member in members]
    taught, unseen = (surrogate_recordings(problem, networks, rng, share) for share in (1, 0.5))
    batch = problem.batch(problem.recordings + unseen)
    tasks = {}

    def fitness(member: Candidate) -> tuple[bool, bool, float]:
        """Sound members go first, and of those the ones that no input can blow up."""
        network = member.checkpoint.network
        distance = problem.score(network, batch).relative_error
        return bool(member.checkpoint.fault), not is_bounded(network, problem), distance

    # If no student is sound, the first of these is the result.
    closest = sorted(members, key=fitness)
    for member in closest[:_STUDENTS]:
        start = member.checkpoint
        # What the record cannot tell from an integrator would still blow up on a longer run.
        if is_bounded(start.network, problem):
            start = replace(start, network=without_growth(start.network))
        cost = step_cost(start.model_class, start.n_fixed, problem, count_samples(taught))
        steps = _STUDENT_SHARE * default_work(data.n_samples) / cost
        tasks[member] = Task(
            split=JOINED,
            steps=int(np.clip(steps, _FEWEST_STUDENT_STEPS, _MOST_STUDENT_STEPS)),
            origin=start,
            fitting=_STUDENT_FITTING,
            surrogates=(taught, unseen),
        )
    return _with_best(
        trainer, replace(selection, best=closest[0]), _train(trainer, "student", tasks)
    )


def teachers(members: list[Candidate], whole: Problem) -> list[Candidate]:
    """The `members` that are not far behind the best along the `whole` record."""
    errors = {c: whole.score(c.checkpoint.network, whole.train).relative_error for c in members}
    # The best sound one sets the bar, so that those which fail the stress test cannot oust it.
    best = min(members, key=lambda c: (bool(c.checkpoint.fault), errors[c]))
    return [c for c in members if errors[c] <= _WORST_TEACHER * errors[best]]


def _is_ensemble(selection: Selection) -> bool:
    members = selection.members
    return len(members) > 1 and not are_plain(members)


def _train(trainer: CandidateTrainer, start: str, tasks: dict[Candidate, Task]) -> list[Candidate]:
    """The one that is nearest to contracting, if any is near, is also trained until it does."""
    pairs = list(tasks.items())
    gains = {
        c: loop_gain(c) for c in tasks if c.checkpoint.network.n_nonlinear and not trainer.certified
    }
    for nearest in sorted((c for c in gains if gains[c] < _NEAR), key=lambda c: gains[c])[:1]:
        pairs.append((nearest, replace(tasks[nearest], certified=True)))
    results = trainer.train([task for _, task in pairs])
    return [
        trainer.add(start, parent.label, JOINED, result)
        for (parent, _), result in zip(pairs, results, strict=True)
        if result is not None
    ]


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
    return candidate.penalised_error / (_WORTH_OF_CERTIFICATE if loop_gain(candidate) < 1 else 1)


def _with_best(
    trainer: CandidateTrainer, selection: Selection, fitted: list[Candidate]
) -> Selection:
    """A sound model is never given up for one that diverges or fails the stress test."""
    was_sound = not selection.best.checkpoint.fault
    passed = [
        c for c in fitted if c.penalised_error < math.inf and not (was_sound and c.checkpoint.fault)
    ]
    best = min(passed, key=_preference, default=selection.best)
    trainer.end_stage(best)
    return replace(selection, best=best)
