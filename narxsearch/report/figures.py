"""The report's figures, as PNG."""

import io
import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from narxsearch.data.record import Array, Signals
from narxsearch.model.views import new_figure, plain, signal_label
from narxsearch.refine.finish.front import FrontPoint
from narxsearch.report.assessment import PartRun
from narxsearch.report.chart import (
    BASELINE,
    INPUT,
    MEASURED,
    MODEL,
    TimeAxis,
    envelope,
    error_limit,
    output_range,
)
from narxsearch.report.residuals import chance_limit, correlations

_BINS = 1500
_MOST_INPUTS = 3
_MOST_PANELS = 8
_MOSTLY = 0.8


def to_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a name in a script that the font lacks
        figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def legend_above(axis: Axes) -> None:
    axis.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False, borderaxespad=0)


def run_figure(run: PartRun, signals: Signals, axis: TimeAxis, units: Mapping[str, str]) -> bytes:
    """The first output, its error and the first inputs, over the whole part."""
    inputs = signals.inputs[:_MOST_INPUTS]
    width = max(len(run.measured) // _BINS, 1)
    figure, (top, bottom, *others) = new_figure(2 + len(inputs), height=1.7)
    top.get_gridspec().set_height_ratios([2.2] + [1] * (1 + len(inputs)))  # type: ignore[union-attr]

    def draw(panel: Axes, values: Array, colour: str, label: str = "") -> None:
        shown = envelope(values, width)
        # A line needs neighbours, which a rare measurement has not.
        dots = "." if np.mean(~np.isnan(shown)) < _MOSTLY else ""
        times = np.linspace(0, len(values) * axis.step, len(shown), endpoint=False)
        panel.plot(
            times,
            shown,
            color=colour,
            marker=dots,
            linewidth=1.6 if colour == MEASURED else 0.9,
            label=label,
        )
        panel.set_xlim(0, len(values) * axis.step)

    ends = output_range(run, 0)
    limit = error_limit(run, 0)
    draw(top, run.measured[:, 0], MEASURED, label="measured")
    for values, colour, label in (
        (run.baseline, BASELINE, "linear ARX"),
        (run.simulated, MODEL, "model"),
    ):
        draw(top, np.clip(values[:, 0], *ends), colour, label=label)
    top.set(ylim=ends, ylabel=signal_label(signals.outputs[0], units))
    legend_above(top)
    draw(bottom, np.clip(run.errors[:, 0], -limit, limit), MODEL)
    bottom.set(ylim=(-limit, limit), ylabel=_with_unit("error", units.get(signals.outputs[0], "")))
    for panel, name, values in zip(others, inputs, run.inputs.T, strict=False):
        draw(panel, values, INPUT)
        panel.set_ylabel(signal_label(name, units))
    [bottom, *others][-1].set_xlabel(plain(axis.label))
    return to_png(figure)


def residual_figure(run: PartRun, output: int, signals: Signals) -> bytes:
    errors = run.errors[:, output]
    series = {"autocorrelation": errors}
    for i, name in enumerate(signals.inputs[: _MOST_PANELS - 1]):
        series[f"correlation with {plain(name)}"] = run.inputs[:, i]
    figure, axes = new_figure((len(series) + 1) // 2, 2, height=2.4)
    for axis, (title, other) in zip(axes, series.items(), strict=False):
        limit = chance_limit(errors, None if other is errors else other)
        values = correlations(errors, other)
        axis.axhspan(-limit, limit, color="0.85")
        axis.bar(range(len(values)), values, color=MODEL, width=0.6)
        axis.set(title=title, xlabel="lag, samples")
    for axis in axes[len(series) :]:
        axis.set_visible(False)
    return to_png(figure)


def progress_figure(trials: pd.DataFrame, unit: str) -> bytes:
    figure, axes = new_figure(1, 2)
    for axis, column, label in zip(
        axes,
        ("set_distance", "rmse"),
        ("training set distance", _with_unit("validation RMSE", unit)),
        strict=True,
    ):
        values = trials[column].where(np.isfinite(trials[column]) & (trials[column] > 0))
        axis.set(xlabel="trial", ylabel=label)
        if values.notna().any():
            axis.plot(
                values.iloc[:: len(values) // 20_000 + 1],
                ".",
                color="0.7",
                markersize=2,
                label="trials",
            )
            axis.plot(
                values.cummin().ffill(), color=MODEL, drawstyle="steps-post", label="best so far"
            )
            axis.set(yscale="log", ylim=(values.min() / 1.5, values.quantile(0.9) * 3))
            legend_above(axis)
    return to_png(figure)


def front_figure(front: list[FrontPoint], selected_size: int, unit: str) -> bytes:
    figure, (axis,) = new_figure()
    sizes = [p.model.n_parameters for p in front]
    errors = [p.held_out_rmse for p in front]
    axis.plot(sizes, errors, "o-", color=MODEL, drawstyle="steps-post", label="best of its size")
    axis.axvline(selected_size, color=BASELINE, label=f"selected: {selected_size} weights")
    if selected_size in sizes:
        error = errors[sizes.index(selected_size)]
        axis.plot(selected_size, error, "o", color=BASELINE, markersize=12, fillstyle="none")
    axis.set(xscale="log", xlabel="weights", ylabel=_with_unit("held-out RMSE", unit))
    axis.set_yscale("log" if min(errors, default=0) > 0 else "linear")
    for scale, values in ((axis.xaxis, [*sizes, selected_size]), (axis.yaxis, errors)):
        is_wide = max(values, default=0) > 3 * min(values, default=0)
        scale.set_major_formatter("{x:g}")
        scale.set_minor_formatter(_round_ticks if is_wide else "{x:g}")
    legend_above(axis)
    return to_png(figure)


def _with_unit(label: str, unit: str) -> str:
    return signal_label(label, {label: unit})


def _round_ticks(value: float, _: float) -> str:
    return f"{value:g}" if f"{value:e}"[0] in "25" else ""
