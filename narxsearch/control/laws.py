"""The equations of the controllers, on symbols. Times are in samples.

Each loop gives the change of its input, which is the velocity form. So it has integral action, it
cannot wind up, and its gains can change without a bump.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from narxsearch.symbols import clip, function, tanh, total

# The derivative is filtered with this share of its own time.
DERIVATIVE_FILTER = 0.1
# What a network's gains act on. The last three are the input's own changes, through lags.
REGRESSORS = (
    *("error", "proportional gain", "change of set point", "change of output"),
    *("filtered change of set point", "filtered change of output"),
    *("last move", "earlier moves", "slow moves"),
)
N_UNITS = 3
N_WEIGHTS = 4 * N_UNITS + len(REGRESSORS) * (N_UNITS + 1)


class Pid(NamedTuple):
    """Gains in the ISA standard form. The derivative acts on the measurement alone."""

    gain: float
    integral_time: float
    derivative_time: float = 0.0

    @property
    def pole(self) -> float:
        """The pole of the derivative's filter."""
        return _pole(DERIVATIVE_FILTER * self.derivative_time)


class Feedforward(NamedTuple):
    """A lead–lag with a delay, from a measured disturbance to the input."""

    gain: float
    lead: float
    lag: float
    delay: int


class Scheduler(NamedTuple):
    """A small network that sets a loop's gains from its input, its output and its set point.

    Attributes:
        offsets: The middles of the input's and the output's ranges, and `scales` their half-widths.
        lags: The time constants of its fast and its slow filters.
        weights: Each unit's on those three signals and a constant. Then each of the `REGRESSORS`'
            on the units and a constant. With all zero, the loop is its PI schedule.
    """

    offsets: Sequence[float]
    scales: Sequence[float]
    lags: Sequence[float]
    weights: Sequence[Any]

    def gains(self, u: Any, y: Any, set_point: Any) -> list[Any]:
        places = zip((u, y, set_point), (0, 1, 1), strict=True)
        signals = [clip((v - self.offsets[i]) / self.scales[i], -1.2, 1.2) for v, i in places]
        weights = iter(self.weights)
        units = [tanh(_dot(weights, signals)) for _ in range(N_UNITS)]
        return [_dot(weights, units) for _ in REGRESSORS]


class Loop(NamedTuple):
    """One input that holds one output. Its `gains` are those at `levels` of that input."""

    limits: tuple[float, float]
    levels: Sequence[float]
    gains: Sequence[Pid]
    # One for each of the controller's measured disturbances.
    feedforward: Sequence[Feedforward] = ()
    scheduler: Scheduler | None = None

    def rest(self, u: Any, y: Any, disturbances: Sequence[Any]) -> list[Any]:
        """Returns the state at rest. It begins with the input, the output and the set point."""
        state = [clip(u, *self.limits), y, y, *[0.0] * (5 if self.scheduler else 1)]
        for own, value in zip(self.feedforward, disturbances, strict=True):
            state += [value, *[0.0] * (1 + own.delay)]
        return state

    def step(
        self, state: Sequence[Any], set_point: Any, y: Any, disturbances: Sequence[Any]
    ) -> list[Any]:
        """Returns the next state."""
        past = iter(state)
        u, last_y, last_set_point = next(past), next(past), next(past)
        error, rise, lift = set_point - y, y - last_y, set_point - last_set_point
        kp = self._at(u, [pid.gain for pid in self.gains])
        ki = self._at(u, [pid.gain / pid.integral_time for pid in self.gains])
        if self.scheduler is None:
            pid, slope = self.gains[0], next(past)
            filters = [pid.pole * slope + (1 - pid.pole) * rise]
            move = ki * error + kp * (lift - rise - pid.derivative_time * (filters[0] - slope))
        else:
            fast, slow = self.scheduler.lags
            a = self.scheduler.gains(u, y, set_point)
            filters = [_lagged(next(past), lift, 2 * fast), _lagged(next(past), rise, fast)]
            moves = [next(past) for _ in range(3)]
            changes = (1 + a[2]) * lift - (1 + a[3]) * rise + a[4] * filters[0] + a[5] * filters[1]
            move = ki * function("exp", a[0]) * error + kp * function("exp", a[1]) * changes
            move += total(gain * own for gain, own in zip(a[6:], moves, strict=True))
        kept = []
        for own, value in zip(self.feedforward, disturbances, strict=True):
            last, lagged, *line = (next(past) for _ in range(2 + own.delay))
            *line, change = [value - last, *line]
            following = _lagged(lagged, change, own.lag)
            move += own.gain * (following + own.lead * (following - lagged))
            kept += [value, following, *line]
        moved = clip(u + move, *self.limits)
        if self.scheduler is not None:
            first = _lagged(moves[0], moved - u, fast)
            filters += [first, _lagged(moves[1], first, 2 * fast), _lagged(moves[2], first, slow)]
        return [moved, y, set_point, *filters, *kept]

    def last_disturbances(self, state: Sequence[Any]) -> list[Any]:
        """Returns the value that each disturbance had in the last sample."""
        lengths = [2 + own.delay for own in self.feedforward]
        return [state[-sum(lengths[place:])] for place in range(len(lengths))]

    def _at(self, u: Any, values: Sequence[float]) -> Any:
        """Interpolates between the levels, and holds the values beyond them."""
        slopes = np.diff(values) / np.diff(self.levels)
        pairs = zip(slopes, pairwise(self.levels), strict=True)
        return values[0] + total(slope * (clip(u, *ends) - ends[0]) for slope, ends in pairs)


def _dot(weights: Iterator[Any], values: Sequence[Any]) -> Any:
    return total(next(weights) * value for value in (*values, 1.0))


def _pole(time_constant: float) -> float:
    return time_constant / (time_constant + 1)


def _lagged(last: Any, value: Any, time_constant: float) -> Any:
    return _pole(time_constant) * last + (1 - _pole(time_constant)) * value
