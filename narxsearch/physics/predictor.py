"""The Kalman predictor of a set of equations and its derivatives, which CasADi works out.

A row holds, in this order: whether a recording begins there; its first state; the inputs with their
past values; the measured outputs; and whether each was measured. All is in the data's units.

SymPy into Numba runs seven times as fast, but compiles for five seconds in every process and for
every structure. CasADi is ready in a hundredth of that, which wins on all but very long logs.
"""

from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from narxsearch.data.record import Array
from narxsearch.numerics.graph import Graph
from narxsearch.physics.structure import Structure

# Rows in one call of CasADi. It keeps all that it carries from row to row, so this bounds that.
_CHUNK = 256


class Filtered(NamedTuple):
    """The run of an extended Kalman filter.

    Attributes:
        states: The corrected state in each row.
        predicted: The outputs before that correction.
        variances: The variances of their errors.
        gains: The gain in each row, by columns.
        slopes: The mean derivatives of the next state and the outputs by the state.
    """

    states: Array
    predicted: Array
    variances: Array
    gains: Array
    slopes: Array


class _Scan:
    """Applies one step to row after row. The step carries `memory` to `following`."""

    def __init__(self, memory: Any, row: Any, constants: Any, following: Any, outputs: Any) -> None:
        results = [ca.densify(ca.vec(each)) for each in (following, outputs)]
        step = ca.Function("step", [memory, row, constants], ca.cse(results))
        self._function = step.mapaccum(_CHUNK)
        self._sizes = memory.numel(), outputs.numel()

    def __call__(self, rows: Array, constants: Array) -> tuple[Array, Array]:
        """Returns the outputs in each row, and the last memory."""
        memory = np.zeros(self._sizes[0])
        chunk = np.zeros((_CHUNK, rows.shape[1]))
        results = [np.empty((_CHUNK, size)) for size in self._sizes]
        arguments = memory, chunk, np.tile(constants, (_CHUNK, 1))
        # Buffers spare the copies into CasADi's own matrices, which take longer than the steps.
        buffer: Any
        buffer, evaluate = self._function.buffer()
        for place, array in enumerate(arguments):
            buffer.set_arg(place, array.reshape(-1).data)
        for place, array in enumerate(results):
            buffer.set_res(place, array.reshape(-1).data)
        outputs = np.empty((len(rows), self._sizes[1]))
        for start in range(0, len(rows), _CHUNK):
            count = min(_CHUNK, len(rows) - start)
            chunk[:count] = rows[start : start + count]
            evaluate()
            memory[:] = results[0][count - 1]
            outputs[start : start + count] = results[1][:count]
        return outputs, memory


