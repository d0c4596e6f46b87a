"""`report.html`: one page that needs no other file."""

import base64
import hashlib
import math
from collections.abc import Iterator, Mapping
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd

from narxsearch.data.gaps import rms_of
from narxsearch.data.notes import code_of
from narxsearch.data.quantities import figure, quantity, rounded
from narxsearch.model.bands import COVERAGE, half_width
from narxsearch.report.assessment import Assessment
from narxsearch.report.cautions import URGENT
from narxsearch.report.chart import (
    MOST_SIGNALS_DRAWN,
    TimeAxis,
    chart_data,
    error_unit,
    signal_units,
)
from narxsearch.report.dynamics import DynamicsSection
from narxsearch.report.figures import (
    front_figure,
    progress_figure,
    residual_figure,
    run_figure,
)
from narxsearch.report.next_steps import after_fit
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
    units = signal_units(dataset)
    unit = error_unit(dataset)
    unseen = "test" if "test" in runs else "validation"
    progress = progress_figure(trials, unit)
    axis = TimeAxis.of(dataset, len(runs["validation"].measured))
    validation = run_figure(runs["validation"], model.signals, axis, units)
    judged = verdict(assessment, [w for w in summary["warnings"] if w not in result.notes])
    script = files("narxsearch.report").joinpath("templates/charts.js").read_text(encoding="utf-8")
    page = template("report.html.jinja").render(
        model=model,
        summary=summary,
        verdict=judged,
        remarks=[note for note in result.notes if code_of(note) not in URGENT],
        units=units,
        unit=unit,
        ranges=list(_ranges(assessment, units)),
        judged_on="test" if "test" in runs else "held-out",
        held=summary["metrics"].get("test", {}).get("band_coverage"),
        next_steps=list(after_fit(assessment, judged.kind)),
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
        dynamics=DynamicsSection(model) if result.has_system and model.signals.inputs else None,
        is_network=result.is_network,
        physics=result.equations and physics_section(assessment),
        weights=assessment.weight_intervals,
        assumption=ASSUMPTION,
        unseen=unseen,
        residuals={name: residual_figure(runs[unseen], i, model.signals) for i, name in outputs},
        progress=progress,
        front=result.front and front_figure(result.front, model.n_parameters, unit),
        sdrr=assessment.sdrr,
        largest_sdrr=max((v for v in assessment.sdrr.values() if 0 < v < math.inf), default=1),
    )
    return {"report.html": page, "validation.png": validation, "progress.png": progress}


def _ranges(assessment: Assessment, units: Mapping[str, str]) -> Iterator[list[str]]:
    """Yields each signal's range in training, and for an output its usual and its large errors."""
    model = assessment.model
    run = assessment.runs.get("test")
    errors = rms_of(assessment.result.held_out_errors if run is None else run.errors)
    band = None if model.band is None else half_width(model.band, COVERAGE)
    seen = assessment.runs["train"]
    values = np.hstack([seen.measured, seen.inputs])
    for place, name in enumerate(model.signals.names):
        own = model.ranges.get(name) if assessment.result.has_system else None
        low, high = own or (np.nanmin(values[:, place]), np.nanmax(values[:, place]))
        unit = units.get(name)
        # To about a hundredth of the range.
        ends = [
            rounded(end, end - (high - low) / 20, end + (high - low) / 20)[0] for end in (low, high)
        ]
        row = [name, quantity(" to ".join(ends), unit), "", ""]
        if place < len(errors):
            row[2] = quantity(figure(errors[place], 2), unit)
            row[3] = "" if band is None else quantity(f"±{figure(band[place], 2)}", unit)
        yield row
