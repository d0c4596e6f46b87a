"""Where runs go, and which."""

import os
import re
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from narxsearch.errors import NarxError, require_choice
from narxsearch.tracking.passwords import public, restored

_SCHEMES = ("sqlite", "postgres", "mysql", "mssql", "http", "databricks")
_DEFAULT_DATABASE = "mlruns/mlflow.db"
# The width of MLflow's columns for names, which PostgreSQL enforces.
LONGEST_NAME = 250


@dataclass(frozen=True, kw_only=True)
class Tracking:
    enabled: bool = True
    # None is MLflow's own variable, or else mlruns/mlflow.db under the current folder.
    uri: str | None = None
    # None is MLflow's own variable, or else "narxsearch".
    experiment: str | None = None
    trials: str = "all"
    # Whether SQL stores take many runs in one transaction.
    bulk: bool = True
    # A name in MLflow's model registry for the selected model.
    register_as: str | None = None

    def __post_init__(self) -> None:
        require_choice("tracking.trials", self.trials, ("all", "steps"))
        if self.uri is not None and not self.uri.startswith(_SCHEMES):
            raise NarxError(
                "tracking.uri must be like http://host:5000 or sqlite:///file.db, "
                f"not {public(self.uri)!r}"
            )
        for key, name in (("experiment", self.experiment), ("register_as", self.register_as)):
            if name is not None and not (name.strip() and len(name) <= LONGEST_NAME):
                raise NarxError(f"tracking.{key} is empty, or over {LONGEST_NAME} characters")
        if self.register_as is not None and re.search(r"[/:]|^\.\.|^\.$", self.register_as):
            raise NarxError(
                f"tracking.register_as={self.register_as} is a name that MLflow refuses: it may "
                "hold no / or :, and not start with two dots"
            )

    @property
    def address(self) -> str | None:
        """The store that was asked for, if any."""
        from_environment = os.environ.get("MLFLOW_TRACKING_URI", "")
        uri = self.uri or (from_environment if from_environment.startswith(_SCHEMES) else None)
        return uri and restored(uri)

    @property
    def ignores_environment(self) -> bool:
        """Whether MLflow's variable is passed over, since it names a folder and not a database."""
        return self.address is None and bool(os.environ.get("MLFLOW_TRACKING_URI"))

    @property
    def experiment_name(self) -> str:
        return self.experiment or os.environ.get("MLFLOW_EXPERIMENT_NAME") or "narxsearch"

    @property
    def is_sql(self) -> bool:
        return not (self.address or "").startswith(("http", "databricks"))

    @property
    def database(self) -> Path | None:
        """The store's file, if it is SQLite."""
        if (uri := self.address) is None:
            return Path(_DEFAULT_DATABASE).absolute()
        if not uri.startswith("sqlite:///"):
            return None
        from sqlalchemy import make_url

        return Path(make_url(uri).database or "").absolute()

    @property
    def artifact_folder(self) -> Path:
        """The folder for the artifacts of a database's new experiments."""
        return (self.database or Path(_DEFAULT_DATABASE).absolute()).with_name("artifacts")

    @property
    def store_uri(self) -> str:
        if (uri := self.address) is None:
            # Releases of SQLAlchemy disagree on how an address escapes these characters.
            is_awkward = re.search(r"[%?#]", str(self.database))
            return f"sqlite:///{_DEFAULT_DATABASE if is_awkward else self.database}"
        # They also disagree on PostgreSQL's default driver.
        driver = next((name for name in ("psycopg2", "psycopg") if find_spec(name)), "psycopg2")
        return re.sub(r"^postgres(ql)?://", f"postgresql+{driver}://", uri)
