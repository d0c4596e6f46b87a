"""A loss that allows for a slow disturbance: the free run's errors are whitened before squaring.

The errors are taken as white noise plus a first-order process. A Kalman filter follows that
process, and only what it could not foresee counts. So a drift is not fitted as dynamics.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from narxsearch.data.record import Array
from narxsearch.kernels.whitening import whiten_rows, whiten_rows_transposed
from narxsearch.training.tape import Tape

# The filter's gain has settled after this many samples.
_SETTLED = 2000


class Disturbance(NamedTuple):
    # In samples, and as a share of the errors' variance. A share of 0 is the plain squared error.
    time_constant: float = 1.0
    share: float = 0.0

    def whitened(self, rows: Array, tape: Tape) -> Array:
        """A copy of `rows`, one for each scored row of the tape."""
        if not self.share:
            return rows
        rows = np.array(rows, order="C")
        for part in tape.by_span(rows):
            self.whiten(part, 0, np.zeros(rows.shape[1]))
        return rows

    def weighted(self, rows: Array, tape: Tape) -> Array:
        """FᵀF rows, where F is the whitening filter."""
        rows = self.whitened(rows, tape)
        for part in tape.by_span(rows) if self.share else ():
            whiten_rows_transposed(part, *self._filter(0))
        return rows

    def whiten(self, rows: Array, first: int, level: Array) -> None:
        """In place, for rows that begin `first` samples into a run; `level` is carried on."""
        whiten_rows(rows, *self._filter(first), level)

    def _filter(self, first: int) -> tuple[float, Array, Array]:
        pole, gains, scales = _kalman_filter(self)
        first = min(first, _SETTLED - 1)
        return pole, gains[first:], scales[first:]


WHITE = Disturbance()


@lru_cache(maxsize=64)
def _kalman_filter(disturbance: Disturbance) -> tuple[float, Array, Array]:
    pole, share = math.exp(-1 / disturbance.time_constant), disturbance.share
    gains, scales, variance = np.empty(_SETTLED), np.empty(_SETTLED), share
    for t in range(_SETTLED):
        total = variance + 1 - share
        gains[t], scales[t] = pole * variance / total, total**-0.5
        variance = pole**2 * variance * (1 - share) / total + share * (1 - pole**2)
    return pole, gains, scales
