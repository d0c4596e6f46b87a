"""The feasible parameter set: readouts whose one-step errors all stay within a bound."""

from dataclasses import dataclass

import numpy as np

from narxsearch.data.record import Array
from narxsearch.training.least_squares import LeastSquares, residuals

_ROWS_PER_FEATURE = 8


@dataclass(frozen=True)
class FeasibleSet:
    """The readouts whose one-step errors on the training data all stay within a bound."""

    # αλ + w̄ for each output.
    bound: Array
    # A readout that is known to lie in the set.
    member: Array


def feasible_set(
    regression: Array, fit: LeastSquares, tube: Array, alpha: float | None
) -> FeasibleSet:
    """Builds the set by Algorithm 1. With α estimated, αλ + w̄ is the largest residual."""
    if alpha is None:
        readout = fit.readout()
        return FeasibleSet(np.maximum(largest_residual(regression, readout), tube), readout)
    readout = minimax_readout(regression, fit)
    return FeasibleSet(alpha * least_error(regression, readout, tube) + tube, readout)


def largest_residual(regression: Array, readout: Array) -> Array:
    """Each output's largest absolute one-step error."""
    return np.abs(residuals(regression, readout)).max(axis=0)


def least_error(regression: Array, minimax: Array, tube: Array) -> Array:
    """Returns λ, by which the best readout's largest residual exceeds the noise bound."""
    return np.maximum(largest_residual(regression, minimax) - tube, 0)


def whitened(regression: Array, fit: LeastSquares) -> tuple[Array, Array]:
    """A basis B with ΨB of unit mean square and uncorrelated, and ΨB: solvers need both."""
    basis = fit.directions / fit.strengths * np.sqrt(len(regression))
    return basis, regression[:, : len(basis)] @ basis


def minimax_readout(regression: Array, fit: LeastSquares) -> Array:
    """The linear program of Algorithm 1: the readout of least largest residual."""
    readout = fit.readout()
    if len(fit.strengths) == 0:
        return readout
    basis, features = whitened(regression, fit)
    for output, errors in enumerate(residuals(regression, readout).T):
        size = np.abs(errors).max()
        if size > 0:
            readout[output] += basis @ solve_on_binding_rows(features, errors / size) * size
    return readout


def solve_on_binding_rows(features: Array, errors: Array, direction: Array | None = None) -> Array:
    """The step of least largest error; or the furthest in `direction` with errors within ±1.

    `features` are whitened and |errors| ≤ 1. Few rows bind, so this solves on the likeliest
    ones, and adds those that are violated until none is.
    """
    batch = _ROWS_PER_FEATURE * features.shape[1]
    rows = np.argsort(-np.abs(errors))[:batch]
    if direction is not None:
        if not direction.any():
            return np.zeros(len(direction))
        direction = direction / np.linalg.norm(direction)
        rows = np.union1d(rows, np.argsort(-np.abs(features @ direction))[:batch])
    while True:
        step = _solved(features[rows], errors[rows], direction)
        remaining = np.abs(errors - features @ step)
        limit = max(remaining[rows].max(), 0 if direction is None else 1)
        violated = np.flatnonzero(remaining > limit + 1e-9)
        if len(violated) == 0:
            return step
        rows = np.concatenate([rows, violated[np.argsort(-remaining[violated])[:batch]]])


def _solved(features: Array, errors: Array, direction: Array | None) -> Array:
    """Solves one linear program, in the step and the largest error."""
    from scipy.optimize import linprog

    # No prediction can move by more than 2, so neither can a whitened weight.
    bounds = [(-2, 2)] * features.shape[1] + [(0, None) if direction is None else (1, 1)]
    goal = np.r_[np.zeros(features.shape[1]), 1] if direction is None else np.r_[-direction, 0]
    sides = np.c_[np.vstack([features, -features]), -np.ones(2 * len(errors))]
    found = linprog(goal, sides, np.r_[errors, -errors], bounds=bounds, options={"presolve": False})
    if found.x is None:
        raise np.linalg.LinAlgError("a linear program over the feasible set was not solved")
    return found.x[:-1]
