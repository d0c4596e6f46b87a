"""What a fit minimises: the error of the free run, or the prediction error."""

from typing import NamedTuple

from narxsearch.training.disturbance import WHITE, Disturbance


class Criterion(NamedTuple):
    """By default, the free run's error.

    The free run is the better fit where a model's own shortcomings are the main error. The
    prediction error is not misled by a disturbance that is slow or fed back.

    Attributes:
        predicts: Whether only what a model could not foresee counts.
        memory_of_error: As in `Tape`.
        disturbance: What is foreseen of the errors.
        horizon: If the plant would not stay in range by itself, the samples over which errors are
            shown.
    """

    predicts: bool = False
    memory_of_error: float = 1.0
    disturbance: Disturbance = WHITE
    horizon: int | None = None

    @property
    def name(self) -> str:
        return "prediction error" if self.predicts else "free run"


FREE_RUN = Criterion()
