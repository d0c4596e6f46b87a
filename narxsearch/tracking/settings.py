"""Where runs go, and which."""

from dataclasses import dataclass
from pathlib import Path

from narxsearch.errors import NarxError, require_choice

_SCHEMES = ("sqlite", "postgresql", "mysql", "mssql", "http", "https", "databricks")


@dataclass(frozen=True, kw_only=True)
class Tracking:
    enabled: bool = True
    # None is mlruns/mlflow.db under the current folder.
    uri: str | None = None
    experiment: str = "narxsearch"
    trials: str = "all"
    # Whether SQL stores take many runs in one transaction.
    bulk: bool = True
    # A name in MLflow's model registry for the selected model.
    register_as: str | None = None

    def __post_init__(self) -> None:
        require_choice("tracking.trials", self.trials, ("all", "steps"))
        if self.uri is not None and not self.uri.startswith(_SCHEMES):
            raise NarxError(
                f"tracking.uri must be like http://host:5000 or sqlite:///file.db, not {self.uri!r}"
            )
        if not self.experiment.strip():
            raise NarxError("tracking.experiment is empty")

    @property
    def database(self) -> Path | None:
        """The store's file, if it is SQLite."""
        if self.uri is None:
            return Path("mlruns/mlflow.db").absolute()
        is_file = self.uri.startswith("sqlite:///")
        return (
            Path(self.uri.removeprefix("sqlite:///").split("?")[0]).absolute() if is_file else None
        )

    @property
    def store_uri(self) -> str:
        return self.uri or f"sqlite:///{self.database}"
