"""Running a network's kernel along rows of scaled [outputs, inputs]."""

from typing import NamedTuple

import numpy as np

from narxsearch.data.record import Array
from narxsearch.kernels.free_run import run_spans
from narxsearch.kernels.lanes import FEW_LANES, aligned_zeros, round_up
from narxsearch.model.network import Network

AT_REST = np.zeros(0)


def with_history(rows: Array, memory: int) -> Array:
    """Puts `memory` copies of the first row before the rows, for the lags to read."""
    return np.concatenate([np.repeat(np.nan_to_num(rows[:1]), memory, axis=0), rows])


class Run(NamedTuple):
    """A network's run along rows of signals. The arrays are as in `run_spans`."""

    network: Network
    columns: Array
    fed: Array
    units: Array
    own: Array

    @classmethod
    def allocated(cls, network: Network, fed: Array, keep_units: bool) -> "Run":
        """Returns the arrays for runs of networks like this one, which write into `fed`."""
        n_rows, n_columns = network.weights.shape
        n_kept = len(fed) + 1 if keep_units else 2
        buffer = aligned_zeros(n_columns + 1 + n_kept, round_up(n_rows, FEW_LANES))
        own = np.zeros((len(fed), network.n_outputs))
        return cls(network, buffer[:-n_kept], fed, buffer[-n_kept:], own)

    def of(
        self,
        network: Network,
        signals: Array,
        kept: Array,
        spans: np.ndarray,
        units: Array = AT_REST,
    ) -> "Run":
        """Runs a network from these `units`, and overwrites the arrays."""
        shape = np.ascontiguousarray(network.weights), network.table, network.terms.table
        run_spans(*shape, network.n_nonlinear, signals, kept, spans, units, *self[1:])
        return Run(network, *self[1:])
