"""The PI and PID gains of least error after a load, within a limit on the peak sensitivity.

For given integral and derivative times, each frequency of each plant forbids one interval of the
gain. So the largest gain is found exactly, and only the two times are searched.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from narxsearch.control.frequency import ANGLES, DELAY, is_stable, phase_of
from narxsearch.control.laws import Pid
from narxsearch.control.operating_range import OperatingRange, Point
from narxsearch.control.plant_errors import noise_of
from narxsearch.data.record import Array
from narxsearch.errors import NarxError

# At the ends of the range, the distance from instability may fall to this share.
_AT_ENDS = 0.4
# The limit holds within so many of the model's standard errors. With fewer, poor logs give
# unstable loops.
STANDARD_ERRORS = 1.0
# Integral times in samples, and derivative times as shares of those.
_INTEGRAL_TIMES = np.geomspace(0.1, 1e5, 41)
_DERIVATIVE_SHARES = np.geomspace(0.01, 100, 13)
_ROUNDS = 3
# A schedule is kept if it lowers the error to this share.
_WORTH_A_SCHEDULE = 0.9
# Between its levels, this share of the distance from instability must be left.
_BETWEEN_LEVELS = 0.7


class Plants(NamedTuple):
    """The plants that one loop must suit, as (plants, angles).

    Attributes:
        phases: Those of their denominators.
        errors: Relative ones, which the margin allows for.
        distances: The least distance of each one's loop from -1.
        is_judged: Whether its error counts.
    """

    gains: np.ndarray
    phases: Array
    errors: Array
    distances: Array
    is_judged: np.ndarray

    @classmethod
    def joined(cls, groups: Sequence["Plants"]) -> "Plants":
        return cls(*map(np.concatenate, zip(*groups, strict=True)))


def plants_of(
    scope: OperatingRange, loop: int, points: Sequence[Point], others: dict[int, Pid], limit: float
) -> Plants:
    """Returns what a loop sees at the `points`, while the `others` are closed."""
    column, output = scope.inputs[loop], scope.outputs[loop]
    columns, outputs = ([side[i] for i in others] for side in (scope.inputs, scope.outputs))
    rows = []
    for point in points:
        gains, phase = point.response
        own = gains[:, output, column]
        if others:
            controllers = np.column_stack([response_of(pid) for pid in others.values()])
            closed = np.eye(len(others)) + gains[:, outputs][:, :, columns] * controllers[:, None]
            reaction = np.linalg.solve(closed, gains[:, outputs, column][..., None])[..., 0]
            own = own - np.sum(gains[:, output, columns] * controllers * reaction, axis=1)
            phase = phase + phase_of(np.linalg.det(closed)) + sum(map(_phase, others.values()))
        errors = point.errors[:, output, column] * STANDARD_ERRORS * (not point.is_end)
        # An end at which the model's gain turns round says more of the model than of the plant.
        distance = (_AT_ENDS if point.is_end else 1) / limit
        rows.append((own, phase, errors, [distance], point.place % 2 == 1))
    plants = Plants(*map(np.array, zip(*rows, strict=True)))
    signs = _signs(plants)
    is_kept = np.array([not p.is_end for p in points]) | (signs == np.median(signs))
    return Plants(*(own[is_kept] for own in plants))


def response_of(pid: Pid) -> np.ndarray:
    """Returns a controller's frequency response to the measurement, without its minus sign."""
    slope = (1 - pid.pole) * (1 - DELAY) / (1 - pid.pole * DELAY)
    return pid.gain * (1 + 1 / pid.integral_time / (1 - DELAY) + pid.derivative_time * slope)


def load_error(plants: Plants, pid: Pid) -> float:
    """Returns the mean integrated absolute error after a unit step of a load on the input."""
    gains = plants.gains[plants.is_judged]
    total = 0.0
    for errors in gains / (1 + gains * response_of(pid)) / (1 - DELAY):
        # Each response is sampled as finely as its own speed needs.
        fastest = min(30 * ANGLES[np.argmax(np.abs(errors) * ANGLES)], np.pi)
        total += np.abs(np.fft.irfft(np.interp(np.linspace(0, fastest, 513), ANGLES, errors))).sum()
    return total / len(gains)


def best_pid(plants: Plants, most_noise: float, derivative: bool) -> Pid | None:
    """Returns the best controller, or None if none keeps the limit.

    `most_noise` is the largest root mean square of its response over the frequencies.
    """
    signs = _signs(plants)
    if np.ptp(signs):
        return None
    found: dict[Pid, float] = {}

    def cost(logarithms: Sequence[float]) -> float:
        integral_time, *share = np.exp(np.clip(logarithms, -8, 13)).tolist()
        unit = Pid(float(signs[0]), integral_time, integral_time * sum(share))
        costs = {pid: load_error(plants, pid) for pid in _largest(plants, unit, most_noise)}
        found.update(costs)
        return math.log(min(costs.values(), default=1e300))

    axes = [_INTEGRAL_TIMES[:: 1 + derivative], *[_DERIVATIVE_SHARES] * derivative]
    start = np.array(min(product(*map(np.log, axes)), key=cost))
    if not found:
        return None
    simplex = np.vstack([start, start + 0.3 * np.eye(len(start))])
    options = {"initial_simplex": simplex, "xatol": 3e-3, "fatol": 1e-4, "maxfev": 120}
    minimize(cost, start, method="Nelder-Mead", options=options)
    best = min(found, key=found.__getitem__)
    # A derivative time far under a sample does nothing.
    return best._replace(derivative_time=0.0) if best.derivative_time < 0.01 else best


