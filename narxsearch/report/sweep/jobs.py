"""A sweep's jobs, each as one run of a variant on a data set."""

import json
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from narxsearch.report.paper.recorded import Recorded

_SEEDS = ("seed", "data.seed")
# These change what a model is given. Any other key under `data` changes what it is scored on.
_VARIANTS_OF_DATA = ("inputs", "train", "validation")
_NOT_COMPARED = ("output_dir", "resume", "force")


class Job(NamedTuple):
    data: str
    variant: str
    # The seeds by which it is paired with the other variants' jobs.
    pair: str
    # On the test part, or else on held-out data; infinite if the model diverged.
    error: float
    has_test: bool
    n_parameters: float
    n_trials: int
    seconds: float
    # Columns `trials`, `best_rmse` and, if it was recorded, `seconds`.
    progress: pd.DataFrame


def jobs_of(runs: Sequence[tuple[str, Recorded]]) -> list[Job]:
    """Makes jobs of `runs`, each of which has the overrides that differ within the sweep."""
    configs = [run.config["data"] for _, run in runs]
    jobs = []
    for (overrides, run), data in zip(runs, configs, strict=True):
        swept = [
            item.lstrip("+").replace("._target_=", "=")
            for item in re.split(r" (?=[+~]*[\w./]+=)", overrides)
            if item
        ]
        pairs = {item: item.partition("=")[0] for item in swept}
        metrics = run.result["metrics"]["test"]
        test = "rmse" in run.result["metrics"]["test"]
        error = metrics["rmse"] if test else run.result.get("held_out_rmse")
        jobs.append(
            Job(
                data=_label(data, configs),
                variant=" ".join(item for item, key in pairs.items() if _is_variant(key)) or "all",
                pair=" ".join(sorted(item for item, key in pairs.items() if key in _SEEDS)),
                error=math.inf if error is None else error,
                has_test=test,
                n_parameters=run.result["n_parameters"] or math.nan,
                n_trials=run.result["n_trials"],
                seconds=run.result["seconds"],
                progress=_progress(run),
            )
        )
    return jobs


def _is_variant(key: str) -> bool:
    group, _, name = key.partition(".")
    return name in _VARIANTS_OF_DATA if group == "data" else key not in _SEEDS + _NOT_COMPARED


def _label(data: dict[str, Any], others: list[dict[str, Any]]) -> str:
    """Returns a data set's name, and what tells it from others of that name."""

    def name(config: dict[str, Any]) -> str:
        paths = config["path"] if isinstance(config["path"], list) else [config["path"]]
        return Path(str(paths[0])).name if config["name"] == "file" else config["name"]

    alike = [other for other in others if name(other) == name(data)]
    keys = [key for key in data if key not in (*_VARIANTS_OF_DATA, "seed")]
    differing = [key for key in keys if any(other[key] != data[key] for other in alike)]
    return " ".join([name(data), *(f"{key}={data[key]}" for key in differing)])


def _progress(run: Recorded) -> pd.DataFrame:
    if (file := run.folder / "progress.json").is_file():
        return pd.DataFrame(json.loads(file.read_bytes()), dtype=float).fillna(math.inf)
    best = run.table("trials").rmse.cummin()
    return pd.DataFrame({"trials": best.index + 1, "best_rmse": best})
