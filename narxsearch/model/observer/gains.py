"""The fitted parts of a model's observer. docs/method.md has the equations."""

from dataclasses import dataclass

import numpy as np

from narxsearch.data.record import Array
from narxsearch.model.system import System

# The samples ahead at which a prediction's band is measured.
HORIZONS = (1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 100)


@dataclass(frozen=True, kw_only=True, eq=False)
class Gains:
    """An observer's gains and settings.

    All in scaled units. A gain has a column for each output's innovation.
    """

    # On the units and past outputs, during the washout.
    start: Array
    # On those afterwards; and always on each output's passing disturbance, and then its offset.
    tracking: Array
    # Of the passing disturbance.
    pole: float = 0.0
    # Whether the offset is fed back with the output, as a load would be.
    offset_is_load: bool = False
    # Foretells the next innovation from past ones, and from changes of the inputs and outputs.
    innovation_model: Array | None = None
    # The share of that guess which is kept with each sample that is not measured.
    trust: float = 0.0
    # An offset is held for this many such samples, and then fades as slowly.
    hold: float = 1e9
    # Half-widths as (HORIZONS, `bands.COVERAGES`, outputs), in the data's units.
    bands: Array | None = None

    @classmethod
    def forcing(cls, system: System) -> "Gains":
        """Returns the gains by which the state follows each measurement, without a disturbance."""
        gain = system.injection
        return cls(start=gain, tracking=np.pad(gain, ((0, 2 * system.n_outputs), (0, 0))))


def innovation_width(order: int, n_inputs: int, n_outputs: int) -> int:
    return order * (n_inputs + 2 * n_outputs)
