"""All that relies on private parts of MLflow. `tests/test_internals.py` fails if they change.

Importing MLflow takes seconds, so each function imports what it needs.
"""

import re
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

# The tables that `bulk.py` writes to, at 0.5 ms a run where MLflow's client takes 50.
_METRIC = {"key", "value", "timestamp", "run_uuid", "step", "is_nan"}
_PAIR = {"key", "value", "run_uuid"}
SAME_IN_ALL_RUNS = {
    "source_type": "UNKNOWN",
    "source_name": "",
    "source_version": "",
    "entry_point_name": "",
    "lifecycle_stage": "active",
    "deleted_time": None,
}
RUN_COLUMNS = (
    "run_uuid",
    "name",
    "status",
    "start_time",
    "end_time",
    "artifact_uri",
    "experiment_id",
)
SCHEMA = {
    "runs": {*SAME_IN_ALL_RUNS, *RUN_COLUMNS, "user_id"},
    "tags": _PAIR,
    "params": _PAIR,
    "metrics": _METRIC,
    "latest_metrics": _METRIC,
}

# The attribute of a served table that lists the columns which its signature has.
IN_SIGNATURE = "narxsearch: in the signature"
# The sets of signals for which MLflow has been adapted.
_adapted: set[frozenset[str]] = set()


def revisions() -> tuple[str, set[str]]:
    """Returns MLflow's schema revision and its earlier ones, without importing it."""
    spec = find_spec("mlflow")
    assert spec is not None
    folder = Path(spec.origin or "").parent / "store/db_migrations/versions"
    found: dict[str, set[str]] = {"revision": set(), "down_revision": set()}
    for path in folder.glob("*.py"):
        text = path.read_text(encoding="utf-8")
        for name, value in re.findall(
            r"^(revision|down_revision)\b[^=\n]*=(\s*\([^)]*|.*)", text, re.M
        ):
            found[name].update(re.findall(r"[\"'](\w+)[\"']", value))
    (head,) = found["revision"] - found["down_revision"]
    return head, found["down_revision"]


def create_tables(engine: Any) -> None:
    """Creates MLflow's tables over our connection, in 0.6 of the time that its client takes."""
    from mlflow.store.db.utils import _initialize_tables

    try:
        _initialize_tables(engine)
    finally:
        engine.dispose()  # Windows neither renames nor deletes an open file


def user_name() -> str:
    """Returns whom MLflow's fluent API would name: the server's login, or else the system's."""
    from mlflow.tracking.context.default_context import DefaultRunContext
    from mlflow.utils.credentials import read_mlflow_creds

    return read_mlflow_creds().username or DefaultRunContext().tags()["mlflow.user"]


def artifact_place(location: str, run_id: str) -> tuple[str, Path | None]:
    """Returns the URI that MLflow would give a run's artifacts, and their folder if it is local."""
    from mlflow.utils.file_utils import local_file_uri_to_path
    from mlflow.utils.uri import append_to_uri_path, is_local_uri

    uri = append_to_uri_path(location, run_id, "artifacts")
    return uri, Path(local_file_uri_to_path(uri)) if is_local_uri(location, False) else None


def server_apps() -> tuple[Any, Any]:
    """Returns the Flask app that serves MLflow's page, and the ASGI app that holds it."""
    from mlflow.server import app, fastapi_app

    return app, fastapi_app.app


def keep_unlisted_columns(signals: set[str]) -> None:
    """Changes how MLflow treats the signature of a model with these signals, and of no other.

    It would drop a column that the signature lacks, such as `Time` or `level [mm]`, before the
    model could see it. And its server asks for a pandas type to parse each column of CSV with,
    which `AnyType` does not have.
    """
    from mlflow.models import utils
    from mlflow.types import DataType, Schema

    usual_types: Callable[..., Any] = Schema.pandas_types
    enforce: Callable[..., Any] = utils._enforce_named_col_schema

    def is_ours(schema: Any) -> bool:
        kinds = {type(getattr(column, "type", None)).__name__ for column in schema.inputs}
        return "AnyType" in kinds and signals <= set(schema.input_names())

    def pandas_types(schema: Any) -> list[Any]:
        if not is_ours(schema):
            return usual_types(schema)
        return [
            column.type.to_pandas()
            if isinstance(column.type, DataType)
            else (float if column.name in signals else object)
            for column in schema.inputs
        ]

    def enforce_and_keep(table: Any, schema: Any) -> Any:
        enforced = enforce(table, schema)
        if is_ours(schema):
            listed = list(enforced.columns)
            for name in table.columns.difference(listed):
                enforced[name] = table[name]
            enforced.attrs[IN_SIGNATURE] = listed
        return enforced

    if frozenset(signals) not in _adapted:
        _adapted.add(frozenset(signals))
        Schema.pandas_types = pandas_types  # type: ignore[method-assign, assignment]
        utils._enforce_named_col_schema = enforce_and_keep  # type: ignore[assignment]
