"""What a network must pass, beside fitting the data."""

from typing import Protocol

from narxsearch.model.network import Network
from narxsearch.problem.training_data import JOINED, TrainingData


class Check(Protocol):
    """One test of a network."""

    def __call__(self, data: TrainingData, network: Network) -> str:
        """What is wrong, in words that can follow "the model", or "" if nothing is."""


def against_knowledge(data: TrainingData, network: Network) -> str:
    """Whether it keeps to the gains, integrators and dead times that the user gave."""
    return data.known.fault(network, data[JOINED].domain) if data.known else ""


def under_stress(data: TrainingData, network: Network) -> str:
    """Whether it latches, runs away or oscillates on runs that the data does not hold."""
    return data.stress.fault(network)


CHECKS: list[Check] = [against_knowledge, under_stress]


def first_fault(data: TrainingData, network: Network) -> str:
    """The fault that the first failing check finds, or ""."""
    return next(filter(None, (check(data, network) for check in CHECKS)), "")
