"""A network's feedback loop as matrices, and a quick test that its runs stay bounded."""

from functools import lru_cache

import numpy as np

from narxsearch.data.record import Array
from narxsearch.model.network import Network
from narxsearch.model.regressors import Regressor, past_values


def loop_matrix(network: Network) -> Array:
    """Returns A in x⁺ = ζ(A x + inputs), for x = [units; past outputs] and linearised terms."""
    network = network.with_terms_linearised()
    n_units = network.n_units
    n_lags = network.n_output_lags
    weights = network.weights
    columns, shifts, newest, size = _places(network.regressors[:n_lags], n_units)
    readout = weights[n_units:, : n_units + n_lags]
    loop = np.zeros((size, size))
    feedback = weights[:n_units, network.n_features :]
    loop[:n_units, columns] = weights[:n_units, : n_units + n_lags] + feedback @ readout
    for output, row in newest.items():
        loop[row, columns] = readout[output]
    loop[shifts, shifts - 1] = 1
    return loop


def output_matrix(network: Network) -> Array:
    """Returns C in y = C x + inputs, for the x of `loop_matrix`."""
    network = network.with_terms_linearised()
    columns, *_, size = _places(network.regressors[: network.n_output_lags], network.n_units)
    matrix = np.zeros((network.n_outputs, size))
    matrix[:, columns] = network.readout[:, : len(columns)]
    return matrix


def loop_columns(network: Network) -> np.ndarray:
    """Returns the places of the units and the output lags in the x of `loop_matrix`."""
    assert not network.feeds_back_terms
    return _places(network.regressors[: network.n_output_lags], network.n_units)[0]


def feedback_matrix(network: Network) -> Array:
    """Returns how the fed-back outputs enter the x of `loop_matrix`, before the activation."""
    network = network.with_terms_linearised()
    *_, newest, size = _places(network.regressors[: network.n_output_lags], network.n_units)
    matrix = np.zeros((size, network.n_outputs))
    matrix[: network.n_units] = network.weights[: network.n_units, network.n_features :]
    matrix[list(newest.values()), list(newest)] = 1
    return matrix


@lru_cache(maxsize=256)
def _places(
    lags: tuple[Regressor, ...], n_units: int
) -> tuple[np.ndarray, np.ndarray, dict[int, int], int]:
    """Returns the places in x that are read, that only shift, and of new outputs; and its size."""
    past = {value: place for place, value in enumerate(past_values(lags), n_units)}
    columns = np.array([*range(n_units), *(past[lag] for lag in lags)], int)
    shifts = np.array([place for value, place in past.items() if value.delay > 1], int)
    newest = {value.signal: place for value, place in past.items() if value.delay == 1}
    return columns, shifts, newest, n_units + len(past)


def spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0))


def saturated_radius(network: Network) -> float:
    """The loop's spectral radius with every tanh saturated.

    Below 1 no run can blow up, unless it feeds back terms.
    """
    tanh = network.n_nonlinear
    return spectral_radius(loop_matrix(network)[tanh:, tanh:])


def without_growth(network: Network) -> Network:
    """Shrinks all poles of the saturated loop alike, until none is outside the unit circle."""
    lags = network.regressors[: network.n_output_lags]
    ages = np.zeros(network.weights.shape[1])
    ages[: network.n_units + len(lags)] = [1] * network.n_units + [lag.delay for lag in lags]
    return network.with_weights(network.weights / max(saturated_radius(network), 1) ** ages)
