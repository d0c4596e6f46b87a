"""Starting a free run from measured rows."""

from collections.abc import Callable

import numpy as np

from narxsearch.data.record import Array
from narxsearch.model.network import Network
from narxsearch.model.observer.filter import Filter
from narxsearch.model.observer.gains import Gains
from narxsearch.model.observer.short_start import ShortStart, is_short
from narxsearch.model.simulation import Simulator
from narxsearch.model.state_space import past_values


def started(
    network: Network,
    gains: Gains | None,
    short_start: Callable[[], ShortStart],
    washout: int,
    signals: Array,
    count: int,
) -> tuple[Simulator, int]:
    """A simulator whose state is set from measured rows.

    After `count` measured rows, and the next row. Their outputs become the estimates.
    """
    simulator = Simulator(network)
    first = network.memory
    rows = signals[first : first + count]
    outputs = rows[:, : network.n_outputs]
    if is_short(outputs, washout):
        state, outputs[:] = short_start().follow(rows)
    elif gains is None or gains.forces_start(network) or np.isnan(outputs).all():
        simulator.run(signals, first, first + count, first + count)
        return simulator, first + count
    else:
        plain = Gains(start=gains.start, tracking=0 * gains.tracking)
        starter = Filter(network, plain, signals.shape[1] - network.n_outputs, count)
        (state,) = states = starter.at_rest()
        outputs[:] = starter.follow(states, rows, np.zeros(1, int), count)[0]
    simulator.units[:] = state[: network.n_units]
    for value, (signal, delay) in zip(
        state[network.n_units :], past_values(network.lags), strict=False
    ):
        signals[first + count - delay, signal] = value
    return simulator, first + count
