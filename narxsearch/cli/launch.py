"""From the command line's overrides to a job, through Hydra."""

import difflib
import os
import re
import sys
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from narxsearch.cli.config import CONFIG_FOLDER, Config, config_keys, register_schema
from narxsearch.cli.job import run_job
from narxsearch.cli.sweep import job_tags, run_sweep_job
from narxsearch.errors import NarxError

_FREE_TEXT = re.compile(r"(data\.\w+|output_dir|tracking\.\w+)=(.*)", re.DOTALL)


def launch(arguments: list[str]) -> None:
    register_schema()
    sys.argv = ["narxsearch", *map(_quoted, arguments)]
    # Hydra then raises its errors rather than printing them in its own way.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        hydra.main(config_path=str(CONFIG_FOLDER), config_name="config", version_base="1.3")(_run)()
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise NarxError(_explain(error)) from None


def _run(composed: DictConfig) -> None:
    current = HydraConfig.get()
    if current.mode == RunMode.MULTIRUN:
        run_sweep_job(composed, current)
        return
    try:
        config = Config.parse(composed)
        run_job(config, Path(config.output_dir).expanduser(), job_tags(current))
    except NarxError as error:
        # Hydra would add a line of its own to an exception.
        raise SystemExit(f"error: {error}") from None


def _quoted(argument: str) -> str:
    """Paths and column names may hold characters that Hydra's grammar takes only in quotes."""
    match = _FREE_TEXT.fullmatch(argument)
    if match is None or _parses(argument):
        return argument

    def quote(text: str) -> str:
        escaped = re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + m[2].replace("'", "\\'"), text.strip())
        return text if text.strip().isdigit() else f"'{escaped}'".replace("${", "\\${")

    key, value = match.groups()
    if value.startswith("[") and value.endswith("]"):
        return f"{key}=[{','.join(map(quote, value[1:-1].split(',')))}]"
    return f"{key}={quote(value)}"


def _parses(argument: str) -> bool:
    try:
        OverridesParser.create().parse_override(argument)
    except HydraException:
        return False
    return True


def _explain(error: Exception) -> str:
    text = str(error)
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        return f"{group} must be one of {', '.join(error.options)}, not {choice!r}"
    if unknown := re.search(r"Could not override '([^']*)'", text):
        close = difflib.get_close_matches(unknown[1], config_keys(), n=1)
        return f"there is no config key {unknown[1]!r}" + (
            f"; did you mean {close[0]!r}?" if close else ""
        )
    causes = [text, str(error.__cause__ or "")]
    return ": ".join(" ".join(cause.split("\n")[0].split()) for cause in causes if cause)
