"""Estimating a system's state from the measured rows with which a run begins.

A full start lets measured outputs correct the state, by a constant gain, until it has forgotten how
it began. Fewer rows than the washout leave an error, which comes mostly from the unknown inputs
before the first row. A time-varying Kalman filter removes it. Its gains are those of the system
linearised at rest, so they are a table.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from narxsearch.data.gaps import bridged
from narxsearch.data.record import Array
from narxsearch.model.system import System
from narxsearch.numerics.graph import NO_HISTORY, Graph
from narxsearch.numerics.kalman import first_updates
from narxsearch.symbols import if_less

# The first row of a short start is repeated so often beforehand, for the fast states to settle.
SETTLING_ROWS = 3
# The table ends here, to keep exports small. Later rows have the gain of a full start.
_TABLE_ROWS = 30
# Back over one washout, an input may have wandered by this many of its standard deviations. That
# is vague on purpose, so that the rows decide.
_WANDER = 20.0
# What lies further back than so many rows is not allowed for.
_LONGEST_PAST = 20_000


def corrected_step(
    system: System, x: list[Any], signals: list[Any], known: Sequence[Any], gain: Sequence[Any]
) -> tuple[list[Any], list[Any]]:
    """Returns the next state and the predicted outputs, given the measured [outputs, inputs].

    `known` is 1 for each output that was measured, and otherwise 0. `gain` has a value for each
    output, for one state after another.
    """
    p = system.n_outputs
    values, predicted = system.equations(x, signals[p:])
    errors = [if_less(known[i], 0.5, 0.0, signals[i] - predicted[i]) for i in range(p)]
    for place, weight in enumerate(gain):
        values[place // p] += errors[place % p] * weight
    return system.saturated(values), predicted


def are_known(measured: Sequence[Any]) -> list[Any]:
    """Returns 0 for each symbol that is NaN, and otherwise 1."""
    return [if_less(value, np.inf, 1.0, 0.0) for value in measured]


def corrector(system: System, gain: Array | None = None) -> Graph:
    """Returns the graph of `corrected_step`. Without a `gain`, it follows each row's signals."""
    p = system.n_outputs

    def step(x: list[Any], signals: list[Any], gains: list[Any]) -> Any:
        gains = gains if gain is None else gain.ravel().tolist()
        return corrected_step(system, x, signals, are_known(signals[:p]), gains)

    n_gains = system.n_states * p * (gain is None)
    return Graph(step, x=system.n_states, signals=p + system.n_inputs, gains=n_gains)


def runs_after_washout(
    system: System, parts: list[Array], washout: int, memory_of_error: float = 1.0
) -> list[Array]:
    """Returns the outputs after the washout of each part, which is rows of [outputs, inputs].

    A run starts as in training, and then keeps the share `memory_of_error` of each error.
    """
    p = system.n_outputs
    start, later = (corrector(system, k * system.injection) for k in (1, 1 - memory_of_error))
    runs = []
    for rows in parts:
        first = np.hstack([bridged(rows[:washout, :p], washout), rows[:washout, p:]])
        state = start.run(system.first_state(first[0] if washout else rows[0]), first)[0]
        rows = rows[washout:]
        run = system.run(state, rows[:, p:]) if memory_of_error == 1 else later.run(state, rows)
        runs.append(run[1])
    return runs


class StartEstimator:
    """Estimates the state at the start of a run. `gain` is that of a full start.

    `noise` is the standard deviation of each scaled output's error.
    """

    def __init__(self, system: System, gain: Array, noise: Array, washout: int) -> None:
        self._system = system
        self._gain = np.pad(gain, ((0, system.n_states - len(gain)), (0, 0)))
        self._noise = noise
        self._washout = washout
        self._full = corrector(system, gain)
        self.follows_measurements = np.array_equal(gain, system.injection)

    def follow(self, rows: Array, history: Array = NO_HISTORY) -> tuple[Array, Array]:
        """Returns the state after scaled `rows` of [outputs, inputs], and its estimated outputs.

        Any `history` receives the state before each row.
        """
        system = self._system
        measured, inputs = np.hsplit(rows, [system.n_outputs])
        is_measured = ~np.isnan(measured).all(axis=1)

        def run_on(state: Array, first: int) -> tuple[Array, Array]:
            if len(history):
                return system.graph.run(state, inputs[first:], history=history[first:])
            return system.run(state, inputs[first:])

        if not is_measured.any():
            return run_on(np.zeros(system.n_states), 0)
        state = system.first_state(rows[0])
        count = np.flatnonzero(is_measured)[-1] + 1
        if len(rows) >= self._washout and 2 * count >= self._washout:
            state, outputs = self._full.run(state, rows, history=history)
            is_kept = self.follows_measurements & ~np.isnan(measured)
            return state, np.where(is_kept, measured, outputs)
        state = self._full.run(state, rows[:1], SETTLING_ROWS)[0]
        places = np.minimum(np.cumsum(is_measured) - is_measured, len(self.gains) - 1)[:count]
        gains = self.gains[places].reshape(count, -1)
        state, early = self._short.run(state, np.hstack([rows[:count], gains]), history=history)
        state, late = run_on(state, count)
        return state, np.vstack([early, late])

    @cached_property
    def gains(self) -> Array:
        """A short start's gain for each measured row. The last is the gain of a full start."""
        with np.errstate(all="ignore"):
            extra = self._kalman_gains(min(self._washout, _LONGEST_PAST))
        extra = extra if np.isfinite(extra).all() else extra[:0]
        return np.concatenate([self._gain + extra, self._gain[None]])

    @cached_property
    def _short(self) -> Graph:
        return corrector(self._system)

    def _kalman_gains(self, washout: int) -> Array:
        """Returns what each row adds to the full start's gain, as (rows, states, outputs)."""
        system = self._system
        n = system.n_states
        at_rest = np.zeros((1, system.n_outputs + system.n_inputs))
        state = self._full.run(np.zeros(n), at_rest, washout)[0]
        if not np.isfinite(state).all():
            return np.zeros((0, n, system.n_outputs))
        slopes = np.where(np.arange(n) < system.n_saturated, 1 - state**2, 1)[:, None]
        a, b, c, d = system.slopes(state, np.zeros(system.n_inputs))
        a = a - self._gain @ c
        loop = slopes * a
        # Without inputs, it is the earlier outputs that are unknown.
        impulses = [slopes * (b - self._gain @ d if system.n_inputs else self._gain)]
        for _ in range(washout - 1):
            impulses.append(loop @ impulses[-1])
        # Backwards in time they are a random walk. Each of its steps shifts all that is before it.
        shifts = np.cumsum(impulses[::-1], axis=0)
        covariance = np.einsum("tik,tjk->ij", shifts, shifts) * _WANDER**2 / max(washout, 1)
        count = min(washout, _TABLE_ROWS)
        return a @ first_updates(loop, c, covariance, np.diag(self._noise**2), count)
