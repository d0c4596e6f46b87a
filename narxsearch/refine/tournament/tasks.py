"""A few steps of refinement: the pure function that workers run."""

import hashlib
import json
import math
import time
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from narxsearch.data.record import Recording
from narxsearch.model.model_class import ModelClass
from narxsearch.optimize.costs import step_cost
from narxsearch.problem.checks import first_fault
from narxsearch.problem.criterion import FREE_RUN, Criterion
from narxsearch.problem.training_data import Split, TrainingData
from narxsearch.refine.checkpoint import FIRST_DAMPING, PLAIN, Checkpoint, Fitting
from narxsearch.refine.starts.base import Start
from narxsearch.refine.starts.stored import StoredStart
from narxsearch.refine.tournament import steps
from narxsearch.refine.tournament.shrinking import shrunk


class Distillation(NamedTuple):
    """The runs of other models, which a task learns in place of its split's recordings."""

    train: list[Recording]
    validation: list[Recording]
    # Those models' own relative squared error. A far smaller distance from them does not matter.
    error: float = 0.0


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
    distillation: Distillation | None = None
    criterion: Criterion = FREE_RUN
    # The number of weights to prune it to first.
    prune_to: int | None = None
    # A result whose penalised error is over this will be dropped, so it is spared the checks.
    to_beat: float = math.inf

    def size(self, data: TrainingData) -> float:
        """Returns the nominal cost of all the task's steps."""
        return self.steps * step_cost(self.larger or self.origin.model_class, 0, data[self.split])

    def digest(self, data: TrainingData) -> str:
        """Returns a hash of all that the result depends on, beside the search's settings."""

        def plain(value: Checkpoint | ModelClass | Recording) -> Any:
            if isinstance(value, Recording):
                return hashlib.sha256(value.u.tobytes() + value.y.tobytes()).hexdigest()
            return value.to_json() if isinstance(value, Checkpoint) else value.to_dict()

        fields = vars(self) | {"split": data[self.split].digest}
        text = json.dumps(fields, default=plain, sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:32]


def run_task(data: TrainingData, task: Task, deadline: float) -> dict[str, Any] | None:
    """Runs a task. Gives its best checkpoint as JSON, or None if it fails or cannot begin."""
    data = data.under(task.criterion)
    training_set = data[task.split]
    start = task.origin
    fitting = task.fitting
    # Out of time, only the plain linear classes are still built, so that there is a result.
    if time.time() >= deadline and not isinstance(start, Checkpoint) and fitting != PLAIN:
        return None
    if distillation := task.distillation:
        training_set = data.training_set(distillation.train, distillation.validation)
    try:
        with np.errstate(all="ignore"):
            if not isinstance(start, Checkpoint):
                start = steps.started(training_set, start, fitting or Fitting())
            elif fitting is not None:
                anchor = start.network.weights
                start = replace(start, anchor=anchor, fitting=fitting, damping=FIRST_DAMPING)
            if task.larger is not None:
                start = steps.grown(training_set, start, task.larger, task.seed)
            if task.prune_to is not None:
                brief = training_set if distillation else data.training_set(data.abridged, [])
                error = distillation.error if distillation else 0.0
                if (smaller := shrunk(brief, start, task.prune_to, deadline, error)) is None:
                    return None
                start = smaller
            result = steps.refined(
                training_set,
                start,
                task.steps,
                deadline,
                task.certified,
                # The stress test does not look beyond the log, but these models have to hold there.
                bounded=bool(distillation) or isinstance(task.origin, StoredStart),
            )
            if task.certified and result.contraction is None:
                return None
            result = steps.with_fitted_constants(training_set, result)
            result = steps.judged(training_set, None, result)
            if result.penalised_error <= task.to_beat:
                result = steps.judged(training_set, first_fault(data, result.network), result)
    except np.linalg.LinAlgError:
        return None
    return result.to_json() if np.isfinite(result.network.weights).all() else None
