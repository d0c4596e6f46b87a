"""The files that a search leaves behind."""

import pickle
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from narxsearch.data.notes import Note
from narxsearch.files import FileGuard
from narxsearch.model.synthetic import true_model
from narxsearch.report.assessment import Assessment
from narxsearch.report.formats import to_csv
from narxsearch.report.next_steps import relative
from narxsearch.report.page import report_files
from narxsearch.report.paper import comparisons, searches
from narxsearch.report.paper.recorded import Recorded
from narxsearch.report.summary import summarise, to_json
from narxsearch.report.tables import (
    candidates_table,
    fits_table,
    front_table,
    progress_table,
    steps_table,
    trials_table,
)
from narxsearch.result import SearchResult
from narxsearch.search.families import family_of, is_own
from narxsearch.settings import Settings

PAPER_TABLES: dict[str, Callable[[Recorded], dict[str, str | bytes]]] = {
    "table1": searches.table1,
    "wh": searches.wiener_hammerstein,
    "table2": searches.table2,
    "histograms": comparisons.histograms,
}
_PAPER_FILES = {
    "table1": "validation.csv table1.csv table1.md classes.csv classes.md readout.csv readout.md "
    "input.png simulation.png",
    "wh": "validation.csv classes.csv classes.md readout.csv readout.md simulation.png",
    "table2": "table2.csv table2.md",
    "histograms": "comparison.csv comparison.md histograms.png",
}
PHYSICS_FILES = ("parameters.csv", "fits.csv", "black_box.json")


def output_paths(folder: Path, settings: Settings, tables: str | None = None) -> list[Path]:
    """Returns the paths that `write_outputs` may replace, which are known before the search."""
    names = ["model.json", "result.json", "trials.csv", "progress.json", "front.csv"]
    names += ["model.pickle" if is_own(family_of(settings.family)) else "weight_intervals.csv"]
    names += ["report.html", "validation.png", "progress.png"]
    names += ["candidates.csv"] * settings.refine.enabled
    names += PHYSICS_FILES * (settings.physics is not None)
    names += ["steps.csv"] * (settings.search.sampler == "sdrr")
    for table in _paper_tables(settings, tables):
        names += _PAPER_FILES[table].split()
    return [*(folder / name for name in names), *_front_paths(folder)]


def write_outputs(
    result: SearchResult,
    folder: Path,
    guard: FileGuard,
    tables: str | None = None,
    *,
    is_temporary: bool = False,
    **extra: Any,
) -> tuple[dict[str, Any], list[str]]:
    """Writes the results, the model first. Returns the summary and the names of the files."""
    names = guard.write_all(folder, {"model.json": result.model.to_json()})
    if not result.has_system:
        names += guard.write_all(folder, _pickled(result))
    names += _write_front(result, folder, guard)
    trials = trials_table(result.classes.trials, result.settings.search.sampler_name)
    with np.errstate(all="ignore"):
        assessment = Assessment(result, Path() if is_temporary else relative(folder))
        summary = summarise(assessment) | extra
        files: dict[str, str | bytes] = {"trials.csv": to_csv(trials)}
        files["progress.json"] = to_json(progress_table(result.classes.trials).to_dict("list"))
        if result.settings.refine.enabled:
            files["candidates.csv"] = to_csv(candidates_table(result.candidates))
        if result.settings.search.sampler == "sdrr":
            files["steps.csv"] = to_csv(steps_table(result.classes.steps))
        if result.equations is not None:
            files["parameters.csv"] = to_csv(result.model.parameters())
            files["fits.csv"] = to_csv(fits_table(result.equations.fits))
        if result.black_box is not None:
            files["black_box.json"] = result.black_box.model.to_json()
        if tables in ("table1", "wh"):
            files["validation.csv"] = to_csv(_validation_series(assessment, tables == "table1"))
        if not result.stopped:
            files |= report_files(assessment, summary, trials)
            if assessment.weight_intervals is not None:
                files["weight_intervals.csv"] = to_csv(assessment.weight_intervals)
        names += guard.write_all(folder, files | {"result.json": to_json(summary)})
        if not result.stopped:
            for name in _paper_tables(result.settings, tables):
                names += guard.write_all(folder, PAPER_TABLES[name](Recorded(folder)))
    return summary, names


def _pickled(result: SearchResult) -> dict[str, bytes]:
    """Pickles the model of a user's family, for the user to open. narxsearch never does."""
    import cloudpickle

    try:
        return {"model.pickle": cloudpickle.dumps(result.model)}
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        result.notes.append(
            Note(
                "not_pickled",
                f"There is no model.pickle: {error}. To keep the model, fit it from Python, or "
                "make your family's model picklable.",
            )
        )
        return {}


def _paper_tables(settings: Settings, asked: str | None) -> list[str]:
    methods = {settings.training.method, *settings.training.compare}
    is_compared = "least_squares" in methods and len(methods) > 1
    return sorted(name for name in {asked, "histograms" if is_compared else None} if name)


def _front_paths(folder: Path) -> list[Path]:
    return [p for p in folder.glob("front/model_*.json") if re.fullmatch(r"model_\d+", p.stem)]


def _write_front(result: SearchResult, folder: Path, guard: FileGuard) -> list[str]:
    table = front_table(result.front)
    files = {f"front/model_{m.n_parameters}.json": m.to_json() for m in table.pop("model")}
    table.insert(2, "file", list(files))
    guard.write_all(folder, {**files, "front.csv": to_csv(table)})
    # An interrupted search may have left the models of an earlier front.
    for path in set(_front_paths(folder)) - {folder / name for name in files}:
        guard.remove(path)
    return ["front.csv", *["front"] * bool(files)]


def _validation_series(assessment: Assessment, with_truth: bool) -> pd.DataFrame:
    run = assessment.runs["validation"]
    dataset = assessment.result.dataset
    columns = {"input": run.inputs, "measured": run.measured, "simulated": run.simulated}
    if with_truth:
        columns["noise_free"] = true_model().simulate(dataset.validation[0].u)[dataset.washout :]
    return pd.DataFrame({name: values[:, 0] for name, values in columns.items()})
