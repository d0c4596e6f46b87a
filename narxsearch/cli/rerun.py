"""`narxsearch rerun`: a tracked search once more, from what its run records."""

import json
import sys
import tempfile
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import yaml

from narxsearch.cli.config import Config
from narxsearch.cli.job import run_job
from narxsearch.cli.parts import foreign_targets
from narxsearch.errors import NarxError
from narxsearch.io.reading.sources import find_paths
from narxsearch.migrations.settings import completed_config
from narxsearch.tracking.settings import Tracking
from narxsearch.tracking.writer import quieten_mlflow
from narxsearch.version import __version__


def rerun(run_id: str, uri: str | None, out: Path | None, trust: bool) -> None:
    tracking = Tracking(uri=uri)
    tags, experiment, values, earlier = _recorded(tracking, run_id)
    values = completed_config(values)
    folder = out or Path("outputs", f"{datetime.now():%Y-%m-%d_%H-%M-%S_%f}")
    # Where it ran, and what it may replace or register, are not for a stored config to say.
    values |= {"tracking": {}, "scheduler": None, "resume": False, "force": False, "n_jobs": -1}
    config = Config.of(values | {"output_dir": str(folder)})
    if (foreign := list(foreign_targets(config.parts))) and not trust:
        raise NarxError(
            f"that search names the code {', '.join(map(repr, foreign))}, which is not in this "
            "folder; add --trust to run it"
        )
    config = _with_paths_from(config, Path(tags.get("folder", ".")))
    config = replace(config, tracking=replace(tracking, experiment=experiment))
    run_job(config, folder, {"rerun_of": run_id}, data_hash=tags["data_hash"])
    if _computes(json.loads((folder / "model.json").read_bytes())) == _computes(earlier):
        print(f"The data are the same, and so is the model of {run_id}.")
        return
    causes = ["another processor rounds differently"]
    causes += ["it had a timeout"] * (config.timeout is not None)
    if (version := tags.get("version.narxsearch")) != __version__:
        causes.append(f"it ran with narxsearch {version}")
    print(f"The data are the same, but the model differs. Perhaps {', or '.join(causes[::-1])}.")
    sys.exit(1)


def _recorded(tracking: Tracking, run_id: str) -> tuple[dict[str, str], str, Any, Any]:
    """The run's tags, the name of its experiment, its config and its model's file."""
    if tracking.database is not None and not tracking.database.exists():
        raise NarxError(f"there is no MLflow store at {tracking.database}; set --uri")
    quieten_mlflow()
    from narxsearch.tracking.store import download

    with tempfile.TemporaryDirectory() as scratch:
        config = Path(scratch, "config.yaml")
        model = Path(scratch, "model.json")
        tags, experiment = download(tracking, run_id, [config.name, model.name], Path(scratch))
        if not (config.exists() and model.exists() and "data_hash" in tags):
            raise NarxError(
                f"the run {run_id} is no finished search of the command, so it has no config to "
                "repeat; a search from Python does not record where its arrays came from"
            )
        return tags, experiment, yaml.safe_load(config.read_bytes()), json.loads(model.read_bytes())


def _with_paths_from(config: Config, earlier: Path) -> Config:
    """Makes relative paths mean what they did, where those files are still there."""

    def placed(value: Any) -> Any:
        if isinstance(value, list):
            return [placed(each) for each in value]
        is_there = isinstance(value, str) and any(
            path.exists() for path in find_paths([str(earlier / value)])
        )
        return str(earlier / value) if is_there and earlier != Path.cwd() else value

    paths = {name: placed(getattr(config.data, name)) for name in ("path", "validation", "test")}
    return replace(
        config,
        data=replace(config.data, **paths),
        start_from=placed(config.start_from),
        physics=placed(config.physics),
    )


def _computes(fields: dict[str, Any]) -> list[Any]:
    """Returns the fields of a model's file that decide its runs."""
    return [
        fields.get(name)
        for name in ("model_class", "scaling", "weights", "physics", "family", "rmse")
    ]
