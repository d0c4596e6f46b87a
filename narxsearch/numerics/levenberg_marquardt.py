"""The Levenberg–Marquardt method, for any problem that gives residuals and their Jacobian.

Each step solves the damped Gauss–Newton equations. If it gains too little,
geodesic acceleration bends it along the cost's curved valleys.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from narxsearch.data.record import Array

# A step is corrected again unless it has this share of its promised gain, or this times the cost.
_CORRECTIONS = 3
_ENOUGH_GAIN = 0.6
_HOPELESS = 30


@dataclass
class NormalEquations:
    """The Gauss–Newton equations about a point.

    Attributes:
        jacobian: Jᵀ, with a row for each parameter that the residuals depend on.
        gradient: Jᵀ times the residuals, plus the pull of any penalty.
        curvature: JᵀJ, plus the curvature of any penalty.
        ridge: A further part of its diagonal, which single precision would lose in that sum.
        damped: The share of the damping that each parameter gets.
        cost_per_square: The rise of the cost for a unit of the residuals' sum of squares.
        sketched: Takes residuals to the Jacobian's columns, if it has fewer.
    """

    jacobian: Array
    gradient: Array
    curvature: Array
    ridge: Array | float = 0.0
    damped: Array | float = 1.0
    cost_per_square: float = 1.0
    sketched: Callable[[Array], Array] = np.ravel

    def step(self, damping: float) -> Array | None:
        """Returns the damped step, or None if the damping is too small to give one."""
        matrix = self.curvature.astype(float)
        matrix.flat[:: len(matrix) + 1] = matrix.diagonal() + self.ridge + damping * self.damped
        self._factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
        return None if failed else self._solved(self.gradient)

    def correction(self, step: Array, change: Array) -> Array:
        """Returns what undoes a step's bend, given the `change` that it made to the residuals."""
        jacobian = self.jacobian
        expected = step[: len(jacobian)].astype(jacobian.dtype) @ jacobian
        bend = self.sketched(change) - expected
        pull = np.zeros(len(step))
        pull[: len(jacobian)] = jacobian @ bend.astype(jacobian.dtype)
        return self._solved(pull)

    def _solved(self, gradient: Array) -> Array:
        return -lapack.dpotrs(self._factor, gradient, lower=True)[0]


class LeastSquaresProblem(ABC):
    """A problem for `minimise`. Its points are any objects with a `cost` and `residuals`."""

    # The damping rises by this factor after a failed step, at most so often in a row.
    rise = 4.0
    attempts = 12
    # It falls by the first of these after a step that worked at once, and otherwise by the second.
    falls = (3.0, 1.5)

    @abstractmethod
    def moved(self, point: Any, step: Array, *kept: Any) -> Any:
        """Returns the point that `step` reaches. It may overwrite any point but these."""

    @abstractmethod
    def linearised(self, point: Any) -> NormalEquations:
        """Returns the Gauss–Newton equations about a point."""

    def accepted(self, old: Any, new: Any, step: Array) -> Any:
        """Returns the point to go on from, or None if the step is not to be taken."""
        return new if new.cost < old.cost else None


class Evaluation(NamedTuple):
    """A point of `Residuals`."""

    parameters: Array
    residuals: Array
    cost: float


@dataclass
class Residuals(LeastSquaresProblem):
    """The plain problem of a function's residuals. By default its Jacobian is from differences."""

    function: Callable[[Array], Array]
    jacobian: Callable[[Array], Array] | None = None

    def at(self, parameters: Array) -> Evaluation:
        residuals = self.function(parameters)
        return Evaluation(parameters, residuals, float(residuals @ residuals))

    def moved(self, point: Evaluation, step: Array, *kept: Evaluation) -> Evaluation:
        return self.at(point.parameters + step)

    def linearised(self, point: Evaluation) -> NormalEquations:
        if self.jacobian is None:
            nudged = point.parameters + 1e-7 * np.eye(len(point.parameters))
            rows = (np.array([*map(self.function, nudged)]) - point.residuals) / 1e-7
        else:
            rows = self.jacobian(point.parameters).T
        return NormalEquations(rows, rows @ point.residuals, rows @ rows.T)


def minimise(
    problem: LeastSquaresProblem, point: Any, damping: float, *, bend: bool = True
) -> Iterator[tuple[Any, float]]:
    """Yields a better point and the damping after each step, until no step helps."""
    while np.isfinite(point.cost) and point.cost != 0:
        equations = problem.linearised(point)
        for attempt in range(problem.attempts):
            if (step := equations.step(damping)) is not None:
                tried = _bent(problem, point, equations, step, _CORRECTIONS * bend)
                if (reached := problem.accepted(point, *tried)) is not None:
                    damping = max(damping / problem.falls[attempt > 0], 1e-14)
                    break
            damping *= problem.rise
        else:
            return
        yield (point := reached), damping


def _bent(
    problem: LeastSquaresProblem, point: Any, equations: NormalEquations, straight: Array, most: int
) -> tuple[Any, Array]:
    """Corrects a step for as long as that helps, since residuals cost far less than a Jacobian."""
    step = straight
    best = problem.moved(point, step)
    promised = -float(equations.gradient @ straight) * equations.cost_per_square
    for _ in range(most):
        if not point.cost - _ENOUGH_GAIN * promised < best.cost < _HOPELESS * point.cost:
            break
        further = straight + equations.correction(step, best.residuals - point.residuals)
        if not (corrected := problem.moved(point, further, best)).cost < best.cost:
            break
        best = corrected
        step = further
    return best, step