class Predictor:
    """Predicts the outputs along rows, and corrects the state by a gain times each error."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        equations = structure.equations
        self.n_states = n = len(equations.states)
        self.n_outputs = q = len(equations.outputs)
        n_inputs = sum(depth + 1 for depth in structure.depths.values())

        def step(x: list[Any], u: list[Any], vector: list[Any]) -> tuple[list[Any], ...]:
            plant = structure.plant(vector)
            x, lines = plant.bounded(x), structure.lines(u)
            return plant.advanced(x, lines), plant.at(x, lines).outputs

        graph = Graph(step, x=n, u=n_inputs, vector=structure.n_values)
        x, u, vector = arguments = [ca.SX.sym(k, len(own)) for k, own in graph.arguments.items()]
        following, outputs = ca.cse(graph.in_casadi(*arguments))
        self._advance = ca.Function("advance", arguments, [following, ca.jacobian(following, x)])
        self._measure = ca.Function("measure", arguments, [outputs, ca.jacobian(outputs, x)])
        self._x, self._u, self._vector = x, u, vector
        self._begins, self._first = ca.SX.sym("begins"), ca.SX.sym("first", n)
        self._y, self._known = ca.SX.sym("y", q), ca.SX.sym("known", q)
        self._row = ca.vertcat(self._begins, self._first, u, self._y, self._known)
        self._gain = ca.SX.sym("gain", n * q)

    def slopes(self, x: Array, u: Array, vector: Array) -> list[Array]:
        """Returns the next state, its derivative by the state, the outputs and theirs."""
        found = [*self._advance(x, u, vector), *self._measure(x, u, vector)]
        return [np.nan_to_num(each.full(), posinf=0, neginf=0) for each in found]

    def run(self, rows: Array, vector: Array) -> Array:
        """Returns the predicted outputs, for rows that end with a gain."""
        return self._run(rows, vector)[0]

    def derivatives(self, rows: Array, vector: Array) -> Array:
        """Returns their derivatives, as (rows, fitted values and then first states, outputs)."""
        return self._derivatives(rows, vector)[0].reshape(len(rows), -1, self.n_outputs)

    def filtered(self, rows: Array, vector: Array, noises: Array) -> Filtered:
        """Runs the filter along rows that end with the first state's variances.

        `noises` are the variances of the noise on each state, and then on each output.
        """
        n, q = self.n_states, self.n_outputs
        outputs, memory = self._filter(rows, np.r_[vector, noises])
        slopes = memory[n + n * n :].reshape(n, n + q).T / len(rows)
        return Filtered(*np.hsplit(outputs, [n, n + q, n + 2 * q]), slopes)  # type: ignore[call-arg]

    def _restarted(self, first: Any, carried: Any) -> Any:
        return ca.if_else(self._begins, first, carried) if carried.numel() else carried

    def _predicted(self, x: Any) -> Any:
        """Returns the next state above the outputs."""
        outputs = self._measure(x, self._u, self._vector)[0]
        gain = ca.reshape(self._gain, self.n_states, self.n_outputs)
        corrected = x + gain @ (self._known * (self._y - outputs))
        return ca.vertcat(self._advance(corrected, self._u, self._vector)[0], outputs)

    @cached_property
    def _run(self) -> _Scan:
        both = self._predicted(self._restarted(self._first, self._x))
        row = ca.vertcat(self._row, self._gain)
        return _Scan(
            self._x, row, self._vector, *ca.vertsplit(both, [0, self.n_states, both.numel()])
        )

    @cached_property
    def _derivatives(self) -> _Scan:
        n, n_fitted = self.n_states, self.structure.n_fitted
        both = ca.cse(self._predicted(self._x))
        slopes = ca.jacobian(both, ca.vertcat(self._x, self._vector[:n_fitted, :]))
        both, slopes = ca.substitute(
            [both, slopes], [self._x], [self._restarted(self._first, self._x)]
        )
        carried = ca.SX.sym("sensitivities", n, n_fitted + n)
        sensitivities = self._restarted(ca.horzcat(ca.SX(n, n_fitted), ca.SX.eye(n)), carried)
        total = slopes[:, :n] @ sensitivities + ca.horzcat(slopes[:, n:], ca.SX(both.numel(), n))
        memory = ca.vertcat(self._x, ca.vec(carried))
        following = ca.vertcat(both[:n, :], ca.vec(total[:n, :]))
        row = ca.vertcat(self._row, self._gain)
        return _Scan(memory, row, self._vector, following, total[n:, :])

    @cached_property
    def _filter(self) -> _Scan:
        n, q = self.n_states, self.n_outputs
        carried, sums = ca.SX.sym("covariance", n, n), ca.SX.sym("slopes", n + q, n)
        prior, on_states, on_outputs = (ca.SX.sym("variances", size) for size in (n, n, q))
        x = self._restarted(self._first, self._x)
        covariance = self._restarted(ca.diag(prior), carried)
        outputs, c = self._measure(x, self._u, self._vector)
        seen = ca.diag(self._known) @ c
        spread = seen @ covariance @ seen.T + ca.diag(on_outputs)
        gain = ca.solve(spread, seen @ covariance).T if n else ca.SX(0, q)
        corrected = x + gain @ (self._known * (self._y - outputs))
        # Joseph's form keeps the covariance positive.
        kept = ca.SX.eye(n) - gain @ seen
        covariance = kept @ covariance @ kept.T + gain @ ca.diag(on_outputs) @ gain.T
        following, a = self._advance(corrected, self._u, self._vector)
        covariance = a @ covariance @ a.T + ca.diag(on_states)
        return _Scan(
            ca.vertcat(self._x, ca.vec(carried), ca.vec(sums)),
            ca.vertcat(self._row, prior),
            ca.vertcat(self._vector, on_states, on_outputs),
            ca.vertcat(following, ca.vec(covariance), ca.vec(sums + ca.vertcat(a, c))),
            ca.vertcat(corrected, outputs, ca.diag(spread), ca.vec(gain)),
        )


predictor_of = lru_cache(maxsize=4)(Predictor)
