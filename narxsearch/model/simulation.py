"""Running a network along rows of scaled signals."""

import numpy as np

from narxsearch.data.gaps import bridged, neighbours
from narxsearch.data.record import Array
from narxsearch.kernels.simulation import lay_out, predict_rows, run_rows
from narxsearch.model.network import Network

_NO_TRACE = np.zeros((0, 0))


def with_history(rows: Array, memory: int) -> Array:
    """Lags that reach before a recording's start see its first sample, or rest."""
    return np.concatenate([np.repeat(np.nan_to_num(rows[:1]), memory, axis=0), rows])


class Simulator:
    """Runs a network along `signals`, rows of scaled [outputs, inputs], and keeps its units.

    `signals` needs `network.memory` rows of history before the first row that is run.
    """

    def __init__(self, network: Network, memory_of_error: float = 1.0) -> None:
        columns, state = lay_out(network.weights, network.n_nonlinear)
        self.units = state[0, : network.n_units]
        tables = (network.table, network.terms.table)
        self._n_outputs = network.n_outputs
        self._arguments = (columns, *tables, network.n_units, network.n_outputs, state)
        self._memory_of_error = memory_of_error

    def run(
        self, signals: Array, first: int, free_from: int, stop: int, trace: Array = _NO_TRACE
    ) -> None:
        """Measured outputs drive rows before `free_from`; later and missing ones are overwritten.

        Row i of `trace`, if given, receives [χ; φ; 1; z] of row `first + i`.
        """
        run_rows(*self._arguments, self._memory_of_error, signals, first, free_from, stop, trace)

    def predict(self, signals: Array, first: int, steps: int, longest_gap: int) -> Array:
        """Each row's output from those measured up to `steps` rows before it, from `first` on.

        A gap is filled by a line once the measurement that ends it is known, and by the model
        until then. Forcing one late value on a model of several lags would jolt it.
        """
        signals = signals.copy()
        n_outputs = self._n_outputs
        outputs = signals[first:, :n_outputs]
        following = neighbours(~np.isnan(outputs))[1]
        outputs[:] = bridged(outputs, longest_gap)
        known_from = np.zeros((len(signals), n_outputs), np.int64)
        known_from[first:] = np.where(np.isnan(outputs), 0, following + first)
        rooms = signals.copy(), signals.copy(), self._arguments[-1].copy()
        known = known_from, known_from.max(axis=1)
        predict_rows(*self._arguments, signals, *known, first + 1, steps, *rooms)
        return rooms[0]
