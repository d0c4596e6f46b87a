"""A model's responses as the report shows them: with units, and rounded to their intervals."""

import math
from typing import Any, NamedTuple

import numpy as np

from narxsearch.data.quantities import figure, gain_unit, quantity
from narxsearch.data.units import TIME_UNITS
from narxsearch.model.model import Model
from narxsearch.report.figures import to_png
from narxsearch.report.formats import estimate


class Cell(NamedTuple):
    """A figure with its unit, and its interval if it has one."""

    text: str
    interval: str = ""


class Pair(NamedTuple):
    """The texts for one input's effect on one output. `levels` has a row for each level."""

    title: str
    sentence: str
    gain: Cell
    lags: list[Cell]
    damping: str
    dead_time: Cell
    determined: str
    levels: list[list[Cell]]


class DynamicsSection:
    """The tables and figures of the responses. All their times have one `unit`."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._table = model.dynamics()
        self._short = model.process_model()
        self.unit, self._scale = _common_unit(model, self._short)
        groups = self._table.groupby(["input", "output"], sort=False)
        short = self._short.set_index(["input", "output"])
        self.pairs = [self._pair(u, y, rows, short.loc[u, y]) for (u, y), rows in groups]
        label = f"time, {self.unit}" if self.unit else "time"
        self.steps = to_png(model.step_response().rescaled(self._scale, label).plot())
        bode = model.frequency_response()
        if model.sampling and model.sampling.unit and TIME_UNITS[self.unit] <= 1:
            bode = bode.rescaled(1 / TIME_UNITS[model.sampling.unit], "frequency, Hz")
        elif model.sampling and model.sampling.unit:
            bode = bode.rescaled(1 / self._scale, f"frequency, cycles per {self.unit}")
        self.bode = to_png(bode.plot())
        static = model.static_curve()
        self.static = to_png(static.plot()) if static.to_pandas()["value"].notna().any() else None

    def _pair(self, source: str, output: str, rows: Any, short: Any) -> Pair:
        middle = rows.iloc[len(rows) // 2]
        is_used = bool(rows.gain.any())
        gain = self._gain(middle) if is_used else Cell("no effect", self._gain(middle).interval)
        names = ["time_constant"] + ["second_time_constant"] * bool(short.second_time_constant > 0)
        levels = [
            [
                Cell(quantity(figure(row.level), self._model.units.get(source))),
                self._gain(row),
                self._time(row.settling_time) if row.settling_time < math.inf else Cell("none"),
            ]
            for row in rows.itertuples()
        ]
        has_intervals = self._model.uncertainty is not None
        return Pair(
            f"{source} → {output}",
            self._sentence(middle, rows, short) if is_used else "",
            gain,
            [self._estimated_time(short, name) for name in names],
            figure(short.damping, 2) if short.damping < 1 else "",
            self._estimated_time(short, "dead_time"),
            ("yes" if middle.determined else "no") if has_intervals else "not assessed",
            levels * is_used,
        )

    def _sentence(self, middle: Any, rows: Any, short: Any) -> str:
        if self._model.uncertainty is not None and not middle.determined:
            return f"The log does not determine how {middle.input} moves {middle.output}."
        way = "rises" if _size(middle) > 0 else "falls"
        amount = self._gain(middle).text.lstrip("-")
        text = f"When {middle.input} is raised, {middle.output} {way} by {amount}"
        if _ramps(middle):
            return f"{text}, and does not come to rest."
        if 0 < middle.settling_time < math.inf:
            text += f", and settles in about {self._time(middle.settling_time, 2).text}"
        sizes = rows.gain[np.isfinite(rows.gain)]
        if sizes.min() < 0 < sizes.max() and rows.determined.all():
            return f"{text}. The direction changes within its range."
        if sizes.min() * sizes.max() > 0 and (ratio := sizes.abs().max() / sizes.abs().min()) > 1.5:
            return f"{text}. Over its range, the gain changes by a factor of {figure(ratio, 2)}."
        return f"{text}."

    def _gain(self, row: Any) -> Cell:
        unit = gain_unit(self._model.units.get(row.output), self._model.units.get(row.input))
        if not _ramps(row):
            return _estimate(row.gain, row.gain_low, row.gain_high, unit)
        each = "sample" if self.unit == "samples" else self.unit or "unit of time"
        rates = np.array([row.ramp, row.ramp_low, row.ramp_high]) / self._scale
        return _estimate(rates[0], rates[1], rates[2], f"{unit} per {each}".strip())

    def _time(self, time: float, digits: int = 3) -> Cell:
        return Cell(quantity(figure(time * self._scale, digits), self.unit))

    def _estimated_time(self, short: Any, name: str) -> Cell:
        if math.isnan(short[name]):
            return Cell("")
        value, low, high = (short.get(name + end, math.nan) for end in ("", "_low", "_high"))
        return _estimate(value * self._scale, low * self._scale, high * self._scale, self.unit)


def _ramps(row: Any) -> bool:
    return bool(row.ramp) and not math.isnan(row.ramp)


def _size(row: Any) -> float:
    return row.ramp if _ramps(row) else row.gain


def _estimate(value: float, low: float, high: float, unit: str) -> Cell:
    text, interval = estimate(value, low, high)
    return Cell(quantity(text, unit), "" if math.isnan(low) else interval)


def _common_unit(model: Model, short: Any) -> tuple[str, float]:
    """Returns the unit for the responses' times, and the factor from the model's own unit to it.

    It is the largest unit in which the shortest of them is not a small fraction.
    """
    step = model.sampling
    if step is None or step.unit is None:
        return "samples" if step is None else "", 1.0
    times = short[["time_constant", "dead_time"]].to_numpy().ravel() / step.size
    # A time well under a sample is as good as none.
    suited = step.suited_to(
        10 * times[times >= 0.5].min(initial=1e3) if (times >= 0.5).any() else 10
    )
    return str(suited.unit), suited.size / step.size
