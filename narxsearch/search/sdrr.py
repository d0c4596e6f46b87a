"""The paper's greedy search by set-distance reduction ratio (Algorithms 3 to 5)."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from narxsearch.model.model_class import ModelClass
from narxsearch.model.names import is_term, parse
from narxsearch.pickling import public
from narxsearch.search.planned import Plan, PlannedSampler
from narxsearch.search.records import Iteration
from narxsearch.search.settings import Stopping
from narxsearch.search.space import SearchSpace
from narxsearch.search.values import drawn, ends, is_continuous, neighbours, position, value_at

# The finite difference and the longest Newton step, as shares of a hyperparameter's range.
_DIFFERENCE = 0.03
_LONGEST_STEP = 0.25
_LADDER = (1, 2, 3, 4, 6)
_PATIENCE_IN_TIE = 2


@public
class SDRRSampler(PlannedSampler):
    """The paper's greedy search by set-distance reduction ratio, as an Optuna sampler.

    It ends its study when it is done, and goes on from the study's stored trials. Several workers
    may share a study, and repeat at most one class each.

    Args:
        space: The objective's `SearchSpace`. If that allows zero units, restart 0 is a further one
            among linear classes.
        restarts: How many random classes it starts from.
        seed: Draws those.
        stopping: When a restart prunes and ends.
        at_once: How many restarts are under way together. With 1, a limit on trials buys finished
            restarts; more keep more workers busy.
        tie_level: Once it is down to this distance, a restart soon ends without a gain.

    Attributes:
        steps: A record of each finished iteration.

    Examples:
        >>> sampler = SDRRSampler(objective.space, restarts=8, seed=0)
    """

    def __init__(
        self,
        space: SearchSpace,
        restarts: int = 8,
        seed: int = 0,
        stopping: Stopping | None = None,
        *,
        at_once: int = 1,
        tie_level: float = -math.inf,
    ) -> None:
        self.space = space
        self.stopping = stopping or Stopping()
        self._tie_level = tie_level
        self._arguments = space, restarts, seed, stopping
        self._options = {"at_once": at_once, "tie_level": tie_level}
        self._has_linear = space.own is None and space.ranges.n_units[0] == 0
        self.steps: list[Iteration] = []
        self.restarts = range(0 if self._has_linear else 1, restarts + 1)
        self.iterations: dict[int, int] = defaultdict(int)
        super().__init__(space, self._plans_from(seed), at_once + self._has_linear)

    @property
    def progress(self) -> float:
        return sum(self.iterations.values()) / len(self.restarts) / self.stopping.max_iterations

    def _plans_from(self, seed: int) -> Iterator[tuple[int, Plan]]:
        for restart in self.restarts:
            if restart == 0:
                yield 0, self._search_linear()
                continue
            rng = np.random.default_rng([seed, restart])
            values: dict[str, Any] = {}
            for name in self.space.hyperparameters:
                values[name] = drawn(self.space.distribution_of(name, values), rng)
            start = self.space.class_of((), values)
            if all(each.single() for each in self.space.hyperparameters.values()):
                # With nothing to tune, only the first regressor can tell restarts apart.
                start = self.space.toggled(start, str(rng.choice(self.space.candidates)))
            yield restart, self._search(restart, start)

    def _search_linear(self) -> Plan:
        """Searches linear classes by whole orders, as one lag at a time can miss a resonance."""
        yield self._climb({signal: 1 for signal, _ in _lags(self.space.candidates).values()})
        yield from self._search(0, ModelClass(regressors=(), n_units=0, n_nonlinear=0))
        best = min((s for s in self.steps if s.restart == 0), key=lambda step: step.set_distance)
        # Again with only the signals that mattered, each from its own dead time.
        yield self._climb(dict(sorted(_lags(best.model_class.regressors).values(), reverse=True)))

    def _climb(self, first_delays: dict[str, int]) -> list[ModelClass]:
        """Linear classes with all lags up to each of a few orders."""
        places = _lags(self.space.candidates)
        classes = []
        for order in _LADDER:
            regressors = [
                name
                for name, (signal, delay) in places.items()
                if 0 <= delay - first_delays.get(signal, math.inf) < order
            ]
            classes.append(ModelClass(regressors=regressors, n_units=0, n_nonlinear=0))
        return classes

    def _search(self, restart: int, current: ModelClass) -> Plan:
        """Runs one restart of the greedy search, which is Algorithm 5."""
        stopping = self.stopping
        seen = set()
        best = math.inf
        last_gain = 0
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
            self.steps.append(Iteration(restart, iteration, current, added, pruned, distance))
            self.iterations[restart] = iteration
            if _raised(distance, stopping.prune_tolerance) < best:
                best = distance
                last_gain = iteration
            patience = _PATIENCE_IN_TIE if best <= self._tie_level else math.inf
            stalled = iteration - last_gain >= (stopping.patience or patience)
            if 0 <= distance < stopping.tolerance or current in seen or stalled:
                break
            seen.add(current)
        self.iterations[restart] = stopping.max_iterations

    def _best_regressor(self, current: ModelClass) -> Plan:
        """Adds the regressor of largest SDRR, and so of least distance, by Algorithm 3."""
        unused = [name for name in self.space.candidates if name not in current.regressors]
        distances = yield [self.space.toggled(current, name) for name in unused]
        return unused[np.argmin(distances)] if unused else None

    def _prune(self, current: ModelClass) -> Plan:
        """Removes the worst regressor for as long as that does no real harm, by Algorithm 4."""
        (distance,) = yield [current]
        stopping = self.stopping
        while len(current.regressors) > 1:
            smaller = [self.space.toggled(current, name) for name in current.regressors]
            distances = yield smaller
            if min(distances) > max(
                _raised(distance, stopping.prune_tolerance), stopping.tolerance or -math.inf
            ):
                break
            current = smaller[np.argmin(distances)]
            distance = min(distances)
        return current

    def _tune(self, current: ModelClass) -> Plan:
        """Tunes each hyperparameter once. Among equal distances the smaller value wins."""
        for name in self.space.hyperparameters:
            distribution = self.space.distribution_of(name, current.values)
            if is_continuous(distribution):
                current = yield from self._newton(current, name, distribution)
            else:
                values = neighbours(distribution, current.values[name])
                current = yield from _least([self.space.changed(current, name, v) for v in values])
        return current

    def _newton(self, current: ModelClass, name: str, distribution: Any) -> Plan:
        """A Newton step that stays in range, goes downhill, and is kept only if it helps."""
        low, high = ends(distribution)
        if low == high:
            return current
        value = position(distribution, current.values[name])
        h = _DIFFERENCE * (high - low)
        centre = min(max(value, low + h), high - h)

        def at(place: float) -> ModelClass:
            return self.space.changed(current, name, value_at(distribution, place))

        tried = [value, centre - h, centre, centre + h]
        _, below, middle, above = yield [at(x) for x in tried]
        slope = (above - below) / (2 * h)
        curvature = (above - 2 * middle + below) / h**2
        if math.isfinite(curvature) and slope != 0:
            longest = _LONGEST_STEP * (high - low)
            length = min(abs(slope) / curvature, longest) if curvature > 0 else longest
            tried.append(centre - math.copysign(length, slope))
        return (yield from _least([at(x) for x in tried]))


def _lags(regressors: Sequence[str]) -> dict[str, tuple[str, int]]:
    """The signal and delay of each plain lag."""
    return {name: parse(name)[0][:2] for name in regressors if not is_term(name)}


def _raised(value: float, share: float) -> float:
    """Raises a value by a share of its size, since a user's metric may be negative."""
    return value * (1 + share if value >= 0 else 1 - share)


def _least(classes: list[ModelClass]) -> Plan:
    return classes[np.argmin((yield classes))]
