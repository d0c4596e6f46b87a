"""A model with an explicit state, for closed loops, linearisation and export."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from narxsearch.data.record import Array
from narxsearch.data.scaling import Scaling
from narxsearch.errors import NarxError
from narxsearch.model.network import Network
from narxsearch.model.regressors import Regressor
from narxsearch.model.terms import Product, Reading

_SETTLING_STEPS = 2000
_NEWTON_STEPS = 50


class Linearisation(NamedTuple):
    """δx⁺ = A δx + B δu and δy = C δx + D δu: `control.ss(*linearisation, dt)`."""

    A: Array
    B: Array
    C: Array
    D: Array


def past_values(regressors: Sequence[Regressor]) -> list[Regressor]:
    """The state after the units: each signal's past, as far back as a regressor reaches."""
    depths = dict(regressors)  # sorted, so each signal's longest delay comes last
    return [Regressor(s, delay) for s, depth in depths.items() for delay in range(1, depth + 1)]


@dataclass(frozen=True, eq=False)
class StateSpace:
    """With v = [x; u; 1; terms]: y = `output` v and x⁺ = ζ(`transition` v).

    ζ is tanh on the first `n_nonlinear` rows. u and y are in the data's units and share a time.
    """

    transition: Array
    output: Array
    n_nonlinear: int
    # Each reads x and u in v.
    terms: tuple[Product, ...] = ()

    @property
    def n_states(self) -> int:
        return len(self.transition)

    @property
    def n_inputs(self) -> int:
        return self.transition.shape[1] - self.n_states - 1 - len(self.terms)

    @classmethod
    def of(cls, network: Network, scaling: Scaling) -> "StateSpace":
        past = past_values(network.lags)
        n_units = network.n_units
        n_states = n_units + len(past)
        # Every quantity below is a row that gives its value from v.
        constant = n_states + len(scaling.input_scale)
        v = np.eye(constant + 1 + len(network.terms))
        one = v[constant]
        value = dict(zip(past, v[n_units:], strict=False))
        inputs = v[n_states:constant] - np.outer(scaling.input_offset, one)
        for signal, row in enumerate(inputs / scaling.input_scale[:, None], network.n_outputs):
            value[Regressor(signal, 0)] = row
        lags = [value[lag] for lag in network.regressors]
        features = np.array([*v[:n_units], *lags, *v[constant + 1 :], one])
        terms = []
        for term, product in zip(network.terms.terms, network.terms.products, strict=True):
            readings = []
            for (lag, _), own in zip(term, product.factors, strict=True):
                row = value[lag]
                place = int(np.flatnonzero(value[lag])[0])
                readings.append(Reading(place, own.function, row[place], row[constant] + own.shift))
            terms.append(product._replace(factors=tuple(readings)))
        z = network.readout @ features
        value.update({Regressor(signal, 0): row for signal, row in enumerate(z)})
        units = network.weights[:n_units] @ np.vstack([features, z])
        shifted = [value[Regressor(signal, delay - 1)] for signal, delay in past]
        output = scaling.output_scale[:, None] * z + np.outer(scaling.output_offset, one)
        return cls(np.vstack([units, *shifted]), output, network.n_nonlinear, tuple(terms))

    @staticmethod
    def state(network: Network, units: Array, signals: Array) -> Array:
        """The state that follows the last row of scaled `signals`."""
        past = [signals[-delay, signal] for signal, delay in past_values(network.lags)]
        return np.concatenate([units, past])

    def vector(self, state: Array, u: Array) -> Array:
        v = np.concatenate([state, u, [1.0]])
        return np.append(v, [term.at(v) for term in self.terms]) if self.terms else v

    def slopes(self, state: Array, u: Array) -> tuple[Array, Array]:
        """The derivatives by [x; u] of the sums before ζ, and of y."""
        known = np.r_[state, u]
        chain = np.eye(len(known) + 1, len(known))
        chain = np.vstack([chain, *(term.gradient(known) for term in self.terms)])
        return self.transition @ chain, self.output @ chain

    def step(self, state: Any, u: Any) -> tuple[Array, Array]:
        v = self.vector(as_vector(state, self.n_states, "state"), self._input(u))
        following = self.transition @ v
        following[: self.n_nonlinear] = np.tanh(following[: self.n_nonlinear])
        return following, self.output @ v

    def linearise(self, u: Any, state: Any = None) -> Linearisation:
        state = self.equilibrium(u) if state is None else state
        following = self.step(state, u)[0]
        n = self.n_states
        jacobian, output = self.slopes(as_vector(state, n, "state"), self._input(u))
        jacobian[: self.n_nonlinear] *= 1 - following[: self.n_nonlinear, None] ** 2
        return Linearisation(jacobian[:, :n], jacobian[:, n:], output[:, :n], output[:, n:])

    def equilibrium(self, u: Any) -> Array:
        """The state that a constant `u` keeps: the run from rest, finished by Newton's method."""
        u = self._input(u)
        state = np.zeros(self.n_states)
        for _ in range(_SETTLING_STEPS):
            following = self.step(state, u)[0]
            if not np.abs(following).max(initial=0) < 1e6:
                state = np.zeros(self.n_states)
                break
            state = following
        for _ in range(_NEWTON_STEPS):
            drift = self.step(state, u)[0] - state
            if np.abs(drift).max(initial=0) < 1e-11 * (1 + np.abs(state).max(initial=0)):
                return state
            slope = np.eye(self.n_states) - self.linearise(u, state).A
            state = state + np.linalg.lstsq(slope, drift, rcond=1e-10)[0]
        raise NarxError(f"found no equilibrium for u = {u}; give the state to linearise about")

    def _input(self, u: Any) -> Array:
        return as_vector(u, self.n_inputs, "u")


def as_vector(values: Any, size: int, name: str) -> Array:
    try:
        vector = np.asarray(values, dtype=float).ravel()
    except (TypeError, ValueError):
        raise NarxError(f"{name} must hold {size} number(s), not {values!r}") from None
    if len(vector) != size or not np.isfinite(vector).all():
        raise NarxError(f"{name} must hold {size} finite number(s), not {vector}")
    return vector
