"""Many runs in one transaction, straight into an SQL store whose schema is the one known here."""

import math
import sys
import uuid
from typing import Any

import sqlalchemy as sql

from narxsearch.tracking.mlflow_internals import (
    RUN_COLUMNS,
    SAME_IN_ALL_RUNS,
    SCHEMA,
    artifact_place,
)
from narxsearch.tracking.runs import Run
from narxsearch.tracking.store import USER_TAG, Store


class BulkWriter:
    def __init__(self, store: Store, engine: sql.Engine, tables: Any) -> None:
        self.experiment = store.experiment
        self.engine = engine
        self.tables = tables
        self.user_tag = store.user_tag

    @classmethod
    def open(cls, store: Store) -> "BulkWriter | None":
        """Opens a writer for a store, or returns None where only the public client is safe."""
        if not store.is_sql or not artifact_place(store.experiment.artifact_location, "any")[1]:
            return None
        waiting = {"timeout": 20} if store.uri.startswith("sqlite") else {}
        engine = sql.create_engine(store.uri, connect_args=waiting)
        metadata = sql.MetaData()
        metadata.reflect(engine, only=lambda name, _: name in SCHEMA)
        found = {name: set(table.columns.keys()) for name, table in metadata.tables.items()}
        matches = all(found.get(name) == columns for name, columns in SCHEMA.items())
        return cls(store, engine, metadata.tables) if matches else None

    def write(self, runs: list[Run], namespace: str) -> list[str]:
        """Writes runs. Their ids follow from `namespace`, so a retry reuses its folders."""
        rows: dict[str, list[dict[str, Any]]] = {name: [] for name in SCHEMA}
        ids = [
            uuid.uuid5(
                uuid.NAMESPACE_OID, f"{self.experiment.experiment_id}/{namespace}/{run.key}"
            ).hex
            for run in runs
        ]
        for run_id, run in zip(ids, runs, strict=True):
            artifacts, folder = artifact_place(self.experiment.artifact_location, run_id)
            if folder and run.model_json is not None:
                folder.mkdir(parents=True, exist_ok=True)
                (folder / "model.json").write_text(run.model_json, encoding="utf-8")
            time = run.milliseconds
            experiment = int(self.experiment.experiment_id)
            own = (
                run_id,
                run.name,
                run.status,
                run.start_milliseconds,
                time,
                artifacts,
                experiment,
            )
            shared = SAME_IN_ALL_RUNS | {"user_id": self.user_tag[USER_TAG]}
            rows["runs"].append(dict(zip(RUN_COLUMNS, own, strict=True)) | shared)
            for table, pairs in (
                ("tags", run.tags | self.user_tag | {"mlflow.runName": run.name}),
                ("params", run.params),
            ):
                rows[table] += [
                    {"key": k, "value": v, "run_uuid": run_id} for k, v in pairs.items()
                ]
            points = [
                {"key": key, "timestamp": time, "run_uuid": run_id, "step": step, **_stored(value)}
                for key, value, step in run.points()
            ]
            rows["metrics"] += points
            rows["latest_metrics"] += {point["key"]: point for point in points}.values()
        with self.engine.begin() as connection:
            for table, some in rows.items():
                if some:
                    connection.execute(self.tables[table].insert(), some)
        return ids


def _stored(value: float) -> dict[str, Any]:
    """Returns a metric as MLflow stores it: NaN is a flag, and infinity the largest float."""
    largest = sys.float_info.max
    is_nan = math.isnan(value)
    return {"value": 0.0 if is_nan else min(max(float(value), -largest), largest), "is_nan": is_nan}
