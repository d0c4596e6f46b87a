"""`report.html`: one page that needs no other file."""

import base64
import hashlib
import math
from importlib.resources import files
from typing import Any

import pandas as pd

from narxsearch.data.units import TIME_UNITS
from narxsearch.model.bands import COVERAGE
from narxsearch.model.model import Model
from narxsearch.report.assessment import Assessment
from narxsearch.report.chart import MOST_SIGNALS_DRAWN, TimeAxis, chart_data
from narxsearch.report.figures import (
    front_figure,
    progress_figure,
    residual_figure,
    run_figure,
    to_png,
)
from narxsearch.report.physics_figures import physics_section
from narxsearch.report.templating import template
from narxsearch.report.verdict import verdict
from narxsearch.training.bounds import ASSUMPTION


def report_files(
    assessment: Assessment, summary: dict[str, Any], trials: pd.DataFrame
) -> dict[str, str | bytes]:
    """The page, and its two main figures as files of their own for MLflow's artifact view."""
    model = assessment.model
    runs = assessment.runs
    result = assessment.result
    outputs = list(enumerate(model.signals.outputs[:MOST_SIGNALS_DRAWN]))
    dataset = result.dataset
    unseen = "test" if "test" in runs else "validation"
    progress = progress_figure(trials)
    axis = TimeAxis.of(dataset, len(runs["validation"].measured))
    validation = run_figure(runs["validation"], model.signals, axis)
    script = files("narxsearch.report").joinpath("templates/charts.js").read_text(encoding="utf-8")
    page = template("report.html.jinja").render(
        model=model,
        summary=summary,
        verdict=verdict(assessment, [w for w in summary["warnings"] if w not in result.notes]),
        notes=result.notes,
        unit=dataset.unit,
        washout=dataset.washout,
        step=model.sampling and model.sampling.suited_to(5),
        origin=dataset.origin,
        coverage=COVERAGE,
        runs=runs,
        charts={
            part: chart_data(runs[part], model.signals, dataset)
            for part in dict.fromkeys([unseen, *runs])
        },
        validation=validation,
        script=script,
        script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        dynamics=_dynamics(model) if result.has_system and model.signals.inputs else None,
        is_network=result.is_network,
        physics=result.equations and physics_section(assessment),
        weights=assessment.weight_intervals,
        assumption=ASSUMPTION,
        unseen=unseen,
        residuals={name: residual_figure(runs[unseen], i, model.signals) for i, name in outputs},
        progress=progress,
        front=result.front and front_figure(result.front, model.n_parameters),
        sdrr=assessment.sdrr,
        largest_sdrr=max((v for v in assessment.sdrr.values() if 0 < v < math.inf), default=1),
    )
    return {"report.html": page, "validation.png": validation, "progress.png": progress}


def _dynamics(model: Model) -> dict[str, Any]:
    steps = model.step_response()
    bode = model.frequency_response()
    static = model.static_curve()
    table = model.dynamics()
    unit = "" if model.sampling else "samples"
    short = model.process_model()
    if model.sampling and model.sampling.unit:
        step = model.sampling.suited_to(steps.to_pandas()["time"].max() / model.sampling.size)
        scale = step.size / model.sampling.size
        unit = str(step.unit)
        table[["settling_time", "dead_time"]] *= scale
        table[["ramp", "ramp_low", "ramp_high"]] /= scale
        short[short.filter(like="time").columns] *= scale
        steps = steps.rescaled(scale, f"time, {unit}")
        if TIME_UNITS[unit] <= 1:
            bode = bode.rescaled(1 / TIME_UNITS[model.sampling.unit], "Hz")
        else:
            bode = bode.rescaled(1 / scale, f"cycles per {unit}")
    has_rest = static.to_pandas()["value"].notna().any()
    return {
        "time_unit": unit,
        "per": "sample" if unit == "samples" else unit or "unit of time",
        "pairs": [(*pair, rows) for pair, rows in table.groupby(["input", "output"], sort=False)],
        "short": short.set_index(["input", "output"]).to_dict("index"),
        "steps": to_png(steps.plot()),
        "bode": to_png(bode.plot()),
        "static": to_png(static.plot()) if has_rest else None,
    }
