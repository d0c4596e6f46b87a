"""What each mechanism earns: `make ablation` switches them off, one at a time.

No test part is read. Errors are on simulated plants, and on the last 30% of the estimation part
of every record. Each finished fit is kept, so a run that is cut short goes on from there.
"""

import argparse
import json
import warnings
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.accuracy import source_digest
from benchmarks.cases import CASES
from benchmarks.plants import PLANTS
from narxsearch import Model
from narxsearch.data.gaps import spread_of
from narxsearch.data.record import Dataset, Recording
from narxsearch.data.splits import estimation_data
from narxsearch.data.treatments import NOTHING
from narxsearch.diagnosis.preparation import Parts, prepare
from narxsearch.files import FileGuard
from narxsearch.pipeline import run_search
from narxsearch.problem.disturbance import WHITE
from narxsearch.problem.metrics import rmse
from narxsearch.problem.settings import Training
from narxsearch.refine.starts import banks, random_units
from narxsearch.report.formats import table_files
from narxsearch.runtime.journal import Journal
from narxsearch.search.settings import AUTOMATIC_SEARCH
from narxsearch.settings import Refine, Settings
from narxsearch.setup import set_up

# One run that blows up must not decide a mean.
WORST_PERCENT = 200


def _banks(**unwanted: bool) -> dict[str, Any]:
    kept = {
        bank: orders
        for bank, orders in banks._BANKS.items()
        if any(getattr(bank, name) != value for name, value in unwanted.items())
    }
    return {"refine.starts.banks._BANKS": kept}


def _only(name: str, value: Any) -> dict[str, Any]:
    return {f"refine.starts.random_units.{name}": (value,) * len(getattr(random_units, name))}


# What each one replaces in the package.
ABLATIONS: dict[str, dict[str, Any]] = {
    "nothing": {},
    "the student": {"refine.finish.last_fit._STUDENTS": 0},
    "the try for a certificate": {"refine.finish.last_fit._NEAR": 0},
    "the prediction error": {"refine.stages.CRITERIA": []},
    "the preference for a linear class": {
        "refine.tournament.judging._WIDEST_LINEAR_MARGIN": -np.inf
    },
    "the early end": {"refine.stages._LEAST_SHARE": np.inf},
    "growth": {"refine.tournament.tournament._GROWTH_ATTEMPTS": 0},
    "random linear starts": {"refine.tournament.tournament._LINEAR_SHARE": 0},
    "leak rates": _only("_LEAK_RATES", 1.0),
    "the loss for disturbances": _only("_DISTURBANCES", WHITE),
    "shrinkage": _only("_SHRINKAGES", 0.0),
    "filter-bank starts": _banks(feedback=False, integrates=False),
    "long ARX starts": _banks(feedback=True),
    "integrator starts": _banks(integrates=True),
    "folds and their ensemble": {"problem.training_data._MOST_FOLDED_VALUES": 0},
    "the class search": {"pipeline._SEARCH_WORK": 1e-9},
    "the stress test": {"optimize.penalties._PRICE_OF_FAULT": 1},
}


def dataset_of(name: str, seed: int) -> Dataset:
    if name in PLANTS:
        return PLANTS[name].dataset(seed)
    whole = CASES[name].read(NOTHING)
    return prepare(whole.signals, Parts(estimation_data(whole), test=0.3), whole.washout)


def percent_error(model: Model, part: list[Recording]) -> float:
    """Over the measured values: a removed spike leaves a gap, but a run that diverges counts."""
    washout = model.washout
    measured = np.vstack([r.y[washout:] for r in part])
    run = np.vstack([model.simulate(r.u, r.y[:washout])[washout:] for r in part])
    return float(np.fmin(100 * np.mean(rmse(measured, run) / spread_of(measured)), WORST_PERCENT))


def figures_of(
    name: str, seed: int, effort: float, rows: list[str], folder: Path
) -> dict[str, dict[str, float]]:
    """For each row, the error in percent, the weights, and whether the model fails a check."""
    path, dataset, shared = folder / f"{name}-{seed}.json", dataset_of(name, seed), Journal()
    figures = json.loads(path.read_text()) if path.exists() else {}
    training = Training(method="gauss_newton", seed=seed)
    # Pruning would add its own luck to every row.
    refine = Refine(effort=effort, size_tolerance=0)
    settings = Settings(search=AUTOMATIC_SEARCH, training=training, refine=refine)
    unpruned = patch("narxsearch.refine.stages.sized", lambda _, selection, *rest: selection)
    setup = None
    for ablation in (ablation for ablation in rows if ablation not in figures):
        changes = ABLATIONS[ablation]
        # A task that is asked for again gives the same result, unless training itself is changed.
        is_same = all(target.startswith("refine.") for target in changes)
        with ExitStack() as stack, unpruned, warnings.catch_warnings(action="ignore"):
            for target, value in changes.items():
                stack.enter_context(patch(f"narxsearch.{target}", value))
            own = setup if is_same and setup else set_up(replace(dataset, tests={}), settings)
            setup = own if is_same else setup
            result = run_search(own, journal=shared if is_same else None)
            figures[ablation] = {
                "error": percent_error(result.model, dataset.tests["test"]),
                "weights": result.model.n_parameters,
                "fault": bool(result.fault),
            }
        path.write_text(json.dumps(figures))
    return figures


def ablation_table(figures: list[dict[str, dict[str, float]]], names: list[str]) -> pd.DataFrame:
    """Each row against the whole method on the same record and seed, in percent."""

    def table_of(key: str) -> pd.DataFrame:
        return pd.DataFrame([{row: own[row][key] for row in own} for own in figures], index=names)

    def log_ratios(key: str) -> pd.DataFrame:
        table = np.log(table_of(key))
        return table.sub(table["nothing"], axis=0)

    ratios = log_ratios("error")
    simulated = ratios.index.isin(PLANTS)
    columns = {
        "simulated": ratios[simulated].mean(),
        "real": ratios[~simulated].mean(),
        "all": ratios.mean(),
        "standard error": ratios.sem(),
        "weights": log_ratios("weights").mean(),
        "worst": ratios.max(),
    }
    table = (100 * np.expm1(pd.DataFrame(columns))).round().astype("Int64")
    table["on"] = ratios.idxmax().where(ratios.max() > 0, "")
    table["fail a check"] = table_of("fault").sum()
    return table.reset_index(names="without")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("outputs/ablation", source_digest()))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--first-seed", type=int, default=0, help="to confirm a row on fresh seeds")
    parser.add_argument("--effort", type=float, default=0.3)
    parser.add_argument("--only", nargs="+", choices=list(ABLATIONS), default=list(ABLATIONS))
    parser.add_argument("--records", nargs="+", default=[*CASES, *PLANTS])
    options = parser.parse_args()
    folder = options.out / f"effort-{options.effort:g}"
    folder.mkdir(parents=True, exist_ok=True)
    rows = list(dict.fromkeys(["nothing", *options.only]))
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    jobs = [(name, seed) for seed in seeds for name in options.records]
    done = Parallel(-1)(delayed(figures_of)(*job, options.effort, rows, folder) for job in jobs)
    table = ablation_table([{row: own[row] for row in rows} for own in done], [n for n, _ in jobs])
    FileGuard("benchmark", force=True).write_all(folder, table_files("ablation", table))
    print((folder / "ablation.md").read_text())


if __name__ == "__main__":
    main()
