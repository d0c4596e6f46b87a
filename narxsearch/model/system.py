"""The base of every kind of dynamic system.

A kind of system gives its `equations`. Simulation, responses, linearisation, the observer, `check`
and the exports are all built on those. A kind may override any other member to make it faster.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from narxsearch.data.record import Array
from narxsearch.numerics.graph import Graph
from narxsearch.numerics.kalman import steady_gain
from narxsearch.symbols import tanh

_SETTLING_STEPS = 2000
_NEWTON_STEPS = 50


class Linearisation(NamedTuple):
    """The matrices of δx⁺ = A δx + B δu and δy = C δx + D δu, as `control.ss` takes them."""

    A: Array
    B: Array
    C: Array
    D: Array


class System(ABC):
    """A discrete-time system x⁺ = ζ(f(x, u)), y = h(x, u), in scaled signals. At rest, x is zero.

    ζ is tanh on the first `n_saturated` states, and the identity on the others. An observer adds
    its corrections to f, so those states stay bounded whatever is measured.

    Attributes:
        memory: The number of samples for which the state holds past signals.
    """

    n_states: int
    n_inputs: int
    n_outputs: int
    n_saturated = 0
    memory = 1

    @abstractmethod
    def equations(self, x: list[Any], u: list[Any]) -> tuple[list[Any], list[Any]]:
        """Returns f and h, by arithmetic and the functions of `symbols.py`."""

    def saturated(self, values: Sequence[Any]) -> list[Any]:
        """Applies ζ to the values of f."""
        return [*map(tanh, values[: self.n_saturated]), *values[self.n_saturated :]]

    def step(self, x: list[Any], u: list[Any]) -> tuple[list[Any], list[Any]]:
        """Returns the next state and the outputs, as symbols."""
        values, y = self.equations(x, u)
        return self.saturated(values), y

    @cached_property
    def graph(self) -> Graph:
        """The expression graph of `step`."""
        return Graph(self.step, x=self.n_states, u=self.n_inputs)

    def run(self, state: Array, inputs: Array) -> tuple[Array, Array]:
        """Returns the state after the rows of `inputs`, and the outputs in each row."""
        return self.graph.run(state, inputs)

    @property
    def is_linear(self) -> bool:
        return self.graph.is_linear

    @cached_property
    def used_inputs(self) -> list[int]:
        """The inputs that the equations read."""
        states, outputs = self.graph.dependencies("u")
        return sorted(set[int]().union(*states, *outputs))

    @cached_property
    def sources(self) -> np.ndarray:
        """The signal whose past value each state is, or -1. Outputs are counted first."""
        return np.full(self.n_states, -1)

    def first_state(self, row: Array) -> Array:
        """Returns the state before a run whose first [outputs, inputs] are `row`."""
        return np.append(np.nan_to_num(row), 0)[self.sources]

    def slopes(self, state: Array, u: Array) -> Linearisation:
        """Returns the derivatives of f and h."""
        return _linearised(Graph(self.equations, x=self.n_states, u=self.n_inputs), state, u)

    def linearise(self, state: Array, u: Array) -> Linearisation:
        """Returns the derivatives of `step`."""
        return _linearised(self.graph, state, u)

    def equilibrium(self, u: Array) -> Array | None:
        """Returns the state that a constant `u` keeps, or None if none is found.

        The run from rest is finished by Newton's method.
        """
        state = self.run(np.zeros(self.n_states), np.tile(u, (_SETTLING_STEPS, 1)))[0]
        state = state if np.abs(state).max(initial=0) < 1e6 else np.zeros(self.n_states)
        for _ in range(_NEWTON_STEPS):
            drift = self.run(state, u[None])[0] - state
            if not np.isfinite(drift).all():
                break
            if np.abs(drift).max(initial=0) < 1e-11 * (1 + np.abs(state).max(initial=0)):
                return state
            slope = np.eye(self.n_states) - self.linearise(state, u).A
            state = state + np.linalg.lstsq(slope, drift, rcond=1e-10)[0]
        return None

    @cached_property
    def loop(self) -> tuple[Array, Array]:
        """The usual slopes of f and h by the states that an observer corrects, which come first."""
        a, _, c, _ = self.slopes(np.zeros(self.n_states), np.zeros(self.n_inputs))
        return a, c

    @cached_property
    def injection(self) -> Array:
        """The observer gain that makes the state follow the measurements closely."""
        a, c = self.loop
        return steady_gain(a, c, np.eye(len(a)), np.eye(len(c)))

    @property
    def slowest_pole(self) -> float:
        """The spectral radius of the loop with every tanh saturated."""
        first = self.n_saturated
        return float(np.abs(np.linalg.eigvals(self.loop[0][first:, first:])).max(initial=0))


def _linearised(graph: Graph, state: Array, u: Array) -> Linearisation:
    parts = (np.hsplit(rows[:, 1:], [len(state)]) for rows in graph.jacobians(state, u))
    return Linearisation(*(matrix for pair in parts for matrix in pair))
