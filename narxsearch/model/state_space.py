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
    """With v = [x; u; 1]: y = `output` v and x⁺ = ζ(`transition` v).

    ζ is tanh on the first `n_nonlinear` rows. u and y are in the data's units and share a time.
    """

    transition: Array
    output: Array
    n_nonlinear: int

    @property
    def n_states(self) -> int:
        return len(self.transition)

    @property
    def n_inputs(self) -> int:
        return self.transition.shape[1] - self.n_states - 1

    @classmethod
    def of(cls, network: Network, scaling: Scaling) -> "StateSpace":
        past, n_units = past_values(network.regressors), network.n_units
        n_states = n_units + len(past)
        # Every quantity below is a row that gives its value from v.
        v = np.eye(n_states + len(scaling.input_scale) + 1)
        one = v[-1]
        value = dict(zip(past, v[n_units:], strict=False))
        inputs = v[n_states:-1] - np.outer(scaling.input_offset, one)
        for signal, row in enumerate(inputs / scaling.input_scale[:, None], network.n_outputs):
            value[Regressor(signal, 0)] = row
        features = np.array([*v[:n_units], *(value[r] for r in network.regressors), one])
        z = network.readout @ features
        value.update({Regressor(signal, 0): row for signal, row in enumerate(z)})
        units = network.weights[:n_units] @ np.vstack([features, z])
        shifted = [value[Regressor(signal, delay - 1)] for signal, delay in past]
        output = scaling.output_scale[:, None] * z + np.outer(scaling.output_offset, one)
        return cls(np.vstack([units, *shifted]), output, network.n_nonlinear)

    @staticmethod
    def state(network: Network, units: Array, signals: Array) -> Array:
        """The state that follows the last row of scaled `signals`."""
        past = [signals[-delay, signal] for signal, delay in past_values(network.regressors)]
        return np.concatenate([units, past])

    def step(self, state: Any, u: Any) -> tuple[Array, Array]:
        v = np.concatenate([_vector(state, self.n_states, "state"), self._input(u), [1.0]])
        following = self.transition @ v
        following[: self.n_nonlinear] = np.tanh(following[: self.n_nonlinear])
        return following, self.output @ v

    def linearise(self, u: Any, state: Any = None) -> Linearisation:
        following, _ = self.step(self.equilibrium(u) if state is None else state, u)
        jacobian, n = self.transition.copy(), self.n_states
        jacobian[: self.n_nonlinear] *= 1 - following[: self.n_nonlinear, None] ** 2
        output = self.output.copy()
        return Linearisation(jacobian[:, :n], jacobian[:, n:-1], output[:, :n], output[:, n:-1])

    def equilibrium(self, u: Any) -> Array:
        """The state that a constant `u` keeps: the run from rest, finished by Newton's method."""
        u, state = self._input(u), np.zeros(self.n_states)
        for _ in range(_SETTLING_STEPS):
            following = self.step(state, u)[0]
            if np.abs(following).max(initial=0) > 1e6:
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
        return _vector(u, self.n_inputs, "u")


def _vector(values: Any, size: int, name: str) -> Array:
    try:
        vector = np.asarray(values, dtype=float).ravel()
    except (TypeError, ValueError):
        raise NarxError(f"{name} must hold {size} number(s), not {values!r}") from None
    if len(vector) != size or not np.isfinite(vector).all():
        raise NarxError(f"{name} must hold {size} finite number(s), not {vector}")
    return vector
