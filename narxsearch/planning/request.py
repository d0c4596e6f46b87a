"""What a user asks of a test, checked and with its times in samples."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from narxsearch.data.units import TIME_UNITS, SampleTime
from narxsearch.errors import NarxError, require_choice, require_number
from narxsearch.io.reading.timing import given_step
from narxsearch.limits import MAX_SIGNALS
from narxsearch.model.model import Model
from narxsearch.planning.loop import Loop


def checked_limits(limits: Any, model: Model | None) -> dict[str, tuple[float, float]]:
    """Returns the (low, high) of each signal. An output's may have None for an open end."""
    if not isinstance(limits, Mapping) or not 0 < len(limits) <= MAX_SIGNALS:
        raise NarxError(
            "limits must give (low, high) for each input that can be set, such as "
            f"{{'valve': (0, 100)}}, and for at most {MAX_SIGNALS} signals"
        )
    found = {}
    for name, ends in limits.items():
        if model is not None:
            require_choice("a signal in limits", name, model.signals.outputs + model.signals.inputs)
        is_output = model is not None and name in model.signals.outputs
        try:
            pairs = zip(ends, (-math.inf, math.inf), strict=True)
            low, high = (open_end if end is None else float(end) for end, open_end in pairs)
        except (TypeError, ValueError):
            low = high = math.nan
        if not (low < high and (is_output or math.isfinite(high - low))):
            raise NarxError(
                f"the limits of {name!r} must be two numbers, low and high, not {ends!r}"
            )
        found[str(name)] = low, high
    for name in found.keys() - {*model.signals.columns, *model.signals.outputs} if model else ():
        raise NarxError(f"{name!r} is a mode, and a test can move only inputs that are numbers")
    return found


def checked_rates(rates: Any, inputs: list[str], step: SampleTime | None) -> dict[str, float]:
    """Returns each input's largest change in one sample."""
    if not isinstance(rates, Mapping | None):
        raise NarxError("rates must give a number for some inputs, such as {'valve': 5}")
    for name, rate in (rates or {}).items():
        require_choice("an input in rates", name, inputs)
        require_number(f"the rate of {name!r}", rate, 0, ends="()")
    return {name: rate * (step.size if step else 1) for name, rate in (rates or {}).items()}


def in_samples(name: str, time: Any, step: SampleTime | None) -> float:
    """Converts a time to samples. It is a number in the unit of `step`, or a text like "90s"."""
    try:
        size, unit = given_step(name, time)
    except NarxError:
        raise NarxError(f"{name} must be a time like 90, 90s or 15min, not {time!r}") from None
    if unit and not (step and step.unit):
        raise NarxError(f"{name} has a unit, so sample_time needs one too, such as 2s")
    factor = TIME_UNITS[unit] / TIME_UNITS[step.unit] if unit and step and step.unit else 1
    return size * factor / (step.size if step else 1)


def checked_loop(loop: Any, model: Model, limits: Mapping[str, Any]) -> Loop | None:
    """Returns the `loop` of `plan_test` in scaled units."""
    if loop is None:
        return None
    if (gains := getattr(loop, "gains", None)) is not None:
        if gains.input.nunique() != 1:
            raise NarxError("loop must be a controller of one PI or PID loop")
        loop = gains.iloc[len(gains) // 2][["input", "output", "gain", "integral_time"]].tolist()
    if not isinstance(loop, list | tuple) or len(loop) != 4:
        raise NarxError("loop must be a Controller, or (input, output, gain, integral_time)")
    source, name, gain, integral_time = loop
    require_choice("the loop's input", source, model.signals.inputs)
    require_choice("the loop's output", name, model.signals.outputs)
    require_number(
        "the size of the loop's gain", abs(gain) if np.isreal(gain) else gain, 0, ends="()"
    )
    if not np.isfinite(limits.get(name, np.inf)).all():
        raise NarxError(f"the set point moves within the limits of {name!r}, so give both of them")
    column, output = model.signals.inputs.index(source), model.signals.outputs.index(name)
    figures = model.responses.figures_at(model.experiments.usual, column, output)
    # Control systems state a positive gain, and the direction of action apart from it.
    gain = math.copysign(gain, figures.ramp or figures.gain)
    gain *= model.scaling.output_scale[output] / model.scaling.input_scale[column]
    return Loop(
        column, output, gain, in_samples("the integral time", integral_time, model.sampling)
    )
