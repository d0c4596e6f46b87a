"""Several single loops as one controller, whose step is an expression graph."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from narxsearch.control.laws import Loop
from narxsearch.data.record import Array
from narxsearch.model.system import Linearisation
from narxsearch.numerics.graph import Graph
from narxsearch.symbols import if_less


@dataclass(frozen=True, eq=False)
class Loops:
    """Loops that share their measured disturbances.

    Each loop's state is followed by whether it has started, and the whole ends with the inputs.
    """

    loops: Sequence[Loop]
    n_disturbances: int

    def rest(self, u: Array, y: Array, disturbances: Array) -> Array:
        """Returns the state after a long rest at these values."""
        return np.array(self.rest_equations(list(u), list(y), list(disturbances)), float)

    def step(self, state: Array, set_points: Array, y: Array, disturbances: Array) -> Array:
        """Returns the next state."""
        row = np.r_[set_points, y, disturbances, state[-len(y) :]]
        return self.graph.run(state, row[None])[0]

    def linearised(self, u: Array, y: Array, disturbances: Array) -> Linearisation:
        """Returns the system from the outputs to the inputs, about a rest."""
        state = self.rest(u, y, disturbances)
        following, inputs = self.graph.jacobians(state, np.r_[y, y, disturbances, u])
        by_outputs = slice(1 + len(state) + len(y), 1 + len(state) + 2 * len(y))
        parts = [(own[:, 1 : 1 + len(state)], own[:, by_outputs]) for own in (following, inputs)]
        return Linearisation(*parts[0], *parts[1])

    def rest_equations(self, u: list[Any], y: list[Any], disturbances: list[Any]) -> list[Any]:
        states = [
            loop.rest(a, b, disturbances) for loop, a, b in zip(self.loops, u, y, strict=True)
        ]
        return [*(value for own in states for value in (*own, 1.0)), *(own[0] for own in states)]

    def equations(
        self, x: list[Any], signals: list[Any], known: Sequence[Any]
    ) -> tuple[list[Any], list[Any]]:
        """Returns the next state and the inputs.

        The `signals` are the set points, the outputs, the disturbances, and the inputs that a loop
        begins with if it has not started. `known` is 0 for each of the first three kinds that is
        NaN. Such a disturbance is taken as unchanged, and for the others the loop holds its input.
        """
        m = len(self.loops)
        measured = slice(2 * m, 2 * m + self.n_disturbances)
        past = iter(x)
        following, inputs = [], []
        for i, loop in enumerate(self.loops):
            set_point, y, first = signals[i], signals[m + i], signals[measured.stop + i]
            rest = loop.rest(first, y, signals[measured])
            *state, has_started = islice(past, len(rest) + 1)
            state = [if_less(has_started, 0.5, a, b) for a, b in zip(rest, state, strict=True)]
            triples = zip(
                known[measured], loop.last_disturbances(state), signals[measured], strict=True
            )
            disturbances = [if_less(flag, 0.5, last, value) for flag, last, value in triples]
            acts = known[i] * known[m + i]
            for flag in known[measured]:
                acts *= if_less(has_started, 0.5, flag, 1.0)
            pairs = zip(state, loop.step(state, set_point, y, disturbances), strict=True)
            state = [if_less(acts, 0.5, old, new) for old, new in pairs]
            following += [*state, if_less(acts, 0.5, has_started, 1.0)]
            inputs.append(state[0])
        return following + inputs, inputs

    @property
    def sizes(self) -> dict[str, int]:
        """The lengths of the state and of the signals."""
        zeros = [0.0] * len(self.loops)
        n_states = len(self.rest_equations(zeros, zeros, [0.0] * self.n_disturbances))
        return {"x": n_states, "u": 3 * len(self.loops) + self.n_disturbances}

    @cached_property
    def graph(self) -> Graph:
        """The graph of `equations`, in which a signal that is not finite is not known."""

        def step(x: list[Any], u: list[Any]) -> tuple[list[Any], list[Any]]:
            return self.equations(x, u, [if_less(v * v, 1e300, 1.0, 0.0) for v in u])

        return Graph(step, **self.sizes)
