"""The lead–lag that best cancels a measured disturbance, while its loop is closed."""

from itertools import product

import numpy as np

from narxsearch.control.frequency import ANGLES, DELAY
from narxsearch.control.laws import Feedforward, Pid
from narxsearch.control.operating_range import OperatingRange
from narxsearch.control.pid import response_of

# In samples.
_LAGS = np.r_[0, np.geomspace(0.5, 2000, 22)]
_DELAYS = 6
# The price of the input's fast moves, as a share of the error after a load of their size.
_PRICE_OF_MOVES = 0.05


def feedforward(scope: OperatingRange, loop: int, pid: Pid, disturbance: int) -> Feedforward:
    """Minimises the squared error after a step of the disturbance, over the operating range."""
    column, output = scope.inputs[loop], scope.outputs[loop]
    points = [p for p in scope.points if p.column == column and p.place % 2]
    own, other = (
        np.array([p.response.gains[:, output, i] for p in points]) for i in (column, disturbance)
    )
    # By Parseval's theorem, each frequency's share of that error.
    weights = np.sqrt(np.gradient(ANGLES)) / (1 + own * response_of(pid)) / (1 - DELAY)
    size = np.linalg.norm(own * weights)
    price = _PRICE_OF_MOVES * size * np.sqrt(np.gradient(ANGLES) / np.pi)
    lateness = max(
        int(np.median([np.diff(p.dead_times[output, [column, disturbance]]) for p in points])), 0
    )
    delays = np.unique(np.linspace(0, 1.5 * lateness, _DELAYS).round().astype(int))
    target = np.r_[(-other * weights).ravel(), 0 * price]
    found = []
    for lag, delay in product(_LAGS, delays):
        lagged = DELAY**delay / (1 + lag * (1 - DELAY))
        parts = lagged, lagged * (1 - DELAY)
        columns = np.column_stack(
            [np.r_[(part * own * weights).ravel(), price * part] for part in parts]
        )
        real = np.vstack([columns.real, columns.imag])
        (gain, lead), *_ = np.linalg.lstsq(real, np.r_[target.real, target.imag])
        error = np.linalg.norm(columns @ [gain, lead] - target)
        found.append(
            (
                error,
                Feedforward(
                    float(gain), float(lead / gain) if gain else 0.0, float(lag), int(delay)
                ),
            )
        )
    return min(found)[1]
