"""A planned test as a table, a figure, and the intervals to expect."""

import math

import numpy as np
import pandas as pd

from narxsearch.data.quantities import figure, quantity
from narxsearch.model.views import COLOURS, has_unit, new_figure, signal_label, time_axis
from narxsearch.planning.plan import Plan
from narxsearch.report.figures import to_png

_MOST_PANELS = 10


def plan_table(plan: Plan) -> pd.DataFrame:
    """Returns the time and the signals that the test moves, with their units in the header."""
    table = plan.inputs[plan.moved].map(lambda value: float(f"{value:.6g}"))
    for name in plan.limits.keys() & set(plan.moved):
        table[name] = table[name].clip(*plan.limits[name])
    table.index = table.index.map(lambda time: float(f"{time:.12g}") if plan.step else time)
    units = plan.units | {"time": (plan.step and plan.step.unit) or ""}

    def header(name: str) -> str:
        unit = units.get(name)
        return f"{name} [{unit}]" if unit and not has_unit(name, unit) else name

    return table.reset_index(allow_duplicates=True).rename(columns=header)


def plan_figure(plan: Plan) -> bytes:
    """Draws what the test sets, and the model's forecast within the limits."""
    names = [*plan.moved, *plan.forecasts][:_MOST_PANELS]
    step, label = time_axis(plan.step, len(plan.inputs))
    times = np.arange(len(plan.inputs)) * step
    drawing, axes = new_figure(len(names), height=2.0, sharex=True)
    for axis, name in zip(axes, names, strict=True):
        if name in plan.forecasts:
            run, low, high = plan.forecasts[name]
            axis.plot(times, run, color=COLOURS["model"], label="forecast")
            axis.fill_between(times, low, high, color=COLOURS["model"], alpha=0.2, label="90% band")
        else:
            values = plan.inputs[name]
            axis.plot(times, values, color=COLOURS["input"], drawstyle="steps-post", label="test")
        for end in filter(math.isfinite, plan.limits.get(name, ())):
            axis.axhline(end, color=COLOURS["high"], ls="--", lw=0.8, label="limit")
        axis.set_ylabel(signal_label(name, plan.units))
    axes[-1].set_xlabel(label)
    lines = {
        line.get_label(): line for axis in axes for line in axis.get_legend_handles_labels()[0]
    }
    drawing.legend(lines.values(), lines, loc="outside upper left", ncols=4, frameon=False)
    return to_png(drawing)


def interval_lines(plan: Plan) -> list[str]:
    """Returns a line for each figure, with its 90% interval now and after the test."""

    def width(value: float) -> str:
        return f"±{figure(value, 2)}" if math.isfinite(value) else "unknown"

    lines = [
        f"  {row['name']}: {quantity(row['value'], row['unit'])}; {width(row['now'])} now, "
        f"{width(row['test'])} from the test alone, {width(row['both'])} from both"
        for row in plan.intervals
    ]
    return ["The 90% intervals to expect are:", *lines] if lines else []
