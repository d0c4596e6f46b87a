"""What a fit minimises: the error of the free run, or a prediction error."""

from typing import NamedTuple

import numpy as np

from narxsearch.data.record import Array
from narxsearch.problem.batch import Batch
from narxsearch.problem.disturbance import WHITE, Disturbance

# Forcing puts a loop's disturbance into the state, so it ends early for the run to forget that.
_FORCED_IN_LOOP = 5


class Criterion(NamedTuple):
    """The criterion that a fit minimises. By default it is the free run's error.

    The free run is the better fit where a model's own shortcomings are the main error. The
    prediction error is not misled by a disturbance that is slow or fed back.

    Attributes:
        name: What a user is told that the model was fitted by.
        predicts: Whether the loss is that of the prediction errors.
        memory_of_error: The share of its own error that a run keeps at each sample. The rest comes
            from the measurement, so 1 is the free run and 0 is one step ahead.
        disturbance: What is foreseen of the errors.
        horizon: If the plant would not stay in range by itself, the samples over which errors are
            shown.
    """

    name: str = "free run"
    predicts: bool = False
    memory_of_error: float = 1.0
    disturbance: Disturbance = WHITE
    horizon: int | None = None

    @property
    def runs_free(self) -> bool:
        """Whether a free run stays in range, and so can be judged."""
        return not self.horizon

    def forced_rows(self, washout: int) -> int:
        """The rows of a washout in which measured outputs take the place of the model's."""
        is_whitened_run = self.predicts and self.memory_of_error == 1
        return min(washout, _FORCED_IN_LOOP) if is_whitened_run else washout

    def disturbance_or(self, usual: Disturbance) -> Disturbance:
        """Returns a loss's disturbance: a prediction error's own, or else the `usual` one."""
        return self.disturbance if self.predicts else usual

    def judged_errors(self, run: Array, batch: Batch) -> Array:
        """The errors of a run on `batch` that count, as (samples, outputs). NaN is not measured."""
        errors = batch.errors(run)
        if not self.predicts:
            return errors
        return np.where(batch.known, self.disturbance.whitened(errors, batch), np.nan)


FREE_RUN = Criterion()
PREDICTION_ERROR = "prediction error"
