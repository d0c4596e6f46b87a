"""A model's weights as one matrix, in scaled units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from narxsearch.data.record import Array
from narxsearch.model.regressors import Regressor


@dataclass(frozen=True, eq=False)
class Network:
    """`weights` maps [χ(k); φ(k); 1; z(k+1)] to [χ(k+1) before activation; z(k+1)].

    The readout rows see the first `n_features` columns, ψ(k); their other columns are zero.
    """

    regressors: tuple[Regressor, ...]
    n_outputs: int
    n_nonlinear: int
    weights: Array

    @property
    def n_units(self) -> int:
        return len(self.weights) - self.n_outputs

    @property
    def n_features(self) -> int:
        return self.weights.shape[1] - self.n_outputs

    @property
    def n_weights(self) -> int:
        return self.weights.size - self.n_outputs**2

    @property
    def reservoir(self) -> Array:
        return self.weights[: self.n_units, : self.n_units]

    @property
    def readout(self) -> Array:
        """θ, as (outputs, features)."""
        return self.weights[self.n_units :, : self.n_features]

    @cached_property
    def memory(self) -> int:
        """How many past samples the regressors reach."""
        return max([1, *(regressor.delay for regressor in self.regressors)])

    @cached_property
    def table(self) -> NDArray[np.int64]:
        """The regressors as (signal, delay) rows, for the kernels."""
        return np.array(self.regressors, dtype=np.int64).reshape(-1, 2)

    @property
    def n_output_lags(self) -> int:
        """Output regressors come first, so they take the columns right after the units."""
        return sum(regressor.signal < self.n_outputs for regressor in self.regressors)

    def with_weights(self, weights: Array) -> "Network":
        network = Network(self.regressors, self.n_outputs, self.n_nonlinear, weights)
        # Training makes thousands of these, and neither depends on the weights.
        vars(network).update(table=self.table, memory=self.memory)
        return network

    def with_readout(self, readout: Array) -> "Network":
        weights = self.weights.copy()
        weights[self.n_units :, : self.n_features] = readout
        return self.with_weights(weights)

    def trainable(self, *, units: bool, bias: bool) -> NDArray[np.bool_]:
        """A mask of the readout's weights, and with `units` of all the others."""
        mask = np.full(self.weights.shape, units)
        mask[self.n_units :] = np.arange(self.weights.shape[1]) < self.n_features
        mask[:, self.n_features - 1] &= bias
        return mask
