"""A few steps of refinement: the pure function that workers run."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from narxsearch.data.record import Recording
from narxsearch.model.model_class import ModelClass
from narxsearch.training import refinement
from narxsearch.training.refinement import Checkpoint
from narxsearch.training.training_data import Split, TrainingData


@dataclass(frozen=True, kw_only=True)
class Task:
    split: Split
    steps: int
    # A checkpoint to go on from, or a class whose readout is trained first, with `shrinkage`.
    origin: Checkpoint | ModelClass
    shrinkage: float = 0.0
    # The class to grow to first, and the seed of its new units.
    larger: ModelClass | None = None
    seed: int = 0
    # Further recordings to fit, beside the joined data.
    surrogates: tuple[Recording, ...] = ()

    def digest(self, data: TrainingData) -> str:
        """Names all that the result depends on, beside the search's settings."""
        origin, larger = self.origin, self.larger
        fields = vars(self) | {
            "split": data[self.split].digest,
            "origin": origin.to_dict() if isinstance(origin, ModelClass) else origin.to_json(),
            "larger": larger and larger.to_dict(),
            "surrogates": [len(recording) for recording in self.surrogates],
        }
        digest = hashlib.sha256(json.dumps(fields, sort_keys=True).encode())
        for recording in self.surrogates:
            digest.update(recording.u.tobytes() + recording.y.tobytes())
        return digest.hexdigest()[:32]


def run_task(data: TrainingData, task: Task, deadline: float) -> dict[str, Any] | None:
    """The best checkpoint as JSON, or None if training fails numerically."""
    problem, start = data[task.split], task.origin
    if task.surrogates:
        problem = data.problem([*data.joined, *task.surrogates], [])
    try:
        with np.errstate(all="ignore"):
            if isinstance(start, ModelClass):
                start = refinement.from_class(problem, start, task.shrinkage)
            if task.larger is not None:
                start = refinement.grown(problem, start, task.larger, task.seed)
            # A linear model has too few weights to need stopping early.
            guarded = start.network.n_units > 0
            result = refinement.refined(problem, start, task.steps, deadline, guarded=guarded)
    except np.linalg.LinAlgError:
        return None
    return result.to_json() if np.isfinite(result.network.weights).all() else None
