"""Nested random reservoirs.

Each entry is a hash of the seed and of its own place, so one more unit or regressor leaves the
others as they were, on any NumPy. Wχ is symmetric: its largest singular value is its spectral
radius, below 1, which gives every class the echo state property by construction.
"""

import hashlib
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from narxsearch.data.record import Array, Signals
from narxsearch.data.scaling import Scaling
from narxsearch.errors import require_integer, require_number
from narxsearch.model.model_class import ModelClass
from narxsearch.model.names import resolve, resolve_terms
from narxsearch.model.network import Network
from narxsearch.model.terms import Terms


@dataclass(frozen=True, kw_only=True)
class ReservoirSettings:
    """The reservoir's settings, which all the classes of one search share."""

    reservoir_seed: int = 0
    input_scale: float = 0.3
    standardise: bool = True
    bias: bool = True

    def __post_init__(self) -> None:
        require_integer("reservoir_seed", self.reservoir_seed, 0)
        require_number("input_scale", self.input_scale, 0, ends="()")


def empty_network(model_class: ModelClass, signals: Signals, scaling: Scaling) -> Network:
    """The class's shape, with all weights zero."""
    names = model_class.regressors
    n_outputs = len(signals.outputs)
    n_rows = model_class.n_units + n_outputs
    terms = resolve_terms(names, signals)
    weights = np.zeros((n_rows, n_rows + len(names) + 1))
    lags = resolve(names, signals)
    return Network(lags, n_outputs, model_class.n_nonlinear, weights, Terms.of(terms, scaling))


def build_network(
    model_class: ModelClass,
    signals: Signals,
    settings: ReservoirSettings,
    scaling: Scaling | None = None,
) -> Network:
    """The class's network, with a readout of zeros. Only terms depend on the `scaling`."""
    seed = settings.reservoir_seed
    n_units = model_class.n_units
    n_outputs = len(signals.outputs)
    scaling = scaling or Scaling.identity(len(signals.inputs), n_outputs)
    network = empty_network(model_class, signals, scaling)
    units = network.weights[:n_units]
    n_features = network.n_features
    units[:, :n_units] = model_class.spectral_radius * _unit_reservoir(seed, n_units)
    places = [
        f"z{signal}-{delay}" if signal < n_outputs else f"u{signal - n_outputs}-{delay}"
        for signal, delay in network.regressors
    ]
    places += [str([(*lag, function) for lag, function in term]) for term in network.terms.terms]
    for column, place in enumerate(places, start=n_units):
        units[:, column] = settings.input_scale * _column(seed, place, n_units)
    if settings.bias:
        units[:, n_features - 1] = _column(seed, "bias", n_units)
    for output in range(n_outputs):
        feedback = settings.input_scale * _column(seed, f"z{output}-0", n_units)
        units[:, n_features + output] = model_class.feedback_gain * feedback
    if model_class.leak_rate < 1:
        # Leaking inside the activation keeps the paper's form, and the norm below 1.
        units *= model_class.leak_rate
        units[:, :n_units] += (1 - model_class.leak_rate) * np.eye(n_units)
    return network


def _entry(seed: int, place: str) -> float:
    digest = hashlib.sha256(f"{seed}/{place}".encode()).digest()
    return int.from_bytes(digest[:6], "big") / 2**47 - 1


@lru_cache(maxsize=8192)
def _column(seed: int, name: str, n_units: int) -> Array:
    return np.array([_entry(seed, f"{name}/{unit}") for unit in range(n_units)])


@lru_cache(maxsize=256)
def _unit_reservoir(seed: int, n_units: int) -> Array:
    if n_units == 0:
        return np.zeros((0, 0))
    units = range(n_units)
    matrix = np.array([[_entry(seed, f"{min(i, j)}/{max(i, j)}") for j in units] for i in units])
    return matrix / np.abs(np.linalg.eigvalsh(matrix)).max()
