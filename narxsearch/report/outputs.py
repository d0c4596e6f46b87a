"""The files that a search leaves behind."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from narxsearch.files import write_atomically
from narxsearch.model.model_file import model_to_json
from narxsearch.model.synthetic import true_model
from narxsearch.report.assessment import Assessment
from narxsearch.report.formats import to_csv
from narxsearch.report.page import report_files
from narxsearch.report.paper import comparisons, searches
from narxsearch.report.paper.recorded import Recorded
from narxsearch.report.result import SearchResult
from narxsearch.report.summary import summarise, to_json
from narxsearch.report.tables import candidates_table, front_table, steps_table, trials_table

PAPER_TABLES: dict[str, Callable[[Recorded], dict[str, str | bytes]]] = {
    "table1": searches.table1,
    "wh": searches.wiener_hammerstein,
    "table2": searches.table2,
    "histograms": comparisons.histograms,
}


def write_files(folder: Path, files: dict[str, str | bytes]) -> list[str]:
    for name, content in files.items():
        write_atomically(folder / name, content)
    return list(files)


def write_outputs(
    result: SearchResult, folder: Path, tables: str | None = None, **extra: Any
) -> tuple[dict[str, Any], list[str]]:
    """The summary, and the names of the files. The model comes first: it matters most."""
    names = write_files(folder, {"model.json": model_to_json(result.model)})
    names += _write_front(result, folder)
    training = result.settings.training
    trials = trials_table(result.classes.trials, result.settings.search.sampler)
    with np.errstate(all="ignore"):
        assessment = Assessment(result)
        summary = summarise(assessment) | extra
        files: dict[str, str | bytes] = {"trials.csv": to_csv(trials)}
        if result.settings.refine.enabled:
            files["candidates.csv"] = to_csv(candidates_table(result.candidates))
        if result.settings.search.sampler == "sdrr":
            files["steps.csv"] = to_csv(steps_table(result.classes.steps))
        if tables in ("table1", "wh"):
            files["validation.csv"] = to_csv(_validation_series(assessment, tables == "table1"))
        if not result.stopped:
            files |= report_files(assessment, summary, trials)
        names += write_files(folder, files | {"result.json": to_json(summary)})
        methods = {training.method, *training.compare}
        compared = "least_squares" in methods and len(methods) > 1
        for name in {tables, "histograms" if compared else None}:
            if name is not None and not result.stopped:
                names += write_files(folder, PAPER_TABLES[name](Recorded(folder)))
    return summary, names


def _write_front(result: SearchResult, folder: Path) -> list[str]:
    table = front_table(result.front)
    files = {f"front/model_{m.n_parameters}.json": model_to_json(m) for m in table.pop("model")}
    table.insert(2, "file", list(files))
    write_files(folder, {**files, "front.csv": to_csv(table)})
    # An interrupted search may have left the models of an earlier front.
    for path in set(folder.glob("front/model_*.json")) - {folder / name for name in files}:
        path.unlink()
    return ["front.csv", *["front"] * bool(files)]


def _validation_series(assessment: Assessment, with_truth: bool) -> pd.DataFrame:
    run, dataset = assessment.runs["validation"], assessment.result.dataset
    columns = {"input": run.inputs, "measured": run.measured, "simulated": run.simulated}
    if with_truth:
        columns["noise_free"] = true_model().simulate(dataset.validation[0].u)[dataset.washout :]
    return pd.DataFrame({name: values[:, 0] for name, values in columns.items()})
