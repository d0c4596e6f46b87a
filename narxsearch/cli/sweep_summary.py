"""The table at a sweep's end, which is written even if jobs were killed."""

import json
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from narxsearch.cli.console import console, print_table
from narxsearch.cli.sweep import JOB_FILE, SUMMARY_FILES, UNFINISHED, log_run, public_overrides
from narxsearch.errors import NarxError
from narxsearch.files import FileGuard
from narxsearch.report.formats import table_files
from narxsearch.report.paper.recorded import Recorded
from narxsearch.report.sweep.files import comparison_files
from narxsearch.report.sweep.jobs import jobs_of
from narxsearch.report.sweep.statistics import compare, remarks
from narxsearch.tracking.failures import describe_failure
from narxsearch.tracking.passwords import withheld
from narxsearch.tracking.runs import Run, as_text

_JOB_COLUMNS = ("job", "overrides", "status", "fit", "rmse", "test_rmse")
_COMPARED_COLUMNS = ("data", "variant", "n_runs", "median_test_rmse", "verdict")


@dataclass
class _Sweep:
    """The sweep under way. It is kept apart from the callback, which is pickled for each job."""

    config: DictConfig | None = None
    started: float = field(default_factory=time.time)
    # The overrides of each job that a cluster was given, by its number.
    submitted: dict[int, list[str]] = field(default_factory=dict)
    cleanups: ExitStack = field(default_factory=ExitStack)


_sweep = _Sweep()


class SweepSummary(Callback):
    """Hydra's callback for a sweep. It exits on an error, of which Hydra would only warn."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        # Hydra is about to save this config, with any password that a config file gave it.
        if config.tracking.uri and not OmegaConf.is_interpolation(config.tracking, "uri"):
            config.tracking.uri = withheld(config.tracking.uri)
        try:
            _check_folder(Path(config.hydra.sweep.dir), config.force)
        except NarxError as error:
            raise SystemExit(f"error: {error}") from None
        _sweep.config = config
        if "submitit" in config.hydra.launcher._target_:
            _sweep.cleanups.enter_context(_waiting_for_every_job())

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        _summarise(config)


@contextmanager
def summarising_failures() -> Iterator[None]:
    """Writes the summary even if a killed job keeps Hydra from calling `on_multirun_end`."""
    global _sweep
    _sweep = _Sweep()
    with _sweep.cleanups:
        try:
            yield
        except Exception as error:
            if _sweep.config is not None and not isinstance(error, HydraException):
                console(stderr=True).print(f"warning: {describe_failure(error)}")
                _summarise(_sweep.config)
            raise


@contextmanager
def _waiting_for_every_job() -> Iterator[None]:
    """Makes Hydra's launcher wait for all jobs. It has no hook, and gives up at a failed one."""
    import submitit

    usual = submitit.AutoExecutor

    class WaitingExecutor(submitit.AutoExecutor):
        def map_array(self, launcher: Any, *arguments: Any) -> Any:
            jobs = super().map_array(launcher, *arguments)
            overrides, _, numbers, *_ = arguments
            _sweep.submitted.update(zip(numbers, overrides, strict=True))
            for job in jobs:
                job.wait()
            return jobs

    submitit.AutoExecutor = WaitingExecutor  # type: ignore[misc]
    try:
        yield
    finally:
        submitit.AutoExecutor = usual  # type: ignore[misc]


def _check_folder(folder: Path, force: bool) -> None:
    guard = FileGuard("sweep", force=force)
    saved_config = folder / "multirun.yaml"
    summaries = [folder / name for name in SUMMARY_FILES]
    # Hydra writes that file itself, so it is known by the callback that it names.
    if saved_config.is_file() and b"narxsearch.cli.sweep" in saved_config.read_bytes():
        if not guard.has_written(saved_config):  # the sweep is older than the ledger
            guard.adopt(*summaries)
        guard.adopt(saved_config)
    guard.check(saved_config, *summaries)
    guard.write(saved_config, f"# {__name__}\n")


def _summarise(config: DictConfig) -> None:
    folder = Path(config.hydra.sweep.dir)
    jobs = _jobs(folder)
    if not jobs:
        return
    shared = set.intersection(*(set(job["overrides"]) for job in jobs))
    runs = {job["job"]: Recorded(job["folder"]) for job in jobs if job["error"] is None}
    table = pd.DataFrame(_row(job, shared, runs.get(job["job"])) for job in jobs)
    files = table_files("summary", table)
    swept = {number: table.overrides[table.job == number].item() for number in runs}
    print_table(table, _JOB_COLUMNS)
    if runs:
        compared = jobs_of([(swept[number], run) for number, run in runs.items()])
        files |= comparison_files(compared)
        print_table(comparison := compare(compared), _COMPARED_COLUMNS)
        for remark in remarks(comparison, compared):
            console().print(remark)
    reads = [Path(path) for job in jobs for path in job.get("reads", [])]
    try:
        names = FileGuard("sweep", reads, config.force).write_all(folder, files)
    except NarxError as error:
        raise SystemExit(f"error: {error}") from None
    tags = {"kind": "sweep", "sweep": folder.name}
    run = Run(
        key="sweep",
        name=f"sweep {folder.name}",
        tags=as_text({**tags}),
        timestamp=time.time(),
        seconds=time.time() - _sweep.started,
        metrics={"n_jobs": len(jobs), "n_failed": len(jobs) - len(runs)},
        params=as_text({"shared": " ".join(sorted(shared))}),
    )
    tracked = {
        each.result["run_id"]: swept[n].replace("._target_=", "=")
        for n, each in runs.items()
        if each.result["run_id"]
    }
    log_run(config, run, [folder / name for name in names], tracked, files.get("comparison.md", ""))
    console().print(f"Files in {folder}: {', '.join(files)}, and a folder for each job")
    if len(runs) < len(jobs):
        raise SystemExit(f"error: {len(jobs) - len(runs)} of {len(jobs)} jobs failed")


def _jobs(folder: Path) -> list[dict[str, Any]]:
    """Each job's record, in order. One that was killed before it began has left none."""
    jobs = {
        job: {"job": job, "overrides": public_overrides(overrides), "error": UNFINISHED}
        for job, overrides in _sweep.submitted.items()
    }
    for path in sorted(filter(FileGuard("search").owns, folder.rglob(JOB_FILE))):
        record = json.loads(path.read_bytes())
        jobs[record["job"]] = record | {"folder": path.parent}
    return [jobs[job] for job in sorted(jobs)]


def _row(job: dict[str, Any], shared: set[str], run: Recorded | None) -> dict[str, Any]:
    row = {
        "job": job["job"],
        "overrides": " ".join(item.lstrip("+") for item in job["overrides"] if item not in shared),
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
