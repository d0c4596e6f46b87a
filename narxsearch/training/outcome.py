"""One class trained and scored: the pure function that workers run."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from narxsearch.data.record import Array
from narxsearch.model.model import Model
from narxsearch.model.model_class import ModelClass
from narxsearch.training.metrics import DIVERGED, Scores
from narxsearch.training.problem import Problem
from narxsearch.training.readout import ReadoutTrainer


@dataclass(frozen=True, slots=True)
class Outcome:
    """The reservoir follows from the class, so only the readout is kept, or None on failure."""

    readout: Array | None
    bound: Array | None
    train: Scores
    validation: Scores
    share_kept: float | None = None
    # Training and validation scores by each method of `Training.compare`.
    compared: dict[str, tuple[Scores, Scores]] = field(default_factory=dict)

    @property
    def status(self) -> str:
        if self.readout is None:
            return "failed"
        return "diverged" if self.train == DIVERGED else "ok"

    def attributes(self) -> dict[str, Any]:
        """What an Optuna trial shows beside its value."""
        scores = {"fit": self.validation.fit, "rmse": self.validation.rmse}
        return {"status": self.status} | (scores if self.validation.rmse < np.inf else {})

    def model(self, problem: Problem, model_class: ModelClass) -> Model | None:
        if self.readout is None or self.bound is None:
            return None
        network = problem.network(model_class).with_readout(self.readout)
        return problem.model(model_class, network, self.bound)

    def to_json(self) -> dict[str, Any]:
        return {
            "readout": None if self.readout is None else self.readout.tolist(),
            "bound": None if self.bound is None else self.bound.tolist(),
            "train": self.train.to_json(),
            "validation": self.validation.to_json(),
            "share_kept": self.share_kept,
            "compared": {m: [s.to_json() for s in pair] for m, pair in self.compared.items()},
        }

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Outcome":
        failed = fields["readout"] is None
        return cls(
            None if failed else np.array(fields["readout"]),
            None if failed else np.array(fields["bound"]),
            Scores.from_json(fields["train"]),
            Scores.from_json(fields["validation"]),
            fields["share_kept"],
            {
                method: (Scores.from_json(train), Scores.from_json(validation))
                for method, (train, validation) in fields["compared"].items()
            },
        )


def train_class(problem: Problem, model_class: ModelClass) -> Outcome:
    """Divergence and numerical failure are outcomes, not errors."""
    try:
        with np.errstate(all="ignore"):
            trainer = ReadoutTrainer(problem, model_class)
            trained = trainer.train(problem.settings.method)
            compared = {
                method: problem.scores(trainer.train(method).network)
                for method in problem.settings.compare
            }
            scores = problem.scores(trained.network)
    except np.linalg.LinAlgError:
        return Outcome(None, None, DIVERGED, DIVERGED)
    if not (np.isfinite(trained.network.readout).all() and np.isfinite(trained.bound).all()):
        return Outcome(None, None, DIVERGED, DIVERGED)
    readout = trained.network.readout.copy()
    return Outcome(readout, trained.bound, *scores, trained.share_kept, compared)
