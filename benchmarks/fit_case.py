"""One default fit of one case on one core, in a process of its own so that its memory is its own.

python -m benchmarks.fit_case CASE SEED OUT.json [-certified]
"""

import json
import resource
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import CASES
from benchmarks.predictions import prediction_figures
from narxsearch import Model
from narxsearch.data.gaps import rms_of
from narxsearch.data.record import Recording
from narxsearch.data.splits import estimation_data
from narxsearch.optimize.certificates import certify
from narxsearch.pipeline import run_search
from narxsearch.problem.settings import Training
from narxsearch.report.assessment import Assessment
from narxsearch.report.cautions import cautions
from narxsearch.search.settings import AUTOMATIC_SEARCH
from narxsearch.settings import Settings
from narxsearch.setup import set_up


def test_figures(model: Model, part: list[Recording]) -> dict[str, float]:
    (recording,), washout = part, model.washout
    measured = recording.y[washout:]
    errors = model.simulate(recording.u, recording.y[:washout])[washout:] - measured
    rmse = np.sqrt(np.mean(errors**2, axis=0))
    figures = {"rmse": rmse.mean(), "percent": 100 * np.mean(rmse / measured.std(axis=0))}
    if model.band is not None:
        low, high = (
            edge[washout:] for edge in model.simulate_band(recording.u, recording.y[:washout])
        )
        figures["coverage"] = np.mean((low <= measured) & (measured <= high))
        figures["width_in_rmse"] = np.mean((high - low) / rmse)
    return figures


def fit(case: str, seed: int, certified: bool) -> tuple[Model, dict[str, Any]]:
    dataset, started = CASES[case].load(), time.process_time()
    training = Training(method="gauss_newton", seed=seed)
    settings = Settings(search=AUTOMATIC_SEARCH, training=training, certified=certified)
    result = run_search(set_up(dataset, settings))
    seconds, test = time.process_time() - started, dataset.tests["test"]
    with np.errstate(all="ignore"):
        # What a user who has no test data would be told.
        blind = Assessment(replace(result, dataset=replace(dataset, tests={})))
        warned = cautions(blind)
    return result.model, {
        "seconds": seconds,
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        "warnings": warned,
        "held_out_rmse": rms_of(result.held_out_errors).mean(),
        "notes": result.notes,
        "n_parameters": result.model.n_parameters,
        "front": [
            {"n_parameters": p.model.n_parameters, **test_figures(p.model, test)}
            for p in result.front
        ],
        "model": result.model.describe(),
        "contraction": str(certify(result.model)),
        "tests": {name: test_figures(result.model, part) for name, part in dataset.tests.items()},
        "predictions": prediction_figures(result.model, estimation_data(dataset), test[0]),
        "stages": [
            {"name": s.name, "seconds": s.seconds, **test_figures(s.model, test)}
            for s in result.stages
        ],
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, seed_text, out, *kind = sys.argv[1:]
    fitted, record = fit(name, int(seed_text), "-certified" in kind)
    fitted.save(Path(out).with_suffix(".model.json"))
    Path(out).write_text(json.dumps(record, indent=1))
