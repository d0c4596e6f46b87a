"""Trains a small nonlinear controller in closed loop, on the model and on a more difficult copy."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from narxsearch.control.laws import N_UNITS, N_WEIGHTS, REGRESSORS, Loop, Scheduler
from narxsearch.control.operating_range import MIDDLE, OperatingRange
from narxsearch.control.plant_errors import noise_of
from narxsearch.data.record import Array
from narxsearch.numerics.graph import Graph
from narxsearch.numerics.levenberg_marquardt import Residuals, minimise
from narxsearch.thresholds import SLIGHT, WORTHWHILE

# The trial has so many steps of the set point, each followed by a load of this share of the range.
_EVENTS = 24
_LOAD = 0.05
# Each lasts this many times the loop's own time, which is one over its crossover.
_HOLD = 14
_HOLDS = (40, 400)
# The copy has this share more dead time and a sample, and a fast gain of this power of the gain
# margin that the limit on the sensitivity stands for.
_MORE_DELAY = 0.4
_MORE_GAIN = 0.3
# The input's travel for each event, in its ranges, that costs as much as the schedule's error.
_TRAVEL = 30.0
# Absolute values are rounded below these shares of the ranges.
_ROUNDINGS = (2e-3, 1e-3)
_SHRINKAGE = 1e-4
_STARTS = 3
_STEPS = (25, 60, 10)
_NUDGE = 1e-6


class Candidate(NamedTuple):
    """A trained controller, and its figures on a trial that it was not trained on.

    Attributes:
        dropped: The regressors and units that it lacks.
        error: The mean absolute error, as a share of the set points' range.
        travel: The input's travel for each event, in its ranges.
        cost: What it was trained for. The schedule that it began as has about 1.
    """

    loop: Loop
    purpose: str
    dropped: tuple[str, ...]
    error: float
    travel: float
    cost: float


@dataclass
class _Trial:
    """Rows of a set point, a load, the noise, and the share of the difficult copy in the plant."""

    graph: Graph
    first: Array
    rows: Array
    # What an error and a move cost.
    prices: Array

    def runs(self, weights: Array) -> Array:
        """Returns each row's error and move as shares of their ranges, for each of `weights`."""
        states = np.hstack([weights, np.tile(self.first, (len(weights), 1))])
        count = len(self.rows)
        runs = self.graph.advance(states, self.rows, np.zeros(len(weights), int), count, count)
        return np.nan_to_num(runs, nan=1e3).clip(-1e3, 1e3)

    def residuals(self, weights: Array) -> Array:
        """Returns values whose squares add up to the cost, for each row of weights."""
        runs = self.runs(weights)
        roots = runs * np.sqrt(self.prices / len(self.rows) / np.hypot(runs, _ROUNDINGS))
        return np.hstack([roots.reshape(len(weights), -1), _SHRINKAGE**0.5 * weights])

    def trained(self, weights: Array, is_free: np.ndarray, steps: int) -> Array:
        def whole(values: Array) -> Array:
            full = np.zeros((len(values), N_WEIGHTS))
            full[:, is_free] = values
            return full

        def jacobian(values: Array) -> Array:
            nudged = self.residuals(
                whole(values + _NUDGE * np.eye(len(values) + 1, len(values), -1))
            )
            return ((nudged[1:] - nudged[0]) / _NUDGE).T

        problem = Residuals(lambda values: self.residuals(whole(values[None]))[0], jacobian)
        path = [problem.at(weights[is_free])]
        for point, _ in islice(minimise(problem, path[0], 1e-2, bend=False), steps):
            path.append(point)
            if len(path) > 8 and point.cost > (1 - SLIGHT) * path[-8].cost:
                break
        return whole(path[-1].parameters[None])[0]


def candidates(
    scope: OperatingRange,
    schedule: Loop,
    crossover: float,
    limit: float,
    seed: int,
    is_safe: Callable[[Loop], bool],
) -> tuple[list[Candidate], Candidate]:
    """Returns every candidate, and the best. The first is the `schedule` itself."""
    rng = np.random.default_rng([seed, 4])
    scheduler, train, validation = _trials(scope, schedule, crossover, limit, rng)
    found: list[Candidate] = []

    def judged(weights: Array, purpose: str, dropped: tuple[str, ...]) -> Candidate:
        loop = schedule._replace(scheduler=scheduler._replace(weights=weights.tolist()))
        error, move = np.abs(validation.runs(weights[None])[0]).mean(axis=0).tolist()
        cost = (
            float(np.sum(validation.residuals(weights[None]) ** 2)) if is_safe(loop) else math.inf
        )
        travel = move * len(validation.rows) / _EVENTS
        found.append(Candidate(loop, purpose, dropped, error, travel, cost))
        return found[-1]

    def weights_of(candidate: Candidate) -> Array:
        assert candidate.loop.scheduler is not None
        return np.array(candidate.loop.scheduler.weights)

    plain = judged(np.zeros(N_WEIGHTS), "schedule", ())
    everything = np.ones(N_WEIGHTS, bool)
    for _ in range(_STARTS):
        start = np.r_[rng.normal(0, 0.8, 4 * N_UNITS), np.zeros(N_WEIGHTS - 4 * N_UNITS)]
        judged(train.trained(start, everything, _STEPS[0]), "start", ())
    leader = min(found[1:], key=lambda each: each.cost)
    judged(train.trained(weights_of(leader), everything, _STEPS[1]), "training", ())
    best = min(found, key=lambda each: each.cost)
    allowed = (1 + WORTHWHILE) * best.cost
    # As in the paper's Algorithm 4, the part of least SDRR goes for as long as that does no harm.
    while best is not plain and (left := [name for name in _PARTS if name not in best.dropped]):
        masks = np.array(
            [~np.any([_PARTS[n] for n in (*best.dropped, name)], axis=0) for name in left]
        )
        costs = np.sum(train.residuals(weights_of(best) * masks) ** 2, axis=1)
        smaller = [
            judged(
                train.trained(weights_of(best), masks[i], _STEPS[2]),
                "pruning",
                (*best.dropped, left[i]),
            )
            for i in np.argsort(costs)[:2]
        ]
        if (least := min(smaller, key=lambda each: each.cost)).cost > allowed:
            break
        best = least
    return found, best


