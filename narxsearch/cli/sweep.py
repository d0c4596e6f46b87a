"""Sweeps: a job's place in one, and the summary at its end."""

import contextlib
import dataclasses
import json
import re
import time
from pathlib import Path
from typing import Any

import pandas as pd
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf
from rich import box
from rich.table import Table

from narxsearch.cli.config import Config
from narxsearch.cli.console import console
from narxsearch.cli.job import run_job
from narxsearch.cli.output_folder import STUDY_FILE
from narxsearch.files import write_atomically
from narxsearch.report.formats import number, table_files
from narxsearch.report.outputs import write_files
from narxsearch.report.paper.comparisons import samplers
from narxsearch.report.paper.recorded import Recorded
from narxsearch.runtime.workers import worker_count
from narxsearch.tracking.failures import describe_failure
from narxsearch.tracking.passwords import withheld
from narxsearch.tracking.runs import Run, as_text
from narxsearch.tracking.settings import Tracking
from narxsearch.tracking.writer import log_single_run

_JOB_FILE, _CLUSTER_ID_FILE = "job.json", ".cluster_job"


def job_tags(hydra: Any) -> dict[str, str]:
    # A tracking address may hold a password.
    overrides = [item for item in hydra.overrides.task if not re.match(r"\+*tracking\.uri=", item)]
    tags = {"overrides": " ".join(overrides)}
    if experiment := hydra.runtime.choices.get("experiment"):
        tags["experiment"] = experiment
    return tags


def run_sweep_job(composed: DictConfig, hydra: Any) -> None:
    """A failure is recorded rather than raised, so that the other jobs go on."""
    # Paths mean what they did where the command was typed, even under hydra.job.chdir.
    with contextlib.chdir(hydra.runtime.cwd):
        _run_and_record(composed, hydra)


def _is_requeued(folder: Path, hydra: Any) -> bool:
    """A preempted job comes back with the same arguments, and under the same id."""
    if "submitit" not in hydra.launcher._target_:
        return False
    marker, identity = folder / _CLUSTER_ID_FILE, str(hydra.job.id)
    if marker.exists() and marker.read_text(encoding="utf-8") == identity:
        return True
    if not (folder / STUDY_FILE).exists():
        write_atomically(marker, identity)
    return False


def _run_and_record(composed: DictConfig, hydra: Any) -> None:
    folder = Path(hydra.runtime.output_dir)
    tags = job_tags(hydra) | {"sweep": Path(hydra.sweep.dir).name, "job": str(hydra.job.num)}
    record: dict[str, Any] = {
        "job": hydra.job.num,
        "overrides": tags["overrides"].split(),
        "error": None,
    }
    in_parallel = "joblib" in hydra.launcher._target_
    try:
        config = Config.parse(composed)
        if _is_requeued(folder, hydra):
            config = dataclasses.replace(config, resume=True)
        if in_parallel and config.n_jobs < 0:
            share = worker_count(config.n_jobs) // worker_count(hydra.launcher.n_jobs)
            config = dataclasses.replace(config, n_jobs=max(share, 1))
        run_job(config, folder, tags, quiet=True)
    except Exception as error:
        record["error"] = describe_failure(error)
        if not (folder / "config.yaml").exists():  # else its search has a run already
            tags |= {"kind": "search", "stopped": record["error"]}
            _log(composed, f"job {hydra.job.num}: failed", tags, "FAILED", [])
    write_atomically(folder / _JOB_FILE, json.dumps(record))
    console(stderr=True).print(
        f"job {hydra.job.num} ({tags['overrides']}): {record['error'] or 'done'}"
    )


class SweepSummary(Callback):
    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        """Hydra is about to save this config, with any password that a config file gave it."""
        if config.tracking.uri and not OmegaConf.is_interpolation(config.tracking, "uri"):
            config.tracking.uri = withheld(config.tracking.uri)

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        jobs = {path.parent: json.loads(path.read_bytes()) for path in folder.rglob(_JOB_FILE)}
        if not jobs:
            return
        jobs = dict(sorted(jobs.items(), key=lambda item: item[1]["job"]))
        shared = set.intersection(*(set(job["overrides"]) for job in jobs.values()))
        runs = {path: Recorded(path) for path, job in jobs.items() if job["error"] is None}
        table = pd.DataFrame(_row(job, shared, runs.get(path)) for path, job in jobs.items())
        files = table_files("summary", table)
        if len({run.result["sampler"] for run in runs.values()}) > 1:
            files |= samplers(list(runs.values()))
        paths = [folder / name for name in write_files(folder, files)]
        _log(
            config,
            f"sweep {folder.name}",
            {"kind": "sweep", "sweep": folder.name},
            "FINISHED",
            paths,
        )
        _print(table)
        console().print(f"Files in {folder}: {', '.join(files)}, and a folder for each job")
        if len(runs) < len(jobs):
            raise SystemExit(f"error: {len(jobs) - len(runs)} of {len(jobs)} jobs failed")


def _row(job: dict[str, Any], shared: set[str], run: Recorded | None) -> dict[str, Any]:
    row = {
        "job": job["job"],
        "overrides": " ".join(item for item in job["overrides"] if item not in shared),
        "status": "failed" if run is None else "finished",
    }
    if run is None:
        return row | {"error": job["error"]}
    metrics = run.result["metrics"]
    return row | {
        "set_distance": metrics["train"]["set_distance"],
        "fit": metrics["validation"]["fit"],
        "rmse": metrics["validation"]["rmse"],
        "test_rmse": metrics["test"].get("rmse"),
        "n_trials": run.result["n_trials"],
        **{name: run.result["model_class"][name] for name in ("n_units", "n_nonlinear")},
        "regressors": ", ".join(run.result["model_class"]["regressors"]),
        "run_id": run.result["run_id"],
    }


def _print(table: pd.DataFrame) -> None:
    names = [n for n in ("job", "overrides", "status", "fit", "rmse", "test_rmse") if n in table]
    shown = Table(*names, box=box.SIMPLE_HEAD)
    for row in table[names].itertuples(index=False):
        shown.add_row(*(number(cell) if isinstance(cell, float) else str(cell) for cell in row))
    console().print(shown)


def _log(
    config: DictConfig, name: str, tags: dict[str, str], status: str, files: list[Path]
) -> None:
    try:
        tracking = Tracking(**OmegaConf.to_container(config.tracking, resolve=True))  # type: ignore[arg-type]
        if tracking.enabled:
            run = Run(
                key=name, name=name, tags=as_text(dict(tags)), timestamp=time.time(), status=status
            )
            log_single_run(tracking, run, files)
    except Exception as error:
        console(stderr=True).print(f"warning: cannot write to MLflow ({describe_failure(error)})")
