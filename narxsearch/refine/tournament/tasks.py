"""A few steps of refinement: the pure function that workers run."""

import hashlib
import json
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from narxsearch.data.record import Recording
from narxsearch.model.model_class import ModelClass
from narxsearch.optimize.costs import step_cost
from narxsearch.problem.checks import first_fault
from narxsearch.problem.criterion import FREE_RUN, Criterion
from narxsearch.problem.training_data import Split, TrainingData
from narxsearch.refine.checkpoint import FIRST_DAMPING, PLAIN, Checkpoint, Fitting
from narxsearch.refine.starts.base import Start
from narxsearch.refine.tournament import steps
from narxsearch.refine.tournament.shrinking import shrunk


@dataclass(frozen=True, kw_only=True)
class Task:
    """All that a worker needs to train one candidate for a few steps."""

    split: Split
    steps: int
    origin: Checkpoint | Start
    # A checkpoint without one goes on as it was; with one, it starts afresh from its weights.
    fitting: Fitting | None = None
    # The class to grow to first, and the seed of its new units.
    larger: ModelClass | None = None
    seed: int = 0
    # Whether only a network that contracts is a result.
    certified: bool = False
    # Further recordings beside the split's own: those to fit, and those to judge by.
    surrogates: tuple[list[Recording], list[Recording]] | None = None
    criterion: Criterion = FREE_RUN
    # The number of weights to prune it to first.
    prune_to: int | None = None
    # A larger model's runs, to learn in place of the split's own recordings; and that model's
    # relative squared error, beside which a far smaller distance from it does not matter.
    lessons: tuple[list[Recording], float] | None = None

    def size(self, data: TrainingData) -> float:
        """What it would cost if it took all its steps."""
        return self.steps * step_cost(self.larger or self.origin.model_class, 0, data[self.split])

    def digest(self, data: TrainingData) -> str:
        """Names all that the result depends on, beside the search's settings."""

        def plain(value: Checkpoint | ModelClass | Recording) -> Any:
            if isinstance(value, Recording):
                return hashlib.sha256(value.u.tobytes() + value.y.tobytes()).hexdigest()
            return value.to_json() if isinstance(value, Checkpoint) else value.to_dict()

        fields = vars(self) | {"split": data[self.split].digest}
        # A task that needs no later field has the name that it has in older journals.
        for name, default in (("criterion", FREE_RUN), ("prune_to", None), ("lessons", None)):
            if fields[name] == default:
                del fields[name]
        text = json.dumps(fields, default=plain, sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:32]


def run_task(data: TrainingData, task: Task, deadline: float) -> dict[str, Any] | None:
    """Runs a task. Gives its best checkpoint as JSON, or None if it fails or cannot begin."""
    data = data.under(task.criterion)
    problem = data[task.split]
    start = task.origin
    fitting = task.fitting
    # Out of time, only the plain linear classes are still built, so that there is a result.
    if time.time() >= deadline and not isinstance(start, Checkpoint) and fitting != PLAIN:
        return None
    if task.surrogates:
        problem = data.problem(*(problem.recordings + more for more in task.surrogates))
    if task.lessons:
        problem = data.problem(task.lessons[0], [])
    bounded = bool(task.surrogates or task.lessons)
    try:
        with np.errstate(all="ignore"):
            if not isinstance(start, Checkpoint):
                start = steps.started(problem, start, fitting or Fitting())
            elif fitting is not None:
                anchor = start.network.weights
                start = replace(start, anchor=anchor, fitting=fitting, damping=FIRST_DAMPING)
            if task.larger is not None:
                start = steps.grown(problem, start, task.larger, task.seed)
            if task.prune_to is not None:
                brief = problem if task.lessons else data.problem(data.abridged, [])
                error = task.lessons[1] if task.lessons else 0.0
                if (smaller := shrunk(brief, start, task.prune_to, deadline, error)) is None:
                    return None
                start = smaller
            result = steps.refined(
                problem, start, task.steps, deadline, task.certified, bounded=bounded
            )
            if task.certified and result.contraction is None:
                return None
            result = steps.with_fitted_constants(problem, result)
            fault = first_fault(data, result.network)
            result = steps.judged(problem, fault, result)
    except np.linalg.LinAlgError:
        return None
    return result.to_json() if np.isfinite(result.network.weights).all() else None
