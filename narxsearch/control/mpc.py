"""Offset-free model predictive control, on any model.

Each sample, a few Gauss–Newton steps minimise the squared errors and moves over a horizon.
Each is a small quadratic program. An observer estimates a constant load on each input, which gives
integral action.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from narxsearch.data.record import Array
from narxsearch.model.model import Model
from narxsearch.model.system import Linearisation
from narxsearch.numerics.graph import Graph
from narxsearch.numerics.kalman import steady_gain
from narxsearch.symbols import clip, if_less, times

# The input may move at so many times, which grow further apart along the horizon.
_MOVES = 6
# Output limits are checked at so many times. They are soft, at this price for a scaled unit.
_CHECKS = 30
_PRICE_OF_EXCESS = 1e3
_STEPS = 3
_NUDGE = 1e-6
_SETTLING_SAMPLES = 3000
_NEWTON_STEPS = 4
# Every measurement is less than this, and NaN is not.
_HUGE = 1e300
# The noise that the observer assumes on each state, as a share of the loads' variance.
_STATE_NOISE = 1e-3
# White noise at the inputs, as a multiple of it, recovers the margins (loop transfer recovery).
_INPUT_NOISE = 30.0
# No gain exists for an integrator that the outputs do not show, unless it decays.
_LEAK = 1 - 1e-6


@dataclass(frozen=True, eq=False)
class Predictive:
    """An MPC's settings, in the data's units.

    Its state is the model's, the loads, and the inputs that it sets: first scaled, and then not.

    Attributes:
        inputs: The places of those among the model's. Likewise `outputs` and `disturbances`.
        usual: All the model's inputs, for those that are neither set nor measured.
        rates: The largest move of each input in a sample.
        horizon: In samples.
        move_price: The cost of a squared move beside that of a squared error, both scaled.
        trusted: For each input that is set, the ends between which the model is trusted.
        slopes: The effects of each on the next state and on the outputs beyond those ends, scaled.
        loads: How each load acts on the scaled inputs that are set, and then on the outputs.
        gain: The observer's, on the model's state and then on the loads.
    """

    model: Model
    inputs: list[int]
    outputs: list[int]
    disturbances: list[int]
    usual: Array
    limits: Array
    rates: Array
    output_limits: Array
    horizon: int
    move_price: float
    trusted: Array
    slopes: Array
    loads: Array
    gain: Array

    def __post_init__(self) -> None:
        # Built now, so that the first sample takes no longer than the others.
        _ = self._solver, self._graph

    def rest(self, u: Array, y: Array, disturbances: Array) -> Array:
        """Returns the state after a long rest at these values."""
        u = u.clip(*self.limits.T)
        row = self._row(u, y, disturbances)
        graph = self._graph
        estimate = graph.run(np.zeros(len(graph.arguments["x"])), row[None], _SETTLING_SAMPLES)[0]
        for _ in range(_NEWTON_STEPS):
            following, slopes, _ = np.hsplit(
                graph.jacobians(estimate, row)[0], [1, 1 + len(estimate)]
            )
            if np.isfinite(slopes).all():
                estimate = (
                    estimate
                    + np.linalg.lstsq(
                        np.eye(len(estimate)) - slopes, following[:, 0] - estimate, rcond=1e-10
                    )[0]
                )
        return np.r_[estimate, u]

    def step(self, state: Array, set_points: Array, y: Array, disturbances: Array) -> Array:
        """Returns the next state. If a value is NaN the inputs stay, and the observer runs on."""
        estimate, u = np.split(state, [-len(self.inputs)])
        if not np.isfinite(disturbances).all():
            return state
        if np.isfinite(np.r_[set_points, y]).all():
            targets = (
                set_points - self.model.scaling.output_offset[self.outputs]
            ) / self._output_scales
            moves = self._best_moves(estimate, self._row(u, y, disturbances), u, targets)
            move = moves[: len(u)] * self._input_scales
            u = (u + move.clip(-self.rates, self.rates)).clip(*self.limits.T)
        return np.r_[self._graph.run(estimate, self._row(u, y, disturbances)[None])[0], u]

    def linearised(self, u: Array, y: Array, disturbances: Array) -> Linearisation:
        """Returns the system from the outputs to the inputs about a rest, where no limit acts."""
        state = self.rest(u, y, disturbances)
        m = len(u)
        count = len(self._times) * m
        moves = _NUDGE * np.eye(count + 1, count, -1)
        runs = self._forecasts(state[:-m], self._row(u, y, disturbances), moves).reshape(
            count + 1, -1
        )
        slopes = (runs[1:] - runs[0]) / _NUDGE
        gain = np.linalg.solve(slopes @ slopes.T + self.move_price * np.eye(count), slopes)[:m]

        def step(values: Array) -> Array:
            estimate, u, y = np.split(values, [len(state) - m, len(state)])
            run = self._forecasts(estimate, self._row(u, y, disturbances), moves[:1])
            u = u - gain @ (run.ravel() - runs[0]) * self._input_scales
            return np.r_[self._graph.run(estimate, self._row(u, y, disturbances)[None])[0], u]

        point = np.r_[state, y]
        sizes = (
            10 * _NUDGE * np.r_[np.ones(len(state) - m), self._input_scales, self._output_scales]
        )
        total = np.array([step(point + h) - step(point - h) for h in np.diag(sizes)]).T / (
            2 * sizes
        )
        a, b = np.hsplit(total, [len(state)])
        return Linearisation(a, b, a[-m:], b[-m:])

    def _best_moves(self, estimate: Array, row: Array, u: Array, targets: Array) -> Array:
        """Returns the scaled moves of least cost, by times and then by inputs."""
        count = self._blocks.shape[1] * len(u)
        low, high = (
            (ends - self.model.scaling.output_offset[self.outputs]) / self._output_scales
            for ends in self.output_limits.T
        )
        checks = self._checks
        # A later move stands for all those until the next.
        rates = np.outer(
            np.diff(self._times, append=self.horizon), self.rates / self._input_scales
        ).ravel()
        room = np.tile((self.limits.T - u) / self._input_scales, len(self._times))
        sums = np.kron(np.tri(len(self._times)), np.eye(len(u)))

        def costs(runs: Array, moves: Array) -> Array:
            excess = np.maximum(low - runs[:, checks], runs[:, checks] - high).max(axis=1).clip(0)
            errors = ((runs - targets) ** 2).sum(axis=(1, 2)) + self.move_price * (moves**2).sum(
                axis=1
            )
            return np.nan_to_num(
                errors / 2 + self._price * (excess + excess**2 / 2).sum(axis=1), nan=np.inf
            )

        # Where the plant is flat, as at a closed valve, no slope leads away. So a move to the
        # middle of the range competes with staying.
        starts = np.zeros((2, count))
        starts[1, : len(u)] = (self.trusted.mean(axis=1) - u) / self._input_scales
        starts = starts.clip(-rates, rates)
        moves = starts[costs(self._forecasts(estimate, row, starts), starts).argmin()]
        for _ in range(_STEPS):
            nudged = moves + _NUDGE * np.eye(count + 1, count, -1)
            runs = self._forecasts(estimate, row, nudged)
            slopes = (runs[1:] - runs[0]) / _NUDGE
            if not np.isfinite(slopes).all():
                break
            flat = slopes.reshape(count, -1)
            free = runs[0] - np.tensordot(moves, slopes, 1)
            hessian = np.diag(
                np.r_[np.full(count, self.move_price), np.full(len(low), self._price)]
            )
            hessian[:count, :count] += flat @ flat.T
            effects, slacks = (
                slopes[:, checks].reshape(count, -1).T,
                np.tile(np.eye(len(low)), (len(checks), 1)),
            )
            unlimited = np.full(len(effects), np.inf)
            solution = self._solver(
                h=hessian,
                g=np.r_[flat @ (free - targets).ravel(), np.full(len(low), self._price)],
                a=np.block(
                    [[sums, np.zeros((count, len(low)))], [effects, slacks], [effects, -slacks]]
                ),
                lba=np.r_[room[0], (low - free[checks]).ravel(), -unlimited],
                uba=np.r_[room[1], unlimited, (high - free[checks]).ravel()],
                lbx=np.r_[-rates, np.zeros(len(low))],
                ubx=np.r_[rates, np.full(len(low), np.inf)],
            )
            wanted = solution["x"].full()[:count, 0]
            tried = moves + np.outer([0, 1, 0.5, 0.2, 0.05], np.nan_to_num(wanted - moves))
            best = costs(self._forecasts(estimate, row, tried), tried).argmin()
            is_done = np.abs(tried[best] - moves).max() < 1e-3
            moves = tried[best]
            if is_done:
                break
        return moves

    def _forecasts(self, estimate: Array, row: Array, moves: Array) -> Array:
        """Returns the scaled outputs from the next sample on, for each row of `moves`."""
        p, length = len(self.outputs), len(self._blocks)
        signals = np.tile(row, (len(moves), length, 1))
        signals[:, 1:, :p] = np.nan
        changes = self._blocks @ moves.reshape(len(moves), -1, len(self.inputs))
        signals[:, :, p + np.array(self.inputs)] += changes
        states = np.tile(estimate, (len(moves), 1))
        firsts = length * np.arange(len(moves))
        return self._graph.advance(
            states, signals.reshape(-1, len(row)), firsts, length, length - 1
        )

    def _row(self, u: Array, y: Array, disturbances: Array) -> Array:
        """Returns the scaled outputs that are held, and then all the model's inputs."""
        scaling = self.model.scaling
        inputs = self.usual.copy()
        inputs[self.inputs], inputs[self.disturbances] = u, disturbances
        outputs = (
            np.where(np.isfinite(y), y, np.nan) - scaling.output_offset[self.outputs]
        ) / self._output_scales
        return np.r_[outputs, scaling.inputs(inputs)]

    @property
    def _input_scales(self) -> Array:
        return self.model.scaling.input_scale[self.inputs]

    @property
    def _output_scales(self) -> Array:
        return self.model.scaling.output_scale[self.outputs]

    @property
    def _price(self) -> float:
        return _PRICE_OF_EXCESS * self.horizon

    @cached_property
    def _times(self) -> np.ndarray:
        """The samples at which the inputs may move."""
        return np.unique(np.r_[0, np.geomspace(1, self.horizon / 2, _MOVES - 1).astype(int)])

    @cached_property
    def _blocks(self) -> Array:
        """The share of each move that has been made by each sample. A later one is a ramp."""
        lengths = np.diff(self._times, append=self.horizon)
        return ((np.arange(self.horizon + 1)[:, None] - self._times + 1) / lengths).clip(0, 1)

    @cached_property
    def _checks(self) -> np.ndarray:
        return np.unique(np.linspace(0, (self.horizon - 1) ** 0.5, _CHECKS) ** 2 // 1).astype(int)

    @cached_property
    def _graph(self) -> Graph:
        """The observer's step. An output is measured before the sample's inputs are applied."""
        system = self.model.system
        n, m, p = system.n_states, len(self.inputs), len(self.outputs)
        offsets = self.model.scaling.input_offset[self.inputs]
        ends = ((self.trusted.T - offsets) / self._input_scales).T

        def step(x: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            state, loads, last = x[:n], x[n : n + p], x[n + p :]
            effects = times(self.loads, loads)
            now = [row[p + column] for column in self.inputs]

            def loaded_step(state: list[Any], values: list[Any]) -> list[Any]:
                # A load can take an input to where the model is flat or turns back, and the
                # observer would then run away. So the model is continued linearly there.
                loaded = [value + effect for value, effect in zip(values, effects, strict=False)]
                inputs, excess = list(row[p:]), []
                for column, value, own in zip(self.inputs, loaded, ends.tolist(), strict=True):
                    inputs[column] = clip(value, *own)
                    excess.append(value - inputs[column])
                following, outputs = system.step(state, inputs)
                both = [*following, *(outputs[i] for i in self.outputs)]
                return [a + b for a, b in zip(both, times(self.slopes, excess), strict=True)]

            outputs = [
                a + b for a, b in zip(loaded_step(state, last)[n:], effects[m:], strict=True)
            ]
            errors = [if_less(y, _HUGE, y - own, 0.0) for y, own in zip(row, outputs, strict=False)]
            following = loaded_step(state, now)[:n] + loads
            pairs = zip(following, times(self.gain, errors), strict=True)
            return [value + correction for value, correction in pairs] + now, outputs

        return Graph(step, x=n + p + m, row=p + system.n_inputs)

    @cached_property
    def _solver(self) -> Any:
        import casadi

        count = len(self._times) * len(self.inputs)
        size = count + len(self.outputs)
        n_rows = count + 2 * len(self._checks) * len(self.outputs)
        shapes = {"h": casadi.Sparsity.dense(size, size), "a": casadi.Sparsity.dense(n_rows, size)}
        return casadi.conic("moves", "daqp", shapes, {"error_on_fail": False})


def load_observer(plant: Linearisation, slow_gains: Array, variance: float) -> tuple[Array, Array]:
    """Returns `Predictive.loads` and `gain`, for the scaled plant from the inputs that are set.

    There are as many loads as outputs. They act on the inputs, as far as those are enough.
    `variance` is that of their changes, over that of the noise.
    """
    a, b, c, d = plant
    (p, m), n = d.shape, len(a)
    left, _, right = np.linalg.svd(slow_gains)
    loads = np.zeros((m + p, p))
    loads[:m, : min(m, p)], loads[m:, m:] = right[:p].T, left[:, m:]
    whole = np.block([[_LEAK * a, b @ loads[:m]], [np.zeros((p, n)), np.eye(p)]])
    noise = variance * np.diag(np.r_[np.full(n, _STATE_NOISE), np.ones(p)])
    noise[:n, :n] += variance * _INPUT_NOISE * whole[:n, n:] @ whole[:n, n:].T
    return loads, steady_gain(whole, np.hstack([c, d @ loads[:m] + loads[m:]]), noise, np.eye(p))
