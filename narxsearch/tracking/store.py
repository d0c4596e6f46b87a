"""An MLflow store, through its public client."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import mlflow
from filelock import FileLock
from mlflow.entities import Metric, Param, RunTag, ViewType
from mlflow.exceptions import MlflowException
from mlflow.tracking import MlflowClient

from narxsearch.errors import NarxError
from narxsearch.tracking.mlflow_internals import user_name
from narxsearch.tracking.runs import Run
from narxsearch.tracking.schema import prepare_database
from narxsearch.tracking.settings import LONGEST_NAME, Tracking

# MLflow's UI opens an experiment with this tag on its run table.
_KIND = {"mlflow.experimentKind": "custom_model_development"}
_PAGE = 5000
USER_TAG = "mlflow.user"


def _nothing(record: logging.LogRecord) -> bool:
    return False


@contextmanager
def serving_artifacts(settings: Tracking) -> Iterator[None]:
    """Sets MLflow's global address, to which older clients send a server's files."""
    if settings.is_sql:
        yield
        return
    before = mlflow.get_tracking_uri() if mlflow.is_tracking_uri_set() else None
    mlflow.set_tracking_uri(settings.store_uri)
    try:
        yield
    finally:
        mlflow.set_tracking_uri(before)  # type: ignore[arg-type]


def connect(settings: Tracking, *, create: bool = False) -> MlflowClient:
    # Failures come back as exceptions, which the tracker reports in one line.
    logging.getLogger("mlflow").setLevel(logging.CRITICAL)
    # A filter, since older releases of MLflow set this logger's level themselves.
    logging.getLogger("alembic.runtime.migration").addFilter(_nothing)
    if settings.is_sql:
        prepare_database(settings, create=create)
    registry = os.environ.get("MLFLOW_REGISTRY_URI") or settings.store_uri
    return MlflowClient(settings.store_uri, registry)


class Store:
    def __init__(self, settings: Tracking) -> None:
        self.settings = settings
        self.uri = settings.store_uri
        self.is_sql = settings.is_sql
        self.user_tag = {USER_TAG: user_name()}
        if (database := settings.database) is None:
            self._open()
            return
        # Two jobs must not both make the database, or its default experiment.
        database.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(f"{database}.lock"):
            self._open()

    def find(self, tags: dict[str, str]) -> Iterator[Any]:
        """The runs with these tags, whose values are our identifiers and never a user's text."""
        query = " and ".join(f"tags.`{name}` = '{value}'" for name, value in tags.items())
        token = None
        while True:
            page = self.client.search_runs(
                [self.experiment.experiment_id], query, ViewType.ALL, _PAGE, page_token=token
            )
            yield from page
            if not (token := page.token):
                return

    def create(self, run: Run) -> str:
        identity = self.experiment.experiment_id
        name = run.name[:LONGEST_NAME]
        tags = run.tags | self.user_tag
        return self.client.create_run(identity, run.start_milliseconds, tags, name).info.run_id

    def complete(self, run_id: str, run: Run) -> None:
        """Fills in a run. That is safe to repeat after a kill halfway."""
        self.log(run_id, run.milliseconds, run.points(), run.params)
        if run.model_json is not None:
            self.client.log_text(run_id, run.model_json, "model.json")
        self.client.set_terminated(run_id, run.status, run.milliseconds)

    def log(
        self,
        run_id: str,
        milliseconds: int,
        metrics: Sequence[tuple[str, float, int]] = (),
        params: dict[str, str] | None = None,
        tags: dict[str, str] | None = None,
    ) -> None:
        self.client.log_batch(
            run_id,
            [Metric(name, float(value), milliseconds, step) for name, value, step in metrics],
            [Param(*pair) for pair in (params or {}).items()],
            [RunTag(*pair) for pair in (tags or {}).items()],
        )

    def _open(self) -> None:
        self.client, name = connect(self.settings, create=True), self.settings.experiment_name
        # A server chooses where artifacts go.
        location = self.settings.artifact_folder.as_uri() if self.is_sql else None
        if self.client.get_experiment_by_name(name) is None:
            try:
                self.client.create_experiment(name, location, _KIND)
            except MlflowException:
                if self.client.get_experiment_by_name(name) is None:  # else another job was first
                    raise
        self.experiment: Any = self.client.get_experiment_by_name(name)
        if self.experiment is None or self.experiment.lifecycle_stage != "active":
            raise NarxError(
                f"the experiment {name!r} is deleted; restore it or set tracking.experiment"
            )
        if self.is_sql and self.experiment.artifact_location.startswith("mlflow-artifacts:"):
            raise NarxError(
                f"the experiment {name!r} keeps its files on an MLflow server; set tracking.uri to "
                "that server rather than its database, or set tracking.experiment"
            )


def download(
    settings: Tracking, run_id: str, names: Sequence[str], folder: Path
) -> tuple[dict[str, str], str]:
    """Downloads a run's artifacts among `names`, and returns its tags and its experiment."""
    try:
        client = connect(settings)
        with serving_artifacts(settings):
            for name in {artifact.path for artifact in client.list_artifacts(run_id)} & set(names):
                client.download_artifacts(run_id, name, str(folder))
        run = client.get_run(run_id)
        return run.data.tags, client.get_experiment(run.info.experiment_id).name
    except MlflowException as error:
        raise NarxError(f"cannot read the run {run_id}: {error.message}") from None


def latest_experiment(client: MlflowClient) -> str | None:
    """The id of the one that holds the latest search."""
    identities = [experiment.experiment_id for experiment in client.search_experiments()]
    runs = identities and client.search_runs(identities, "tags.kind = 'search'", max_results=1)
    return runs[0].info.experiment_id if runs else None
