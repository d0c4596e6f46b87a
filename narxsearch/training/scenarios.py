"""Drawing scenarios: readouts from N(θ_LS, σ²(ΨᵀΨ)⁻¹) that lie in the feasible set.

This is the first half of the paper's Algorithm 2.
"""

import math
from functools import lru_cache

import numpy as np

from narxsearch.data.record import Array
from narxsearch.model.network import Network
from narxsearch.training.feasible_set import FeasibleSet
from narxsearch.training.least_squares import LeastSquares, residuals

DRAWS_PER_SCENARIO = 20
_BATCH = 512
_CHECKED_ROWS = 2048


def draw_scenarios(
    network: Network,
    regression: Array,
    fit: LeastSquares,
    feasible: FeasibleSet,
    count: int,
    seed: int,
) -> tuple[Array, float]:
    """Draws up to `count` feasible readouts, and returns them and the share that was kept."""
    centre = fit.readout()
    root = fit.covariance_root()
    errors = residuals(regression, centre)
    sigmas = np.sqrt((errors**2).sum(axis=0) / max(len(errors) - len(fit.strengths), 1))
    shifts = regression[:, : network.n_features] @ root
    reach = np.sqrt(np.einsum("ij,ij->i", shifts, shifts))
    places = (
        *((0, unit, 0) for unit in range(network.n_units)),
        *((1, *regressor) for regressor in network.regressors),
        *((3, *np.ravel([(*lag, f) for lag, f in term]).tolist()) for term in network.terms.terms),
        (2, 0, 0),
    )
    kept_by_output = []
    n_kept = 0
    n_drawn = 0
    for output, (sigma, bound) in enumerate(zip(sigmas, feasible.bound, strict=True)):
        error = errors[:, output]
        # θ_LS counts as a scenario when it is feasible; otherwise the set's known member does.
        first = centre if np.abs(error).max() <= bound else feasible.member
        kept = [first[output][None]]
        found = 1
        for batch in range(math.ceil(DRAWS_PER_SCENARIO * count / _BATCH)):
            if found >= count:
                break
            draws = sigma * np.array([_normals(seed, output, batch, place) for place in places])
            # Only rows this close to the bound can be pushed over it.
            longest = np.sqrt(np.einsum("ij,ij->j", draws, draws).max())
            rows = np.flatnonzero(np.abs(error) + reach * longest > bound)
            draws = _inside(draws, shifts, error, rows, bound)
            kept.append(centre[output] + draws.T @ root)
            found = found + draws.shape[1]
            n_kept = n_kept + draws.shape[1]
            n_drawn += _BATCH
        kept_by_output.append(np.concatenate(kept)[:count])
    # The set is a product over outputs, so an output with fewer draws may repeat its own.
    scenarios = np.arange(max(len(kept) for kept in kept_by_output))
    readouts = np.stack([kept[scenarios % len(kept)] for kept in kept_by_output], axis=1)
    return readouts, n_kept / n_drawn if n_drawn else 1.0


def _inside(draws: Array, shifts: Array, error: Array, rows: np.ndarray, bound: float) -> Array:
    for start in range(0, len(rows), _CHECKED_ROWS):
        some = rows[start : start + _CHECKED_ROWS]
        draws = draws[:, np.abs(error[some, None] - shifts[some] @ draws).max(axis=0) <= bound]
    return draws


@lru_cache(maxsize=4096)
def _normals(seed: int, output: int, batch: int, place: tuple[int, ...]) -> Array:
    """Draws each weight's normal numbers, which are the same in every class that has it."""
    return np.random.default_rng([seed, output, batch, *place]).standard_normal(_BATCH)
