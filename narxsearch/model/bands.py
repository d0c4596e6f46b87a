"""Free-run error bands: quantiles of the absolute error on held-out data."""

import numpy as np

from narxsearch.data.record import Array
from narxsearch.errors import NarxError

COVERAGES = np.concatenate([np.arange(0, 80, 5), np.arange(80, 100), [99.5, 99.9, 100]]) / 100


def calibrate(errors: Array) -> Array:
    """Half-widths, (coverages, outputs), at the split-conformal ranks ⌈(n + 1) coverage⌉."""
    if len(errors) == 0 or not np.isfinite(errors).all():
        raise NarxError("a band needs a finite free run that is longer than the washout")
    ranks = np.ceil((len(errors) + 1) * COVERAGES).astype(int)
    return np.sort(np.abs(errors), axis=0)[np.clip(ranks, 1, len(errors)) - 1]


def half_width(band: Array, coverage: float) -> Array:
    return np.array([np.interp(coverage, COVERAGES, widths) for widths in band.T])
