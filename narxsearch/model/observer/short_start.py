"""Estimating a model's state from fewer measured rows than its washout.

A full start lets measured outputs drive the model until it has forgotten how it began. A short
one leaves an error, which comes mostly from the unknown inputs before the first row. A Kalman
filter removes it. Its gains are those of the model linearised at rest, so they are a table.
"""

from dataclasses import dataclass

import numpy as np

from narxsearch.data.record import Array
from narxsearch.data.scaling import Scaling
from narxsearch.model.network import Network
from narxsearch.model.state_space import StateSpace, past_values

# The first row is repeated so often beforehand, for the fast states to settle on it.
SETTLING_ROWS = 3
# The table ends here, to keep exports small. Later rows have the gain of a full start.
_TABLE_ROWS = 30
# Back over one washout, an input may have wandered by this many of its standard deviations. That
# is vague on purpose, so that the rows decide.
_WANDER = 20.0
# What lies further back than so many rows is not allowed for.
_LONGEST_PAST = 20_000


def is_short(measured: Array, washout: int) -> bool:
    """Whether rows of outputs, with NaN where none was measured, are too few for a full start."""
    rows = np.flatnonzero(~np.isnan(measured).all(axis=1))
    return len(rows) > 0 and (len(measured) < washout or 2 * (rows[-1] + 1) < washout)


@dataclass(frozen=True, eq=False)
class ShortStart:
    """A time-varying Kalman filter for the first rows of a run.

    x⁺ = ζ(`space.transition` [x; u; 1; terms] + gain (y - ŷ)), in scaled units.
    """

    network: Network
    space: StateSpace
    # As (measured rows, states, outputs). The last is the gain of a full start.
    gains: Array

    @classmethod
    def of(
        cls, network: Network, n_inputs: int, full_gain: Array, noise: Array, washout: int
    ) -> "ShortStart":
        """`full_gain` is `Gains.start`, and `noise` each output's scaled standard deviation."""
        space = StateSpace.of(network, Scaling.identity(n_inputs, network.n_outputs))
        full_gain = np.pad(full_gain, ((0, space.n_states - len(full_gain)), (0, 0)))
        with np.errstate(all="ignore"):
            extra = _kalman_gains(space, full_gain, noise, min(washout, _LONGEST_PAST))
        extra = extra if np.isfinite(extra).all() else extra[:0]
        return cls(network, space, np.concatenate([full_gain + extra, full_gain[None]]))

    def follow(self, rows: Array) -> tuple[Array, Array]:
        """The state after `rows` of [outputs, inputs], and the outputs that it predicted."""
        network = self.network
        space = self.space
        past = [np.nan_to_num(rows[0, value.signal]) for value in past_values(network.lags)]
        state = np.concatenate([np.zeros(network.n_units), past])
        for _ in range(SETTLING_ROWS):
            state, _ = _advance(space, state, rows[0], self.gains[-1])
        predicted = np.empty((len(rows), network.n_outputs))
        n_measured = 0
        for index, row in enumerate(rows):
            gain = self.gains[min(n_measured, len(self.gains) - 1)]
            state, predicted[index] = _advance(space, state, row, gain)
            n_measured += not np.isnan(row[: network.n_outputs]).all()
        return state, predicted


def _advance(space: StateSpace, state: Array, row: Array, gain: Array) -> tuple[Array, Array]:
    n_outputs = len(space.output)
    v = space.vector(state, row[n_outputs:])
    predicted = space.output @ v
    error = np.where(np.isnan(row[:n_outputs]), 0, row[:n_outputs] - predicted)
    following = space.transition @ v + gain @ error
    following[: space.n_nonlinear] = np.tanh(following[: space.n_nonlinear])
    return following, predicted


def _kalman_gains(space: StateSpace, full_gain: Array, noise: Array, washout: int) -> Array:
    """What each row adds to `full_gain`, as (rows, states, outputs)."""
    n = space.n_states
    n_outputs = len(space.output)
    state = np.zeros(n)
    for _ in range(washout):
        state, _ = _advance(space, state, np.zeros(n_outputs + space.n_inputs), full_gain)
    if not np.isfinite(state).all():
        return np.zeros((0, n, n_outputs))
    slopes = np.where(np.arange(n) < space.n_nonlinear, 1 - state**2, 1)[:, None]
    transition, output = space.slopes(state, np.zeros(space.n_inputs))
    driven = transition - full_gain @ output
    c = output[:, :n]
    a = slopes * driven[:, :n]
    # Without inputs, it is the earlier outputs that are unknown.
    b = slopes * (driven[:, n:] if space.n_inputs else full_gain)
    # Backwards in time they are a random walk. Each of its steps shifts all that is before it.
    impulses = [b]
    for _ in range(washout - 1):
        impulses.append(a @ impulses[-1])
    shifts = np.cumsum(impulses[::-1], axis=0)
    covariance = np.einsum("tik,tjk->ij", shifts, shifts) * _WANDER**2 / max(washout, 1)
    gains = np.zeros((min(washout, _TABLE_ROWS), n, n_outputs))
    for gain in gains:
        if not np.isfinite(covariance).all():
            return gains[:0]
        spread = c @ covariance @ c.T + np.diag(noise**2)
        update = covariance @ c.T @ np.linalg.pinv(spread)
        gain[:] = driven[:, :n] @ update
        covariance = a @ (covariance - update @ spread @ update.T) @ a.T
    return gains
