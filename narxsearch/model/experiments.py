"""Step experiments on a system, from which its tables and views are made."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from narxsearch.data.record import Array, Signals
from narxsearch.data.scaling import Scaling
from narxsearch.errors import NarxError
from narxsearch.model.domain import Domain
from narxsearch.model.system import System

# As shares of an input's range: the levels, a small step, and one like those of a log.
LEVELS = {"low": 0.15, "middle": 0.5, "high": 0.85}
STEP = 0.01
_LARGE_STEP = 0.3
# A small step is misleading if its response is further from the large one's than this share.
_MISLEADING = 0.5
# A run is about as long as the record was: nothing is known of what is slower.
_RUNS_IN_RECORD = 4
_SHORTEST_RUN = 1000
_USUAL_RUN = 5000
_LONGEST_RUN = 20_000
# In the outputs' standard deviations.
_AT_REST = 0.1
_ROUNDING = 1e-10
_RUNAWAY = 1e6


class Experiment(NamedTuple):
    """A step of one input about an operating point, in scaled units.

    Attributes:
        inputs: All the inputs at the operating point.
        state: The state there.
        ends: The stepped input before and after.
        response: The outputs' change for a unit of the input, from the sample of the step on.
    """

    input: int
    point: str
    inputs: Array
    state: Array
    ends: tuple[float, float]
    response: Array


class Experiments:
    """Steps of each input at its low, middle and high level, with the others at their means."""

    def __init__(
        self, system: System, scaling: Scaling, signals: Signals, domain: Domain | None
    ) -> None:
        if not signals.inputs:
            raise NarxError("this model has no input, so it has no response to one")
        self.system = system
        self.scaling = scaling
        self.signals = signals
        # Without a known range, that of a uniform input.
        ends = np.outer([-1, 1], np.full(len(signals.names), 3**0.5))
        ends = ends if domain is None else np.array([domain.low, domain.high])
        self.low, self.high = ends[:, system.n_outputs :]
        self.is_switch = np.array([name not in signals.columns for name in signals.inputs])
        self._gaps = domain.gaps if domain else ()
        self.usual = np.where(self.is_switch, self.low, np.clip(0, self.low, self.high))
        length = _RUNS_IN_RECORD * domain.horizon if domain and domain.horizon else _USUAL_RUN
        self.length = int(np.clip(length, _SHORTEST_RUN + 4 * system.memory, _LONGEST_RUN))

    @cached_property
    def at_levels(self) -> list[Experiment]:
        found = []
        for column, is_switch in enumerate(self.is_switch):
            levels = {"off": 0.0} if is_switch else LEVELS
            points = {point: self.inputs_at(column, share) for point, share in levels.items()}
            found += self._steps(column, points)
        return found

    @property
    def runs_away(self) -> bool:
        """Whether any step response grows without bound."""
        return any(len(each.response) < self.length for each in self.at_levels)

    def at(self, inputs: Array) -> list[Experiment]:
        """A step of each input about these scaled `inputs`."""
        return [self.step_at(inputs, column) for column in range(len(inputs))]

    def step_at(self, inputs: Array, column: int) -> Experiment:
        """A step of one input about these scaled `inputs`."""
        return self._steps(column, {"given": inputs})[0]

    def scaled_responses(self, times: np.ndarray) -> Array:
        """Returns (3 levels, times, inputs, outputs). A response that ran away keeps its end."""
        found = np.zeros((len(LEVELS), len(times), len(self.low), self.system.n_outputs))
        for each in (each for each in self.at_levels if len(each.response)):
            levels = list(LEVELS).index(each.point) if each.point in LEVELS else slice(None)
            found[levels, :, each.input] = each.response[np.minimum(times, len(each.response) - 1)]
        return found

    def inputs_at(self, column: int, share: float) -> Array:
        level = self.low + share * (self.high - self.low)
        return np.where(np.arange(len(level)) == column, level, self.usual)

    def rest(self, inputs: Array) -> Array:
        """The scaled outputs at which these inputs come to rest, or NaN."""
        run = self._run(np.tile(inputs, (self.length, 1)))[0]
        return np.where(_is_at_rest(run), run[-1], np.nan)

    def _steps(self, column: int, points: dict[str, Array]) -> list[Experiment]:
        """Steps one input at each point. At a jump or a dead zone, the step is a large one."""
        low, high = self.low[column], self.high[column]
        size = STEP * (high - low) or STEP
        found = [
            self._step(
                column,
                point,
                u,
                (low, high) if self.is_switch[column] else (u[column], u[column] + size),
            )
            for point, u in points.items()
        ]
        if self.is_switch[column] or self.system.is_linear:
            return found
        large = [
            self._step(column, p, u, self._large(column, u[column])) for p, u in points.items()
        ]
        peaks = np.max([np.abs(each.response).max(axis=0, initial=0) for each in large], axis=0)
        for index, (small, other) in enumerate(zip(found, large, strict=True)):
            if len(small.response) == len(other.response) == self.length:
                distances = np.abs(small.response - other.response).max(axis=0)
                is_misleading = distances.max() > _MISLEADING * peaks.max()
            else:
                is_misleading = len(other.response) == self.length
            if is_misleading:
                found[index] = other._replace(state=small.state)
        return found

    def _large(self, column: int, level: float) -> tuple[float, float]:
        """The ends of a step about a level, each at a value that the log has visited."""
        half = _LARGE_STEP / 2 * (self.high - self.low)[column] or STEP
        start, stop = level - half, level + half
        for signal, below, above in self._gaps:
            if signal == column + self.system.n_outputs:
                start = below if below < start < above else start
                stop = above if below < stop < above else stop
        return start, stop

    def _step(
        self, column: int, point: str, inputs: Array, ends: tuple[float, float]
    ) -> Experiment:
        before = np.where(np.arange(len(inputs)) == column, ends[0], inputs)
        held = np.tile(before, (self.length, 1))
        with np.errstate(all="ignore"):
            run, state = self._run(held)
            # A model that never comes to rest is stepped while it is still within its data.
            if not _is_at_rest(run).all():
                state = self._run(held[: self.system.memory])[1]
            stepped = held.copy()
            stepped[:, column] = ends[1]
            change = self.system.run(state, stepped)[1] - self.system.run(state, held)[1]
            change = change[: np.append((np.abs(change) < _RUNAWAY).all(axis=1), False).argmin()]
            change *= np.abs(change).max(axis=0, initial=0) > _ROUNDING
        return Experiment(column, point, inputs, state, ends, change / ((ends[1] - ends[0]) or 1))

    def _run(self, inputs: Array) -> tuple[Array, Array]:
        """Returns the scaled outputs from rest, and the state after them."""
        first = self.system.first_state(
            np.concatenate([np.zeros(self.system.n_outputs), inputs[0]])
        )
        state, outputs = self.system.run(first, inputs)
        return outputs, state


def _is_at_rest(run: Array) -> np.ndarray:
    """Returns, for each output, whether the run's last fifth is still."""
    with np.errstate(all="ignore"):
        return np.ptp(run[-len(run) // 5 :], axis=0) < _AT_REST
