"""The report's section on a user's equations."""

import ast
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from narxsearch.model.physical.system import physical
from narxsearch.model.views import new_figure, plain, signal_label
from narxsearch.report.assessment import Assessment
from narxsearch.report.chart import MEASURED, MODEL
from narxsearch.report.figures import legend_above, to_png
from narxsearch.report.physics import Followed, comparison, followed_signal

_MOST_POINTS = 1500
_CURVE_POINTS = 60


def physics_section(assessment: Assessment) -> dict[str, Any]:
    """Returns the figures that `physics.html.jinja` shows."""
    compared = comparison(assessment)
    followed = followed_signal(assessment) if compared and compared["is_clearly_better"] else None
    equations = physical(assessment.model.system, "this section").plant.equations
    return {
        "followed": followed,
        "followed_figure": followed and _followed_figure(followed, assessment.model.units),
        "may_learn": bool(equations.learnt),
        "learnt": _learnt_figures(assessment),
        "had_black_box": assessment.result.black_box is not None,
    }


def _followed_figure(followed: Followed, units: Mapping[str, str]) -> bytes:
    figure, (against, along) = new_figure(1, 2)
    shown = slice(None, None, len(followed.values) // _MOST_POINTS + 1)
    label = f"residual of {signal_label(followed.output, units)}"
    against.plot(followed.values[shown], followed.residuals[shown], ".", color=MEASURED, ms=3)
    against.set(xlabel=signal_label(followed.signal, units), ylabel=label)
    rows = np.arange(len(followed.values))[shown]
    along.plot(rows, followed.residuals[shown], color=MEASURED, label="residual")
    explained = f"explained by {plain(followed.signal)}"
    along.plot(rows, followed.explained[shown], color=MODEL, lw=1, label=explained)
    along.set(xlabel="time, samples", ylabel=label)
    legend_above(along)
    return to_png(figure)


def _learnt_figures(assessment: Assessment) -> list[tuple[str, bytes]]:
    """Returns the place of each learnt term, and a figure of it over each of its arguments."""
    model = assessment.model.continuous
    system = physical(model.system, "learnt terms")
    plant = system.plant
    if not plant.learnt:
        return []
    recording = max(assessment.result.data.abridged, key=len)
    with warnings.catch_warnings(action="ignore"):
        states = model.states(
            recording.u, recording.y if assessment.horizon else recording.y[: model.washout]
        )
    rows = np.arange(0, len(recording), len(recording) // _MOST_POINTS + 1)
    inputs = {
        name: [recording.u[(rows - age).clip(0), system.columns[name]] for age in range(depth + 1)]
        for name, depth in system.depths.items()
    }
    arguments = plant.at(list(states.to_numpy()[rows].T), inputs).arguments
    figures = []
    for call, term in plant.learnt.items():
        values = np.broadcast_arrays(*arguments[call], rows)[:-1]
        figure, axes = new_figure(1, len(values), height=2.8)
        for place, (axis, own) in enumerate(zip(axes, values, strict=True)):
            line = np.linspace(own.min(), own.max(), _CURVE_POINTS)
            others = [line if i == place else np.median(each) for i, each in enumerate(values)]
            axis.plot(own, term.at(*values), ".", color="0.7", ms=2, label="along the log")
            axis.plot(line, term.at(*others), color=MODEL, label="others at their medians")
            axis.set_xlabel(plain(ast.unparse(call.args[place])))
        axes[0].set_ylabel("learnt term")
        figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside upper left", ncols=2, frameon=False
        )
        where = ".".join(plant.equations.learnt[call])
        figures.append((f"{ast.unparse(call)} in {where}", to_png(figure)))
    return figures
