"""The last fit, on the training data and any validation data that was borrowed from it."""

import math
from dataclasses import replace

import numpy as np

from narxsearch.data.record import count_samples
from narxsearch.model.stability import without_growth
from narxsearch.refine.ensemble import teachers
from narxsearch.refine.judging import are_plain
from narxsearch.refine.records import Candidate, Selection
from narxsearch.refine.roster import Roster
from narxsearch.refine.settings import default_work
from narxsearch.refine.tasks import Task
from narxsearch.training.checkpoint import Fitting
from narxsearch.training.contraction import least_gain
from narxsearch.training.costs import step_cost
from narxsearch.training.refinement import is_bounded
from narxsearch.training.surrogates import surrogate_recordings
from narxsearch.training.training_data import JOINED

# Nothing is held out from a refit, so unless the model is plain it takes few steps.
_FEWEST_STEPS, _MOST_STEPS, _PLAIN_STEPS, _REFIT_SECONDS = 2, 8, 30, 4.0
# Members closest to the ensemble's consensus, which then learn it, each for this share of the work.
_STUDENTS, _STUDENT_SHARE = 2, 0.04
_FEWEST_STUDENT_STEPS, _MOST_STUDENT_STEPS = 4, 40
# A model that contracts is as good as another up to this multiple of its error. One whose loop
# gain is over `_NEAR` would lose more than that on the way there.
_WORTH_OF_CERTIFICATE, _NEAR = 1.02, 2.0
_STUDENT_FITTING = Fitting(shrinkage=0.05)


def refit(roster: Roster, selection: Selection) -> Selection:
    """Where there is no ensemble, the best model goes on; it is kept if it stays sound."""
    if not roster.data.joined or _is_ensemble(selection):
        return selection
    roster.begin_stage("last fit")
    start, steps = selection.best.checkpoint, _PLAIN_STEPS
    if start.fitting.stops_early:
        cost = step_cost(start.model_class, start.n_fixed, roster.data[JOINED])
        steps = int(np.clip(_REFIT_SECONDS / cost, _FEWEST_STEPS, _MOST_STEPS))
    task = Task(split=JOINED, steps=steps, origin=start)
    return _with_best(roster, selection, _train(roster, "refit", {selection.best: task}))


def distil(roster: Roster, selection: Selection) -> Selection:
    """One model learns an ensemble's consensus. It is judged on surrogates that it has not seen."""
    data = roster.data
    if not _is_ensemble(selection):
        return selection
    roster.begin_stage("ensemble")
    problem, rng = data[JOINED], np.random.default_rng(data.training.seed)
    members = teachers(selection.members, problem)
    networks = [member.checkpoint.network for member in members]
    taught, unseen = (surrogate_recordings(problem, networks, rng, share) for share in (1, 0.5))
    tape, tasks = problem.tape(problem.recordings + unseen), {}

    def fitness(member: Candidate) -> tuple[bool, bool, float]:
        """Sound members go first, and of those the ones that no input can blow up."""
        network = member.checkpoint.network
        distance = problem.score(network, tape).relative_error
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
    return _with_best(roster, replace(selection, best=closest[0]), _train(roster, "student", tasks))


def _is_ensemble(selection: Selection) -> bool:
    members = selection.members
    return len(members) > 1 and not are_plain(members)


def _train(roster: Roster, start: str, tasks: dict[Candidate, Task]) -> list[Candidate]:
    """The one that is nearest to contracting, if any is near, is also trained until it does."""
    pairs = list(tasks.items())
    gains = {
        c: loop_gain(c) for c in tasks if c.checkpoint.network.n_nonlinear and not roster.certified
    }
    for nearest in sorted((c for c in gains if gains[c] < _NEAR), key=lambda c: gains[c])[:1]:
        pairs.append((nearest, replace(tasks[nearest], certified=True)))
    results = roster.train([task for _, task in pairs])
    return [
        roster.add(start, parent.label, JOINED, result)
        for (parent, _), result in zip(pairs, results, strict=True)
        if result is not None
    ]


def loop_gain(candidate: Candidate) -> float:
    """Below 1, it contracts."""
    network = candidate.checkpoint.network
    if network.feeds_back_terms:
        return math.inf
    try:
        return least_gain(network, np.zeros(network.n_nonlinear), pull=1e-4)[0]
    except np.linalg.LinAlgError:
        return math.inf


def _preference(candidate: Candidate) -> float:
    return candidate.merit / (_WORTH_OF_CERTIFICATE if loop_gain(candidate) < 1 else 1)


def _with_best(roster: Roster, selection: Selection, fitted: list[Candidate]) -> Selection:
    """A sound model is never given up for one that diverges or fails the stress test."""
    was_sound = not selection.best.checkpoint.fault
    passed = [c for c in fitted if c.merit < math.inf and not (was_sound and c.checkpoint.fault)]
    best = min(passed, key=_preference, default=selection.best)
    roster.end_stage(best)
    return replace(selection, best=best)
