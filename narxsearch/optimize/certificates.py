"""Stability certificates. A solver only proposes a matrix; eigenvalues decide."""

import warnings
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are, solve_discrete_lyapunov

from narxsearch.data.record import Array
from narxsearch.model.model import Model
from narxsearch.model.network import Network
from narxsearch.model.stability import loop_matrix, spectral_radius
from narxsearch.optimize.contraction import HalvedLoop, least_gain

# Relative to the matrix's largest eigenvalue: far above rounding error.
_MARGIN = 1e-12
MAX_LMI_STATES = 60
# Room for the margin. Too much of it leaves no solution.
_SLACKS = 10.0 ** -np.arange(1, 11)


@dataclass(frozen=True)
class Certificate:
    """A certificate of contraction: a verified `matrix` P in whose norm any two runs converge.

    The test is sufficient, not necessary.
    """

    matrix: Array | None

    @property
    def certified(self) -> bool:
        return self.matrix is not None

    def __bool__(self) -> bool:
        return self.certified

    def __str__(self) -> str:
        return "certified" if self.certified else "not certified"


def echo_state_condition(model: Model) -> str:
    """Tests whether the reservoir alone forgets its initial state.

    Args:
        model: A `Model`.

    Returns:
        The strictest condition that it meets: "norm", "diagonal", "block-diagonal" or "none".

    Examples:
        >>> condition = echo_state_condition(model)
    """
    reservoir = model.network.reservoir
    n_nonlinear = model.network.n_nonlinear
    if verifies(reservoir, np.eye(len(reservoir))):
        return "norm"
    if _find_metric(reservoir, len(reservoir)) is not None:
        return "diagonal"
    return "none" if _find_metric(reservoir, n_nonlinear) is None else "block-diagonal"


def certify(model: Model) -> Certificate:
    """Tests whether the whole model, with its output feedback, is a contraction.

    With x⁺ = ζ(A x + inputs) and P diagonal on the tanh units, ζ cannot lengthen a difference in
    the P-norm, so AᵀPA - P ≺ 0 gives incremental input-to-state stability. Failing that, the
    circle criterion allows any P, since it knows that no slope is negative. Terms of the inputs
    alone are further inputs. A model that feeds back a term is never certified.

    Args:
        model: A `Model`.

    Returns:
        A certificate that is true if a P was verified, which is then its `matrix`. False does not
        mean unstable.

    Examples:
        >>> is_stable = bool(certify(model))
    """
    if model.network.feeds_back_terms:
        return Certificate(None)
    diagonal = _find_metric(loop_matrix(model.network), model.network.n_nonlinear)
    return Certificate(_circle_metric(model.network) if diagonal is None else diagonal)


def _circle_metric(network: Network) -> Array | None:
    """Finds a verified P by the circle criterion, from a Riccati equation at half slope."""
    with warnings.catch_warnings(action="ignore"), suppress(np.linalg.LinAlgError):
        gain, log_scales = least_gain(network, np.zeros(network.n_nonlinear))
        a, b, c, scales = HalvedLoop.of(network, log_scales)
        (size, count) = b.shape
        both = np.hstack([a, b])
        for slack in _SLACKS if count and gain < 1 else ():
            try:
                metric = solve_discrete_are(a, b, c.T @ c + slack * np.eye(size), -np.eye(count))
            except ValueError:
                continue
            decrease = block_diag(metric - c.T @ c, np.eye(count)) - both.T @ metric @ both
            eigenvalues = np.linalg.eigvalsh(metric)
            margin = _MARGIN * max(eigenvalues[-1] * max(np.linalg.norm(both, 2) ** 2, 1), 1)
            if min(eigenvalues[0], np.linalg.eigvalsh(decrease)[0]) > margin:
                return scales[:, None] * metric * scales
    return None


def verifies(loop: Array, metric: Array) -> bool:
    """Whether the eigenvalues confirm that the loop contracts in the proposed metric."""
    if len(loop) == 0:
        return True
    eigenvalues = np.linalg.eigvalsh(metric)
    margin = _MARGIN * eigenvalues[-1] * max(np.linalg.norm(loop, 2) ** 2, 1)
    decrease = np.linalg.eigvalsh(metric - loop.T @ metric @ loop)
    return bool(min(eigenvalues[0], decrease[0]) > margin > 0)


def _find_metric(loop: Array, n_diagonal: int) -> Array | None:
    size = len(loop)
    # Each tanh's slope may be 0 or 1, so these must all be stable; they rule most models out.
    slopes: list[np.ndarray] = [
        np.arange(size) >= n_diagonal,
        np.ones(size),
        *(1 - np.eye(size)[:n_diagonal]),
    ]
    if any(spectral_radius(slope[:, None] * loop) >= 1 for slope in slopes):
        return None
    if size == 0:
        return np.eye(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of inaccuracy, which `verifies` settles
        lyapunov = solve_discrete_lyapunov(loop.T, np.eye(size))
        metric = lyapunov if n_diagonal == 0 else _solve_inequality(loop, n_diagonal, lyapunov)
    if metric is None or not np.isfinite(metric).all():
        return None
    metric = (metric + metric.T) / 2
    return metric if verifies(loop, metric) else None


def _solve_inequality(loop: Array, n_diagonal: int, guess: Array) -> Array | None:
    import cvxpy as cp

    size = len(loop)
    head = slice(n_diagonal)
    tail = slice(n_diagonal, None)
    if size > MAX_LMI_STATES:
        return None
    # Lags of a slow signal are nearly equal. These coordinates keep P's pattern and even it out.
    values, vectors = np.linalg.eigh(guess[tail, tail])
    roots = np.sqrt(np.maximum(values, 1))[:, None] * vectors.T
    change = block_diag(np.diag(np.sqrt(np.maximum(guess.diagonal()[head], 1))), roots)
    balanced = change @ loop @ np.linalg.inv(change)
    pattern = block_diag(np.eye(n_diagonal), np.ones((size - n_diagonal, size - n_diagonal)))
    free = cp.Variable((size, size), symmetric=True)
    margin = cp.Variable()
    metric = cp.multiply(pattern, free)
    decrease = metric - balanced.T @ metric @ balanced
    constraints = [decrease >> margin * np.eye(size), metric >> 0, cp.trace(metric) == size]
    try:
        cp.Problem(cp.Maximize(margin), constraints).solve(solver=cp.CLARABEL)
    except cp.SolverError:
        return None
    return None if free.value is None else change.T @ (pattern * free.value) @ change
