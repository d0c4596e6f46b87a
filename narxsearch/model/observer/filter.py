"""A model with its observer, as sparse matrices in scaled units."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from narxsearch.data.record import Array
from narxsearch.data.scaling import Scaling
from narxsearch.kernels.filtering import advance
from narxsearch.kernels.lanes import FEW_LANES
from narxsearch.model.network import Network
from narxsearch.model.observer.gains import Gains, innovation_width
from narxsearch.model.stability import feedback_matrix
from narxsearch.model.state_space import StateSpace, past_values
from narxsearch.model.terms import as_table

_NO_HISTORY = np.zeros((0, 0))
_BLOCK_ROWS = 4096


class Sparse(NamedTuple):
    """Compressed rows."""

    starts: NDArray[np.int64]
    columns: NDArray[np.int64]
    weights: Array

    @classmethod
    def of(cls, matrix: Array) -> "Sparse":
        is_kept = matrix != 0
        # C has no empty arrays.
        is_kept[0, 0] |= not is_kept.any()
        rows, columns = np.nonzero(is_kept)
        starts = np.searchsorted(rows, np.arange(len(matrix) + 1))
        return cls(starts, columns.copy(), matrix[rows, columns])


class Filter:
    """The observer's equations, ready for the kernel.

    The state is [the model's; disturbances; offsets; lags; trusts; ages; samples seen].

    With v = [state; u; 1; terms; innovations], `output` v is the prediction and the guess at its
    innovation. The state up to the lags goes on as ζ(`starting` v) in the washout's measured
    samples, and otherwise as ζ(`tracking` v).
    """

    def __init__(self, network: Network, gains: Gains, n_inputs: int, washout: int) -> None:
        self.gains = gains
        self.washout = washout
        self.n_nonlinear = network.n_nonlinear
        space = StateSpace.of(network, Scaling.identity(n_inputs, network.n_outputs))
        n = space.n_states
        p = network.n_outputs
        n_loop = len(gains.start)
        width = innovation_width(1, n_inputs, p)
        self.n_model = n
        self.n_outputs = p
        self.first_offset = n + p
        innovation_model = (
            np.zeros((p, 0)) if gains.innovation_model is None else gains.innovation_model
        )
        self.n_linear = n + 2 * p + innovation_model.shape[1]
        self.n_states = self.n_linear + 2 * p + 1
        # Every quantity below is rows that give its value from v.
        v = np.eye(self.n_states + n_inputs + 1 + len(space.terms) + p)
        passing = v[n : n + p]
        offset = v[n + p : n + 2 * p]
        lags = v[n + 2 * p : self.n_linear]
        known = np.vstack([v[:n], v[self.n_states : -p]])
        innovation = v[-p:]
        own = space.output @ known + passing + offset
        now = np.vstack([innovation, v[self.n_states : self.n_states + n_inputs], own])
        shifted = np.vstack([now, lags])[: len(lags)]
        # The innovations themselves, but only the changes of the others, which leave no offset.
        self.features = np.where((np.arange(len(lags)) % width < p)[:, None], lags, shifted - lags)
        self.output = np.vstack([own, innovation_model @ self.features])
        outer = np.vstack([gains.pole * passing, offset]) + gains.tracking[n_loop:] @ innovation
        self.tracking = np.vstack([space.transition @ known, outer, shifted])
        self.starting = self.tracking.copy()
        self.starting[:n_loop] += gains.start @ (innovation + passing + offset)
        self.tracking[:n_loop] += gains.tracking[:n_loop] @ innovation
        self.tracking[:n_loop] += gains.offset_is_load * feedback_matrix(network) @ offset
        # The inputs lie further on in this v than in the model's.
        places = np.r_[:n, self.n_states : self.n_states + n_inputs].tolist()
        self.terms = [
            term._replace(factors=tuple(f._replace(place=places[f.place]) for f in term.factors))
            for term in space.terms
        ]
        self._term_table = as_table(self.terms)
        # The signal that each state is before the first sample, or -1 if it is 0.
        past = [value.signal for value in past_values(network.lags)]
        lagged = [*[-1] * p, *range(p, p + n_inputs), *range(p)] * (len(lags) // width)
        self.sources = np.array([-1] * network.n_units + past + [-1] * 2 * p + lagged, int)

    @cached_property
    def sparse(self) -> dict[str, Sparse]:
        return {name: Sparse.of(getattr(self, name)) for name in ("starting", "tracking", "output")}

    def at_rest(self, count: int = 1) -> Array:
        return np.zeros((count, self.n_states))

    def follow(
        self,
        states: Array,
        signals: Array,
        rows: np.ndarray,
        steps: int,
        history: Array = _NO_HISTORY,
    ) -> Array:
        """Move `states`, which have seen equally many samples, along measured `signals`.

        Each begins at its own of `rows`. Gives the one-step predictions, as (runs, steps, outputs).
        """
        seen = int(states[0, -1])
        if seen == 0:
            first = np.pad(np.nan_to_num(signals[rows]), ((0, 0), (0, 1)))
            states[:, : self.n_linear] = first[:, self.sources]
        early = min(max(self.washout - seen, 0), steps)
        parts = [
            self._advance(name, signals, True, rows + done, count, states, count, history[done:])
            for name, done, count in (("starting", 0, early), ("tracking", early, steps - early))
            if count
        ]
        states[:, -1] += steps
        return np.concatenate(parts, axis=1)

    def forecast(
        self, states: Array, signals: Array, rows: np.ndarray, steps: int, kept: int
    ) -> Array:
        """The last `kept` of `steps` outputs from each state, without measurements."""
        return self._advance("tracking", signals, False, rows, steps, states.copy(), kept)

    def histories(self, signals: Array) -> Iterator[tuple[int, Array, Array]]:
        """For each block: its first row, the states before its rows, and their predictions."""
        state = self.at_rest()
        for start in range(0, len(signals), _BLOCK_ROWS):
            history = np.empty((min(_BLOCK_ROWS, len(signals) - start), self.n_states))
            yield (
                start,
                history,
                self.follow(state, signals, np.array([start]), len(history), history)[0],
            )

    def predict(self, signals: Array, steps: int) -> Array:
        """Each output from those measured up to `steps` rows before, or from the first row."""
        predicted = np.empty((len(signals), self.n_outputs))
        for start, history, _ in self.histories(signals):
            rows = np.arange(start, min(start + len(history), len(signals) - steps + 1))
            predicted[rows + steps - 1] = self.forecast(
                history[: len(rows)], signals, rows, steps, 1
            )[:, 0]
            if start == 0:
                first = self.forecast(
                    history[1:2], signals, np.arange(1, len(history[:2])), steps, steps
                )
                own = self.forecast(history[:1], signals, np.zeros(1, int), 1, 1)
        early = np.vstack([own[0], *first])[:steps]
        predicted[: len(early)] = early
        return predicted

    def _advance(
        self,
        name: str,
        signals: Array,
        measured: bool,
        rows: np.ndarray,
        steps: int,
        states: Array,
        kept: int,
        history: Array = _NO_HISTORY,
    ) -> Array:
        predicted = np.empty((len(rows), kept, self.n_outputs))
        gains = self.gains
        advance(
            tuple(self.sparse[name]),
            tuple(self.sparse["output"]),
            self._term_table,
            (self.n_nonlinear, self.first_offset, self.n_outputs),
            (float(gains.trust), float(gains.hold)),
            np.ascontiguousarray(signals),
            measured,
            rows.astype(np.int64),
            int(steps),
            states,
            predicted,
            history,
            *np.zeros((2, self.output.shape[1] + self.n_outputs, FEW_LANES)),
        )
        return predicted
