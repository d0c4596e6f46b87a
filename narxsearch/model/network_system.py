"""A network as a dynamic system."""

from functools import cached_property
from typing import Any

import numpy as np

from narxsearch.data.record import Array
from narxsearch.model.network import Network
from narxsearch.model.regressors import Regressor, past_values
from narxsearch.model.simulation import Run
from narxsearch.model.stability import feedback_matrix, loop_matrix, output_matrix
from narxsearch.model.system import System
from narxsearch.symbols import times


class NetworkSystem(System):
    """The system whose state is a network's units, and then the past values that it reads."""

    def __init__(self, network: Network, n_inputs: int) -> None:
        self.network = network
        self._past = past_values(network.lags)
        self.n_states = network.n_units + len(self._past)
        self.n_inputs = n_inputs
        self.n_outputs = network.n_outputs
        self.n_saturated = network.n_nonlinear
        self.memory = network.memory

    def equations(self, x: list[Any], u: list[Any]) -> tuple[list[Any], list[Any]]:
        network = self.network
        n_units = network.n_units
        values = dict(zip(self._past, x[n_units:], strict=True))
        values |= {Regressor(signal, 0): value for signal, value in enumerate(u, self.n_outputs)}
        features = [*x[:n_units], *network.regressor_values(values), 1.0]
        y = times(network.readout, features)
        values |= {Regressor(signal, 0): value for signal, value in enumerate(y)}
        shifted = [values[Regressor(signal, delay - 1)] for signal, delay in self._past]
        return times(network.weights[:n_units], features + y) + shifted, y

    def run(self, state: Array, inputs: Array) -> tuple[Array, Array]:
        """Runs the network's own kernel, which is several times as fast as its graph."""
        first = self.memory
        n_units = self.network.n_units
        signal, delay = np.array(self._past, int).reshape(-1, 2).T
        signals = np.zeros((first + len(inputs), self.n_outputs + self.n_inputs))
        signals[first:, self.n_outputs :] = inputs
        signals[first - delay, signal] = state[n_units:]
        kept = np.ones((len(signals), self.n_outputs))
        span = np.array([[first, first, len(signals)]], np.int64)
        run = Run.allocated(self.network, signals, keep_units=False)
        run.of(self.network, signals, kept, span, state[:n_units])
        units = run.units[len(signals) % 2, :n_units]
        return np.concatenate([units, signals[-delay, signal]]), run.own[first:]

    @property
    def is_linear(self) -> bool:
        return not (self.network.n_nonlinear or self.network.terms)

    @cached_property
    def sources(self) -> np.ndarray:
        return np.array([-1] * self.network.n_units + [lag.signal for lag in self._past], int)

    @cached_property
    def loop(self) -> tuple[Array, Array]:
        """The slopes by the units and the past outputs. Past inputs need no correction."""
        return loop_matrix(self.network), output_matrix(self.network)

    @cached_property
    def injection(self) -> Array:
        """The gain by which each measurement takes the place of the network's own output."""
        return feedback_matrix(self.network)
