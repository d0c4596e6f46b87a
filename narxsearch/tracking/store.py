"""An MLflow store, through its public client."""

import logging
import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from filelock import FileLock
from mlflow.entities import Metric, Param, RunTag, ViewType
from mlflow.exceptions import MlflowException
from mlflow.tracking import MlflowClient

from narxsearch.errors import NarxError
from narxsearch.tracking.runs import Run
from narxsearch.tracking.settings import Tracking

# MLflow's UI opens an experiment with this tag on its run table.
_KIND = {"mlflow.experimentKind": "custom_model_development"}
_PAGE = 5000


class Store:
    def __init__(self, settings: Tracking) -> None:
        # Failures come back as exceptions, which the tracker reports in one line.
        logging.getLogger("mlflow").setLevel(logging.CRITICAL)
        logging.getLogger("alembic").setLevel(logging.CRITICAL)
        self.settings, self.uri = settings, settings.store_uri
        database = settings.database
        if database is None:
            self._connect(Path("mlruns/artifacts").absolute())
            return
        database.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(f"{database}.lock"):
            if not database.exists():
                _create_database(database)
            self._connect(database.with_name("artifacts"))

    @property
    def is_sql(self) -> bool:
        return not self.uri.startswith(("http", "databricks"))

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
        return self.client.create_run(identity, run.milliseconds, run.tags, run.name).info.run_id

    def complete(self, run_id: str, run: Run) -> None:
        """Safe to repeat after a kill halfway."""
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

    def _connect(self, artifacts: Path) -> None:
        self.client, name = MlflowClient(self.uri, self.uri), self.settings.experiment
        # A server chooses where artifacts go.
        location = str(artifacts) if self.is_sql else None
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


def download(settings: Tracking, run_id: str, names: Sequence[str], folder: Path) -> None:
    """Those of the run's artifacts that are among `names`."""
    try:
        client = MlflowClient(settings.store_uri)
        for name in {artifact.path for artifact in client.list_artifacts(run_id)} & set(names):
            client.download_artifacts(run_id, name, str(folder))
    except MlflowException as error:
        raise NarxError(f"cannot read the run {run_id}: {error.message}") from None


def _create_database(database: Path) -> None:
    """Built aside and moved into place, since a kill halfway would leave it unusable."""
    with tempfile.TemporaryDirectory(dir=database.parent) as folder:
        draft = Path(folder, database.name)
        MlflowClient(f"sqlite:///{draft}").get_experiment("0")
        os.replace(draft, database)
