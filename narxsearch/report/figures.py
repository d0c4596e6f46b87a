"""The report's figures, as PNG."""

import io
import warnings

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from narxsearch.data.record import Array, Signals
from narxsearch.refine.front import FrontPoint
from narxsearch.report.assessment import COVERAGE, PartRun
from narxsearch.report.residuals import chance_limit, correlations

MEASURED, MODEL, BASELINE = "#222222", "#0072b2", "#e69f00"
_SHOWN_SAMPLES = 500
_WHOLE_RUN_SAMPLES = 1100
_ERROR_BINS = 1500
_MOST_PANELS = 8
_MOSTLY = 0.8


def new_figure(rows: int = 1, columns: int = 1, height: float = 3.2) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(10, height * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(alpha=0.25)
    return figure, axes


def to_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a name in a script that the font lacks
        figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def plain(name: str) -> str:
    """Matplotlib reads text between dollar signs as mathematics."""
    return name[:40].replace("$", r"\$")


def legend_above(axis: Axes) -> None:
    axis.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False, borderaxespad=0)


def run_figure(run: PartRun, output: int, name: str) -> bytes:
    figure, (top, bottom) = new_figure(2, height=2.3)
    n_samples = len(run.measured)
    shown = slice(n_samples if n_samples <= _WHOLE_RUN_SAMPLES else _SHOWN_SAMPLES)
    measured, simulated = run.measured[shown, output], run.simulated[shown, output]
    known = ~np.isnan(run.measured[:, output])
    # A line needs neighbours, which a rare measurement has not.
    dots = "." if known.mean() < _MOSTLY else ""
    top.plot(measured, color=MEASURED, linewidth=1.6, marker=dots, markersize=4, label="measured")
    top.plot(run.baseline[shown, output], color=BASELINE, linewidth=0.9, label="linear ARX")
    top.plot(simulated, color=MODEL, linewidth=1.0, label="model")
    if run.half_width is not None:
        edges = simulated - run.half_width[shown, output], simulated + run.half_width[shown, output]
        label = f"{COVERAGE:.0%} band"
        top.fill_between(
            range(len(measured)), *edges, color=MODEL, alpha=0.2, linewidth=0, label=label
        )
    # The measured signal sets the scale, so that a diverged run cannot flatten it.
    everywhere = run.measured[known, output] if known.any() else np.zeros(1)
    here = measured[known[shown]] if known[shown].any() else everywhere
    span = np.ptp(here) or 1.0
    top.set(ylim=(here.min() - 0.2 * span, here.max() + 0.2 * span), ylabel=plain(name))
    top.set_xlabel(
        "sample" if len(measured) == n_samples else f"sample (the first {len(measured)})"
    )
    legend_above(top)
    limit = 2 * np.ptp(everywhere) or 1.0
    for series, colour in ((run.baseline, BASELINE), (run.simulated, MODEL)):
        errors = np.clip(run.measured[:, output] - series[:, output], -limit, limit)
        places, values = _envelope(errors[known])
        bottom.plot(np.flatnonzero(known)[places], values, color=colour, linewidth=0.7)
    bottom.set(xlabel="sample (whole part)", ylabel="error")
    return to_png(figure)


def residual_figure(run: PartRun, output: int, signals: Signals) -> bytes:
    errors = run.errors[:, output]
    series = {"autocorrelation": errors}
    for i, name in enumerate(signals.inputs[: _MOST_PANELS - 1]):
        series[f"correlation with {plain(name)}"] = run.inputs[:, i]
    figure, axes = new_figure((len(series) + 1) // 2, 2, height=2.4)
    for axis, (title, other) in zip(axes, series.items(), strict=False):
        limit, values = (
            chance_limit(errors, None if other is errors else other),
            correlations(errors, other),
        )
        axis.axhspan(-limit, limit, color="0.85")
        axis.bar(range(len(values)), values, color=MODEL, width=0.6)
        axis.set(title=title, xlabel="lag")
    for axis in axes[len(series) :]:
        axis.set_visible(False)
    return to_png(figure)


def progress_figure(trials: pd.DataFrame) -> bytes:
    figure, axes = new_figure(1, 2)
    for axis, column, label in zip(
        axes, ("set_distance", "rmse"), ("training set distance", "validation RMSE"), strict=True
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


def front_figure(front: list[FrontPoint], selected_size: int) -> bytes:
    figure, (axis,) = new_figure()
    sizes, errors = [p.model.n_parameters for p in front], [p.held_out_rmse for p in front]
    axis.plot(sizes, errors, "o-", color=MODEL, drawstyle="steps-post", label="best of its size")
    axis.axvline(selected_size, color=BASELINE, label="size of the selected model")
    axis.set(xscale="log", xlabel="weights", ylabel="held-out RMSE")
    axis.set_yscale("log" if min(errors, default=0) > 0 else "linear")
    for scale, values in ((axis.xaxis, [*sizes, selected_size]), (axis.yaxis, errors)):
        is_wide = max(values, default=0) > 3 * min(values, default=0)
        scale.set_major_formatter("{x:g}")
        scale.set_minor_formatter(_round_ticks if is_wide else "{x:g}")
    legend_above(axis)
    return to_png(figure)


def _round_ticks(value: float, _: float) -> str:
    return f"{value:g}" if f"{value:e}"[0] in "25" else ""


def _envelope(values: Array) -> tuple[np.ndarray, Array]:
    """A long series as the least and greatest value of each bin, which draws the same."""
    if len(values) <= 2 * _ERROR_BINS:
        return np.arange(len(values)), values
    starts = np.linspace(0, len(values), _ERROR_BINS, endpoint=False).astype(int)
    ends = np.column_stack(
        [np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)]
    )
    return np.repeat(starts, 2), ends.ravel()
