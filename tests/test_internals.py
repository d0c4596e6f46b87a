"""The private parts of Optuna and MLflow are used in one file each, and are still as expected."""

import re

import optuna
import pandas as pd
import pytest
import sqlalchemy as sql
from support import ROOT

from narxsearch.search import optuna_internals
from narxsearch.tracking import mlflow_internals

PRIVATE = re.compile(
    r"\b(study|trial|sampler|client|utils)\._(?!target_)[a-z]|unittest"
    r"|from (optuna|mlflow)[\w.]*\._|from mlflow\.(store|utils|server|tracking\.)"
)


def test_no_other_file_uses_a_private_part():
    users = {p.name for p in (ROOT / "narxsearch").rglob("*.py") if PRIVATE.search(p.read_text())}
    assert users == {"optuna_internals.py", "mlflow_internals.py"}


@pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
def test_optunas_private_parts():
    grid = optuna.samplers.GridSampler({"a": [1, 2]})
    assert optuna_internals.innermost(optuna.samplers.PartialFixedSampler({}, grid)) is grid
    assert list(optuna_internals.names_in_grid(grid)) == ["a"]
    study = optuna.create_study()
    study.ask()
    optuna_internals.mark_trial(study, study.trials[0], "key", [1])
    assert study.trials[0].system_attrs == {"key": [1]}


@pytest.mark.long
def test_mlflows_private_parts(tmp_path, monkeypatch):
    import mlflow
    from mlflow.models import utils
    from mlflow.types.schema import AnyType, ColSpec, Schema

    engine = sql.create_engine(uri := f"sqlite:///{tmp_path}/runs.db")
    mlflow_internals.create_tables(engine)
    for table, columns in mlflow_internals.SCHEMA.items():
        assert {column["name"] for column in sql.inspect(engine).get_columns(table)} == columns
    stored = pd.read_sql("select * from alembic_version", engine).squeeze()
    assert stored == mlflow_internals.revisions()[0]

    client = mlflow.MlflowClient(uri)
    run = client.create_run(client.create_experiment("own", tmp_path.as_uri())).info
    folder = tmp_path / run.run_id / "artifacts"
    assert mlflow_internals.artifact_place(tmp_path.as_uri(), run.run_id) == (
        run.artifact_uri,
        folder,
    )
    assert mlflow_internals.artifact_place("s3://bucket", run.run_id)[1] is None
    monkeypatch.setenv("MLFLOW_TRACKING_USERNAME", "operator")
    assert mlflow_internals.user_name() == "operator"

    mlflow_internals.keep_unlisted_columns({"pump"})
    schema, table = Schema([ColSpec(AnyType(), "pump")]), pd.DataFrame({"pump": [1], "Time": [0]})
    assert list(utils._enforce_schema(table, schema)) == ["pump", "Time"]
    assert schema.pandas_types() == [float]
