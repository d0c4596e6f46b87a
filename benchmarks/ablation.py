"""What each mechanism earns: `make ablation`.

Each record is fitted twice for each seed: with half of the mechanisms off, and with the other half
off. The halves are rows of a Hadamard matrix, so every fit tells of every mechanism (Plackett and
Burman, 1946). No test part is read: errors are on simulated plants, and on the last 30% of each
record's estimation part. Finished fits are kept, so a run that is cut short goes on from there.
"""

import argparse
import json
import math
import time
import warnings
from contextlib import ExitStack
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.linalg import hadamard

from benchmarks.accuracy import source_digest
from benchmarks.cases import CASES
from benchmarks.plants import PLANTS
from narxsearch import Model, certify
from narxsearch.data.gaps import spread_of
from narxsearch.data.record import Array, Dataset, Recording
from narxsearch.data.splits import estimation_data
from narxsearch.data.treatments import NOTHING
from narxsearch.diagnosis.preparation import Parts, prepare
from narxsearch.files import FileGuard
from narxsearch.pipeline import run_search
from narxsearch.problem.disturbance import WHITE
from narxsearch.problem.metrics import rmse
from narxsearch.problem.settings import Training
from narxsearch.refine.finish import last_fit
from narxsearch.refine.starts.banks import _BANKS
from narxsearch.refine.starts.random_units import _DISTURBANCES, _SHRINKAGES
from narxsearch.report.formats import table_files
from narxsearch.search.settings import AUTOMATIC_SEARCH
from narxsearch.settings import Refine, Settings
from narxsearch.setup import set_up

# One run that blows up must not decide a mean.
WORST_PERCENT = 200


# What to put in the package, to switch each one off.
MECHANISMS: dict[str, dict[str, Any]] = {
    "folds and their ensemble": {"problem.training_data._MOST_FOLDED_VALUES": 0},
    "the student": {"refine.stages._FINISHING_STEPS": (last_fit.refit,)},
    "the class search": {"pipeline._SEARCH_WORK": 1e-9},
    "ARX starts": {"refine.starts.classes._ARX_ORDERS": ()},
    "filter-bank starts": {},
    "long ARX starts": {},
    "shrinkage": {"refine.starts.random_units._SHRINKAGES": (0.0,) * len(_SHRINKAGES)},
    "the loss for disturbances": {
        "refine.starts.random_units._DISTURBANCES": (WHITE,) * len(_DISTURBANCES)
    },
    "growth": {"refine.tournament.tournament._GROWTH_ATTEMPTS": 0},
    "the early end": {"refine.stages._LEAST_SHARE": np.inf},
    "the preference for a linear class": {"refine.tournament.judging.CLEAR": -np.inf},
    "the stress test": {"optimize.penalties._PRICE_OF_FAULT": 1},
    "the try for a certificate": {"refine.finish.last_fit._NEAR": 0},
    "the modal form": {"refine.tournament.shrinking.in_modal_form": lambda network, _: network},
    "the prediction error": {
        "refine.stages.by_prediction_error": lambda _, selection, *__: selection
    },
}
# Those without an entry above share one table, and go by their `kind`.
_BANK_KINDS = {"filter-bank starts": "filter bank", "long ARX starts": "long arx"}
# A Hadamard matrix has a power of two of rows.
_RUNS = 2 ** len(MECHANISMS).bit_length()
Figures = dict[str, float]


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


def fitted(dataset: Dataset, settings: Settings, off: list[str]) -> Figures:
    """One fit without these mechanisms. Its error, weights and seconds are logarithms."""
    changes = {target: value for name in off for target, value in MECHANISMS[name].items()}
    kinds = {_BANK_KINDS.get(name) for name in off}
    changes["refine.starts.banks._BANKS"] = {
        bank: orders for bank, orders in _BANKS.items() if bank.kind not in kinds
    }
    # Nothing here reads the front's other models.
    changes["pipeline.finished_front"] = lambda *_: []
    with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
        for target, value in changes.items():
            stack.enter_context(patch(f"narxsearch.{target}", value))
        started = time.process_time()
        result = run_search(set_up(replace(dataset, tests={}), settings))
        seconds = time.process_time() - started
        return {
            "error": math.log(percent_error(result.model, dataset.tests["test"])),
            "weights": math.log(result.model.n_parameters),
            "time": math.log(seconds),
            "fails a check": float(bool(result.fault)),
            "certified": float(bool(certify(result.model))),
        }


def difference(name: str, seed: int, effort: float, signs: Array, folder: Path) -> Figures:
    """The figures without the mechanisms whose sign is +1, less those without the others."""
    path = folder / f"{name}-{seed}.json"
    if not path.exists():
        training = Training(method="gauss_newton", seed=seed)
        refine = Refine(effort=effort)
        settings = Settings(search=AUTOMATIC_SEARCH, training=training, refine=refine)
        dataset = dataset_of(name, seed)
        halves = (list(compress(MECHANISMS, signs == sign)) for sign in (1, -1))
        first, second = (fitted(dataset, settings, off) for off in halves)
        path.write_text(json.dumps({key: first[key] - second[key] for key in first}))
    return json.loads(path.read_text())


def signs_for(name: str, seed: int) -> Array:
    """Each seed deals the matrix's rows out to the records anew."""
    rng = np.random.default_rng(seed)
    names = rng.permutation([*CASES, *PLANTS]).tolist()
    columns = hadamard(_RUNS)[:, 1 + rng.permutation(len(MECHANISMS))]
    return columns[names.index(name) % _RUNS] * rng.choice([-1, 1], len(MECHANISMS))


def ablation_table(signs: Array, differences: pd.DataFrame) -> pd.DataFrame:
    """The rise of each figure without each mechanism, in percent, by least squares."""
    effects = np.linalg.lstsq(signs, differences)[0]
    spare = len(signs) - len(MECHANISMS)
    variances = np.sum((differences.to_numpy() - signs @ effects) ** 2, axis=0) / spare
    errors = np.sqrt(np.outer(np.linalg.pinv(signs.T @ signs).diagonal(), variances))
    cells = [
        [f"{100 * effect:+.0f} ± {100 * error:.0f}" for effect, error in zip(*row, strict=True)]
        for row in zip(effects, errors, strict=True)
    ]
    return pd.DataFrame(cells, list(MECHANISMS), differences.columns).reset_index(names="without")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("outputs/ablation", source_digest()))
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--effort", type=float, default=1.0)
    parser.add_argument("--records", nargs="+", default=[*CASES, *PLANTS])
    options = parser.parse_args()
    folder = options.out / f"effort-{options.effort:g}"
    folder.mkdir(parents=True, exist_ok=True)
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    jobs = [(name, seed) for seed in seeds for name in options.records]
    if len(jobs) < 2 * len(MECHANISMS):
        parser.error(f"records times seeds must be {2 * len(MECHANISMS)} or more")
    signs = np.array([signs_for(*job) for job in jobs])
    done = Parallel(-1)(
        delayed(difference)(*job, options.effort, own, folder)
        for job, own in zip(jobs, signs, strict=True)
    )
    table = ablation_table(signs, pd.DataFrame(done))
    FileGuard("benchmark", force=True).write_all(folder, table_files("ablation", table))
    print((folder / "ablation.md").read_text())


if __name__ == "__main__":
    main()
