"""What each mechanism earns: `make ablation` switches them off, one at a time.

No test part is read. Errors are on simulated plants, and on the last 30% of the estimation part
of every short record. Each finished fit is kept, so a run that is cut short goes on from there.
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

from benchmarks.accuracy import SHORT_RECORD, source_digest
from benchmarks.cases import CASES
from benchmarks.plants import PLANTS
from narxsearch import Model
from narxsearch.data.gaps import spread_of
from narxsearch.data.record import Dataset, Recording, count_samples
from narxsearch.data.splits import estimation_data
from narxsearch.data.treatments import NOTHING
from narxsearch.diagnosis.preparation import Parts, prepare
from narxsearch.files import FileGuard
from narxsearch.pipeline import run_search
from narxsearch.problem.disturbance import WHITE
from narxsearch.problem.metrics import rmse
from narxsearch.problem.settings import Training
from narxsearch.refine import starts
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
        for bank, orders in starts._BANKS.items()
        if any(getattr(bank, name) != value for name, value in unwanted.items())
    }
    return {"refine.starts._BANKS": kept}


def _only(name: str, value: Any) -> dict[str, Any]:
    return {f"refine.starts.{name}": (value,) * len(getattr(starts, name))}


# What each one replaces in the package.
ABLATIONS: dict[str, dict[str, Any]] = {
    "nothing": {},
    "the student": {"refine.last_fit._STUDENTS": 0},
    "the preference for a plain linear class": {"refine.judging._WIDEST_LINEAR_MARGIN": -np.inf},
    "folds and their ensemble": {"training.training_data._MOST_FOLDED_VALUES": 0},
    "the class search": {"pipeline._SEARCH_WORK": 1e-9},
    "filter-bank starts": _banks(feedback=False, integrates=False),
    "long ARX starts": _banks(feedback=True),
    "integrator starts": _banks(integrates=True),
    "the loss for disturbances": _only("_DISTURBANCES", WHITE),
    "shrinkage": _only("_SHRINKAGES", 0.0),
    "growth": {"refine.tournament._GROWTH_ATTEMPTS": 0},
    "the observer's start": {"refine.final_model.with_observer": lambda model, *_, **__: model},
    "the stress test": {"training.refinement._PRICE_OF_FAULT": 1},
}


def short_records() -> list[str]:
    sizes = {n: count_samples(estimation_data(case.read(NOTHING))) for n, case in CASES.items()}
    return [name for name, size in sizes.items() if size < SHORT_RECORD]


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


def errors_of(
    name: str, seed: int, effort: float, rows: list[str], folder: Path
) -> dict[str, float]:
    path, dataset, shared = folder / f"{name}-{seed}.json", dataset_of(name, seed), Journal()
    errors = json.loads(path.read_text()) if path.exists() else {}
    training = Training(method="gauss_newton", seed=seed)
    settings = Settings(search=AUTOMATIC_SEARCH, training=training, refine=Refine(effort=effort))
    for ablation in (ablation for ablation in rows if ablation not in errors):
        changes = ABLATIONS[ablation]
        # A task that is asked for again gives the same result, unless training itself is changed.
        is_same = all(target.startswith("refine.") for target in changes)
        with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
            for target, value in changes.items():
                stack.enter_context(patch(f"narxsearch.{target}", value))
            blind = set_up(replace(dataset, tests={}), settings)
            model = run_search(blind, journal=shared if is_same else None).model
            errors[ablation] = percent_error(model, dataset.tests["test"])
        path.write_text(json.dumps(errors))
    return errors


def ablation_table(errors: pd.DataFrame) -> pd.DataFrame:
    # Against the median, since the luck of the one whole run would enter every row.
    ratios = np.log(errors.div(errors.median(axis=1), axis=0))
    simulated = ratios.index.isin(PLANTS)
    columns = {
        "simulated": ratios[simulated].mean(),
        "real": ratios[~simulated].mean(),
        "all": ratios.mean(),
        "standard error": ratios.sem(),
        "worst": ratios.max(),
    }
    table = (100 * np.expm1(pd.DataFrame(columns))).round().astype(int)
    return table.assign(on=ratios.idxmax()).reset_index(names="without")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("outputs/ablation", source_digest()))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0, help="to confirm a row on fresh seeds")
    parser.add_argument("--effort", type=float, default=0.3)
    parser.add_argument("--only", nargs="+", choices=list(ABLATIONS), default=list(ABLATIONS))
    options = parser.parse_args()
    folder = options.out / f"effort-{options.effort:g}"
    folder.mkdir(parents=True, exist_ok=True)
    names, rows = [*short_records()[::-1], *PLANTS], list(dict.fromkeys(["nothing", *options.only]))
    jobs = [(name, options.first_seed + seed) for seed in range(options.seeds) for name in names]
    errors = Parallel(-1)(delayed(errors_of)(*job, options.effort, rows, folder) for job in jobs)
    table = ablation_table(pd.DataFrame(errors, index=[name for name, _ in jobs])[rows])
    FileGuard("benchmark", force=True).write_all(folder, table_files("ablation", table))
    print((folder / "ablation.md").read_text())


if __name__ == "__main__":
    main()
