"""Free-run error bands: quantiles of the absolute error on held-out data.

The quantiles are those of split conformal prediction (Lei and others, 2018), raised because the
errors are correlated.
"""

import numpy as np

from narxsearch.data.record import Array
from narxsearch.errors import NarxError

COVERAGES = np.concatenate([np.arange(0, 80, 5), np.arange(80, 100), [99.5, 99.9, 100]]) / 100
# With few independent errors, a raised quantile would be the very largest of them.
MOST_RAISE = 1.5


def calibrate(errors: Array, most_raise: float = np.inf) -> Array:
    """Half-widths, (coverages, outputs), at split-conformal ranks. NaN is not measured.

    Free-run errors are correlated, so each level is raised by its standard error, which widens
    the band by the factor `most_raise` at most.
    """
    if len(errors) == 0 or np.isinf(errors).any() or np.isnan(errors).all(axis=0).any():
        raise NarxError("a band needs a finite free run that is longer than the washout")
    widths = []
    for column in (cells[~np.isnan(cells)] for cells in errors.T):
        raised = COVERAGES + np.sqrt(COVERAGES * (1 - COVERAGES) / independent_samples(column))
        ranks = np.ceil((len(column) + 1) * np.array([COVERAGES, raised])).astype(int)
        plain, wider = np.sort(np.abs(column))[np.clip(ranks, 1, len(column)) - 1]
        widths.append(wider if most_raise == np.inf else np.minimum(wider, most_raise * plain))
    return np.column_stack(widths)


def independent_samples(errors: Array) -> float:
    """How many independent values the errors are worth, from their lag-one correlation."""
    if np.isnan(errors).any():
        errors = errors.T[~np.isnan(errors.T)]
    correlation = max(np.sum(errors[1:] * errors[:-1]) / max(np.sum(errors**2), 1e-300), 0)
    return max(errors.size * (1 - correlation) / (1 + correlation), 1)


def half_width(band: Array, coverage: float) -> Array:
    """Each output's half-width at any coverage, from a calibrated band."""
    return np.array([np.interp(coverage, COVERAGES, widths) for widths in band.T])
