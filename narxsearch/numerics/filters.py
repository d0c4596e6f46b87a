"""A first-order filter and cross-correlations, from `scipy.linalg` and `scipy.fft`.

`scipy.signal` has both, but importing it takes 0.9 s where these take 0.25 s, in every command
and every worker.
"""

import numpy as np
from scipy import fft
from scipy.linalg import solve_banded

from narxsearch.data.record import Array


def low_pass(values: Array, pole: float) -> Array:
    """Filters the rows from rest by y(k) = pole y(k-1) + (1 - pole) x(k)."""
    bands = np.repeat([[0.0], [1.0], [-pole]], len(values), axis=1)
    return solve_banded((1, 1), bands, (1 - pole) * values, check_finite=False)


def lagged_products(later: Array, earlier: Array) -> Array:
    """Returns the sum of later(k + lag) earlier(k) for each lag. Negative lags come last."""
    size = fft.next_fast_len(2 * len(later), real=True)
    spectra = fft.rfft(later, size, axis=0) * fft.rfft(earlier, size, axis=0).conj()
    return fft.irfft(spectra, size, axis=0)


def filter_bank(values: Array, lags: int, poles: Array, passes: int = 2) -> Array:
    """Returns a signal's delays of 1 to `lags` samples, and its first delay through each low-pass.

    Each filter acts up to `passes` times in series. All start from rest, and a last axis is added.
    """
    past = np.concatenate([np.zeros((lags, *values.shape[1:])), values])
    columns = [past[lags - lag : -lag] for lag in range(1, lags + 1)]
    for pole in poles:
        for done in range(passes):
            columns.append(low_pass(columns[-1 if done else 0], pole))
    return np.stack(columns, axis=-1)


def bank_poles(slowest: float) -> Array:
    """The poles of low-pass filters with time constants of 2, 6, 18, … samples, up to `slowest`."""
    time_constants = 2 * 3.0 ** np.arange(20)
    return np.exp(-1 / time_constants[time_constants <= slowest])
