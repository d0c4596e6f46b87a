"""The kinds of start. Each builds a class and its first network."""

from typing import NamedTuple

from narxsearch.model.model_class import ModelClass
from narxsearch.model.network import Network
from narxsearch.training.disturbance import Disturbance
from narxsearch.training.filter_bank import Bank, reduced_network
from narxsearch.training.problem import Problem
from narxsearch.training.readout import ReadoutTrainer
from narxsearch.training.updating import StoredStart


class ClassStart(NamedTuple):
    """A class with its readout trained by `method`; by least squares, a linear one is ARX."""

    model_class: ModelClass
    method: str = "gauss_newton"

    @property
    def kind(self) -> str:
        return "arx" if self.method == "least_squares" else "class"

    def network(self, problem: Problem, disturbance: Disturbance) -> Network:
        return ReadoutTrainer(problem, self.model_class).train(self.method).network


class BankStart(NamedTuple):
    """A regression on a filter bank, cut to at most the class's linear units."""

    model_class: ModelClass
    bank: Bank

    @property
    def kind(self) -> str:
        bank = self.bank
        return "long arx" if bank.feedback else "integrator" if bank.integrates else "filter bank"

    def network(self, problem: Problem, disturbance: Disturbance) -> Network:
        return reduced_network(problem, self.model_class, self.bank, disturbance)


Start = ClassStart | BankStart | StoredStart