def _parts() -> dict[str, np.ndarray]:
    """Returns the weights of each unit, and of each regressor that the schedule lacks."""
    units, gains = np.split(np.arange(N_WEIGHTS), [4 * N_UNITS])
    gains = gains.reshape(len(REGRESSORS), -1)
    places = {f"unit {i + 1}": np.r_[units[4 * i : 4 * i + 4], gains[:, i]] for i in range(N_UNITS)}
    places |= dict(zip(REGRESSORS[4:], gains[4:], strict=True))
    return {name: np.isin(np.arange(N_WEIGHTS), own) for name, own in places.items()}


_PARTS = _parts()


def _trials(
    scope: OperatingRange, schedule: Loop, crossover: float, limit: float, rng: np.random.Generator
) -> tuple[Scheduler, _Trial, _Trial]:
    """Returns a network without weights, a trial to train it on, and one to judge it on."""
    (column,), (output,) = scope.inputs, scope.outputs
    system, scaling = scope.model.system, scope.model.scaling
    middle = scope.points[MIDDLE]
    targets = scope.set_points(output)
    span, reach = float(np.ptp(scope.covered[column])), float(np.ptp(targets))
    dead_time = float(np.median([p.dead_times[output, column] for p in scope.points]))
    lags = dead_time / 3, max(0.5 / crossover, 2 * dead_time)
    offsets = float(scope.covered[column].mean()), float(np.mean([targets.min(), targets.max()]))
    scheduler = Scheduler(offsets, (span / 2, reach / 2), lags, [0.0] * N_WEIGHTS)
    bare = schedule._replace(feedforward=(), scheduler=scheduler)
    delay = math.ceil(_MORE_DELAY * dead_time + 0.5)
    boost = (limit / (limit - 1)) ** _MORE_GAIN - 1
    level = scope.level(middle)
    rest = bare.rest(level, scaling.restore_outputs(middle.outputs)[output], [])
    first = np.r_[middle.state, rest, [level] * (delay + 2)]
    edges = np.cumsum([N_WEIGHTS, system.n_states, len(rest)])

    def plant(state: list[Any], u: Any) -> tuple[list[Any], Any]:
        inputs = list(middle.inputs)
        inputs[column] = (u - scaling.input_offset[column]) / scaling.input_scale[column]
        following, y = system.step(state, inputs)
        return following, y[output] * scaling.output_scale[output] + scaling.output_offset[output]

    def step(x: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        weights, state, own, (applied, slow, *line) = (
            x[a:b] for a, b in zip([0, *edges], [*edges, None], strict=True)
        )
        set_point, load, noise, share = row
        y = plant(state, applied)[1]
        loop = bare._replace(scheduler=scheduler._replace(weights=weights))
        following = loop.step(own, set_point, y + noise, [])
        u, late = following[0], line[-1]
        slow = slow + (late - slow) / (1 + 2 * dead_time)
        applied = u + share * (late + boost * (late - slow) - u) + load
        kept = [*weights, *plant(state, applied)[0], *following, applied, slow, u, *line[:-1]]
        return kept, [(set_point - y) / reach, (u - own[0]) / span]

    graph = Graph(step, x=N_WEIGHTS + len(first), row=4)
    hold = int(np.clip(_HOLD / crossover, *_HOLDS))

    def trial() -> _Trial:
        shares = rng.permuted(np.tile(np.linspace(0, 1, _EVENTS // 2), (2, 1)), axis=1).ravel()
        set_points = np.interp(shares, np.linspace(0, 1, len(targets)), targets)
        loads = np.roll(np.repeat(_LOAD * span * (-1.0) ** np.arange(_EVENTS), 2 * hold), hold)
        noise = noise_of(scope.model)[output] * rng.normal(size=len(loads))
        is_copy = np.arange(len(loads)) >= len(loads) // 2
        rows = np.column_stack([np.repeat(set_points, 2 * hold), loads, noise, is_copy])
        return _Trial(graph, first, rows, np.ones(2))

    train, validation = trial(), trial()
    error = np.abs(train.runs(np.zeros((1, N_WEIGHTS)))[0, :, 0]).mean()
    train.prices = validation.prices = np.array([1 / error, 2 * hold / _TRAVEL])
    return scheduler, train, validation
