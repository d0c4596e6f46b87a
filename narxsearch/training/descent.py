"""Levenberg–Marquardt on the free run, with geodesic acceleration."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from narxsearch.data.record import Array
from narxsearch.model.network import Network
from narxsearch.training.adjoint import pull_back
from narxsearch.training.disturbance import WHITE, Disturbance
from narxsearch.training.metrics import set_distance
from narxsearch.training.normal_equations import normal_equations
from narxsearch.training.tape import Tape

_ATTEMPTS = 12
# The step, as a share of the full one, at which the path's bend is measured.
_PROBE = 0.1
# Single precision is twice as fast. It loses curvature below this share of the diagonal.
_SINGLE_ROUNDING = 1e-6


@dataclass(frozen=True)
class Loss:
    """The set distance on `tape`, times exp(shrinkage ‖weights - anchor‖²).

    As a factor, the pull towards `anchor` fades with the error, so exact data is fitted exactly.
    """

    tape: Tape
    trainable: NDArray[np.bool_]
    tube: Array
    output_weights: Array
    shrinkage: float = 0.0
    anchor: Array | float = 0.0
    disturbance: Disturbance = WHITE
    # While the mean squared error is above this, derivatives are in single precision.
    rough_above: float = np.inf
    # Steps to networks that fail this are not taken.
    allows: Callable[[Network], bool] = lambda network: True

    def evaluate(self, network: Network, simulated: Array) -> tuple[float, float]:
        """The loss, and the set distance in it."""
        errors = self.disturbance.whitened(simulated - self.tape.targets, self.tape)
        distance = set_distance(errors, self.tube, self.output_weights / self.tape.share)
        shift = network.weights[self.trainable] - self.anchor
        return float(distance * np.exp(self.shrinkage * shift @ shift)), distance


class Step(NamedTuple):
    network: Network
    loss: float
    damping: float


def descend(network: Network, loss: Loss, damping: float, *, bend: bool = True) -> Iterator[Step]:
    """Ever better networks, until no step helps. Call it with floating-point warnings off."""
    tape, trainable, weights = loss.tape, loss.trainable, loss.output_weights / loss.tape.share
    simulated = tape.free_run(network)
    value, distance = loss.evaluate(network, simulated)

    def moved(step: Array) -> Network:
        matrix = network.weights.copy()
        matrix[trainable] += step
        return network.with_weights(matrix)

    while 0 < value < np.inf:
        is_rough = (
            set_distance(WHITE.whitened(simulated - tape.targets, tape), loss.tube, weights)
            > loss.rough_above
        )
        dtype = np.float32 if is_rough else np.float64
        curvature, gradient = normal_equations(
            network, tape, trainable, loss.tube, loss.output_weights, loss.disturbance, dtype
        )
        ridge = loss.shrinkage * distance
        gradient += ridge * (network.weights[trainable] - loss.anchor)
        diagonal = curvature.diagonal() * (1 + _SINGLE_ROUNDING * is_rough) + ridge
        for _ in range(_ATTEMPTS):
            np.fill_diagonal(curvature, diagonal + damping)
            factor, failed = lapack.dpotrf(curvature.T, lower=True, clean=False)
            if not failed:
                step = -lapack.dpotrs(factor, gradient, lower=True)[0]
                if bend:
                    ahead, behind = (tape.free_run(moved(s * step)) for s in (_PROBE, -_PROBE))
                    bending = (ahead + behind - 2 * simulated) / _PROBE**2
                    bending = loss.disturbance.weighted(bending, tape)
                    pull = pull_back(network, tape, bending * weights / len(bending))
                    step -= 0.5 * lapack.dpotrs(factor, pull[trainable], lower=True)[0]
                candidate = moved(step)
                outputs = tape.free_run(candidate)
                reached, distance = loss.evaluate(candidate, outputs)
                if reached < value and loss.allows(candidate):
                    break
            damping *= 4
        else:
            return
        network, simulated, value = candidate, outputs, reached
        damping = max(damping / 3, 1e-14)
        yield Step(network, value, damping)
