"""Simulated plants with the troubles of real logs. Their test data is long and free of noise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from narxsearch.data.record import Array, Dataset, Recording, Signals
from narxsearch.diagnosis.preparation import Parts, prepare

_TRAINING_SAMPLES, _TEST_SAMPLES = 900, 3000


def _lag(u: Array, time_constant: float) -> Array:
    pole = np.exp(-1 / time_constant)
    return lfilter([0, 1 - pole], [1, -pole], u)


def _stepped(update: Callable[[float, float], float], u: Array) -> Array:
    y = np.zeros(len(u))
    for k in range(len(u) - 1):
        y[k + 1] = update(y[k], u[k])
    return y


def _tanks(u: Array) -> Array:
    def tank(level: float, inflow: float) -> float:
        return float(np.clip(level + 0.12 * (inflow - level**0.5), 0, 2.5))

    return _stepped(tank, _stepped(tank, u + 1) ** 0.5)


def _heater(u: Array) -> Array:
    power = (u + 1) ** 2 - 4 / 3
    return _lag(_lag(power, 3), 8) + 1.5 * _lag(power, 90)


def _structure(u: Array) -> Array:
    modes = [(0.97, angle) for angle in (0.25, 0.6, 1.0, 1.5, 2.1)]
    force = u + 0.2 * u**3
    return np.sum(
        [lfilter([0, np.sin(a)], [1, -2 * r * np.cos(a), r * r], force) for r, a in modes], axis=0
    )


def _level(u: Array) -> Array:
    return np.cumsum(0.03 * _lag(np.tanh(1.5 * u), 4)) + 0.5 * _lag(u, 2)


def _titration(u: Array) -> Array:
    return np.tanh(3 * _lag(_lag(u, 2), 9))


def _backlash(u: Array) -> Array:
    return _lag(_stepped(lambda at, push: float(np.clip(at, push - 0.2, push + 0.2)), u), 5)


class Plant(NamedTuple):
    response: Callable[[Array], Array]
    longest_hold: int
    # Of a disturbance with a time constant of 100 samples, in standard deviations of the output.
    drift: float

    def dataset(self, seed: int) -> Dataset:
        rng = np.random.default_rng(seed)

        def run(length: int) -> tuple[Array, Array]:
            holds = rng.integers(1, self.longest_hold + 1, length + 200)
            u = np.repeat(rng.uniform(-1, 1, len(holds)), holds)[: length + 200]
            return u[200:, None], self.response(u)[200:, None]

        (u, y), test = run(_TRAINING_SAMPLES), Recording(*run(_TEST_SAMPLES))
        drift = _lag(rng.normal(0, 200**0.5, len(y)), 100)[:, None]
        logged = y + y.std() * (self.drift * drift + rng.normal(0, 0.03, y.shape))
        return prepare(Signals.unnamed(1, 1), Parts([Recording(u, logged)], test=[test]))


PLANTS = {
    "overflowing tanks": Plant(_tanks, 40, 0.05),
    "heater with a slow wall": Plant(_heater, 50, 0.15),
    "five resonances": Plant(_structure, 1, 0.05),
    "integrating level": Plant(_level, 20, 0.02),
    "titration": Plant(_titration, 25, 0.1),
    "backlash": Plant(_backlash, 20, 0.02),
    "linear, under a heavy load": Plant(lambda u: _lag(_lag(u, 3), 10), 30, 0.5),
}
