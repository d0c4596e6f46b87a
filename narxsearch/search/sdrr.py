"""The paper's greedy search by set-distance reduction ratio (Algorithms 3 to 5)."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from narxsearch.model.model_class import ModelClass
from narxsearch.model.names import is_term, parse
from narxsearch.search.planned import Plan, PlannedSampler
from narxsearch.search.records import Step
from narxsearch.search.settings import CONTINUOUS, Stopping
from narxsearch.search.space import SearchSpace

# Restarts in progress together. Fixed, so that the trials' order is the same on any machine.
RESTARTS_AT_ONCE = 32
# The finite difference and the longest Newton step, as shares of a hyperparameter's range.
_DIFFERENCE = 0.03
_LONGEST_STEP = 0.25
_LADDER = (1, 2, 3, 4, 6)


class SDRRSampler(PlannedSampler):
    """Runs `restarts` searches from random starting points; `steps` collects their iterations.

    If the space allows zero units, restart 0 is a further one among linear classes.
    """

    def __init__(
        self, space: SearchSpace, restarts: int = 8, seed: int = 0, stopping: Stopping | None = None
    ) -> None:
        self.space, self.stopping = space, stopping or Stopping()
        self._arguments = space, restarts, seed, stopping
        self.steps: list[Step] = []
        # Linear classes with all lags up to an order.
        self.ladder: list[ModelClass] = []
        self.restarts = range(0 if space.ranges.n_units[0] == 0 else 1, restarts + 1)
        self.iterations: dict[int, int] = defaultdict(int)
        super().__init__(space, self._plans_from(seed), RESTARTS_AT_ONCE)

    @property
    def progress(self) -> float:
        return sum(self.iterations.values()) / len(self.restarts) / self.stopping.max_iterations

    def _plans_from(self, seed: int) -> Iterator[tuple[int, Plan]]:
        ranges = self.space.ranges
        for restart in self.restarts:
            if restart == 0:
                yield 0, self._search_linear()
                continue
            rng = np.random.default_rng([seed, restart])
            n_units = int(rng.integers(ranges.n_units[0], ranges.n_units[1] + 1))
            n_nonlinear = int(rng.integers(n_units + 1))
            numbers = {n: self._within(n, rng.uniform(*getattr(ranges, n))) for n in CONTINUOUS}
            start = ModelClass(regressors=(), n_units=n_units, n_nonlinear=n_nonlinear, **numbers)
            if ranges.n_units[1] == 0:
                # Without units, only the first regressor can tell restarts apart.
                start = self.space.toggled(start, str(rng.choice(self.space.candidates)))
            yield restart, self._search(restart, start)

    def _search_linear(self) -> Plan:
        """Adding one lag at a time can miss a resonance, so whole orders are tried too."""
        yield self._climb({signal: 1 for signal, _ in _lags(self.space.candidates).values()})
        yield from self._search(0, ModelClass(regressors=(), n_units=0, n_nonlinear=0))
        best = min((s for s in self.steps if s.restart == 0), key=lambda step: step.set_distance)
        # Again with only the signals that mattered, each from its own dead time.
        yield self._climb(dict(sorted(_lags(best.model_class.regressors).values(), reverse=True)))

    def _climb(self, first_delays: dict[str, int]) -> list[ModelClass]:
        places = _lags(self.space.candidates)
        classes = []
        for order in _LADDER:
            regressors = [
                name
                for name, (signal, delay) in places.items()
                if 0 <= delay - first_delays.get(signal, math.inf) < order
            ]
            classes.append(ModelClass(regressors=regressors, n_units=0, n_nonlinear=0))
        self.ladder += classes
        return classes

    def _search(self, restart: int, current: ModelClass) -> Plan:
        """Algorithm 5."""
        stopping, seen, best, last_gain = self.stopping, set(), math.inf, 0
        for iteration in range(1, stopping.max_iterations + 1):
            added = yield from self._best_regressor(current)
            if added is not None:
                current = self.space.toggled(current, added)
            if restart > 0:
                current = yield from self._tune(current)
            before = current.regressors
            if iteration >= 2:
                current = yield from self._prune(current)
            pruned = tuple(name for name in before if name not in current.regressors)
            current = self.space.canonical(current)
            (distance,) = yield [current]
            self.steps.append(Step(restart, iteration, current, added, pruned, distance))
            self.iterations[restart] = iteration
            if distance * (1 + stopping.prune_tolerance) < best:
                best, last_gain = distance, iteration
            stalled = iteration - last_gain >= (stopping.patience or math.inf)
            if distance < stopping.tolerance or current in seen or stalled:
                break
            seen.add(current)
        self.iterations[restart] = stopping.max_iterations

    def _best_regressor(self, current: ModelClass) -> Plan:
        """Algorithm 3. The largest SDRR is the least distance, since its other terms are shared."""
        unused = [name for name in self.space.candidates if name not in current.regressors]
        distances = yield [self.space.toggled(current, name) for name in unused]
        return unused[np.argmin(distances)] if unused else None

    def _prune(self, current: ModelClass) -> Plan:
        """Algorithm 4, repeated for as long as losing the worst regressor does no real harm."""
        (distance,), stopping = (yield [current]), self.stopping
        while len(current.regressors) > 1:
            smaller = [self.space.toggled(current, name) for name in current.regressors]
            distances = yield smaller
            if min(distances) > max(distance * (1 + stopping.prune_tolerance), stopping.tolerance):
                break
            current, distance = smaller[np.argmin(distances)], min(distances)
        return current

    def _tune(self, current: ModelClass) -> Plan:
        """One round over ν, n_nl, ρ and k_z. Among equal distances the smaller value wins."""
        low, high = self.space.ranges.n_units
        current = yield from _least(
            _neighbours(current.n_units, low, high),
            lambda n, c=current: replace(c, n_units=n, n_nonlinear=min(c.n_nonlinear, n)),
        )
        current = yield from _least(
            _neighbours(current.n_nonlinear, 0, current.n_units),
            lambda n, c=current: replace(c, n_nonlinear=n),
        )
        for name in CONTINUOUS:
            current = yield from self._newton(current, name)
        return current

    def _newton(self, current: ModelClass, name: str) -> Plan:
        """A Newton step that stays in range, goes downhill, and is kept only if it helps."""
        low, high = getattr(self.space.ranges, name)
        if low == high or current.n_units == 0:
            return current
        value, h = getattr(current, name), _DIFFERENCE * (high - low)
        centre = min(max(value, low + h), high - h)

        def at(x: float) -> ModelClass:
            change: dict[str, Any] = {name: self._within(name, x)}
            return replace(current, **change)

        tried = [value, centre - h, centre, centre + h]
        _, below, middle, above = yield [at(x) for x in tried]
        slope, curvature = (above - below) / (2 * h), (above - 2 * middle + below) / h**2
        if math.isfinite(curvature) and slope != 0:
            longest = _LONGEST_STEP * (high - low)
            length = min(abs(slope) / curvature, longest) if curvature > 0 else longest
            tried.append(centre - math.copysign(length, slope))
        return (yield from _least(tried, at))

    def _within(self, name: str, value: float) -> float:
        low, high = getattr(self.space.ranges, name)
        return min(max(round(value, 6), low), high)


def _lags(regressors: Sequence[str]) -> dict[str, tuple[str, int]]:
    """The signal and delay of each plain lag."""
    return {name: parse(name)[0][:2] for name in regressors if not is_term(name)}


def _neighbours(value: int, low: int, high: int) -> list[int]:
    return list(range(max(value - 1, low), min(value + 1, high) + 1))


def _least(values: list[Any], make: Callable[..., ModelClass]) -> Plan:
    classes = [make(value) for value in values]
    return classes[np.argmin((yield classes))]