def fixed_gains(
    scope: OperatingRange, limit: float, max_noise: float, derivative: bool
) -> list[Pid]:
    """Designs each loop in turn. It must keep the limit with the others open, and closed."""
    loops = range(len(scope.inputs))
    found: dict[int, Pid] = {}
    seen = [[plants_of(scope, loop, scope.points, {}, limit)] for loop in loops]
    for loop in [*loops] * (_ROUNDS if len(loops) > 1 else 1):
        if others := {other: pid for other, pid in found.items() if other != loop}:
            seen[loop].append(plants_of(scope, loop, scope.points, others, limit))
        pid = best_pid(Plants.joined(seen[loop]), _most_noise(scope, loop, max_noise), derivative)
        if pid is None:
            kind, other = ("PID", "mpc") if derivative else ("PI", "pid")
            raise NarxError(
                f"no {kind} controller of {scope.names('outputs')[loop]!r} keeps the peak "
                f"sensitivity within {limit:g} over the whole range. Try kind={other}, a larger "
                "max_sensitivity or narrower limits"
            )
        found[loop] = pid
    return [found[loop] for loop in loops]


def schedule(
    scope: OperatingRange, loop: int, fixed: list[Pid], limit: float, max_noise: float
) -> list[tuple[float, Pid]] | None:
    """Returns a loop's PI gains at five levels of its input, or None if they gain too little."""
    points = [point for point in scope.points if point.column == scope.inputs[loop]]
    others = {other: pid for other, pid in enumerate(fixed) if other != loop}

    def plants(places: Sequence[int], limit: float) -> Plants:
        own = [points[place] for place in places]
        closed = [plants_of(scope, loop, own, others, limit)] * bool(others)
        return Plants.joined([plants_of(scope, loop, own, {}, limit), *closed])

    table = []
    before = after = 0.0
    for place in range(1, len(points), 2):
        own = plants([place], limit)
        # The neighbours are the ends of the range, or lie halfway to the next levels.
        beside = plants([place - 1, place, place + 1], limit / _BETWEEN_LEVELS**2)
        beside = beside._replace(distances=np.maximum(beside.distances, _AT_ENDS / limit))
        unjudged = beside._replace(is_judged=np.zeros_like(beside.is_judged))
        pid = (
            best_pid(Plants.joined([own, unjudged]), _most_noise(scope, loop, max_noise), False)
            or fixed[loop]
        )
        table.append((scope.level(points[place]), pid))
        before += load_error(own, fixed[loop])
        after += load_error(own, pid)
    return table if after < _WORTH_A_SCHEDULE * before else None


def _most_noise(scope: OperatingRange, loop: int, max_noise: float) -> float:
    """Returns the gain at which noise moves the input by the share `max_noise` of its range."""
    span = np.ptp(scope.limits[scope.inputs[loop]])
    return float(max_noise * span / max(noise_of(scope.model)[scope.outputs[loop]], 1e-300))


def _signs(plants: Plants) -> Array:
    """Returns the sign that integral action must have for each plant."""
    return np.sign(np.cos(np.angle(plants.gains[:, 0]) + plants.phases[:, 0]))


def _phase(pid: Pid) -> Array:
    return phase_of(1 - DELAY, 1 - pid.pole * DELAY)


def _largest(plants: Plants, unit: Pid, most_noise: float) -> list[Pid]:
    """Returns the largest multiple of a controller in each range of gains that keeps the limit."""
    response = response_of(unit)
    loops = plants.gains * response
    sizes = np.abs(loops)
    radii = plants.errors * sizes
    # |1 + k loop| < distance + k radius holds where a k² + 2 b k + c < 0.
    a, b, c = sizes**2 - radii**2, loops.real - plants.distances * radii, 1 - plants.distances**2
    with np.errstate(all="ignore"):
        far = np.sqrt(b * b - a * c) - b
        is_met = far > 0
        lows, highs = (c / far)[is_met], np.where(a > 0, far / a, np.inf)[is_met]
    without_integral = response - unit.gain / unit.integral_time / (1 - DELAY)
    most = most_noise / math.sqrt(np.trapezoid(np.abs(without_integral) ** 2, ANGLES) / np.pi)
    order = np.argsort(lows)
    starts = np.r_[0, np.maximum.accumulate(highs[order])]
    ends = np.minimum(np.r_[lows[order], np.inf], most)
    # A narrow range is only the space between two of the frequencies.
    gains = ends[ends > 1.1 * starts][:4]
    phases = plants.phases + _phase(unit)
    stable = (k for k in gains if is_stable(phases + np.unwrap(np.angle(1 + k * loops))))
    return [unit._replace(gain=float(k) * unit.gain) for k in stable]
