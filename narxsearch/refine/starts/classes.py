"""Starts from a class with only its readout trained: one of the search's, or an ARX model."""

from collections.abc import Iterator
from typing import NamedTuple

from narxsearch.model.model_class import ModelClass
from narxsearch.model.network import Network
from narxsearch.problem.disturbance import Disturbance
from narxsearch.problem.training_set import TrainingSet
from narxsearch.refine.starts.base import StartContext, linear_class
from narxsearch.training.readout import ReadoutTrainer

_ARX_ORDERS = (1, 2, 4, 10)


class ClassStart(NamedTuple):
    """A class with its readout trained by `method`; by least squares, a linear one is ARX."""

    model_class: ModelClass
    method: str = "gauss_newton"

    @property
    def kind(self) -> str:
        return "arx" if self.method == "least_squares" else "class"

    def network(self, training_set: TrainingSet, disturbance: Disturbance) -> Network:
        return ReadoutTrainer(training_set, self.model_class).train(self.method).network


def arx_starts(context: StartContext) -> Iterator[ClassStart]:
    """Yields ARX starts with all lags up to each of a few orders, counted from the dead time."""
    signals = context.training_set.signals
    ages = {lag.name(signals): lag.delay - context.waits[lag.signal] for lag in context.regressors}
    orders = (tuple(name for name in ages if 0 <= ages[name] <= order) for order in _ARX_ORDERS)
    for names in dict.fromkeys(orders):
        yield ClassStart(linear_class(names), "least_squares")
