"""Turns the command line's overrides into a job, through Hydra."""

import difflib
import os
import re
import sys
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from narxsearch.cli.config import CONFIG_FOLDER, Config, config_keys, register_schema
from narxsearch.cli.job import run_job
from narxsearch.cli.overrides import protected
from narxsearch.cli.sweep import config_files, job_tags, run_sweep_job
from narxsearch.cli.sweep_summary import summarising_failures
from narxsearch.errors import NarxError

_DETAIL = re.compile(r"\s*(reference_type=|object_type=|full_key:\s*$|Set the environment)")


def launch(arguments: list[str]) -> None:
    register_schema()
    is_sweep = bool({"-m", "--multirun"} & set(arguments))
    sys.argv = ["narxsearch", *(protected(argument, is_sweep) for argument in arguments)]
    # Hydra then raises its errors rather than printing them in its own way.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    main = hydra.main(config_path=str(CONFIG_FOLDER), config_name="config", version_base="1.3")
    try:
        with summarising_failures():
            main(_run)()
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise NarxError(explain(error, config_keys())) from None


def _run(composed: DictConfig) -> None:
    current = HydraConfig.get()
    if current.mode == RunMode.MULTIRUN:
        run_sweep_job(composed, current)
        return
    try:
        config = Config.parse(composed)
        folder = Path(config.output_dir).expanduser()
        run_job(config, folder, job_tags(current), config_files(current))
    except NarxError as error:
        # Hydra would add a line of its own to an exception.
        raise SystemExit(f"error: {error}") from None


def explain(error: Exception, keys: list[str]) -> str:
    """Says in one line what Hydra's error means. `keys` are those of the config."""
    text = str(error)
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        return f"{group} must be one of {', '.join(error.options)}, not {choice!r}"
    if isinstance(error, OverrideParseException):
        return (
            f"cannot understand {error.override!r}. Write a setting as key=value, with no spaces, "
            "and a list as key=[a,b]; narxsearch --help has examples"
        )
    if several := re.search(r"Ambiguous value for argument '(.*)'", text):
        return f"{several[1]} has several values; add -m for a sweep, or write a list as key=[a,b]"
    if unknown := re.search(r"Could not override '([^']*)'", text):
        close = difflib.get_close_matches(unknown[1], keys, n=1)
        return f"there is no config key {unknown[1]!r}" + (
            f"; did you mean {close[0]!r}?" if close else ""
        )
    reasons: list[str] = []
    cause: BaseException | None = error
    while cause is not None:
        # OmegaConf ends its messages with indented details, of which only the key helps.
        lines = [line for line in str(cause).splitlines() if not _DETAIL.match(line)]
        reason = " ".join(" ".join(lines).split()).removesuffix(":")
        reason = reason.replace(" full_key:", ", in")
        reasons += [reason] * (bool(reason) and not any(reason in known for known in reasons))
        cause = cause.__cause__
    return ": ".join(reasons)
