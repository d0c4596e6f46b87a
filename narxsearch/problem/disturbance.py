"""A loss that allows for a slow disturbance: the free run's errors are whitened before squaring.

The errors are taken as white noise plus a first-order process. A Kalman filter follows that
process, and only its innovations count. So a drift is not fitted as dynamics.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from narxsearch.data.record import Array
from narxsearch.kernels.free_run import weigh_errors
from narxsearch.problem.batch import Batch

# The filter's gain has settled after this many samples.
_SETTLED = 2000


class Disturbance(NamedTuple):
    """A first-order process in the errors, and the filter that whitens them."""

    # In samples, and as a share of the errors' variance. A share of 0 is the plain squared error.
    time_constant: float = 1.0
    share: float = 0.0

    def whitened(self, rows: Array, batch: Batch) -> Array:
        """Whitens the scored `rows` of a batch. They become zero where nothing was measured."""
        if not self.share:
            return np.where(batch.known, rows, 0) if batch.has_gaps else rows
        errors, residuals = np.zeros((2, *batch.kept.shape))
        errors[batch.scored_rows] = rows
        zeros = np.zeros(batch.n_outputs)
        weigh_errors(errors, 0 * residuals, self.filters(batch), zeros, zeros + 1, residuals)
        return batch.scored(residuals)

    def filters(self, batch: Batch) -> Array:
        """The filter's scale, gain and pole, for each output in each of the batch's rows."""
        if self not in batch.filters:
            steps = _kalman_filter(self)
            filters = np.zeros((*batch.kept.shape, 3))
            for span, known in zip(batch.spans, batch.by_span(batch.known), strict=True):
                rows = filters[span.free_from : span.stop]
                rows[:] = steps.take(np.cumsum(known, axis=0) - 1, axis=0, mode="clip")
                rows[~known] = 0, 0, 1
            batch.filters = {self: filters}
        return batch.filters[self]

    def log_scale(self, count: int) -> float:
        """The mean logarithm of the filter's gain over a run, which a likelihood takes back."""
        scales = _kalman_filter(self)[:, 0]
        return float(np.log(scales[np.minimum(np.arange(count), _SETTLED - 1)]).mean())


WHITE = Disturbance()
# Errors that mostly last for some tens of samples.
COLOURED = Disturbance(30, 0.95)


@lru_cache(maxsize=64)
def _kalman_filter(disturbance: Disturbance) -> Array:
    """Returns the scale, gain and pole in each sample, until they have settled."""
    pole = math.exp(-1 / disturbance.time_constant)
    variance = share = disturbance.share
    steps = np.empty((_SETTLED, 3))
    for step in steps:
        total = variance + 1 - share
        step[:] = total**-0.5, pole * variance / total, pole
        variance = pole**2 * variance * (1 - share) / total + share * (1 - pole**2)
    return steps
