"""Regressors: delayed signals, written `z(k-1)`, `u2(k)` or `valve(k+1)`."""

import re
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

from narxsearch.data.record import Signals
from narxsearch.errors import NarxError
from narxsearch.limits import MAX_LAG

_PATTERN = re.compile(r"(.+)\(\s*k\s*(?:([+-])\s*([0-9]{1,9})\s*)?\)", re.DOTALL)


class Regressor(NamedTuple):
    signal: int
    # Samples before the predicted output z(k+1): `u(k)` has delay 1, `u(k+1)` delay 0.
    delay: int

    def name(self, signals: Signals) -> str:
        shift = f"{1 - self.delay:+d}" if self.delay != 1 else ""
        return f"{signals.names[self.signal]}(k{shift})"


@lru_cache(maxsize=4096)
def parse(text: str) -> tuple[str, int]:
    """The signal's name and the delay."""
    match = _PATTERN.fullmatch(text)
    if match is None:
        raise NarxError(f"{text!r} is not a regressor; write one as z(k), z(k-1) or u(k-2)")
    delay = 1 - int(match[2] + match[3]) if match[2] else 1
    if not 0 <= delay <= MAX_LAG:
        raise NarxError(f"regressor {text!r} must lie between k+1 and k-{MAX_LAG - 1}")
    return match[1], delay


def resolve(names: Iterable[str], signals: Signals) -> tuple[Regressor, ...]:
    """Regressors in their one order: outputs before inputs, recent before old."""
    indices = _signal_indices(signals)
    found = set()
    for text in names:
        name, delay = parse(text)
        if name not in indices:
            raise NarxError(f"regressor {text!r} names none of the signals {list(signals.names)}")
        regressor = Regressor(indices[name], delay)
        if delay == 0 and regressor.signal < len(signals.outputs):
            raise NarxError(f"regressor {text!r} is the output being predicted")
        if regressor in found:
            raise NarxError(f"regressor {text!r} is given twice")
        found.add(regressor)
    return tuple(sorted(found))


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


@lru_cache(maxsize=64)
def _signal_indices(signals: Signals) -> dict[str, int]:
    # The paper's letters always work; the user's own names win a clash.
    letters = Signals.unnamed(len(signals.inputs), len(signals.outputs))
    return {name: i for names in (letters.names, signals.names) for i, name in enumerate(names)}
