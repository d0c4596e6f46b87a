"""The checks that a network must pass, beside fitting the data."""

from narxsearch.model.network import Network
from narxsearch.problem.training_data import JOINED, TrainingData


def against_knowledge(data: TrainingData, network: Network) -> str:
    """Checks that a network keeps to the gains, integrators and dead times that the user gave."""
    return data.known.fault(network, data[JOINED].domain) if data.known else ""


def under_stress(data: TrainingData, network: Network) -> str:
    """Checks that a network does not latch, run away or oscillate on runs beyond the data."""
    return data.stress.fault(network)


# Each says what is wrong, in words that can follow "the model", or "" if nothing is.
CHECKS = [against_knowledge, under_stress]


def first_fault(data: TrainingData, network: Network) -> str:
    """The fault that the first failing check finds, or ""."""
    return next(filter(None, (check(data, network) for check in CHECKS)), "")
