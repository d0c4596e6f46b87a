"""The first- or second-order lag with dead time that matches a step response.

    first order    K exp(-θs) / (τs + 1)
    second order   K exp(-θs) / ((τ₁s + 1)(τ₂s + 1)), or K exp(-θs) / (τ²s² + 2ζτs + 1) if ζ < 1
    integrating    r exp(-θs) / (s (τs + 1))

K and r are the model's own. The times are fitted by least squares.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from narxsearch.data.record import Array
from narxsearch.thresholds import gains_enough

# A match with this FIT is good enough. Of any other, a second lag must halve the error.
_GOOD_FIT = 99.5
_MOST_POINTS = 600
# In samples. A lag shorter than this cannot be seen.
_SHORTEST = 0.01
_DAMPINGS = (0.05, 0.4, 1.3)
# A response's errors are alike at times whose logarithms are about so far apart.
_SMOOTHNESS = 1.5


class ProcessModel(NamedTuple):
    """The times of a lag with dead time, and how well it matches a step response.

    Times are in samples. What the form does not have is NaN.
    """

    time_constant: float = math.nan
    second_time_constant: float = math.nan
    damping: float = math.nan
    dead_time: float = math.nan
    # FIT, in percent, of its step response against the one given.
    fit: float = math.nan


def matching(response: Array, gain: float, ramp: float) -> ProcessModel:
    """The process model that matches a step response best.

    `response` begins at the step's own sample. `ramp` is its rate per sample, or else 0.
    """
    if not np.ptp(np.r_[0, response]) or not np.isfinite(ramp) or not (ramp or gain):
        return ProcessModel()
    # A sample before the step gives a response that jumps at once a spread to be judged by.
    times = np.unique(np.linspace(-1, len(response) - 1, _MOST_POINTS).round())
    values = np.r_[0, response][times.astype(int) + 1] / (ramp or gain)
    if ramp:
        lost = max(times[-1] - values[-1], 0) / 2
        fit, (delay, lag) = _fitted(_integrating, times, values, [(lost, lost)])
        return ProcessModel(time_constant=lag, dead_time=delay, fit=fit)
    begun, risen = (max(times[np.argmax(values >= level)], 0) for level in (0.05, 0.63))
    delay = max(begun - 1, 0)
    fit, (first_delay, lag) = _fitted(_first_order, times, values, [(delay, risen - delay)])
    first = ProcessModel(time_constant=lag, dead_time=first_delay, fit=fit)
    if fit > _GOOD_FIT:
        return first
    starts = [(delay, (risen - delay) / (1 + damping), damping) for damping in _DAMPINGS]
    fit, (delay, lag, damping) = _fitted(_second_order, times, values, starts)
    if not gains_enough(100 - first.fit, 100 - fit, margin=1 / 2):
        return first
    if damping < 1:
        return ProcessModel(lag, math.nan, damping, delay, fit)
    spread = damping + math.sqrt(damping**2 - 1)
    return ProcessModel(lag * spread, lag / spread, damping, delay, fit)


def standard_errors(
    match: ProcessModel, response: Array, errors: Array, size: float, ramps: bool
) -> dict[str, float]:
    """The standard error of each parameter of `match`, from those of the response's samples.

    `size` is the gain or the rate. The match's own error counts too.
    What the form does not have is NaN.
    """
    found = dict.fromkeys(ProcessModel._fields[:-1], math.nan)
    if math.isnan(match.fit) or np.isnan(errors).any():
        return found
    names = [name for name in found if not math.isnan(getattr(match, name))]
    if np.isinf(errors).any():
        return found | dict.fromkeys(names, math.inf)
    free = [name for name in names if name != "damping" or match.damping < 1]
    times = np.unique(np.linspace(0, len(response) - 1, _MOST_POINTS).round().astype(int))

    def curve(model: ProcessModel) -> Array:
        since = np.maximum(times - model.dead_time, 0)
        lag = max(model.time_constant, _SHORTEST)
        if "second_time_constant" in free:
            return _second_order(since, *_lag_and_damping(model))
        if "damping" in free:
            return _second_order(since, lag, model.damping)
        return (_integrating if ramps else _first_order)(since, lag)

    # A time is seen no more finely than the samples lie.
    nudges = [0.01 if n == "damping" else max(0.01 * getattr(match, n), 0.5) for n in free]
    moved = [
        match._replace(**{n: getattr(match, n) + d}) for n, d in zip(free, nudges, strict=True)
    ]
    slopes = [(curve(model) - curve(match)) / d for model, d in zip(moved, nudges, strict=True)]
    effects = np.linalg.pinv(np.transpose([*slopes, curve(match)]))[:-1]
    ages = np.log(np.maximum(times - match.dead_time, 0) + 1)
    correlations = np.exp(-((np.subtract.outer(ages, ages) / _SMOOTHNESS) ** 2) / 2)
    sizes = np.hypot(errors[times], response[times] - size * curve(match)) / abs(size)
    variances = np.einsum("pi,ij,pj->p", effects * sizes, correlations, effects * sizes)
    found |= dict(zip(free, np.sqrt(variances.clip(0)).tolist(), strict=True))
    if "second_time_constant" in free:
        # The damping depends on the ratio of the two lags alone.
        slow, fast = (max(getattr(match, n), _SHORTEST) for n in free[:2])
        ratio = found[free[0]] / slow + found[free[1]] / fast
        found["damping"] = math.sqrt(match.damping**2 - 1) / 2 * ratio
    return found


def _lag_and_damping(model: ProcessModel) -> tuple[float, float]:
    slow, fast = (max(lag, _SHORTEST) for lag in model[:2])
    return math.sqrt(slow * fast), (slow + fast) / 2 / math.sqrt(slow * fast)


def _fitted(
    form: Callable[..., Array], times: Array, values: Array, starts: Sequence[tuple[float, ...]]
) -> tuple[float, list[float]]:
    """The FIT and the parameters: the dead time, and then those of `form`, which are positive."""
    from scipy.optimize import least_squares

    def errors(parameters: Array) -> Array:
        return form(np.maximum(times - parameters[0], 0), *parameters[1:]) - values

    low = np.r_[0, np.full(len(starts[0]) - 1, _SHORTEST / 10)]
    fits = (
        least_squares(errors, np.maximum(start, 0) + low + 0.01, bounds=(low, np.inf))
        for start in starts
    )
    best = min(fits, key=lambda fit: fit.cost)
    fit = 100 * (1 - np.linalg.norm(best.fun) / np.linalg.norm(values - values.mean()))
    values = np.where(best.x < _SHORTEST, 0, best.x)
    values[0] = values[0].round(2)
    return float(fit), values.tolist()


def _first_order(times: Array, lag: float) -> Array:
    return -np.expm1(-times / lag)


def _integrating(times: Array, lag: float) -> Array:
    return times - lag * _first_order(times, lag)


def _second_order(times: Array, lag: float, damping: float) -> Array:
    root = np.sqrt(complex(damping**2 - 1) or 1e-12)
    slow = (root - damping) / lag
    fast = (-root - damping) / lag
    return 1 + ((fast * np.exp(slow * times) - slow * np.exp(fast * times)) / (slow - fast)).real
