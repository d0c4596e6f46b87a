"""Signals and loops whose truth is known."""

import numpy as np
from scipy.signal import lfilter


def steps(rng, n, shortest, longest):
    holds = rng.integers(shortest, longest + 1, n)
    return np.repeat(rng.random(n), holds)[:n]


def lag(u, time_constant, dead_time=0):
    """Of unit gain, and settled at the first input."""
    pole = np.exp(-1 / time_constant)
    return u[0] + lfilter([0] * (dead_time + 1) + [1 - pole], [1, -pole], u - u[0])


def noisy(rng, y, share=0.01):
    return y + rng.normal(0, share * y.std(), y.shape)


def controlled(rng, pole, gain, proportional, integral=0.0, load=0.0, drift=0.0, n=2000, moves=1):
    """The log of x⁺ = pole x + gain (u + a load), y = x + a drift, under PI control."""
    target, total, x = moves * (2 * steps(rng, n, 30, 90) - 1), 0.0, 0.0
    loads = load * lag(np.r_[0, rng.normal(size=n - 1)], 25)
    offsets = np.cumsum(rng.normal(0, drift, n)) + rng.normal(0, 0.01, n)
    u, y = np.zeros((2, n))
    for k in range(n):
        y[k] = x + offsets[k]
        total += target[k] - y[k]
        u[k] = proportional * (target[k] - y[k]) + integral * total
        x = pole * x + gain * (u[k] + loads[k])
    return u, y


def step_response(model, length, level=0.0):
    start, rest = np.full(model.washout, level), np.zeros(model.washout + length)
    moved = np.r_[rest[: model.washout], np.ones(length)]
    return (model.simulate(moved, start) - model.simulate(rest, start))[model.washout :]
