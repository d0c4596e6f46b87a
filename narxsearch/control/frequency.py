"""Frequency responses of loops: their stability and their margins.

Responses are taken on a circle just outside the unit circle, so that an integrator has a value at
every frequency, and counts as stable.
"""

import math
from typing import NamedTuple

import numpy as np

from narxsearch.data.record import Array
from narxsearch.model.responses import transfer
from narxsearch.model.system import Linearisation

_OUTSIDE = 1e-7
# In radians a sample. The even spacing follows the phase of a long delay.
ANGLES = np.unique(
    np.r_[np.geomspace(1e-9, 1e-4, 50), np.geomspace(1e-4, np.pi, 520), np.linspace(0, np.pi, 200)]
)
# The delay of one sample, 1/z.
DELAY = np.exp(-1j * ANGLES - _OUTSIDE)


class Response(NamedTuple):
    """A system's `gains`, as (angles, outputs, inputs), and the phase of its denominator."""

    gains: np.ndarray
    phase: Array

    @classmethod
    def of(cls, system: Linearisation, *, measured_first: bool = False) -> "Response":
        """If the outputs are `measured_first`, an input acts on them only in the next sample."""
        a, b, c, d = system
        cycles = (ANGLES - 1j * _OUTSIDE) / (2 * np.pi)
        gains = np.stack([transfer(a, column, c, cycles) for column in b.T], axis=-1)
        gains += d * (DELAY[:, None, None] if measured_first else 1)
        return cls(gains, phase_of(*(1 - np.linalg.eigvals(a)[:, None] * DELAY)))


def phase_of(*factors: np.ndarray) -> Array:
    """Returns the phase of a product, without jumps."""
    return sum((np.unwrap(np.angle(factor)) for factor in factors), np.zeros(len(ANGLES)))


def is_stable(phase: Array) -> bool:
    """Applies Nyquist's test to the phase of each row's characteristic polynomial in 1/z."""
    return bool((np.abs(phase[..., -1] - phase[..., 0]) < np.pi / 2).all())


def margins_of(loop: np.ndarray, errors: Array, stable: bool) -> dict[str, float]:
    """Returns a loop's margins, with the ends that its relative `errors` give them.

    The gain margin is the factor, up or down, that makes it unstable. The phase margin is in
    degrees, the delay margin in samples, and the crossover in radians a sample.
    """
    distances, radii = np.abs(1 + loop), errors * np.abs(loop)
    peaks = [1 / max((distances + side * radii).min(), 1e-300) for side in (0, 1, -1)]
    found = {"peak_sensitivity": [peak if peak < 1e6 else math.inf for peak in peaks]}

    def at_zeros(signal: Array, *others: Array) -> list[Array]:
        """Interpolates the others where the signal passes through zero."""
        rows = np.flatnonzero((signal[1:-1] * signal[2:] <= 0) & (signal[1:-1] != 0)) + 1
        shares = signal[rows] / (signal[rows] - signal[rows + 1])
        return [own[rows] + shares * (own[rows + 1] - own[rows]) for own in others]

    reals, widths = at_zeros(np.r_[loop.imag[:-1], 0], loop.real, errors)
    factors = np.exp(np.abs(np.log(-reals[reals < 0])))
    widths = widths[reals < 0].clip(max=0.99)
    found["gain_margin"] = [
        max(float((factors * scale).min(initial=math.inf)), 1.0)
        for scale in (1, 1 / (1 + widths), 1 / (1 - widths))
    ]
    logarithms = np.log(np.abs(loop) + 1e-300)
    phases, widths, angles = at_zeros(logarithms, np.unwrap(np.angle(loop)), errors, ANGLES)
    lags = (phases + np.pi) % (2 * np.pi)
    turns = 2 * np.arcsin(widths.clip(max=2) / 2)
    margins = np.minimum(lags, 2 * np.pi - lags)
    found["phase_margin"] = [
        math.degrees(max((margins + side * turns).min(initial=math.inf), 0)) for side in (0, -1, 1)
    ]
    if not stable:
        found = {name: [own] * 3 for name, own in zip(found, (math.inf, 1.0, 0.0), strict=True)}
    row = {
        name + end: float(value)
        for name, values in found.items()
        for end, value in zip(("", "_low", "_high"), values, strict=True)
    }
    delay = float((lags / angles).min(initial=math.inf)) if stable else 0.0
    return row | {"delay_margin": delay, "crossover": float(angles[0]) if len(angles) else math.nan}
