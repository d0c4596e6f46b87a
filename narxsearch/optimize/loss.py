"""The loss of a network's free run, as a problem for the Levenberg–Marquardt method."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from narxsearch.data.record import Array
from narxsearch.kernels.free_run import weigh_errors
from narxsearch.model.network import Network
from narxsearch.model.simulation import Run
from narxsearch.numerics.levenberg_marquardt import LeastSquaresProblem, NormalEquations, minimise
from narxsearch.optimize.contraction import Barrier
from narxsearch.optimize.sensitivities import Sensitivities
from narxsearch.problem.batch import Batch
from narxsearch.problem.disturbance import WHITE, Disturbance

# Single precision is twice as fast. It loses curvature below this share of the diagonal.
_SINGLE_ROUNDING = 1e-6
# As a share of the loss: where a barrier is far, nothing else holds its scales.
_SCALE_DAMPING = 1e-3


class Point(NamedTuple):
    """A network's run, with its residuals and its loss."""

    run: Run
    weights: Array
    residuals: Array
    cost: float
    # The set distance in the loss, and the plain mean squared error.
    distance: float
    squared_error: float
    barrier: Barrier | None

    def behind(self, barrier: Barrier) -> "Point":
        """Returns this point with a barrier's penalty added."""
        factor = math.exp(min(barrier.penalty(self.run.network), 700))
        return self._replace(cost=self.cost * factor, barrier=barrier)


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
        """Returns each residual's derivative by its error, which is 0 inside the tube."""
        seeds = self.filters[..., 0] * self.roots
        return seeds * (point.residuals != 0) if self.tube.any() else seeds


class Iterate(NamedTuple):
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
) -> Iterator[Iterate]:
    """Yields a better network after each step. Turn floating-point warnings off."""
    problem = _NetworkProblem(network, loss, n_runs=3 if bend else 2)
    point = loss.at(loss.batch.rerun(problem.runs[0], network))
    path = minimise(problem, point.behind(barrier) if barrier else point, damping, bend=bend)
    for point, damping in path if loss.trainable.any() else ():
        yield Iterate(point.run.network, point.cost, damping, point.barrier)


class _NetworkProblem(LeastSquaresProblem):
    """A loss as a function of the trainable weights, and then of any barrier's scales."""

    def __init__(self, network: Network, loss: Loss, n_runs: int) -> None:
        self._network = network
        self._loss = loss
        # One holds the last step's run, one the best trial's, and one is free.
        self.runs = [loss.batch.new_run(network) for _ in range(n_runs)]
        self._sensitivities = cache(
            partial(Sensitivities, network, loss.batch, loss.trainable, loss.filters)
        )

    def moved(self, point: Point, step: Array, *kept: Point) -> Point:
        loss = self._loss
        matrix = self._network.weights.copy()
        matrix[loss.trainable] = point.weights + step[: len(point.weights)]
        taken = [id(each.run.own) for each in (point, *kept)]
        free = next(run for run in self.runs if id(run.own) not in taken)
        return loss.at(loss.batch.rerun(free, self._network.with_weights(matrix)))

    def linearised(self, point: Point) -> NormalEquations:
        loss = self._loss
        is_rough = point.squared_error > loss.rough_above
        sensitivities = self._sensitivities(np.float32 if is_rough else np.float64)
        jacobian, gradient = sensitivities.at(point.run, point.residuals, loss.seeds(point))
        curvature = jacobian @ jacobian.T
        pull = loss.shrinkage * point.distance
        gradient += pull * (point.weights - loss.anchor)
        ridge = curvature.diagonal().astype(float) * _SINGLE_ROUNDING * is_rough + pull
        if point.barrier and (n_scales := len(point.barrier.log_scales)):
            slopes, root = point.barrier.derivatives(point.run.network, loss.trainable)
            gradient = np.pad(gradient, (0, n_scales)) + point.distance / 2 * slopes
            curvature = np.pad(curvature, (0, n_scales)) + point.distance / 2 * root.T @ root
            ridge = np.r_[ridge, np.full(n_scales, _SCALE_DAMPING * point.distance)]
        factor = point.cost / point.distance
        return NormalEquations(
            jacobian, gradient, curvature, ridge, 1.0, factor, sensitivities.sketched
        )

    def accepted(self, old: Point, new: Point, step: Array) -> Point | None:
        network = new.run.network
        if not (new.cost < old.cost and self._loss.allows(network)):
            return None
        if old.barrier is None:
            return new
        barrier = replace(old.barrier, log_scales=old.barrier.log_scales + step[len(old.weights) :])
        if new.behind(barrier).cost < old.cost and (renewed := barrier.renewed(network)):
            return new.behind(renewed)
        return None
