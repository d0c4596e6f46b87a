"""`report.html`: one page that needs no other file."""

import base64
import math
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from narxsearch.report.assessment import COVERAGE, Assessment
from narxsearch.report.figures import front_figure, progress_figure, residual_figure, run_figure
from narxsearch.report.formats import number

_MOST_OUTPUTS_DRAWN = 8


def report_files(
    assessment: Assessment, summary: dict[str, Any], trials: pd.DataFrame
) -> dict[str, str | bytes]:
    """The page, and its two main figures as files of their own for MLflow's artifact view."""
    model, runs = assessment.model, assessment.runs
    outputs = list(enumerate(model.signals.outputs[:_MOST_OUTPUTS_DRAWN]))
    fits = {
        part: {name: run_figure(run, i, name) for i, name in outputs} for part, run in runs.items()
    }
    unseen = "test" if "test" in runs else "validation"
    progress = progress_figure(trials)
    environment = Environment(
        loader=PackageLoader("narxsearch.report"), autoescape=True, undefined=StrictUndefined
    )
    environment.filters.update(number=number, png=lambda png: base64.b64encode(png).decode())
    page = environment.get_template("report.html.jinja").render(
        model=model,
        summary=summary,
        unit=assessment.result.dataset.unit,
        origin=assessment.result.dataset.origin,
        coverage=COVERAGE,
        runs=runs,
        fits=fits,
        unseen=unseen,
        residuals={name: residual_figure(runs[unseen], i, model.signals) for i, name in outputs},
        progress=progress,
        front=front_figure(assessment.result.front, model.n_parameters),
        sdrr=assessment.sdrr,
        largest_sdrr=max((v for v in assessment.sdrr.values() if 0 < v < math.inf), default=1),
    )
    validation = next(iter(fits["validation"].values()))
    return {"report.html": page, "validation.png": validation, "progress.png": progress}
