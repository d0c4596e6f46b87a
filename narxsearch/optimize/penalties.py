"""The penalties that rank models beside their error. Each is a factor on it."""

import math

import numpy as np

from narxsearch.model.network import Network
from narxsearch.problem.training_set import TrainingSet
from narxsearch.thresholds import EXACT

# What a model must gain to be worth twice the weights.
_PRICE_OF_DOUBLING = 0.01
# One that fails a check gives way to any with up to this multiple of its error. If there is none,
# the data itself shows that behaviour.
_PRICE_OF_FAULT = 2.0
# One that can blow up beyond its data gives way to a safe one with up to this multiple.
_PRICE_OF_BLOWING_UP = 1.25
# Travel counts to this power, where an output is measured in less than this share of the rows.
_PRICE_OF_TRAVEL = 2.0
_MOSTLY_MEASURED = 0.5


def size_penalty(network: Network, training_set: TrainingSet, fault: str) -> float:
    """The price of a network's weights."""
    return math.exp(_PRICE_OF_DOUBLING * math.log2(network.n_weights))


def risk_penalty(network: Network, training_set: TrainingSet, fault: str | None) -> float:
    """The price of a failed check, and of terms that can blow up."""
    return (_PRICE_OF_FAULT if fault else 1) * (_PRICE_OF_BLOWING_UP if network.can_blow_up else 1)


def travel_penalty(network: Network, training_set: TrainingSet, fault: str) -> float:
    """The price of outputs that travel far between rare measurements, where nothing sees them.

    Its measure is how far the outputs travel, over how far they do from one measurement to the
    next.
    """
    batch = training_set.train
    if batch.share.min() > _MOSTLY_MEASURED:
        return 1.0
    runs = zip(batch.free_run(network).T, batch.known.T, strict=True)
    ratios = [np.abs(np.diff(z)).sum() / np.abs(np.diff(z[known])).sum() for z, known in runs]
    return float(np.fmax(np.mean(ratios), 1)) ** _PRICE_OF_TRAVEL


# Each gives a factor of 1 or more. `fault` is what the checks found, or empty.
PENALTIES = [size_penalty, risk_penalty, travel_penalty]


def penalised(error: float, network: Network, training_set: TrainingSet, fault: str) -> float:
    """Returns `error`, which is a share of the outputs' spread, times every penalty."""
    factors = (penalty(network, training_set, fault) for penalty in PENALTIES)
    return math.prod(factors, start=max(error, EXACT))
