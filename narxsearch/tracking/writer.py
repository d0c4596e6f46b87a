"""Writing one search to MLflow. Every call can be repeated without doubling anything."""

import contextlib
import gc
import os
import tempfile
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from narxsearch.data.record import Dataset
from narxsearch.errors import NarxError
from narxsearch.physics.records import EquationFit
from narxsearch.problem.training_data import TrainingData
from narxsearch.refine.records import Candidate, Stage
from narxsearch.search.records import Trial
from narxsearch.tracking.failures import LastingFailure, as_failure
from narxsearch.tracking.runs import (
    Run,
    candidate_run,
    equation_run,
    open_stage_run,
    stage_key,
    stage_run,
    trial_run,
)
from narxsearch.tracking.settings import Tracking

if TYPE_CHECKING:
    from narxsearch.tracking.store import Store

SEARCH_TAG = "narxsearch.search"
KEY_TAG = "narxsearch.key"
_PARENT_TAG = "mlflow.parentRunId"
_EXAMPLE_ROWS = 10

# A pair is the number and name of a stage that begins.
Item = Trial | Candidate | EquationFit | Stage | tuple[int, str]


def quieten_mlflow() -> None:
    """Quietens MLflow, unless the user has set otherwise. Call it before importing MLflow."""
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
    os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
    # A blind retry could create a run twice; ours looks first at what arrived.
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "30")


def import_mlflow() -> None:
    quieten_mlflow()
    with _without_collecting(), warnings.catch_warnings(action="ignore"):
        for module in ("narxsearch.tracking.bulk", "mlflow.store.tracking.sqlalchemy_store"):
            import_module(module)


@dataclass(frozen=True, kw_only=True)
class Closing:
    """The figures and files that are logged when a search ends."""

    status: str
    metrics: list[tuple[str, float, int]] = field(default_factory=list)
    params: dict[str, str] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)
    # Each restart's or order's best trial.
    best_trials: list[Trial] = field(default_factory=list)
    # The key of the candidate that is returned, and the error to expect of it.
    returned: tuple[str, float] | None = None
    files: list[Path] = field(default_factory=list)
    # With the test parts, which the writer has not been given before.
    dataset: Dataset | None = None
    # Whether `model.json` is among the files, and holds a model that MLflow can run.
    has_model: bool = False


