"""Correlations of a run's errors, and how large chance alone would make them."""

import numpy as np

from narxsearch.data.gaps import mean_of
from narxsearch.data.record import Array
from narxsearch.numerics.filters import lagged_products

_MOST_LAGS = 40
# Standard deviations that chance exceeds at one lag in a thousand.
_RARE = 3.3


def correlations(errors: Array, other: Array, n_lags: int | None = None) -> Array:
    """Correlates each error with `other` 0, 1, ... samples earlier. NaN is not measured."""
    n_lags = n_lags or min(_MOST_LAGS, len(errors) // 2) + 1
    known = [np.isfinite(values) for values in (errors, other)]
    first, second = (
        np.where(flags, values - mean_of(values[flags]), 0) if flags.any() else np.zeros(len(flags))
        for values, flags in zip((errors, other), known, strict=True)
    )
    products = lagged_products(first, second)[: min(n_lags, len(first))]
    shares = [flags.mean() for flags in known]
    scale = np.sqrt((first @ first) * (second @ second) * min(shares) / max(*shares, 1e-300))
    return products / scale if scale > 0 else np.zeros(len(products))


def chance_limit(errors: Array, other: Array | None = None) -> float:
    """Returns the correlation with `other` that chance may give, by Bartlett's formula.

    Without `other`, of the errors' own correlation if they were white.
    """
    variance = 1.0
    if other is not None:
        n_lags = max(len(errors) // 10, 1)
        both = correlations(errors, errors, n_lags) * correlations(other, other, n_lags)
        variance = max(float(2 * both @ np.linspace(1, 0, n_lags, endpoint=False)) - 1, 1.0)
    return min(_RARE * (variance / max(np.isfinite(errors).sum(), 1)) ** 0.5, 1.0)
