"""The figures of one step response, with their intervals. Times are in samples."""

import math
from functools import cached_property

import numpy as np

from narxsearch.data.record import Array
from narxsearch.model.bands import COVERAGE, normal_quantile
from narxsearch.model.process_model import ProcessModel, matching, standard_errors

_SETTLED = 0.02
# A response that makes this share of its way in its second half ramps, or grows.
RAMP = 0.35
_SAMPLES_IF_UNSETTLED = 200
# A process model with a lower FIT says nothing of the dead time. That then ends when the response
# moves at a share of its greatest speed.
_USEFUL_MATCH = 80
_MOVING = 0.1
# A ramp doubles in its second half, and an unstable response grows by more than this.
_GROWTH = 3
# A gain is determined if its interval is within this share of it, or is negligible.
_DETERMINED = 0.4
# In the output's standard deviations, for one of the input's.
NEGLIGIBLE = 0.05
# An interval that is so many times as wide as any plausible effect is unknown.
_UNKNOWN = 20


class StepFigures:
    """One output's `response` to a step, with the standard error of each sample.

    The errors are NaN if the model has none. `unit` is a gain of one standard deviation of the
    output for one of the input.
    """

    def __init__(self, response: Array, errors: Array, unit: float) -> None:
        self.response = response
        self._unit = unit
        self._peak = float(np.abs(response).max(initial=0))
        sizes = np.maximum(np.maximum.accumulate(np.abs(response)), unit)
        self.errors = np.where(errors > _UNKNOWN * sizes, np.inf, errors)
        self.ramps = (
            self._peak > 0 and abs(response[-1] - response[len(response) // 2]) > RAMP * self._peak
        )

    @cached_property
    def n_shown(self) -> int:
        """The number of samples that show all that the response does."""
        response = self.response
        if not self._peak:
            return 10
        if self.ramps:
            # An unstable one, only until it has grown a hundredfold.
            first = np.flatnonzero(response)[0]
            grown = np.abs(response) > 100 * np.abs(response[: first + 10]).max()
            return min(first + _SAMPLES_IF_UNSETTLED, int(np.argmax([*grown, True])))
        return int(min(1.3 * self.settling_time + 10, len(response)))

    @cached_property
    def settling_time(self) -> float:
        """The time from which it stays within 2% of its end, or of its peak if it comes back."""
        if not self._peak:
            return math.nan
        response = self.response
        size = max(abs(response[-1]), self._peak / 2)
        outside = np.flatnonzero(np.abs(response - response[-1]) > _SETTLED * size)
        samples = outside[-1] + 1 if len(outside) else 0
        return math.inf if samples > 0.8 * len(response) else float(samples)

    @property
    def gain(self) -> float:
        if not self._peak:
            return 0.0
        return math.copysign(math.inf, self.response[-1]) if self.ramps else self.response[-1]

    @property
    def ramp(self) -> float:
        """An integrator's rate in each sample, or else 0."""
        if len(self.response) < 2:
            return math.nan
        last = self.n_judged - 1
        middle = self.n_judged // 2 - 1
        return self.ramps * (self.response[last] - self.response[middle]) / (last - middle) + 0.0

    def gain_interval(self, coverage: float) -> tuple[float, float]:
        if self.ramps and not math.isnan(self._error):
            low, high = np.copysign(np.inf, self.ramp_interval(coverage))
            return low, high
        width = normal_quantile(coverage) * self._error
        return self.gain - width, self.gain + width

    def ramp_interval(self, coverage: float) -> tuple[float, float]:
        width = normal_quantile(coverage) * self._error / self.n_judged if self.ramps else 0.0
        return self.ramp - width, self.ramp + width

    @property
    def is_determined(self) -> bool:
        """Whether the 90% interval of its gain, or of its rate, is narrow."""
        width = normal_quantile(COVERAGE) * self._error
        size = abs(self.ramp) * self.n_judged if self.ramps else abs(self.gain)
        # A response that comes back to zero is judged beside its peak.
        limit = _DETERMINED * max(size, 0 if self.ramps else self._peak / 4)
        return bool(width <= limit or size + width <= 2 * NEGLIGIBLE * self._unit)

    @cached_property
    def process_model(self) -> ProcessModel:
        match = matching(self.response[: self.n_shown], self.gain, self.ramp)
        if not self._peak:
            return match
        grows = abs(self.response[-1]) > _GROWTH * abs(self.response[len(self.response) // 2])
        if match.fit > _USEFUL_MATCH and not (self.ramps and grows):
            return match
        speeds = np.abs(np.diff(self.response[: self.n_shown], prepend=0))
        # A growing response is fastest at its end.
        speeds = speeds[: np.flatnonzero(speeds)[0] + 10] if self.ramps else speeds
        start = max(int(np.argmax(speeds >= _MOVING * speeds.max())) - 1, 0)
        return match._replace(dead_time=float(start))

    def time_intervals(self, coverage: float) -> dict[str, tuple[float, float]]:
        """The interval of each of the process model's parameters, by name."""
        match = self.process_model
        count = self.n_shown
        size = self.ramp or self.gain
        errors = standard_errors(
            match, self.response[:count], self.errors[:count], size, self.ramps
        )
        intervals = {}
        for name, error in errors.items():
            value = getattr(match, name)
            width = normal_quantile(coverage) * error
            if name == "dead_time" or not value:
                intervals[name] = float(np.maximum(value - width, 0)), value + width
            else:
                # A lag is positive, so its interval is a factor either way.
                factor = math.inf if width > math.log(_UNKNOWN) * value else math.exp(width / value)
                intervals[name] = value / factor, value * factor
        return intervals

    @cached_property
    def n_judged(self) -> int:
        """The number of samples after which the gain or the rate is judged."""
        count = self.n_shown * (1 if self.ramps else 2) if self._peak else _SAMPLES_IF_UNSETTLED
        return min(max(count, 2), len(self.response))

    @property
    def _error(self) -> float:
        if len(self.response) < 2:
            return math.nan
        return float(self.errors[self.n_judged - 1 if self.ramps else -1])
