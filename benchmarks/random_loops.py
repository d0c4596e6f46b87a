"""Operating logs of plants, controllers and disturbances that are drawn at random."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from narxsearch.data.record import Array

CONTROLLERS = ("open", "on/off", "pi", "p")


class OperatingLog(NamedTuple):
    """`effects[j]` is the output's change, `horizon` samples after input j rises by one unit."""

    u: Array
    y: Array
    horizon: int
    effects: list[float]


def draw(seed: int, controller: str, set_point_moves: bool = True) -> OperatingLog:
    """Two lags and a dead time, or an integrator, with a logged load and one that is not."""
    rng, n = np.random.default_rng([seed, CONTROLLERS.index(controller)]), 1500
    slow, delay = np.exp(rng.uniform(np.log(6), np.log(60))), int(rng.choice([0, 0, 2, 5]))
    fast, gain = slow * rng.uniform(0.03, 0.3), rng.choice([-1, 1]) * rng.uniform(0.5, 3)
    integrates = controller in ("pi", "p") and rng.random() < 0.3
    poles = np.exp(-1 / np.array([np.inf if integrates else slow, fast]))
    rate = 1 / slow if integrates else 1 - poles[0]
    lags, load_gain = np.poly(poles), rng.choice([-1, 1]) * rng.uniform(0.3, 1) * abs(gain)
    own = np.r_[np.zeros(delay + 1), gain * rate * (1 - poles[1])]
    loading = [0, load_gain * rate], [1, -poles[0]]
    load = 0.3 * _steps(rng, n, slow, 4 * slow)
    upset = rng.uniform(0.03, 0.15) * _wander(rng, n, rng.choice([20, 100, 1000])) * abs(gain)
    if integrates or rng.random() < 0.5:
        upset = lfilter([0, rate], [1, -poles[0]], upset)
    noise = abs(gain) * rng.uniform(0.002, 0.01) * rng.standard_t(rng.choice([4, 100]), n)
    rest = lfilter(*loading, load) + upset + noise
    target = 0.15 * abs(gain) * _steps(rng, n, 2 * slow, 6 * slow) * set_point_moves
    u, x, total, on = _steps(rng, n, slow, 4 * slow) / 2, np.zeros(n), 0.0, 1.0
    proportional = rng.uniform(0.2, 0.5) * slow / (delay + fast + 2) / gain
    for k in range(n):
        pushed = own[-1] * u[k - delay - 1] if k > delay else 0
        x[k] = pushed - lags[1] * x[k - 1] - lags[2] * x[k - 2]
        error = target[k] - x[k] - rest[k]
        if controller == "on/off":
            on = np.sign(error) if abs(error) > 0.03 * abs(gain) else on
            u[k] = 0.7 * on * np.sign(gain)
        elif controller != "open":
            total += error * (controller == "pi") / min(slow, 8 * (delay + fast + 2))
            u[k] = proportional * (error + total)
    horizon = round(1.5 * slow) + delay
    effects = [lfilter(*part, np.ones(horizon + 1))[-1] for part in ((own, lags), loading)]
    return OperatingLog(np.c_[u, load], x + rest, horizon, effects)


def _steps(rng: np.random.Generator, n: int, shortest: float, longest: float) -> Array:
    holds = rng.integers(round(shortest), round(longest) + 1, n)
    return np.repeat(rng.uniform(-1, 1, n), holds)[:n]


def _wander(rng: np.random.Generator, n: int, time_constant: float) -> Array:
    """Coloured noise of unit variance."""
    pole = np.exp(-1 / time_constant)
    return lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.normal(size=n), zi=[rng.normal()])[0]
