"""The two families that come with narxsearch. Only their models can be refined and exported."""

from dataclasses import dataclass, field
from typing import Any

from optuna.distributions import BaseDistribution, FloatDistribution, IntDistribution

from narxsearch.errors import NarxError
from narxsearch.model.model_class import ModelClass
from narxsearch.pickling import public
from narxsearch.problem.family import Family
from narxsearch.problem.training_set import TrainingSet
from narxsearch.search.settings import CONTINUOUS, Ranges
from narxsearch.training.outcome import TrainedNetwork, train_network

_DISTRIBUTIONS = "IntDistribution, FloatDistribution or CategoricalDistribution"
_NO_UNITS = Ranges(n_units=(0, 0), spectral_radius=(0.5, 0.5), feedback_gain=(1.0, 1.0))


@public
@dataclass(frozen=True)
class EchoStateFamily:
    """The paper's NARX echo state networks: `family="esn"`.

    Args:
        ranges: Of its hyperparameters. A search gives it those of its own settings.

    Examples:
        >>> list(EchoStateFamily().hyperparameters)
        ['n_units', 'n_nonlinear', 'spectral_radius', 'feedback_gain', 'leak_rate']
    """

    ranges: Ranges = field(default_factory=Ranges)

    @property
    def hyperparameters(self) -> dict[str, BaseDistribution]:
        low, high = self.ranges.n_units
        return {
            "n_units": IntDistribution(low, high),
            "n_nonlinear": IntDistribution(0, high),
            **{name: FloatDistribution(*getattr(self.ranges, name)) for name in CONTINUOUS},
        }

    def train(self, model_class: ModelClass, data: TrainingSet) -> TrainedNetwork:
        return train_network(data, model_class)


@public
@dataclass(frozen=True)
class PolynomialFamily(EchoStateFamily):
    """Sums of terms, which are networks without units: `family="polynomial"`.

    Args:
        ranges: Of its hyperparameters, each of which has one value.

    Examples:
        >>> polynomial = NarxSearch(family=PolynomialFamily(), degree=2)
    """

    ranges: Ranges = field(default_factory=lambda: _NO_UNITS)


FAMILIES = {"esn": EchoStateFamily, "polynomial": PolynomialFamily}


def family_of(given: Any) -> Family:
    """Returns one of `FAMILIES` by its name, or the object itself once it is checked."""
    if isinstance(given, str) and given in FAMILIES:
        return FAMILIES[given]()
    if isinstance(given, type) or not isinstance(given, Family):
        raise NarxError(
            "family must be esn, polynomial, or an object with `hyperparameters` and `train`, "
            f"not {given!r}; see docs/extending.md"
        )
    for name, distribution in given.hyperparameters.items():
        if not (isinstance(name, str) and name.isidentifier()) or name in _RESERVED:
            raise NarxError(f"the family's hyperparameter {name!r} needs another name")
        if not isinstance(distribution, BaseDistribution):
            raise NarxError(
                f"the family's hyperparameter {name!r} must be Optuna's {_DISTRIBUTIONS}"
            )
    return given


def is_own(family: Family) -> bool:
    """Whether a family is the user's, so that its models are no networks."""
    return type(family) not in FAMILIES.values()


def family_name(family: Family) -> str:
    """Returns "esn", "polynomial", or the class name of a user's family."""
    return next((n for n, kind in FAMILIES.items() if type(family) is kind), type(family).__name__)


# The other columns of `trials.csv`.
_RESERVED = {"trial", "restart", "order", "status", "set_distance", "fit", "rmse", "metric"}
_RESERVED |= {"regressors", "n_regressors", "n_parameters", "iteration", "added", "pruned"}
