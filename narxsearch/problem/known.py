"""Whether a network obeys what the user knows of the plant."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from narxsearch.data.record import Array, Dataset
from narxsearch.data.scaling import Scaling
from narxsearch.data.units import SampleTime
from narxsearch.errors import NarxError, require_integer
from narxsearch.io.known import Known, ends_of, listed, place_of
from narxsearch.io.reading.timing import given_step
from narxsearch.limits import MAX_LAG
from narxsearch.model.domain import Domain
from narxsearch.model.experiments import STEP
from narxsearch.model.network import Network
from narxsearch.model.network_system import NetworkSystem
from narxsearch.model.regressors import Regressor
from narxsearch.model.stability import saturated_radius
from narxsearch.model.step_figures import RAMP

DISOBEYS = "goes against what is known"
# Bounds are tested at so many levels of the input with the others at their means, and at so many
# random places in the range of all.
_LEVELS = 21
_PLACES = 12
_RUN = (1500, 100_000)
_TIME_CONSTANTS = 20
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Constraints:
    """The user's knowledge by position, in samples and scaled units.

    Attributes:
        gains: The least and the greatest, as (outputs, inputs, 2).
        rates: Likewise, for an output that integrates.
    """

    gains: Array
    rates: Array
    integrating: tuple[int, ...]
    dead_times: dict[int, int]
    closed_loop: bool | None

    @classmethod
    def of(cls, known: Known, dataset: Dataset, scaling: Scaling) -> "Constraints":
        inputs = dataset.signals.inputs
        outputs = dataset.signals.outputs
        gains = np.tile([-np.inf, np.inf], (len(outputs), len(inputs), 1))
        for output, bounds in known.gains.items():
            for name, ends in bounds.items():
                place = place_of(output, outputs, "output"), place_of(name, inputs, "input")
                gains[place] = ends_of(f"known.gains.{output}.{name}", ends)
        gains *= (scaling.input_scale / scaling.output_scale[:, None])[..., None]
        dead_times = {
            place_of(name, inputs, "input"): _samples(
                f"known.dead_times.{name}", time, dataset.step
            )
            for name, time in known.dead_times.items()
        }
        integrating = tuple(place_of(name, outputs, "output") for name in listed(known.integrating))
        rates = gains * (dataset.sample_time or 1)
        return cls(gains, rates, integrating, dead_times, known.closed_loop)

    @property
    def restrict(self) -> bool:
        return bool(np.isfinite(self.gains).any() or self.integrating or self.dead_times)

    def with_settling(self, outputs: list[int]) -> "Constraints":
        """Returns the constraints for `outputs` that settle, where a ramp is an infinite gain."""
        rates = self.rates.copy()
        rates[outputs] = np.where(np.isfinite(rates[outputs]), 0, rates[outputs])
        return replace(self, rates=rates)

    def is_too_soon(self, regressor: Regressor) -> bool:
        """Whether a regressor would let an input act within its dead time."""
        return regressor.delay <= self.dead_times.get(regressor.signal - len(self.gains), -1)

    def fault(self, network: Network, domain: Domain) -> str:
        """Returns `DISOBEYS` if the network breaks a constraint within the inputs' range."""
        p = network.n_outputs
        if any(map(self.is_too_soon, network.lags)):
            return DISOBEYS
        low = domain.low[p:]
        high = domain.high[p:]
        rng = np.random.default_rng(0)
        # Long enough for the slowest lag to settle, if it is not an integrator.
        radius = saturated_radius(network)
        slowest = 1 / (1 - radius) if radius < 1 - 1e-9 else 0
        length = 4 * int(np.clip(_TIME_CONSTANTS * slowest, *_RUN) / 4)
        must_ramp = np.isin(np.arange(p), self.integrating)
        is_ramped = np.zeros(p, bool)
        for column in np.flatnonzero(np.isfinite(self.gains).any(axis=(0, 2)) | must_ramp.any()):
            places = np.tile(np.clip(0, low, high), (_LEVELS, 1))
            places[:, column] = np.linspace(low[column], high[column], _LEVELS)
            others = rng.uniform(low, high, (_PLACES * (len(low) > 1), len(low)))
            places = np.vstack([places, others])[
                : None if network.n_nonlinear or network.terms else 1
            ]
            nudge = STEP * (high - low) * (np.arange(len(low)) == column)
            middle, late = np.swapaxes(
                [_responses(network, u, nudge, length) for u in places], 0, 1
            )
            ramps = np.abs(late - middle) > RAMP * np.abs(late)
            values = np.where(ramps, (late - middle) / (length / 2), late)
            bounds = np.where(ramps[..., None], self.rates[:, column], self.gains[:, column])
            slack = _ROUNDING + 1e-6 * np.abs(values)
            if not ((values >= bounds[..., 0] - slack) & (values <= bounds[..., 1] + slack)).all():
                return DISOBEYS
            is_ramped |= ramps.all(axis=0)
        return DISOBEYS * bool((must_ramp & ~is_ramped).any())


def _responses(network: Network, inputs: Array, nudge: Array, length: int) -> Array:
    """Returns the outputs' change after half and all of a run, for a unit of the nudge."""
    system = NetworkSystem(network, len(inputs))
    ends = []
    for level in (inputs, inputs + nudge):
        first = system.first_state(np.r_[np.zeros(network.n_outputs), level])
        run = system.run(first, np.tile(level, (length + network.memory, 1)))[1]
        ends.append(run[[-1 - length // 2, -1]])
    return (ends[1] - ends[0]) / nudge.sum()


def _samples(key: str, time: Any, step: SampleTime | None) -> int:
    if isinstance(time, str):
        seconds = SampleTime(*given_step("sample_time", time)).seconds
        if not (seconds and step and step.seconds):
            raise NarxError(f"{key}={time} needs a unit, and a log with one; or give it in samples")
        time = round(seconds / step.seconds)
    require_integer(key, time, 0, MAX_LAG - 100)
    return int(time)
