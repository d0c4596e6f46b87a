"""Levenberg–Marquardt on the free run, with geodesic acceleration.

Each step solves the damped Gauss–Newton equations (Marquardt, 1963). A second-order correction then
bends it along the loss's curved valleys (Transtrum and Sethna, 2012).
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from narxsearch.data.record import Array
from narxsearch.kernels.free_run import weigh_errors
from narxsearch.model.network import Network
from narxsearch.optimize.contraction import Barrier
from narxsearch.optimize.sensitivities import Sensitivities
from narxsearch.problem.batch import Batch, Run
from narxsearch.problem.disturbance import WHITE, Disturbance

_ATTEMPTS = 12
# The step, as a share of the full one, at which the path's bend is measured.
_PROBE = 0.1
# A step is corrected again unless it has this share of its promised gain, or this times the loss.
_CORRECTIONS = 3
_ENOUGH_GAIN = 0.6
_HOPELESS = 30
# Single precision is twice as fast. It loses curvature below this share of the diagonal.
_SINGLE_ROUNDING = 1e-6
# As a share of the loss: where a barrier is far, nothing else holds its scales.
_SCALE_DAMPING = 1e-3


class Point(NamedTuple):
    """A network's run, with its residuals and its loss."""

    run: Run
    weights: Array
    residuals: Array
    loss: float
    # The set distance in the loss, and the plain mean squared error.
    distance: float
    squared_error: float
    barrier: Barrier | None

    def behind(self, barrier: Barrier) -> "Point":
        """This point, which had none, with a barrier's penalty."""
        factor = math.exp(min(barrier.penalty(self.run.network), 700))
        return self._replace(loss=self.loss * factor, barrier=barrier)


@dataclass(frozen=True)
class Loss:
    """The set distance on `batch`, times exp(shrinkage ‖weights - anchor‖²).

    As a factor, the pull towards `anchor` fades with the error, so exact data is fitted exactly.
    """

    batch: Batch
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

    @cached_property
    def filters(self) -> Array:
        return self.disturbance.filters(self.batch)

    @cached_property
    def roots(self) -> Array:
        return np.sqrt(self.output_weights / self.batch.share / len(self.batch.targets))

    def at(self, run: Run) -> Point:
        residuals = np.zeros(run.own.shape)
        weights = run.network.weights[self.trainable]
        terms = (self.batch.signals, self.filters, self.tube, self.roots)
        distance, squared_error = map(sum, weigh_errors(run.own, *terms, residuals).tolist())
        shift = weights - self.anchor
        loss = distance * math.exp(min(self.shrinkage * float(shift @ shift), 700))
        return Point(run, weights, residuals, loss, distance, squared_error, None)

    def seeds(self, point: Point) -> Array:
        """Inside the tube, a residual does not move."""
        seeds = self.filters[..., 0] * self.roots
        return seeds * (point.residuals != 0) if self.tube.any() else seeds


class Step(NamedTuple):
    """An accepted step: the new network, its loss, and the damping to go on with."""

    network: Network
    loss: float
    damping: float
    barrier: Barrier | None


def descend(
    network: Network,
    loss: Loss,
    damping: float,
    barrier: Barrier | None = None,
    *,
    bend: bool = True,
) -> Iterator[Step]:
    """Yields a better network after each step, until none helps. Turn floating-point warnings off.

    A barrier's scales move with the weights, as further entries of each step.
    """
    batch = loss.batch
    # One holds the last step's run, one the best trial's, and one is free.
    rooms = [batch.new_run(network) for _ in range(3 if bend else 2)]
    point = loss.at(batch.rerun(rooms[0], network))
    point, count = point.behind(barrier) if barrier else point, len(point.weights)

    @cache
    def sensitivities(dtype: type) -> Sensitivities:
        return Sensitivities(network, batch, loss.trainable, loss.filters, dtype)

    def moved(step: Array, *held: Point) -> Point:
        matrix = network.weights.copy()
        taken = [id(p.run.own) for p in (point, *held)]
        matrix[loss.trainable] = point.weights + step[:count]
        room = next(room for room in rooms if id(room.own) not in taken)
        return loss.at(batch.rerun(room, network.with_weights(matrix)))

    while count and 0 < point.loss < np.inf:
        is_rough = point.squared_error > loss.rough_above
        local = _LocalModel(loss, point, sensitivities(np.float32 if is_rough else np.float64))
        relief = 3.0
        for _ in range(_ATTEMPTS):
            if (step := local.step(damping)) is not None:
                tried = _bent(local, step, moved) if bend else (moved(step), step)
                if (reached := _accepted(loss, point, *tried)) is not None:
                    break
            # Much less damping than is needed now would most likely fail again.
            damping = 4 * damping
            relief = 1.5
        else:
            return
        point = reached
        damping = max(damping / relief, 1e-14)
        yield Step(point.run.network, point.loss, damping, point.barrier)


