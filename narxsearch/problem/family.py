"""What a search needs of a model family."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol, runtime_checkable

from narxsearch.model.model_class import ModelClass
from narxsearch.problem.metrics import Metric
from narxsearch.problem.narx import Simulates
from narxsearch.problem.training_set import TrainingSet


@runtime_checkable
class Family(Protocol):
    """A kind of model. A search chooses its regressors and its hyperparameters.

    Any object with these two members is one. docs/extending.md has a worked example.

    Attributes:
        hyperparameters: A mapping from each name to an Optuna distribution.

    Examples:
        >>> isinstance(EchoStateFamily(), Family)
        True
    """

    @property
    def hyperparameters(self) -> Mapping[str, Any]:
        """An Optuna distribution for each name."""

    def train(self, model_class: ModelClass, data: TrainingSet) -> Simulates:
        """Trains one class. The same arguments must give the same model.

        Args:
            model_class: Its `regressors` are names such as "z(k-1)", and its `values` map each
                hyperparameter to its value.
            data: The `TrainingSet`.

        Returns:
            An object with `simulate(u, y_init)`, as a `Model` has, on two-dimensional arrays. If it
            has `n_parameters`, that is logged as its size.
        """


class Ranking(NamedTuple):
    """The family of one search, and the way in which its classes are ranked."""

    family: Family
    # What to search by, in place of the set distance.
    metric: Metric | None = None
    # Set distances up to this are ties, which the errors inside the noise bound then break.
    tie_level: float | None = None
