"""Simulated plants whose equations and parameters are known, integrated by SciPy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import odeint
from scipy.signal import lfilter

from narxsearch.data.record import Array


@dataclass(frozen=True)
class PhysicalPlant:
    """A plant with one input u and one output y. `rates` takes the state, u and the parameters."""

    rates: Callable[..., list[float]]
    states: dict[str, Any]
    output: int
    truth: dict[str, float]
    first: tuple[float, ...]
    step: float
    levels: tuple[float, float]
    hold: int
    noise: float
    # The sizes of a slow disturbance on the output, and of one on the input.
    drift: float = 0.0
    load: float = 0.0
    # With these gains of a PID controller, `levels` are those of its set point.
    controller: tuple[float, float, float] | None = None

    def equations(self, rng: np.random.Generator, off_by: float = 5.0) -> dict[str, Any]:
        """Returns the true equations, with guesses that are off by up to a factor."""
        guesses = {n: v * off_by ** rng.uniform(-1, 1) for n, v in self.truth.items()}
        return {
            "states": {name: {"rate": rate} for name, rate in self.states.items()},
            "outputs": {"y": list(self.states)[self.output]},
            "parameters": {name: {"guess": guess, "low": 0} for name, guess in guesses.items()},
        }

    def advanced(self, x: Array, u: float, values: Any) -> Array:
        return odeint(
            lambda x, _: self.rates(x, u, *values),
            x,
            [0, self.step],
            rtol=1e-8,
            atol=self.noise * 1e-6,
        )[-1]

    def log(self, seed: int, n: int = 1000, stretch: float = 1.0) -> pd.DataFrame:
        """Returns a log of random steps. `stretch` widens their range about zero."""
        rng = np.random.default_rng(seed)
        holds = rng.integers(self.hold // 2, 2 * self.hold, n)
        levels = stretch * np.repeat(rng.uniform(*self.levels, n), holds)[:n]
        slow = lfilter([np.sqrt(1 - 0.99**2)], [1, -0.99], rng.normal(size=n + 500))[500:]
        noises = self.noise * rng.normal(size=n) + self.drift * slow
        x = np.array(self.first)
        rows: list[tuple[float, float]] = []
        integral = 0.0
        for level, noise, load in zip(levels, noises, self.load * slow, strict=True):
            y, u = x[self.output] + noise, level
            if self.controller:
                integral += level - y
                change = rows[-1][1] - y if rows else 0.0
                u = np.dot(self.controller, [level - y, integral, change])
            rows.append((u, y))
            x = self.advanced(x, u + load, self.truth.values())
        return pd.DataFrame(rows, columns=["u", "y"])


def _motor(x: Array, u: float, a: float, b: float, viscous: float, coulomb: float) -> list[float]:
    friction = viscous * x[1] + coulomb * np.tanh(x[1] / 1e-3)
    return [(u - 2 * x[0] - a * x[1]) / 2e-4, b * x[0] - friction]


PLANTS = {
    # The current is a hundred times as fast as the samples.
    "stiff motor": PhysicalPlant(
        lambda x, u, a, b, coulomb: _motor(x, u, a, b, 0.0, coulomb),
        {"i": "(u - 2 * i - a * w) / 2e-4", "w": "b * i - coulomb * sign(w)"},
        1,
        {"a": 0.05, "b": 250.0, "coulomb": 90.0},
        *((0.0, 0.0), 0.01, (-8, 8), 40, 0.5),
    ),
    "unstable pendulum": PhysicalPlant(
        lambda x, u, gravity, damping, gain: [
            x[1],
            gravity * np.sin(x[0]) - damping * x[1] + gain * u,
        ],
        {"angle": "speed", "speed": "gravity * sin(angle) - damping * speed + gain * u"},
        0,
        {"gravity": 20.0, "damping": 1.5, "gain": 10.0},
        *((0.0, 0.0), 0.02, (-0.4, 0.4), 40, 0.002),
        controller=(7.0, 0.1, 50.0),
    ),
    "resonant spring": PhysicalPlant(
        lambda x, u, k, k3, c, gain: [x[1], gain * u - k * x[0] - k3 * x[0] ** 3 - c * x[1]],
        {"x": "v", "v": "gain * u - k * x - k3 * x**3 - c * v"},
        0,
        {"k": 100.0, "k3": 40.0, "c": 0.4, "gain": 30.0},
        *((0.1, 0.0), 0.03, (-1, 1), 25, 0.01),
    ),
    "house under drift": PhysicalPlant(
        lambda x, u, a, b, c, d: [a * u - b * (x[0] - x[1]), c * (x[0] - x[1]) - d * x[1]],
        {"air": "a * u - b * (air - wall)", "wall": "c * (air - wall) - d * wall"},
        0,
        {"a": 2e-3, "b": 1.5, "c": 0.3, "d": 0.25},
        *((5.0, 3.0), 0.1, (0, 4000), 30, 0.03),
        drift=0.3,
    ),
    "tank under feedback": PhysicalPlant(
        lambda x, u, lag, pump, drain: [
            (u - x[0]) / lag,
            pump * x[0] - drain * np.sqrt(max(x[1], 0)),
        ],
        {"flow": "(u - flow) / lag", "level": "pump * flow - drain * sqrt(level)"},
        1,
        {"lag": 4.0, "pump": 0.08, "drain": 0.05},
        *((0.6, 1.0), 1.0, (0.7, 1.5), 80, 0.004),
        load=0.05,
        controller=(1.5, 0.06, 0.0),
    ),
    "pendulum in small units": PhysicalPlant(
        lambda x, u, w2, c, gain: [x[1], gain * u - w2 * 1e-6 * np.sin(x[0] * 1e6) - c * x[1]],
        {"x": "v", "v": "gain * u - w2 * 1e-6 * sin(x * 1e6) - c * v"},
        0,
        {"w2": 1e6, "c": 150.0, "gain": 4e-5},
        *((0.0, 0.0), 3e-4, (-1e4, 1e4), 20, 1e-8),
    ),
}
