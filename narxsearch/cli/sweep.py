"""One job of a sweep, and the record of it that the summary reads."""

import contextlib
import dataclasses
import json
import re
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from narxsearch.cli.config import Config
from narxsearch.cli.console import console, print_link
from narxsearch.cli.job import WorkersLost, run_job
from narxsearch.cli.output_folder import STUDY_FILE
from narxsearch.errors import NarxError
from narxsearch.files import FileGuard
from narxsearch.report.sweep.files import NAMES
from narxsearch.runtime.workers import worker_count
from narxsearch.tracking.failures import describe_failure
from narxsearch.tracking.runs import Run, as_text
from narxsearch.tracking.settings import Tracking
from narxsearch.tracking.sweep_run import log_single_run

JOB_FILE = "job.json"
_CLUSTER_ID_FILE = ".cluster_job"
SUMMARY_FILES = ("summary.csv", "summary.md", *NAMES)
UNFINISHED = "it was killed before it finished"


def public_overrides(overrides: Iterable[str]) -> list[str]:
    """Returns the overrides without the tracking address, which may hold a password."""
    return [item for item in overrides if not re.match(r"\+*tracking\.uri=", item)]


def job_tags(hydra: Any) -> dict[str, str]:
    tags = {"overrides": " ".join(public_overrides(hydra.overrides.task))}
    if experiment := hydra.runtime.choices.get("experiment"):
        tags["experiment"] = experiment
    return tags


def config_files(hydra: Any) -> list[Path]:
    """Returns the files that the job's main config may have been read from."""
    name = hydra.job.config_name.removesuffix(".yaml") + ".yaml"
    sources = hydra.runtime.config_sources
    return [Path(source.path, name) for source in sources if source.schema == "file"]


def run_sweep_job(composed: DictConfig, hydra: Any) -> None:
    """Runs one job. A failure is recorded rather than raised, so that the other jobs go on."""
    # Paths mean what they did where the command was typed, even under hydra.job.chdir.
    with contextlib.chdir(hydra.runtime.cwd):
        _run_and_record(composed, hydra)


def _is_requeued(folder: Path, hydra: Any) -> bool:
    """Whether this is a preempted job, back with the same arguments and under the same id."""
    if "submitit" not in hydra.launcher._target_:
        return False
    marker = folder / _CLUSTER_ID_FILE
    identity = str(hydra.job.id)
    if marker.exists() and marker.read_text(encoding="utf-8") == identity:
        return True
    if not (folder / STUDY_FILE).exists():
        FileGuard("search").write(marker, identity)
    return False


def _run_and_record(composed: DictConfig, hydra: Any) -> None:
    folder = Path(hydra.runtime.output_dir)
    tags = job_tags(hydra) | {"sweep": Path(hydra.sweep.dir).name, "job": str(hydra.job.num)}
    record: dict[str, Any] = {
        "job": hydra.job.num,
        "overrides": public_overrides(hydra.overrides.task),
        "error": None,
    }
    in_parallel = "joblib" in hydra.launcher._target_
    guard = FileGuard("search", force=composed.force)
    if (folder / STUDY_FILE).exists() and not guard.has_written(folder / JOB_FILE):
        guard.adopt(folder / JOB_FILE)  # the job is older than the ledger
    try:
        # This stands if the job is killed.
        guard.write(folder / JOB_FILE, json.dumps(record | {"error": UNFINISHED}))
    except NarxError as error:
        raise SystemExit(f"error: {error}") from None
    try:
        config = Config.parse(composed)
        reads = [*config.files_read(), *config_files(hydra)]
        record["reads"] = [str(path) for path in reads if path.name in SUMMARY_FILES]
        summaries = [Path(hydra.sweep.dir, name) for name in SUMMARY_FILES]
        FileGuard("sweep", reads, force=True).check(*summaries)
        if _is_requeued(folder, hydra):
            config = dataclasses.replace(config, resume=True)
        if in_parallel and config.n_jobs < 0:
            share = worker_count(config.n_jobs) // worker_count(hydra.launcher.n_jobs)
            config = dataclasses.replace(config, n_jobs=max(share, 1))
        run_job(config, folder, tags, config_files(hydra), quiet=True)
    except WorkersLost as lost:
        record["error"] = lost.reason
    except Exception as error:
        record["error"] = describe_failure(error)
        if not (folder / "config.yaml").exists():  # else its search has a run already
            tags |= {"kind": "search", "stopped": record["error"]}
            name = f"job {hydra.job.num}: failed"
            run = Run(
                key=name, name=name, tags=as_text({**tags}), timestamp=time.time(), status="FAILED"
            )
            log_run(composed, run, [])
    guard.write(folder / JOB_FILE, json.dumps(record))
    console(stderr=True).print(
        f"job {hydra.job.num} ({tags['overrides']}): {record['error'] or 'done'}"
    )


def log_run(config: DictConfig, run: Run, files: list[Path], *more: Any) -> None:
    """Logs one run to MLflow. With `more`, as for `log_single_run`, it prints the run's link."""
    try:
        tracking = Tracking(**OmegaConf.to_container(config.tracking, resolve=True))  # type: ignore[arg-type]
        if tracking.enabled:
            page = log_single_run(tracking, run, files, *more)
            if more:
                print_link(tracking, page)
    except Exception as error:
        console(stderr=True).print(f"warning: cannot write to MLflow ({describe_failure(error)})")
