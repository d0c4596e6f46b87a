"""`narxsearch tune`: a controller's design as a Hydra job, with its files and its MLflow run."""

import dataclasses
import json
import os
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import hydra
import numpy as np
import pandas as pd
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from narxsearch.cli.config import CONFIG_FOLDER, built, config_keys, schema_of
from narxsearch.cli.console import console, print_link, print_table
from narxsearch.cli.launch import explain
from narxsearch.cli.output_folder import flatten
from narxsearch.cli.overrides import OVERRIDE, protected, quoted, with_override
from narxsearch.cli.sweep import job_tags, public_overrides
from narxsearch.control.design import Design, Wishes, design
from narxsearch.control.laws import Pid
from narxsearch.errors import NarxError, require_number
from narxsearch.files import FileGuard
from narxsearch.model.model_file import given_model
from narxsearch.report.controller import ControllerReport
from narxsearch.report.formats import table_files, to_csv
from narxsearch.report.summary import to_json
from narxsearch.tracking.controller_run import log_design
from narxsearch.tracking.failures import describe_failure
from narxsearch.tracking.passwords import public, withheld
from narxsearch.tracking.settings import Tracking

HELP = """\
usage: narxsearch tune MODEL [KEY=VALUE ...] [-m] [--force]

Design a controller for a model.json, and write it with a report.

  kind=pi                  or pid, scheduled, network, mpc
  limits=[0,100]           the input's; for several, limits.NAME=[0,100]
  input=valve output=level the loop, if the model has several signals
  max_sensitivity=1.6      1.4 is cautious, and 2 is aggressive
  feedforward=[inflow]     measured disturbances
  present.gain=2 present.integral_time=30 present.derivative_time=0
                           the gains in use, to compare with
  rate_limits.NAME=5 output_limits.NAME=[0,1] horizon=50
                           for MPC
  output_dir=tuned tracking=none

-m sweeps and compares, as in: narxsearch tune model.json -m kind=pi,pid max_sensitivity=1.4,2
"""
_FILES = (
    "controller.json",
    "gains.csv",
    "result.json",
    "config.yaml",
    "report.html",
    "responses.png",
)
_SUMMARY_FILES = ("summary.csv", "summary.md")
_JOB_FILE = "job.json"
_BY_NAME = ("limits.", "rate_limits.", "output_limits.")


@dataclass(frozen=True, kw_only=True)
class Present:
    """The gains that are in use, in the standard form and the model's unit of time."""

    gain: float | None = None
    integral_time: float | None = None
    derivative_time: float = 0.0

    def pid(self) -> Pid | None:
        if self == Present():
            return None
        require_number("present.gain", self.gain)
        require_number("present.integral_time", self.integral_time, 0, ends="()")
        require_number("present.derivative_time", self.derivative_time, 0)
        return Pid(self.gain or 0.0, self.integral_time or 1.0, self.derivative_time)


@dataclass(frozen=True, kw_only=True)
class TuneConfig(Wishes):
    model: str | None = None
    present: Present = field(default_factory=Present)
    tracking: Tracking = field(default_factory=Tracking)
    output_dir: str = "outputs/${now:%Y-%m-%d_%H-%M-%S_%f}"
    force: bool = False


def tune_command(arguments: list[str]) -> None:
    if not arguments or {"-h", "--help"} & set(arguments):
        return print(HELP, end="")
    first, *rest = arguments
    if not first.startswith("-") and (Path(first).exists() or not OVERRIDE.fullmatch(first)):
        arguments = with_override(rest, f"model={quoted(first)}")
    if "--force" in arguments:
        arguments = with_override([word for word in arguments if word != "--force"], "force=true")
    # Hydra takes its options only before or after all overrides.
    is_sweep = bool({"-m", "--multirun"} & set(arguments))
    words = [word for word in arguments if word not in ("-m", "--multirun")]
    words = [f"++{word}" if word.startswith(_BY_NAME) else word for word in words]
    sys.argv = ["narxsearch", *["-m"] * is_sweep, *(protected(word, is_sweep) for word in words)]
    ConfigStore.instance().store(name="tune_schema", node=schema_of(TuneConfig))
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        hydra.main(config_path=str(CONFIG_FOLDER), config_name="tune", version_base="1.3")(_run)()
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise NarxError(explain(error, config_keys(TuneConfig))) from None


def _run(composed: DictConfig) -> None:
    current = HydraConfig.get()
    is_sweep = current.mode == RunMode.MULTIRUN
    tags = job_tags(current)
    folder = Path(current.runtime.output_dir if is_sweep else composed.output_dir).expanduser()
    try:
        config = built(TuneConfig, OmegaConf.to_container(composed, resolve=True))
        summary = _design(config, folder, tags, is_quiet=is_sweep)
    except NarxError as error:
        if not is_sweep:
            raise SystemExit(f"error: {error}") from None
        summary = {"error": str(error)}
    if is_sweep:
        record = {"job": current.job.num, "overrides": public_overrides(current.overrides.task)}
        FileGuard("tune", force=composed.force).write(folder / _JOB_FILE, to_json(summary | record))
        console(stderr=True).print(f"job {current.job.num}: {summary.get('error', 'done')}")


