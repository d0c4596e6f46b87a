"""A loss that allows for a slow disturbance: the free run's errors are whitened before squaring.

The errors are taken as white noise plus a first-order process. A Kalman filter follows that
process, and only what it could not foresee counts. So a drift is not fitted as dynamics.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from narxsearch.data.record import Array
from narxsearch.kernels.whitening import whiten_rows
from narxsearch.problem.batch import Batch

# The filter's gain has settled after this many samples.
_SETTLED = 2000


class Disturbance(NamedTuple):
    """A first-order process in the errors, and the filter that whitens them."""

    # In samples, and as a share of the errors' variance. A share of 0 is the plain squared error.
    time_constant: float = 1.0
    share: float = 0.0

    def whitened(self, rows: Array, batch: Batch) -> Array:
        """Of `rows`, one for each scored row of the batch; zero where nothing was measured."""
        if not self.share:
            return np.where(batch.known, rows, 0) if batch.has_gaps else rows
        rows = np.array(rows, order="C")
        for part, known in zip(batch.by_span(rows), batch.by_span(batch.known), strict=True):
            shaped = part[..., None]
            self.filter(part.shape[1], 1, float)(shaped, known)
        return rows

    def filters(self, batch: Batch) -> Array:
        """The filter's scale, gain and pole, for each output in each of the batch's rows."""
        return _filters(self, batch)

    def filter(self, n_outputs: int, width: int, dtype: type) -> Callable[..., None]:
        """Whitens one run in place, block after block of (samples, outputs, width)."""
        carried: tuple[np.ndarray, ...] = (
            np.zeros((n_outputs, width), dtype),
            np.zeros(n_outputs, np.int64),
        )
        return lambda rows, known: whiten_rows(rows, known, *_kalman_filter(self), *carried)

    def log_scale(self, count: int) -> float:
        """The mean logarithm of the filter's gain over a run, which a likelihood takes back."""
        scales = _kalman_filter(self)[2]
        return float(np.log(scales[np.minimum(np.arange(count), _SETTLED - 1)]).mean())


WHITE = Disturbance()
# Errors that mostly last for some tens of samples.
COLOURED = Disturbance(30, 0.95)


def _filters(disturbance: Disturbance, batch: Batch) -> Array:
    if disturbance not in batch.filters:
        pole, gains, scales = _kalman_filter(disturbance)
        steps = np.column_stack([scales, gains, np.full(_SETTLED, pole)])
        filters = np.zeros((*batch.kept.shape, 3))
        for span, known in zip(batch.spans, batch.by_span(batch.known), strict=True):
            rows = filters[span.free_from : span.stop]
            rows[:] = steps.take(np.cumsum(known, axis=0) - 1, axis=0, mode="clip")
            rows[~known] = 0, 0, 1
        batch.filters = {disturbance: filters}
    return batch.filters[disturbance]


@lru_cache(maxsize=64)
def _kalman_filter(disturbance: Disturbance) -> tuple[float, Array, Array]:
    pole = math.exp(-1 / disturbance.time_constant)
    share = disturbance.share
    gains = np.empty(_SETTLED)
    scales = np.empty(_SETTLED)
    variance = share
    for t in range(_SETTLED):
        total = variance + 1 - share
        gains[t] = pole * variance / total
        scales[t] = total**-0.5
        variance = pole**2 * variance * (1 - share) / total + share * (1 - pole**2)
    return pole, gains, scales
