"""Running a network along rows of scaled signals."""

import numpy as np
from numpy.typing import NDArray

from narxsearch.data.record import Array
from narxsearch.kernels.simulation import lay_out, predict_rows, run_rows, run_spans
from narxsearch.model.network import Network

_NO_TRACE = np.zeros((0, 0))


def with_history(rows: Array, memory: int) -> Array:
    """Lags that reach before a recording's start see its first sample."""
    return np.concatenate([np.repeat(rows[:1], memory, axis=0), rows])


class Simulator:
    """Runs a network along `signals`, rows of scaled [outputs, inputs], and keeps its units.

    `signals` needs `network.memory` rows of history before the first row that is run.
    """

    def __init__(self, network: Network) -> None:
        columns, state = lay_out(np.ascontiguousarray(network.weights), network.n_nonlinear)
        self.units = state[0, : network.n_units]
        self._arguments = (columns, network.table, network.n_units, network.n_outputs, state)

    def run(
        self, signals: Array, first: int, free_from: int, stop: int, trace: Array = _NO_TRACE
    ) -> None:
        """Measured outputs drive rows before `free_from`; later rows' outputs are overwritten.

        Row i of `trace`, if given, receives [χ; φ; 1; z] of row `first + i`.
        """
        run_rows(*self._arguments, signals, first, free_from, stop, trace)

    def run_spans(self, signals: Array, spans: NDArray[np.int64], n_scored: int) -> Array:
        """The outputs that run free in each (first, free_from, stop), all in one call."""
        scored = np.empty((n_scored, self._arguments[3]))
        run_spans(*self._arguments, signals, spans, scored)
        return scored

    def predict(self, signals: Array, first: int, steps: int) -> Array:
        """Each row's output from the outputs measured up to `steps` rows before it."""
        return predict_rows(*self._arguments, signals, first, steps, _NO_TRACE)