def _design(
    config: TuneConfig, folder: Path, tags: dict[str, str], is_quiet: bool
) -> dict[str, Any]:
    """Designs one controller, writes its files and logs it. Returns what `result.json` holds."""
    model = given_model(config.model, "model")
    guard = FileGuard("tune", [Path(config.model or "").expanduser()], config.force)
    guard.check(*(folder / name for name in _FILES))
    present = config.present.pid()
    found = design(model, config)
    assert model is not None
    values = dataclasses.asdict(config)
    del values["force"]
    values["tracking"]["uri"] = config.tracking.uri and public(config.tracking.uri)
    with np.errstate(all="ignore"):
        report = ControllerReport(model, config, found, present)
        summary: dict[str, Any] = report.summary() | {"run_id": None}
        files = report.files(summary, folder) | {
            "config.yaml": yaml.safe_dump(values, sort_keys=False)
        }
    files |= {
        "controller.json": found.controller.to_json(),
        "gains.csv": to_csv(found.controller.gains),
    }
    guard.write_all(folder, files | {"result.json": to_json(summary)})
    page = None
    if config.tracking.enabled:
        params = {
            k: v
            for k, v in flatten(values).items()
            if not k.startswith(("tracking.", "output_dir"))
        }
        metrics = summary["metrics"] | {
            f"present.{k}": v for k, v in summary.get("present", {}).items()
        }
        paths = [folder / name for name in _FILES]
        try:
            summary["run_id"], page = log_design(
                config.tracking, found, params, tags, metrics, paths
            )
        except Exception as error:
            console(stderr=True).print(
                f"warning: cannot write to MLflow ({describe_failure(error)})"
            )
        guard.write(folder / "result.json", to_json(summary))
    if not is_quiet:
        _print(found, summary, folder)
    return summary | {"page": page}


def _print(found: Design, summary: dict[str, Any], folder: Path) -> None:
    controller = found.controller
    output = console()
    output.print(f"\n{controller!r}", style="bold")
    unit = controller.time_unit or ("the log's unit" if controller.sample_time else "samples")
    measured = controller.units.get(controller.outputs[0]) if len(controller.outputs) == 1 else None
    error_unit = f" {measured}·{controller.time_unit}" if measured and controller.time_unit else ""
    if controller.kind in ("pi", "pid", "scheduled"):
        columns = [
            "input",
            "output",
            *["level"] * (controller.kind == "scheduled"),
            "gain",
            "integral_time",
        ]
        print_table(
            controller.gains,
            [*columns, *["derivative_time"] * (controller.kind == "pid"), "action"],
        )
        output.print(f"The gains are in the ISA standard form, and the times are in {unit}.")
    for name, key in (("The", "metrics"), ("With the present gains, the", "present")):
        if own := summary.get(key):
            output.print(
                f"{name} peak sensitivity is {own['peak_sensitivity']:.2f}, and the integrated "
                f"error after a load is {own['load_error']:.3g}{error_unit}."
            )
    for warning in controller.notes:
        output.print(f"warning: {warning}", style="yellow")
    output.print(f"Files in {folder}: {', '.join(_FILES)}")
    if summary["run_id"]:
        output.print(f"MLflow run {summary['run_id']}")


class DesignsSummary(Callback):
    """Hydra's callback for a sweep of designs, which sets them side by side."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        # Hydra is about to save this config, with any password that it holds.
        if config.tracking.uri and not OmegaConf.is_interpolation(config.tracking, "uri"):
            config.tracking.uri = withheld(config.tracking.uri)
        folder = Path(config.hydra.sweep.dir)
        guard = FileGuard("tune", force=config.force)
        try:
            guard.check(*(folder / name for name in _SUMMARY_FILES))
            if not guard.owns(folder / _SUMMARY_FILES[0]):
                guard.check(folder / "multirun.yaml")
            # An earlier sweep's jobs must not pass for this one's.
            for path in filter(guard.owns, folder.glob(f"*/{_JOB_FILE}")):
                guard.remove(path)
        except NarxError as error:
            raise SystemExit(f"error: {error}") from None

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        paths = filter(FileGuard("tune").owns, folder.glob(f"*/{_JOB_FILE}"))
        jobs = sorted((json.loads(path.read_bytes()) for path in paths), key=lambda job: job["job"])
        if not jobs:
            return
        shared = set.intersection(*(set(job["overrides"]) for job in jobs))
        table = pd.DataFrame(
            {
                "job": job["job"],
                "overrides": " ".join(word for word in job["overrides"] if word not in shared),
                **job.get("metrics", {}),
                "error": job.get("error", ""),
                "run_id": job.get("run_id"),
            }
            for job in jobs
        )
        FileGuard("tune", force=config.force).write_all(folder, table_files("summary", table))
        print_table(
            table, ["overrides", "peak_sensitivity", "set_point_error", "load_error", "travel"]
        )
        console().print(
            f"Files in {folder}: {', '.join(_SUMMARY_FILES)}, and a folder for each job"
        )
        if page := next((job["page"] for job in jobs if job.get("page")), None):
            print_link(built(Tracking, OmegaConf.to_container(config.tracking, resolve=True)), page)
        if failed := sum("error" in job for job in jobs):
            raise SystemExit(f"error: {failed} of {len(jobs)} designs failed")
