"""Training under the contraction condition, in its form over frequency.

A tanh's slope lies between 0 and 1. Take it as ½, plus half of a disturbance that is no larger
than the unit's own sum. If, for some scale on each tanh unit, the loop from those disturbances
back to the sums has a gain below 1 at every frequency, the model contracts: the circle criterion.

This is the circle criterion with diagonal multipliers (Khalil, Nonlinear Systems, chapter 7).
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigvals

from narxsearch.data.record import Array
from narxsearch.model.network import Network
from narxsearch.model.stability import feedback_matrix, loop_columns, loop_matrix, spectral_radius

_USUAL_ANGLES = np.r_[0, np.geomspace(0.003, np.pi, 11)]
# Gains below this share of the level are free.
_FREE = 0.7
# The barrier's weight in the loss's logarithm, and its weight while it must bring the gain down.
_WEIGHT = 0.003
_PRESSING_WEIGHT = 0.05
# Above 1, the level closes this share of its gap to the gain with each step.
_CLOSING = 0.6
_ROUNDS = 8


class HalvedLoop(NamedTuple):
    """The network's loop with every tanh's slope taken as ½.

    x⁺ = a x + b δ, and the sums c x. The tanh units' states and sums carry their scales.
    """

    a: Array
    b: Array
    c: Array
    scales: Array

    @classmethod
    def of(cls, network: Network, log_scales: Array) -> "HalvedLoop":
        loop = loop_matrix(network)
        count = network.n_nonlinear
        scales = np.ones(len(loop))
        scales[:count] = np.exp(log_scales)
        a = scales[:, None] * loop / scales
        c = a[:count].copy()
        a[:count] /= 2
        return cls(a, np.eye(len(a), count) / 2, c, scales)

    def shifted(self, angles: Array) -> Any:
        return np.exp(1j * angles)[:, None, None] * np.eye(len(self.a)) - self.a

    def responses(self, angles: Array) -> Any:
        return self.c @ np.linalg.solve(self.shifted(angles), self.b[None])

    def gains(self, angles: Array) -> Array:
        responses = self.responses(angles)
        return np.sqrt(np.abs(np.linalg.eigvalsh(responses @ responses.conj().swapaxes(1, 2))))

    def critical_angles(self, level: float) -> Array:
        """Returns angles that include all those at which the gain reaches `level`."""
        (a, b, c, _) = self
        identity = np.eye(len(self.a))
        left = np.block([[a, 0 * a], [-c.T @ c, identity]])
        roots = eigvals(left, np.block([[identity, -b @ b.T / level**2], [0 * a, a.T]]))
        near = roots[(np.abs(np.abs(roots) - 1) < 0.3) & (roots.imag > 0)]
        return np.unique(np.angle(near).round(9))

    def peak(self, level: float) -> tuple[float, Array]:
        """A gain that is below `level` only if all are, and the angles at which to watch it."""
        edges = np.r_[0, self.critical_angles(level), np.pi]
        watched = np.r_[_USUAL_ANGLES, edges[1:-1]]
        between = (edges[1:] + edges[:-1]) / 2
        gains = self.gains(np.r_[watched, between])[:, -1]
        worse = between[gains[len(watched) :] > gains[: len(watched)].max()]
        return float(gains.max()), np.r_[watched, worse]


def least_gain(network: Network, guess: Array, pull: float = 1e-9) -> tuple[float, Array]:
    """The peak gain and the logarithms of the scales that give it. `pull` is towards `guess`."""
    loop = HalvedLoop.of(network, guess)
    if spectral_radius(loop.a) >= 1:
        return math.inf, guess
    if network.n_nonlinear == 0:
        return 0.0, guess
    (peak, angles) = loop.peak(1.0)
    shift = np.zeros(len(guess))
    for _ in range(_ROUNDS if len(guess) > 1 else 0):
        if peak < 1:
            break
        bound, shift = _balanced(loop.responses(angles), shift, pull)
        peak, more = HalvedLoop.of(network, guess + shift).peak(max(bound, 1.0))
        if bound >= 1:
            break
        angles = np.union1d(angles, more)
    return peak, guess + shift


def _balanced(responses: Any, shift: Array, pull: float) -> tuple[float, Array]:
    """Minimises the largest gain, which is convex in the logarithms of the scales."""
    from scipy.optimize import minimize

    def decomposed(x: Array) -> Any:
        return np.linalg.svd(np.exp(x[1:, None] - x[1:]) * responses)

    def slopes(x: Array) -> Array:
        left, _, right = decomposed(x)
        return np.c_[np.ones(len(left)), np.abs(right[:, 0]) ** 2 - np.abs(left[..., 0]) ** 2]

    def margins(x: Array) -> Array:
        return x[0] - np.log(decomposed(x)[1][:, 0] + 1e-30)

    start = np.r_[0, shift]
    start[0] = -margins(start).min()
    found = minimize(
        lambda x: (x[0] + pull * x[1:] @ x[1:], np.r_[1, 2 * pull * x[1:]]),
        start,
        jac=True,
        method="SLSQP",
        bounds=[(-1, None), *[(-12, 12)] * len(shift)],
        constraints={"type": "ineq", "fun": margins, "jac": slopes},
        options={"ftol": max(pull / 10, 1e-10), "maxiter": 60},
    ).x
    return math.exp(found[0] - margins(found).min()), found[1:]


@dataclass(frozen=True)
class Barrier:
    """A penalty that grows without bound as the loop's peak gain nears a level.

    Keeps the gain below `level`. That is 1, or on its way down to it.
    """

    log_scales: Array
    level: float
    angles: Array

    @classmethod
    def around(cls, network: Network, known: tuple[float, ...] = ()) -> "Barrier | None":
        """Builds a barrier from the `known` scales, unless the loop is unstable at half slope."""
        if network.feeds_back_terms:
            return None
        guess = np.r_[known, np.full(network.n_nonlinear - len(known), np.mean(known or 0))]
        peak, log_scales = least_gain(network, guess, pull=0.003)
        if peak >= 1 and network.n_nonlinear > 1:
            peak, log_scales = least_gain(network, log_scales, pull=1e-5)
        while peak < math.inf:
            level = 1.0 if peak < 1 else 1.05 * peak
            if (barrier := cls(log_scales, level, _USUAL_ANGLES).renewed(network)) is not None:
                return barrier
            peak = max(level, HalvedLoop.of(network, log_scales).peak(level)[0])
        return None

    @property
    def weight(self) -> float:
        return _WEIGHT if self.level == 1 else _PRESSING_WEIGHT

    def renewed(self, network: Network) -> "Barrier | None":
        """Returns the barrier for the step after `network`, or None if that breaks this one."""
        loop = HalvedLoop.of(network, self.log_scales)
        if spectral_radius(loop.a) >= 1:
            return None
        if network.n_nonlinear == 0:
            return self
        peak, angles = loop.peak(self.level)
        if peak >= self.level:
            return None
        level = 1.0 if peak < 1 else self.level - _CLOSING * (self.level - peak)
        return replace(self, level=level, angles=angles)

    def penalty(self, network: Network) -> float:
        if network.n_nonlinear == 0:
            return 0.0
        try:
            shares = self._shares(HalvedLoop.of(network, self.log_scales).gains(self.angles))
        except np.linalg.LinAlgError:
            return math.inf
        return -self.weight * np.log1p(-(shares**2)).sum() if shares.max() < 1 else math.inf

    def derivatives(self, network: Network, trainable: NDArray[np.bool_]) -> tuple[Array, Array]:
        """The penalty's gradient and a root of its curvature, by the weights and the scales."""
        loop = HalvedLoop.of(network, self.log_scales)
        count = network.n_nonlinear
        shifted = loop.shifted(self.angles)
        states = np.linalg.solve(shifted, loop.b[None])
        left, gains, right = np.linalg.svd(loop.c @ states)
        shares = self._shares(gains)
        angle, place = np.nonzero(shares)
        shares = shares[angle, place]
        u = left[angle, :, place].conj()
        v = right[angle, place].conj()
        # A gain moves by Re(sinks · d(loop) · sources).
        sources = (states[angle] @ v[..., None])[..., 0] / loop.scales
        sinks = np.linalg.solve(shifted[angle].swapaxes(1, 2), (u @ loop.c)[..., None])[..., 0]
        sinks[:, :count] = sinks[:, :count] / 2 + u
        sinks *= loop.scales
        rows = np.hstack([sinks[:, : network.n_units], sinks @ feedback_matrix(network)])
        read = sources[:, loop_columns(network)]
        columns = np.zeros((len(read), trainable.shape[1]), complex)
        columns[:, : read.shape[1]] = read
        columns[:, network.n_features :] = read @ network.readout[:, : read.shape[1]].T
        row, column = np.nonzero(trainable)
        by_scales = gains[angle, place, None] * (np.abs(u) ** 2 - np.abs(v) ** 2)
        slopes = np.hstack([(rows[:, row] * columns[:, column]).real, by_scales])
        slopes /= self.level * (1 - _FREE)
        margins = 1 - shares**2
        root = np.sqrt(2 * self.weight * (1 + shares**2)) / margins
        return self.weight * 2 * shares / margins @ slopes, root[:, None] * slopes

    def _shares(self, gains: Array) -> Array:
        return np.maximum(gains / self.level - _FREE, 0) / (1 - _FREE)
