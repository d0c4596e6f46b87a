"""The band around a run: quantiles of the absolute error on held-out data, and their widening.

The quantiles are those of split conformal prediction.
"""

from collections.abc import Iterable
from statistics import NormalDist

import numpy as np

from narxsearch.data.record import Array
from narxsearch.errors import NarxError, require_number

COVERAGES = np.concatenate([np.arange(0, 80, 5), np.arange(80, 100), [99.5, 99.9, 100]]) / 100
# The coverage of the intervals and bands that are reported and judged.
COVERAGE = 0.9
# The coverage of one standard deviation to each side.
ONE_SIGMA = 0.68


def calibrate(errors: Array, margin: float = 1.0) -> Array:
    """Returns the half-widths, as (coverages, outputs). NaN is not measured.

    A run's errors are correlated, so they show their size poorly. Each quantile is raised by
    `margin` times its relative standard error, which is about 1/√n for n independent values.
    """
    if len(errors) == 0 or np.isinf(errors).any() or np.isnan(errors).all(axis=0).any():
        raise NarxError(
            "a band needs a finite free run that is longer than the washout. This run "
            "diverges or is too short, so give a longer log within the training range"
        )
    widths = []
    for column in (cells[~np.isnan(cells)] for cells in errors.T):
        factor = 1 + margin / independent_samples(column) ** 0.5
        widths.append(factor * absolute_quantiles(column, COVERAGES))
    return np.column_stack(widths)


def absolute_quantiles(errors: Array, coverages: Array) -> Array:
    """Returns the sizes that hold these shares of further errors, at split-conformal ranks."""
    ranks = np.ceil((len(errors) + 1) * coverages).astype(int)
    return np.sort(np.abs(errors))[np.clip(ranks, 1, len(errors)) - 1]


def independent_samples(errors: Array) -> float:
    """Returns how many independent values the errors are worth, by their lag-one correlation."""
    if np.isnan(errors).any():
        errors = errors.T[~np.isnan(errors.T)]
    correlation = max(np.sum(errors[1:] * errors[:-1]) / max(np.sum(errors**2), 1e-300), 0)
    return max(errors.size * (1 - correlation) / (1 + correlation), 1)


def half_width(band: Array, coverage: float) -> Array:
    """Returns each output's half-width at any coverage, from a calibrated band."""
    return np.array([np.interp(coverage, COVERAGES, widths) for widths in band.T])


def widened(widths: Array, variances: Iterable[Array], coverage: float) -> Array:
    """Returns the half-widths once independent normal errors of these variances are added."""
    return np.sqrt(widths**2 + normal_quantile(coverage) ** 2 * sum(variances))


def normal_quantile(coverage: float) -> float:
    """Returns the number of standard errors to each side that hold this share."""
    require_number("coverage", coverage, 0, 1, "()")
    return NormalDist().inv_cdf((1 + coverage) / 2)
