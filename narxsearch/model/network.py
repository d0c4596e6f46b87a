"""A model's weights as one matrix, in scaled units."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from narxsearch.data.record import Array, Signals
from narxsearch.model.regressors import Regressor
from narxsearch.model.terms import Terms


@dataclass(frozen=True, eq=False)
class Network:
    """The weights, and which lags and terms they read.

    `weights` maps [χ(k); φ(k); 1; z(k+1)] to [χ(k+1) before activation; z(k+1)].

    φ is the plain lags in `regressors`, and then the `terms`.
    The readout rows see the first `n_features` columns, ψ(k); their other columns are zero.
    """

    regressors: tuple[Regressor, ...]
    n_outputs: int
    n_nonlinear: int
    weights: Array
    terms: Terms = Terms()  # noqa: RUF009 (frozen)

    @property
    def n_units(self) -> int:
        return len(self.weights) - self.n_outputs

    @property
    def n_features(self) -> int:
        return self.weights.shape[1] - self.n_outputs

    @property
    def n_weights(self) -> int:
        """The number of weights that its shape allows."""
        return self.weights.size - self.n_outputs**2

    @property
    def n_nonzero(self) -> int:
        """The weights that are in use."""
        return int(np.count_nonzero(self.weights))

    @property
    def term_columns(self) -> slice:
        return slice(self.n_units + len(self.regressors), self.n_features - 1)

    @cached_property
    def lags(self) -> tuple[Regressor, ...]:
        """The lags that it reads, by themselves or in a term, in order."""
        in_terms = (factor.lag for term in self.terms.terms for factor in term)
        return tuple(sorted({*self.regressors, *in_terms}))

    @property
    def output_depth(self) -> int:
        """The number of past outputs that it reaches."""
        return max((delay for signal, delay in self.lags if signal < self.n_outputs), default=0)

    @property
    def feeds_back_terms(self) -> bool:
        return any(term.reads_output(self.n_outputs) for term in self.terms.terms)

    @property
    def can_blow_up(self) -> bool:
        """Whether a term that it feeds back grows faster than its signals, as z² and z·u do."""
        return any(t.reads_output(self.n_outputs) and t.degree > 1 for t in self.terms.terms)

    @property
    def reservoir(self) -> Array:
        return self.weights[: self.n_units, : self.n_units]

    @property
    def readout(self) -> Array:
        """The readout θ, as (outputs, features)."""
        return self.weights[self.n_units :, : self.n_features]

    @cached_property
    def memory(self) -> int:
        """The number of past samples that the regressors reach."""
        return max([1, *(regressor.delay for regressor in self.lags)])

    @cached_property
    def table(self) -> NDArray[np.int64]:
        """The regressors as (signal, delay) rows, for the kernels."""
        return np.array(self.regressors, dtype=np.int64).reshape(-1, 2)

    @property
    def n_output_lags(self) -> int:
        """The number of output lags, which take the columns right after the units."""
        return sum(regressor.signal < self.n_outputs for regressor in self.regressors)

    def regressor_names(self, signals: Signals) -> list[str]:
        """Returns the names of the lags and terms, in the order of their columns."""
        lags = [lag.name(signals) for lag in self.regressors]
        return lags + [term.name(signals) for term in self.terms.terms]

    def regressor_values(self, values: Mapping[Regressor, Any]) -> list[Any]:
        """Returns φ from the value of each lag, which may be a number, an array or a symbol."""
        pairs = zip(self.terms.terms, self.terms.products, strict=True)
        terms = [product.of([values[factor.lag] for factor in term]) for term, product in pairs]
        return [values[lag] for lag in self.regressors] + terms

    def with_terms_linearised(self) -> "Network":
        """Replaces each term by its slopes about the signals' means. The state stays the same."""
        if not self.terms:
            return self
        place = {lag: column for column, lag in enumerate(self.lags)}
        slopes = np.zeros((len(self.regressors) + len(self.terms), len(place)))
        rows = [{lag: 1.0} for lag in self.regressors] + [*map(self.terms.slopes, self.terms.terms)]
        for row, values in zip(slopes, rows, strict=True):
            row[[place[lag] for lag in values]] = list(values.values())
        units, regressors, rest = np.hsplit(self.weights, [self.n_units, self.n_features - 1])
        weights = np.hstack([units, regressors @ slopes, rest])
        return replace(self, regressors=self.lags, weights=weights, terms=Terms())

    def with_weights(self, weights: Array) -> "Network":
        network = Network(self.regressors, self.n_outputs, self.n_nonlinear, weights, self.terms)
        # Training makes thousands of these, and none of that depends on the weights.
        vars(network).update(table=self.table, memory=self.memory, lags=self.lags)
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