def _accepted(loss: Loss, old: Point, new: Point, step: Array) -> Point | None:
    network = new.run.network
    if not (new.loss < old.loss and loss.allows(network)):
        return None
    if old.barrier is None:
        return new
    barrier = replace(old.barrier, log_scales=old.barrier.log_scales + step[len(old.weights) :])
    if new.behind(barrier).loss < old.loss and (renewed := barrier.renewed(network)):
        return new.behind(renewed)
    return None


class _LocalModel:
    """The residuals about a point, taken as linear in the weights."""

    def __init__(self, loss: Loss, point: Point, sensitivities: Sensitivities) -> None:
        self.point = point
        self._sketched = sensitivities.sketched
        jacobian, gradient = sensitivities.at(point.run, point.residuals, loss.seeds(point))
        self._jacobian = jacobian
        self._curvature = jacobian @ jacobian.T
        ridge = loss.shrinkage * point.distance
        rounding = jacobian.dtype == np.float32
        self._gradient = gradient + ridge * (point.weights - loss.anchor)
        self._diagonal = self._curvature.diagonal().astype(float)
        self._diagonal += self._diagonal * _SINGLE_ROUNDING * rounding + ridge
        if point.barrier and (n_scales := len(point.barrier.log_scales)):
            pull, root = point.barrier.derivatives(point.run.network, loss.trainable)
            bend = point.distance / 2 * root.T @ root
            self._gradient = np.pad(self._gradient, (0, n_scales)) + point.distance / 2 * pull
            self._curvature = np.pad(self._curvature, (0, n_scales)) + bend
            calming = np.full(n_scales, _SCALE_DAMPING * point.distance)
            self._diagonal = np.r_[self._diagonal, calming] + bend.diagonal()

    def step(self, damping: float) -> Array | None:
        damped = self._curvature.astype(float)
        damped.flat[:: len(damped) + 1] = self._diagonal + damping
        self._factor, failed = lapack.dpotrf(damped.T, lower=True, clean=False, overwrite_a=True)
        return None if failed else -self._solved(self._gradient)

    def promised_gain(self, step: Array) -> float:
        return -float(self._gradient @ step) * self.point.loss / self.point.distance

    def correction(self, step: Array, share: float, reached: Point) -> Array:
        """Undoes the bend of `step`, as seen at the point that `share` of it reached."""
        jacobian = self._jacobian
        change = self._sketched(reached.residuals - self.point.residuals)
        bend = (change / share - step[: len(jacobian)].astype(jacobian.dtype) @ jacobian) / share
        pull = np.zeros(len(step))
        pull[: len(jacobian)] = jacobian @ bend.astype(jacobian.dtype)
        return -self._solved(pull)

    def _solved(self, vector: Array) -> Array:
        return lapack.dpotrs(self._factor, vector, lower=True)[0]


def _bent(local: _LocalModel, straight: Array, moved: Callable[..., Point]) -> tuple[Point, Array]:
    """A run costs far less than a Jacobian, so the step is corrected for as long as that helps."""
    step = straight + local.correction(straight, _PROBE, moved(_PROBE * straight))
    best = moved(step)
    enough = local.point.loss - _ENOUGH_GAIN * local.promised_gain(straight)
    for _ in range(_CORRECTIONS):
        if not enough < best.loss < _HOPELESS * local.point.loss:
            break
        further = straight + local.correction(step, 1.0, best)
        if not (corrected := moved(further, best)).loss < best.loss:
            break
        best = corrected
        step = further
    return best, step
