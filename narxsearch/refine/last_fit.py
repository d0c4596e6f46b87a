"""The last fit, on training and validation data together."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from narxsearch.data.record import count_samples
from narxsearch.refine.records import Candidate, Selection
from narxsearch.refine.roster import Roster
from narxsearch.refine.tasks import Task
from narxsearch.training.ensemble import surrogate_recordings
from narxsearch.training.refinement import step_cost
from narxsearch.training.training_data import JOINED

# The share of a timeout at which it ends.
_ENDS = 0.96
# Nothing is held out now, so a model with units takes few steps, and an ensemble's short ones.
_FEWEST_STEPS, _MOST_STEPS, _REFIT_SECONDS = 2, 8, 10.0
_DAMPING = 1e-2
_LINEAR_STEPS = 30
# Members closest to the ensemble's median, which then learn it.
_STUDENTS, _STUDENT_STEPS, _STUDENT_SHRINKAGE = 4, 40, 0.05


def refit(roster: Roster, selection: Selection) -> Selection:
    """The best model alone goes on, where the folds gave no ensemble."""
    if not roster.data.joined or _is_ensemble(selection):
        return selection
    roster.begin_stage("last fit")
    task = _refitting(roster, selection.best, least_damping=0.0)
    return _with_best(roster, selection, _train(roster, "refit", {selection.best: task}))


def distil(roster: Roster, selection: Selection) -> Selection:
    """Every member goes on, and then one model learns their median on surrogate inputs."""
    data = roster.data
    if not data.joined or not _is_ensemble(selection):
        return selection
    roster.begin_stage("ensemble")
    members = _train(
        roster, "refit", {m: _refitting(roster, m, _DAMPING) for m in selection.members}
    )
    if not members:
        return selection
    networks = [member.checkpoint.network for member in members]
    surrogates, distances = surrogate_recordings(data[JOINED], data.joined, networks)
    tasks = {}
    for index in np.argsort(distances)[:_STUDENTS]:
        start = replace(
            members[index].checkpoint,
            anchor=networks[index].weights,
            shrinkage=_STUDENT_SHRINKAGE,
            damping=_DAMPING,
        )
        tasks[members[index]] = Task(
            split=JOINED, steps=_STUDENT_STEPS, origin=start, surrogates=tuple(surrogates)
        )
    return _with_best(roster, selection, _train(roster, "student", tasks), kept=members)


def _is_ensemble(selection: Selection) -> bool:
    return len(selection.members) > 1 and selection.members[0].checkpoint.network.n_units > 0


def _refitting(roster: Roster, candidate: Candidate, least_damping: float) -> Task:
    start, steps = candidate.checkpoint, _LINEAR_STEPS
    if start.network.n_units:
        cost = step_cost(start.network, count_samples(roster.data.joined))
        steps = int(np.clip(_REFIT_SECONDS / cost, _FEWEST_STEPS, _MOST_STEPS))
    start = replace(start, damping=max(start.damping, least_damping))
    return Task(split=JOINED, steps=steps, origin=start)


def _train(roster: Roster, start: str, tasks: dict[Candidate, Task]) -> list[Candidate]:
    """From each parent's task, a candidate; those that diverge are left out."""
    results = roster.train(list(tasks.values()), roster.session.timeout * _ENDS)
    made = [
        roster.add(start, parent.label, JOINED, result)
        for parent, result in zip(tasks, results, strict=True)
        if result is not None
    ]
    roster.prune(candidate for candidate in made if candidate.merit == math.inf)
    return [candidate for candidate in made if candidate.merit < math.inf]


def _with_best(
    roster: Roster, selection: Selection, fitted: list[Candidate], kept: Sequence[Candidate] = ()
) -> Selection:
    if not fitted:
        return selection
    best = min(fitted, key=lambda candidate: candidate.merit)
    roster.end_stage(best, kept)
    return replace(selection, best=best)
