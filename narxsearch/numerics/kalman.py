"""Kalman gains of a linear system x⁺ = a x + w, y = c x + v.

See Anderson and Moore, Optimal Filtering, chapters 3 and 4. Each gain is that of the predictor: it
adds the gain times the error of the predicted y to the next state.
"""

import numpy as np
from scipy.linalg import solve_discrete_are

from narxsearch.data.record import Array


def steady_gain(a: Array, c: Array, q: Array, r: Array, shared: Array | None = None) -> Array:
    """Returns the gain that the filter settles to.

    `q` and `r` are the covariances of w and v, and `shared` is their cross-covariance.

    Raises:
        numpy.linalg.LinAlgError: If the Riccati equation has no solution, or is ill-conditioned.
    """
    try:
        covariance = solve_discrete_are(a.T, c.T, q, r, s=shared)
    except ValueError as error:
        raise np.linalg.LinAlgError(error) from None
    return (a @ covariance @ c.T + (0 if shared is None else shared)) @ np.linalg.inv(
        c @ covariance @ c.T + r
    )


def first_updates(a: Array, c: Array, covariance: Array, r: Array, count: int) -> Array:
    """Returns the filter's first updates of a state whose error has this `covariance`, with w = 0.

    The result is (count, states, outputs), or empty if the covariance overflows. Each gain is `a`
    times its update.
    """
    updates = np.zeros((count, *c.T.shape))
    for update in updates:
        if not np.isfinite(covariance).all():
            return updates[:0]
        spread = c @ covariance @ c.T + r
        update[:] = covariance @ c.T @ np.linalg.pinv(spread)
        covariance = a @ (covariance - update @ spread @ update.T) @ a.T
    return updates
