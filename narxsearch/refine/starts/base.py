"""What a start is, and what its proposer is told."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from narxsearch.model.model_class import ModelClass
from narxsearch.model.network import Network
from narxsearch.model.regressors import Regressor
from narxsearch.problem.disturbance import Disturbance
from narxsearch.problem.training_set import TrainingSet

# The samples by which the estimate of a dead time may be too long.
DEAD_TIME_MARGIN = 3
# Above this order, the weights among a start's linear units cost most of a step. They are not
# needed: those from the output can move every pole.
HIGHEST_FREE_ORDER = 7


class Start(Protocol):
    """A recipe for a first network, which a worker carries out.

    It is a NamedTuple of plain values, since they name its task in the journal. A new kind has
    `kind` among them, so that its tasks differ from all others. If it has the property
    `keeps_zeros`, the weights that are zero are not trained.
    """

    @property
    def kind(self) -> str:
        """The start's name in `candidates.csv` and MLflow."""

    @property
    def model_class(self) -> ModelClass:
        """The network's regressors, and at least its number of units."""

    def network(self, training_set: TrainingSet, disturbance: Disturbance) -> Network:
        """Returns a network fitted to `training_set.train`, whose errors may hold `disturbance`.

        Raises:
            numpy.linalg.LinAlgError: If there is none. The tournament goes on without it.
        """


class StartContext(NamedTuple):
    """The data and the lags that a start may be made of."""

    # The first fold.
    training_set: TrainingSet
    # The lags that the search was offered.
    regressors: Sequence[Regressor]
    # For each signal, outputs first: the least delay at which it can act.
    waits: list[int]


def linear_class(regressors: Sequence[str]) -> ModelClass:
    """The class without units."""
    return ModelClass(regressors=regressors, n_units=0, n_nonlinear=0)
