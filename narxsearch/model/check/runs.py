"""Runs of a system along a new log, as it is and with other gains, time constants or delays."""

import math
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np

from narxsearch.data.gaps import bridged
from narxsearch.data.record import Array, Recording
from narxsearch.model.observer.start import are_known, corrected_step, corrector
from narxsearch.model.system import System
from narxsearch.numerics.graph import Graph

# The share of its own error that the run of an unstable model keeps.
_MEMORY_IF_UNSTABLE = 0.1
_NUDGE = 0.01


class Runs:
    """Runs along scaled `parts`. Each gives the outputs after the washouts, end to end."""

    def __init__(
        self, system: System, parts: list[Recording], washout: int, dead_times: list[int]
    ) -> None:
        # The states that hold an input during its dead time.
        self._holds_input = np.zeros(system.n_states, bool)
        for signal, dead_time in enumerate(dead_times, system.n_outputs):
            self._holds_input[np.flatnonzero(system.sources == signal)[:-1][:dead_time]] = True
        self.builds_dead_time = self._holds_input.sum() < sum(dead_times)
        self.system = system
        self.parts = parts
        self.washout = washout
        is_unstable = system.slowest_pole > 1 + 1 / max(map(len, parts))
        self.correction = (1 - _MEMORY_IF_UNSTABLE) * (is_unstable and not system.n_saturated)
        self.measured = np.vstack([part.y[washout:] for part in parts])
        self.ends = np.cumsum([len(part) - washout for part in parts[:-1]], dtype=int)
        self._means = np.vstack([part.u[washout:] for part in parts]).mean(axis=0)
        self._start = corrector(system, system.injection)
        self._graph: Callable[[int], Graph] = cache(self._graph_of)
        self._effects: Callable[[int, float, float], Array] = cache(self._effect)
        self._rest: Callable[[float], Array] = cache(
            lambda lag: self._run(lambda u: 0 * u + self._means, lag)
        )
        self.usual = self._run(lambda u: u, 1.0)

    def changed(self, changes: dict[int, Array]) -> Array:
        """Returns the run in which some inputs' effects have changed.

        For each input, `changes` has the rise of its gain as a share, the logarithm of the factor
        on its time constants, and its further delay in samples.
        """
        lag = math.exp(np.mean([change[1] for change in changes.values()] or [0]))
        run = self.usual + self._rest(lag) - self._rest(1.0)
        for column, (gain, log_lag, delay) in changes.items():
            effect = self._effects(column, math.exp(log_lag), delay)
            run = run + (1 + gain) * effect - self.effect(column)
        return run

    def effect(self, column: int) -> Array:
        """Returns what one input's moves add to the run."""
        return self._effects(column, 1.0, 0.0)

    @cached_property
    def transients(self) -> Array:
        """What a wrong first state does to each part, as (rows, parts, outputs)."""
        moved = (self._run(lambda u: u, 1.0, shift=_NUDGE) - self.usual) / _NUDGE
        owners = np.searchsorted(self.ends, np.arange(len(moved)), side="right")
        return moved[:, None] * (owners[:, None] == np.arange(len(self.parts)))[..., None]

    def state_after_washout(self, part: Recording, shift: float = 0.0) -> Array:
        """Returns the state that the part's first rows give, with `shift` added to the outputs."""
        washout = self.washout
        first = np.hstack([bridged(part.y[:washout], washout) + shift, part.u[:washout]])
        return self._start.run(self.system.first_state(first[0]), first)[0]

    def _effect(self, column: int, lag: float, delay: float) -> Array:
        def with_input(values: Callable[[Array], Any]) -> Array:
            def inputs(u: Array) -> Array:
                moved = u.copy()
                moved[:, column] = values(u[:, column])
                return moved

            return self._run(inputs, lag)

        delayed = with_input(lambda u: np.interp(np.arange(len(u)) - delay, np.arange(len(u)), u))
        return delayed - with_input(lambda _: self._means[column])

    def _run(self, inputs: Callable[[Array], Array], lag: float, shift: float = 0.0) -> Array:
        """Runs on `inputs` of each part's own, with every time constant `lag` times as long."""
        washout = self.washout
        count = math.ceil(1 / lag)
        # The share of a whole step that each of the steps within a sample takes.
        shares = np.minimum(1 / lag - np.arange(count), 1)
        runs = []
        for part in self.parts:
            state = self.state_after_washout(part, shift)
            rows = np.hstack([part.y, inputs(part.u), np.tile(shares, (len(part), 1))])
            runs.append(self._graph(count).run(state, rows[washout:])[1])
        return np.vstack(runs)

    def _graph_of(self, count: int) -> Graph:
        """Returns a sample as `count` partial steps, which change the speed of every state.

        The states that hold an input during its dead time keep their speed, so that time stays.
        """
        system = self.system
        p = system.n_outputs
        gain = (self.correction * system.injection).ravel().tolist() if self.correction else []
        holds_input = self._holds_input

        def step(x: list[Any], signals: list[Any], shares: list[Any]) -> Any:
            corrected, y = corrected_step(system, x, signals, are_known(signals[:p]), gain)
            first = free = system.step(x, signals[p:])[0] if gain else corrected
            state = x
            for number, share in enumerate(shares):
                free = system.step(state, signals[p:])[0] if number else free
                pairs = zip(state, free, holds_input, strict=True)
                state = [old if held else old + share * (new - old) for old, new, held in pairs]
            rows = zip(state, corrected, first, holds_input, strict=True)
            return [new if held else own + (new - plain) for own, new, plain, held in rows], y

        return Graph(step, x=system.n_states, signals=p + system.n_inputs, shares=count)
