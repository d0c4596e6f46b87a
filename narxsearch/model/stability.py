"""A network's feedback loop as matrices, and a quick test that its runs stay bounded."""

import numpy as np

from narxsearch.data.record import Array
from narxsearch.data.scaling import Scaling
from narxsearch.model.network import Network
from narxsearch.model.state_space import StateSpace, past_values


def loop_matrix(network: Network) -> Array:
    """A in x⁺ = ζ(A x + inputs), for x = [units; past outputs]."""
    n_inputs = max(network.table[:, 0].max(initial=0) + 1 - network.n_outputs, 1)
    transition = StateSpace.of(network, Scaling.identity(n_inputs, network.n_outputs)).transition
    size = network.n_units + sum(r.signal < network.n_outputs for r in past_values(network))
    return transition[:size, :size]


def spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0))


def saturated_radius(network: Network) -> float:
    """The loop's spectral radius with every tanh saturated. Below 1, no run can blow up."""
    tanh = network.n_nonlinear
    return spectral_radius(loop_matrix(network)[tanh:, tanh:])
