"""Nonlinear plants whose gain, lag and delay can be changed, in open or in closed loop."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from narxsearch.data.record import Array


@dataclass(frozen=True)
class ChangingPlant:
    """A plant with an input from 0 to 1. `rates` gives the change of its two states in a sample.

    The second state is measured. `load` is the size of an unlogged disturbance on the input.
    """

    rates: Callable[[float, float, float], tuple[float, float]]
    settling: int
    noise: float
    # Of a PI controller that holds it.
    gains: tuple[float, float]
    delay: int = 2
    load: float = 0.0
    gain: float = 1.0
    slowness: float = 1.0

    def steps(self, n: int, seed: int, low: float = 0.0, high: float = 1.0) -> Array:
        """Returns random steps, held for a tenth to a half of the settling time."""
        rng = np.random.default_rng([seed, 0])
        holds = rng.integers(self.settling // 10, self.settling // 2, n)
        return np.repeat(rng.uniform(low, high, n), holds)[:n]

    def log(self, wanted: Array, seed: int | None, closed: bool = False) -> tuple[Array, Array]:
        """Returns the input and the output. In a `closed` loop, `wanted` is the set point.

        Without a seed, there is neither noise nor a load.
        """
        before = 3 * self.settling
        wanted = np.r_[np.full(before, wanted[0]), wanted]
        noises, loads = np.random.default_rng([seed or 0, 1]).normal(size=(2, len(wanted)))
        noises *= self.noise * (seed is not None)
        loads = lfilter([0.3 * self.load * (seed is not None)], [1, -0.95], loads)
        first, second, integral = 0.5, 0.5, 0.5
        u, y = np.zeros((2, len(wanted)))
        for k, value in enumerate(wanted):
            y[k] = self.gain * second + noises[k]
            integral = np.clip(integral + self.gains[0] / self.gains[1] * (value - y[k]), 0, 1)
            u[k] = np.clip(integral + self.gains[0] * (value - y[k]), 0, 1) if closed else value
            for _ in range(4):
                rates = self.rates(first, second, u[max(k - self.delay, 0)] + loads[k])
                first += rates[0] / 4 / self.slowness
                second += rates[1] / 4 / self.slowness
        return u[before:], y[before:]


PLANTS = {
    "two tanks": ChangingPlant(
        lambda a, b, u: (
            (0.4 + 0.7 * u - max(a, 0) ** 0.5) / 4,
            (max(a, 0) ** 0.5 - max(b, 0) ** 0.5) / 9,
        ),
        settling=70,
        noise=0.005,
        gains=(0.8, 18),
        load=0.015,
    ),
    "heater": ChangingPlant(
        lambda a, b, u: ((10 ** (u - 1) - a) / 20, (a - b) / 4), 80, 0.003, (0.7, 22), delay=5
    ),
    "mixer": ChangingPlant(
        lambda a, b, u: ((u - a) / 14, (0.5 + np.tanh(3 * a - 1.5) / 2 - b) / 2),
        60,
        0.004,
        (0.6, 14),
    ),
    "hinge": ChangingPlant(
        lambda a, b, u: (0.04 * (u - b - 0.7 * b**3) - 0.14 * a, a), 60, 0.002, (0.1, 3), delay=1
    ),
}
