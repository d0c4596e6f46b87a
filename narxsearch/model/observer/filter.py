"""The observer's equations for any system, in scaled units."""

from collections.abc import Iterator
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from narxsearch.data.gaps import bridged, neighbours
from narxsearch.data.record import Array
from narxsearch.model.observer.gains import Gains, innovation_width
from narxsearch.model.observer.start import are_known
from narxsearch.model.system import System
from narxsearch.numerics.graph import NO_HISTORY, Graph
from narxsearch.symbols import if_less, times

_BLOCK_ROWS = 4096


class Filter:
    """A system together with its observer.

    Its state has these parts: the system's state; each output's passing disturbance and its offset;
    the lags of the innovation model; for each output, the trust in that model and the samples since
    its last measurement; and the number of samples seen.
    """

    def __init__(self, system: System, gains: Gains, washout: int) -> None:
        self.system = system
        self.gains = gains
        self.washout = washout
        p = self.n_outputs = system.n_outputs
        n_lags = 0 if gains.innovation_model is None else gains.innovation_model.shape[1]
        edges = list(accumulate([system.n_states, p, p, n_lags, p, p, 1], initial=0))
        self._parts = [slice(*pair) for pair in pairwise(edges)]
        self.lags = self._parts[3]
        self.ages = self._parts[5]
        self.n_states = edges[-1]
        # One sample's lags are its innovations, its inputs and its predicted outputs.
        width = innovation_width(1, system.n_inputs, p)
        lagged = [*[-1] * p, *range(p, p + system.n_inputs), *range(p)] * (n_lags // width)
        # The signal that each state is before the first sample, or -1 if it is 0.
        self.sources = np.array([*system.sources, *[-1] * 2 * p, *lagged], int)

    def features(self, values: Array) -> Array:
        """Returns the innovation model's features, for rows of this sample's lags and the earlier.

        They are the past innovations, but only the changes of the rest, which leave no offset.
        """
        width = innovation_width(1, self.system.n_inputs, self.n_outputs)
        later, earlier = values[:, :-width], values[:, width:]
        is_innovation = np.arange(earlier.shape[1]) % width < self.n_outputs
        return np.where(is_innovation, earlier, later - earlier)

    def step(
        self, x: list[Any], signals: list[Any], known: list[Any], is_counted: bool = True
    ) -> tuple[list[Any], list[Any]]:
        """Returns the next state and the predicted outputs, given the measured [outputs, inputs].

        `known` is 1 for each output that was measured. A forecast's sample is not counted.
        """
        gains = self.gains
        p = self.n_outputs
        state, passing, offsets, lags, trusts, ages, (seen,) = (x[part] for part in self._parts)
        inputs = signals[p:]
        values, outputs = self.system.equations(state, inputs)
        disturbances = _added(passing, offsets)
        own = _added(outputs, disturbances)
        guesses = [0.0] * p
        if gains.innovation_model is not None:
            reads = [*[0.0] * p, *inputs, *own, *lags]
            matrix = gains.innovation_model @ self.features(np.eye(len(reads))).T
            guesses = [a * b for a, b in zip(times(matrix, reads), trusts, strict=True)]
        innovations = [if_less(known[i], 0.5, guesses[i], signals[i] - own[i]) for i in range(p)]
        # The washout's gain acts on the system's own errors, and the later one on the innovations.
        clock = seen if is_counted else np.inf
        errors = [if_less(clock, self.washout, e, 0.0) for e in _added(innovations, disturbances)]
        errors += [if_less(clock, self.washout, 0.0, e) for e in (*innovations, *offsets)]
        n_loop = len(gains.start)
        load = gains.offset_is_load * self.system.injection
        corrections = times(np.hstack([gains.start, gains.tracking[:n_loop], load]), errors)
        values[:n_loop] = _added(values[:n_loop], corrections)
        kept = np.diag([gains.pole] * p + [1] * p)
        moved = times(np.hstack([kept, gains.tracking[n_loop:]]), passing + offsets + innovations)
        ages = [if_less(known[i], 0.5, ages[i] + 1.0, 0.0) for i in range(p)]
        for i in range(p):
            moved[p + i] *= if_less(gains.hold, ages[i], 1 - 1 / gains.hold, 1.0)
        following = [
            *self.system.saturated(values),
            *moved,
            *[*innovations, *inputs, *own, *lags][: len(lags)],
            *(if_less(known[i], 0.5, trusts[i] * gains.trust, 1.0) for i in range(p)),
            *ages,
            seen + float(is_counted),
        ]
        return following, _added(own, guesses)

    def at_rest(self, count: int = 1) -> Array:
        return np.zeros((count, self.n_states))

    def follow(
        self,
        states: Array,
        signals: Array,
        rows: np.ndarray,
        steps: int,
        history: Array = NO_HISTORY,
    ) -> Array:
        """Moves `states`, which have seen equally many samples, along measured `signals`.

        Each begins at its own of `rows`. Gives the one-step predictions, as (runs, steps, outputs).
        """
        if states[0, -1] == 0:
            states[:] = self._before(signals[rows])
        return self._graph.advance(states, signals, rows, steps, steps, 0, history)

    def forecast(
        self, states: Array, signals: Array, rows: np.ndarray, steps: int, kept: int
    ) -> Array:
        """Returns the last `kept` of `steps` outputs from each state, without measurements."""
        states = states.copy()
        states[:, -1] = self.washout
        return self._graph.advance(states, signals, rows, steps, kept, self.n_outputs)

    def histories(
        self, signals: Array, state: Array | None = None
    ) -> Iterator[tuple[int, Array, Array]]:
        """Yields each block's first row, the states before its rows, and their predictions."""
        state = self.at_rest() if state is None else state.copy()
        for start in range(0, len(signals), _BLOCK_ROWS):
            history = np.empty((min(_BLOCK_ROWS, len(signals) - start), self.n_states))
            predicted = self.follow(state, signals, np.array([start]), len(history), history)
            yield start, history, predicted[0]

    def predict(self, signals: Array, steps: int, state: Array | None = None) -> Array:
        """Predicts each output from those measured `steps` rows before, or from the first row."""
        predicted = np.empty((len(signals), self.n_outputs))
        for start, history, _ in self.histories(signals, state):
            rows = np.arange(start, min(start + len(history), len(signals) - steps + 1))
            ahead = self.forecast(history[: len(rows)], signals, rows, steps, 1)
            predicted[rows + steps - 1] = ahead[:, 0]
            if start == 0:
                second = np.arange(1, len(history[:2]))
                first = self.forecast(history[1:2], signals, second, steps, steps)
                own = self.forecast(history[:1], signals, np.zeros(1, int), 1, 1)
        early = np.vstack([own[0], *first])[:steps]
        predicted[: len(early)] = early
        return predicted

    def predict_across_gaps(self, signals: Array, steps: int) -> Array:
        """Predicts as `predict` does, but fills a short gap by a line once its end is measured.

        Without fitted gains, forcing one late value on a system of several lags would jolt it.
        """
        p = self.n_outputs
        filled = np.hstack([bridged(signals[:, :p], self.washout), signals[:, p:]])
        known_from = np.where(np.isnan(filled[:, :p]), 0, neighbours(~np.isnan(signals[:, :p]))[1])
        state = self._before(signals[:1])
        state[:, -1] = 1
        predicted = self.predict(filled, steps, state)
        # A forecast from within a gap begins at the last state that no later value has changed.
        origins = np.arange(1, len(signals) - steps + 1)
        firsts = np.searchsorted(np.maximum.accumulate(known_from.max(axis=1)), origins)
        for start, states, _ in self.histories(filled, state) if (firsts < origins).any() else ():
            is_due = (firsts < origins) & (start <= firsts) & (firsts < start + len(states))
            for first, origin in zip(firsts[is_due], origins[is_due], strict=True):
                seen = filled[first : origin + steps].copy()
                seen[:, :p][known_from[first : origin + steps] >= origin] = np.nan
                run = self.follow(states[[first - start]], seen, np.zeros(1, int), len(seen))[0]
                count = len(run) if origin == 1 else 1
                predicted[origin + steps - count : origin + steps] = run[-count:]
        return predicted

    def _before(self, rows: Array) -> Array:
        """Returns the state before each of these first samples."""
        states = np.pad(np.nan_to_num(rows), ((0, 0), (0, 1)))[:, self.sources]
        return np.pad(
            np.ascontiguousarray(states), ((0, 0), (0, self.n_states - len(self.sources)))
        )

    @cached_property
    def _graph(self) -> Graph:
        p = self.n_outputs
        return Graph(
            lambda x, signals: self.step(x, signals, are_known(signals[:p])),
            x=self.n_states,
            signals=p + self.system.n_inputs,
        )


def _added(first: list[Any], second: list[Any]) -> list[Any]:
    return [a + b for a, b in zip(first, second, strict=True)]
