"""Numbers as an engineer writes them: with a unit, and with no more digits than are known."""

import math

import numpy as np

from narxsearch.data.units import SampleTime


def figure(value: float, digits: int = 3) -> str:
    """Returns a number to so many digits, without an exponent unless it is extreme."""
    if not math.isfinite(value):
        return "unknown" if math.isnan(value) else "-∞" if value < 0 else "∞"
    if value and not 1e-5 <= abs(value) < 1e9:
        return f"{value:.{digits}g}"
    return np.format_float_positional(value + 0.0, digits, fractional=False, trim="-")


def rounded(value: float, low: float, high: float) -> tuple[str, str, str]:
    """Returns a value and the ends of its interval, with the digits that the interval supports."""
    if not (math.isfinite(value + low + high) and low < high):
        return figure(value), figure(low), figure(high)
    # The last digit is about a tenth of the interval, but there are at most seven.
    last = max(round(math.log10(high - low)) - 1, round(math.log10(max(-low, high))) - 7)

    def text(each: float) -> str:
        if not each:
            return "0"
        own = min(last, math.floor(math.log10(abs(each))))
        if not -9 < own < 9:
            return figure(round(each, -own), 7)
        return f"{round(each, -own) + 0.0:.{max(-own, 0)}f}"

    return text(value), text(low), text(high)


def quantity(value: float | str, unit: str | None) -> str:
    """Returns a number and its unit, such as "1.2 °C"."""
    return f"{value if isinstance(value, str) else figure(value)} {unit or ''}".rstrip()


def duration(samples: float, step: SampleTime | None) -> str:
    """Returns a time in the unit that suits it, or in samples if the step has no unit."""
    if step is None or step.unit is None:
        return quantity(figure(samples, 2), "samples")
    suited = step.suited_to(2.5 * samples)
    return quantity(figure(samples * suited.size, 2), suited.unit)


def rate_unit(gain: str, step: SampleTime | None) -> str:
    """Returns the unit of an integrator's rate, such as "m per % per s", from that of a gain."""
    return f"{gain} per {'sample' if step is None else step.unit or 'unit of time'}".strip()


def gain_unit(output: str | None, source: str | None) -> str:
    """Returns the unit of a gain, such as "°C per %", or nothing if neither signal has one."""
    return f"{output or 'units'} per {source or 'unit'}" if output or source else ""