class Writer:
    def __init__(
        self,
        settings: Tracking,
        search: Run,
        shared_tags: dict[str, str],
        group: str,
        data: TrainingData,
    ) -> None:
        self.settings = settings
        self.search = search
        self.group = group
        self.data = data
        self.tags = {**shared_tags, SEARCH_TAG: search.key}
        self._store: Store | None = None
        self._bulk: Any = None
        self._ids: dict[str, str] = {}
        self._complete: set[str] = set()

    def write(self, items: list[Item]) -> str:
        """Returns the search's run id. Parents go first, since their children name their ids."""
        with self._connected() as store, np.errstate(all="ignore"):
            top = self._under("search")
            trials = [i for i in items if isinstance(i, Trial) and i.label not in self._complete]
            groups = {f"{self.group} {trial.group}": trial for trial in reversed(trials)}
            self._put(
                [
                    Run(
                        key=key,
                        name=key,
                        tags=top | {"kind": self.group},
                        timestamp=first.timestamp,
                        params={self.group: str(first.group)},
                    )
                    for key, first in groups.items()
                ]
            )
            for stage in (open_stage_run(*i, top) for i in items if isinstance(i, tuple)):
                if stage.key not in self._ids:
                    self._ids[stage.key] = store.create(_keyed(stage))
            runs = [trial_run(t, self.data, self._under(f"{self.group} {t.group}")) for t in trials]
            runs += [
                candidate_run(i, self.data, self._under(stage_key(i.stage)))
                for i in items
                if isinstance(i, Candidate) and i.key not in self._complete
            ]
            runs += [equation_run(i, self.data, top) for i in items if isinstance(i, EquationFit)]
            self._put(runs + [stage_run(i, top) for i in items if isinstance(i, Stage)])
            return self._ids["search"]

    def update(self, metrics: dict[str, float], tags: dict[str, str], step: int) -> None:
        """Logs the latest figures of a search that has no end, and marks it finished."""
        with self._connected() as store:
            points = [(name, value, step) for name, value in metrics.items()]
            store.log(self._ids["search"], int(time.time() * 1000), points, tags=tags)
            store.client.set_terminated(self._ids["search"])

    def __getstate__(self) -> dict[str, Any]:
        """Pickles the writer without its connection, so that a copy connects for itself."""
        return vars(self) | {"_store": None, "_bulk": None}

    def precompile(self, model_file: Path) -> None:
        """Saves a model early, since MLflow's first save takes seconds to scan the packages."""
        quieten_mlflow()
        with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as scratch:
            self._save_model(model_file, Path(scratch, "model"))

    def close(self, closing: Closing) -> None:
        with self._connected() as store:
            from narxsearch.tracking.entities import log_datasets

            run_id = self._ids["search"]
            log_datasets(store.client, run_id, closing.dataset or self.data.dataset)
            # Metrics with the same time, step and value are stored once.
            first = store.client.get_run(run_id).info.start_time
            finished = closing.status == "FINISHED"
            for trial in closing.best_trials:
                if group_id := self._ids.get(f"{self.group} {trial.group}"):
                    store.log(group_id, first, [(k, v, 0) for k, v in trial.metrics().items()])
            if closing.returned and (returned := self._ids.get(closing.returned[0])):
                self._mark_returned(store, returned, closing.returned[1])
            tags = closing.tags | self._parent_run(store, run_id)
            store.log(run_id, first, closing.metrics, closing.params, tags)
            for file in closing.files:
                if file.is_dir():
                    store.client.log_artifacts(run_id, str(file), file.name)
                else:
                    store.client.log_artifact(run_id, str(file))
            # Stages that were cut short, or that gave no model.
            for key in self._ids.keys() - self._complete - {"search"}:
                store.client.set_terminated(self._ids[key], "FINISHED" if finished else "KILLED")
            if finished and closing.has_model:
                self._log_model(store, run_id, closing)
            store.client.set_terminated(run_id, closing.status)

    def _mark_returned(self, store: "Store", candidate: str, held_out_rmse: float) -> None:
        from narxsearch.tracking.views import link_returned

        run = store.client.get_run(candidate)
        if run.info.lifecycle_stage == "active":
            points = [("held_out_rmse", held_out_rmse, 0)] * (
                "held_out_rmse" not in run.data.metrics
            )
            store.log(candidate, run.info.start_time, points, tags={"returned": "true"})
            link_returned(store, self._ids["search"], candidate)

    def _parent_run(self, store: "Store", run_id: str) -> dict[str, str]:
        """The search in this experiment whose model was updated, if any."""
        digest = self.tags.get("parent_model", "")
        found = store.find({"model_digest": digest}) if digest.isalnum() else ()
        parent = next((run.info.run_id for run in found if run.info.run_id != run_id), None)
        return {"parent_run": parent} if parent else {}

    @contextlib.contextmanager
    def _connected(self) -> Iterator["Store"]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self._store = self._store or self._connect()
                from narxsearch.tracking.store import serving_artifacts

                with serving_artifacts(self.settings):
                    yield self._store
        except Exception as error:
            # What arrived is unknown now, so the next call looks again.
            store = self._store
            self._store = None
            failure = as_failure(error)
            if store is not None and isinstance(failure, LastingFailure):
                for key in self._ids.keys() - self._complete | {"search"}:
                    with contextlib.suppress(Exception):
                        store.client.set_terminated(self._ids[key], "FAILED")
            raise failure from None

    def _connect(self) -> "Store":
        quieten_mlflow()
        with _without_collecting():
            from narxsearch.tracking.bulk import BulkWriter
            from narxsearch.tracking.store import Store
            from narxsearch.tracking.views import describe_search

            store = Store(self.settings)
        self._bulk = BulkWriter.open(store) if self.settings.bulk else None
        self._ids = {}
        self._complete = set()
        for run in store.find({SEARCH_TAG: self.search.key}):
            if run.data.tags[KEY_TAG] == "search" and run.info.lifecycle_stage != "active":
                raise NarxError(
                    f"this search's run {run.info.run_id} is deleted; restore it with 'mlflow runs "
                    "restore', or set tracking.experiment to record the search anew"
                )
            self._ids[run.data.tags[KEY_TAG]] = run.info.run_id
            # A stage that a lasting failure ended has no figures yet.
            is_open = run.info.status == "FAILED" and run.data.tags.get("kind") == "refinement"
            is_open |= run.info.status in ("RUNNING", "KILLED")
            if not is_open or run.info.lifecycle_stage != "active":
                self._complete.add(run.data.tags[KEY_TAG])
        search = replace(self.search, tags={**self.search.tags, **self.tags, KEY_TAG: "search"})
        if "search" not in self._ids:
            self._ids["search"] = store.create(search)
            fits_equations = search.params.get("physics", "None") != "None"
            describe_search(store, self._ids["search"], search.key, self.data, fits_equations)
        store.client.update_run(self._ids["search"], "RUNNING")
        store.log(self._ids["search"], search.milliseconds, params=search.params)
        return store

    def _under(self, parent: str) -> dict[str, str]:
        return self.tags | {_PARENT_TAG: self._ids[parent]}

    def _put(self, runs: list[Run]) -> None:
        assert self._store is not None
        runs = [_keyed(run) for run in runs if run.key not in self._complete]
        new = [run for run in runs if run.key not in self._ids] if self._bulk else []
        if new:
            keys = [run.key for run in new]
            self._ids.update(zip(keys, self._bulk.write(new, self.search.key), strict=True))
            self._complete.update(keys)
        for run in (run for run in runs if run.key not in self._complete):
            self._ids[run.key] = self._ids.get(run.key) or self._store.create(run)
            self._store.complete(self._ids[run.key], run)
            self._complete.add(run.key)

    def _save_model(self, model_file: Path, folder: Path) -> None:
        from narxsearch.tracking.pyfunc import save_mlflow_model

        dataset = self.data.dataset
        clock = dataset.origin.time_column if dataset.origin else None
        save_mlflow_model(model_file, dataset.train[0].u[:_EXAMPLE_ROWS], folder, clock)

    def _log_model(self, store: "Store", run_id: str, closing: Closing) -> None:
        from narxsearch.tracking.entities import log_model, register

        model_file = next(file for file in closing.files if file.name == "model.json")
        with tempfile.TemporaryDirectory() as scratch:
            self._save_model(model_file, folder := Path(scratch, "model"))
            logged = log_model(store.client, run_id, folder, closing.params)
        if self.settings.register_as is not None:
            register(store.client, logged, self.settings.register_as)


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Pauses garbage collection, which would take a third of MLflow's import."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _keyed(run: Run) -> Run:
    return replace(run, tags=run.tags | {KEY_TAG: run.key})
