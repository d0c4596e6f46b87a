"""Lagged signals, the plain regressors: `z(k-1)`, `u2(k)` or `valve(k+1)`."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from narxsearch.data.record import Signals
from narxsearch.limits import MAX_LAG


class Regressor(NamedTuple):
    """A lagged signal. Signals are numbered with the outputs first."""

    signal: int
    # Samples before the predicted output z(k+1): `u(k)` has delay 1, `u(k+1)` delay 0.
    delay: int

    def name(self, signals: Signals) -> str:
        shift = f"{1 - self.delay:+d}" if self.delay != 1 else ""
        return f"{signals.names[self.signal]}(k{shift})"


def past_values(regressors: Sequence[Regressor]) -> list[Regressor]:
    """Returns each signal's past values, as far back as one of the sorted `regressors` reaches."""
    depths = dict(regressors)
    return [Regressor(s, delay) for s, depth in depths.items() for delay in range(1, depth + 1)]


def candidates(
    signals: Signals,
    output_lags: int,
    input_lags: int,
    feedthrough: Collection[int] = (),
    dead_times: Sequence[int] = (),
) -> tuple[str, ...]:
    """The paper's set Φ(n_z, n_u), for every signal.

    The inputs whose indices are in `feedthrough` also have u(k+1). An input with a dead time also
    has as many lags around it.
    """
    n_outputs = len(signals.outputs)
    output_delays = range(1, output_lags + 1)
    delays = [set(output_delays)] * n_outputs
    for index, dead_time in enumerate(dead_times or [0] * len(signals.inputs)):
        first = max(dead_time + 1 - input_lags // 2, 1)
        around = range(first, min(first + input_lags, MAX_LAG + 1))
        delays.append({*range(0 if index in feedthrough else 1, input_lags + 1), *around})
    return tuple(
        Regressor(signal, delay).name(signals)
        for signal in range(len(signals.names))
        for delay in sorted(delays[signal])
    )
