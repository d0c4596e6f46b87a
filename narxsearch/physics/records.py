"""What the fitting of equations yields."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from narxsearch.data.record import Array
from narxsearch.model.model import Model
from narxsearch.physics.fit import Estimate, Task
from narxsearch.problem.criterion import Criterion
from narxsearch.problem.metrics import DIVERGED
from narxsearch.search.records import headline_metrics


@dataclass(frozen=True, eq=False)
class EquationFit:
    """One task and its result, which is None if the equations could not be run.

    `purpose` is "start", "criterion", "structure", "learning", "fold" or "last fit".
    """

    number: int
    purpose: str
    task: Task
    estimate: Estimate | None
    timestamp: float

    @property
    def label(self) -> str:
        return f"fit {self.number}"

    def settings(self) -> dict[str, Any]:
        task = self.task
        parameters = task.structure.equations.parameters
        return {
            "purpose": self.purpose,
            "dropped": ", ".join(parameters[place].name for place in task.dropped),
            "learns": task.structure.learns,
            "shrinkage": task.shrinkage if task.structure.learns else None,
            "criterion": "prediction error" if task.predicts else "free run",
            "fold": task.fold,
            "substeps": task.structure.substeps,
        }

    def metrics(self) -> dict[str, float]:
        if (estimate := self.estimate) is None:
            return headline_metrics(DIVERGED, DIVERGED)
        size = self.task.structure.n_fitted - len(self.task.dropped)
        return headline_metrics(estimate.train, estimate.validation) | {"n_parameters": size}

    def values(self) -> dict[str, float]:
        """Returns each parameter's fitted value."""
        names = (parameter.name for parameter in self.task.structure.equations.parameters)
        return dict(zip(names, self.estimate.vector if self.estimate else (), strict=False))


class FittedEquations(NamedTuple):
    """The finished model of the equations, and how it was found.

    Attributes:
        held_out_errors: Each fold's errors in the data's units, by a fit that did not see them.
        sdrr: For each optional parameter, the rise in set distance without it, over the mean y².
        stopped: Why the fitting ended early, if it did.
    """

    model: Model
    fits: list[EquationFit]
    selected: EquationFit
    criterion: Criterion
    held_out_errors: list[Array]
    sdrr: dict[str, float]
    notes: list[str]
    stopped: str | None


class BlackBox(NamedTuple):
    """The network that the equations are compared with, and its held-out errors."""

    model: Model
    held_out_errors: Array
    horizon: int | None
