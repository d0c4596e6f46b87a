"""Values of an Optuna distribution, for the samplers that plan their own moves."""

import math
from typing import Any

import numpy as np
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

_GRID_POINTS = 5
# On a logarithmic scale, a whole number's neighbours are this factor away.
_LOG_STEP = 1.5


def is_continuous(distribution: Any) -> bool:
    return isinstance(distribution, FloatDistribution) and distribution.step is None


def position(distribution: Any, value: float) -> float:
    """Returns a value on the distribution's own scale, along which it is uniform."""
    return math.log(value) if distribution.log else value


def ends(distribution: Any) -> tuple[float, float]:
    return position(distribution, distribution.low), position(distribution, distribution.high)


def value_at(distribution: Any, place: float) -> Any:
    """The allowed value that is nearest to a position. Rounding makes equal moves one class."""
    low = distribution.low
    high = distribution.high
    step = distribution.step
    value = math.exp(place) if distribution.log else place
    if step is not None:
        value = low + step * round((value - low) / step)
    if isinstance(distribution, FloatDistribution):
        is_fine = distribution.log or high - low < 0.01
        value = float(f"{value:.9g}") if is_fine else round(value, 6)
    return min(max(value, low), high)


def drawn(distribution: Any, rng: np.random.Generator) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        return distribution.choices[rng.integers(len(distribution.choices))]
    if isinstance(distribution, IntDistribution) and not distribution.log:
        return value_at(distribution, int(rng.integers(distribution.low, distribution.high + 1)))
    return value_at(distribution, rng.uniform(*ends(distribution)))


def neighbours(distribution: Any, value: Any) -> list[Any]:
    """Returns a discrete value with its neighbours: every choice, or the next below and above."""
    if isinstance(distribution, CategoricalDistribution):
        return list(distribution.choices)
    around = [value - distribution.step, value, value + distribution.step]
    if distribution.log:
        around = [
            max(min(around[0], value / _LOG_STEP), 1),
            value,
            max(around[2], value * _LOG_STEP),
        ]
    return sorted({value_at(distribution, position(distribution, each)) for each in around})


def spread(distribution: Any) -> list[Any]:
    """Returns the values for a grid: every choice, or a few from end to end."""
    if isinstance(distribution, CategoricalDistribution):
        return list(distribution.choices)
    places = np.linspace(*ends(distribution), _GRID_POINTS).tolist()
    return sorted({value_at(distribution, place) for place in places})
