"""The data of the report's charts, which its script draws and zooms."""

import base64
from typing import Any, NamedTuple

import numpy as np

from narxsearch.data.gaps import rms_of
from narxsearch.data.quantities import figure, quantity
from narxsearch.data.record import Array, Dataset, Signals
from narxsearch.model.bands import COVERAGE
from narxsearch.model.views import COLOURS, has_unit, time_axis
from narxsearch.report.assessment import PartRun

MEASURED, MODEL, BASELINE, INPUT = map(
    COLOURS.__getitem__, ("measured", "model", "baseline", "input")
)
MOST_SIGNALS_DRAWN = 8
# In one part's chart. Beyond it, neighbouring samples give way to their extremes.
_MOST_VALUES = 600_000
# Values are stored in 16 bits, and the highest stands for a missing one.
_MISSING = 2**16 - 1


class TimeAxis(NamedTuple):
    step: float
    label: str

    @classmethod
    def of(cls, dataset: Dataset, n_samples: int) -> "TimeAxis":
        """Builds a time axis in a unit that suits a stretch of `n_samples`."""
        return cls(*time_axis(dataset.step, n_samples))


def signal_units(dataset: Dataset) -> dict[str, str]:
    """Returns the unit of each signal that has one. A public record gives only its outputs'."""
    return dict.fromkeys(dataset.signals.outputs * bool(dataset.unit), dataset.unit) | dataset.units


def error_unit(dataset: Dataset) -> str:
    """Returns the unit of an error over all outputs, if they share one."""
    units = {signal_units(dataset).get(name, "") for name in dataset.signals.outputs}
    return units.pop() if len(units) == 1 else ""


def output_range(run: PartRun, output: int) -> tuple[float, float]:
    """The range of an output's panel, from the measured signal alone, in case a run diverges."""
    return _around(run.measured[:, output], 0.25)


def error_limit(run: PartRun, output: int) -> float:
    """The limit of an error's panel, from the model's error and never from the baseline's."""
    errors = np.abs(run.errors[:, output])
    low, high = output_range(run, output)
    return float(min(1.05 * errors[np.isfinite(errors)].max(initial=0), high - low)) or 1.0


def chart_data(run: PartRun, signals: Signals, dataset: Dataset) -> dict[str, Any]:
    """A panel for each output, for its error, and for each input."""
    outputs = signals.outputs[:MOST_SIGNALS_DRAWN]
    inputs = signals.inputs[:MOST_SIGNALS_DRAWN]
    n_samples = len(run.measured)
    width = -(-n_samples * (6 * len(outputs) + len(inputs)) // _MOST_VALUES)
    width = 2 * width if width > 1 else 1

    def panel(
        title: str, height: int, ends: tuple[float, float], *lines: tuple[str, str, str, Array]
    ) -> Any:
        drawn = [
            {
                "label": label,
                "colour": colour,
                "kind": kind,
                "values": _packed(envelope(values, width), *ends),
            }
            for label, colour, kind, values in lines
        ]
        return {"title": title, "height": height, "low": ends[0], "high": ends[1], "lines": drawn}

    units = signal_units(dataset)

    def labelled(name: str) -> str:
        return (
            f"{name}, {units[name]}" if name in units and not has_unit(name, units[name]) else name
        )

    panels = []
    for i, name in enumerate(outputs):
        simulated = run.simulated[:, i]
        limit = error_limit(run, i)
        lines = [
            ("measured", MEASURED, "line", run.measured[:, i]),
            ("linear ARX", BASELINE, "aside", run.baseline[:, i]),
            ("model", MODEL, "line", simulated),
        ]
        if run.half_width is not None:
            band = (simulated + sign * run.half_width[:, i] for sign in (-1, 1))
            labels = ("", f"{COVERAGE:.0%} band")
            lines += [
                (label, MODEL, "edge", edge) for label, edge in zip(labels, band, strict=True)
            ]
        size = quantity(figure(float(rms_of(run.errors[:, i])), 2), units.get(name))
        title = f"error of {labelled(name)} (RMSE {size})"
        panels.append(panel(labelled(name), 190, output_range(run, i), *lines))
        panels.append(panel(title, 95, (-limit, limit), ("", MODEL, "line", run.errors[:, i])))
    for name, values in zip(inputs, run.inputs.T, strict=False):
        panels.append(
            panel(f"input {labelled(name)}", 95, _around(values, 0.05), ("", INPUT, "line", values))
        )
    axis = TimeAxis.of(dataset, n_samples)
    return {"step": axis.step * max(width / 2, 1), "label": axis.label, "panels": panels}


def envelope(values: Array, width: int) -> Array:
    """The least and the greatest of every `width` values, which draws the same."""
    if width == 1:
        return values
    starts = np.arange(0, len(values), width)
    return np.column_stack(
        [np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)]
    ).ravel()


def _around(values: Array, margin: float) -> tuple[float, float]:
    known = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    padding = margin * (np.ptp(known) or 1.0)
    return float(known.min() - padding), float(known.max() + padding)


def _packed(values: Array, low: float, high: float) -> str:
    levels = np.clip((values - low) / (high - low), 0, 1) * (_MISSING - 1)
    return base64.b64encode(
        np.nan_to_num(levels, nan=_MISSING).round().astype("<u2").tobytes()
    ).decode()
