"""A team's store, server and environment come to no harm, and faults show before the search."""

import multiprocessing
import os
import re
import sqlite3
import subprocess
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sql
from alembic import command
from mlflow.store.db import utils
from mlflow.store.tracking.dbmodels.initial_models import Base
from support import COMMAND, SMALL, free_port, plant, require, result_in, tracked_runs

from narxsearch import NarxSearch
from narxsearch.cli import subcommands
from narxsearch.tracking.pyfunc import save_mlflow_model
from narxsearch.tracking.runs import Run
from narxsearch.tracking.settings import Tracking
from narxsearch.tracking.store import Store

TINY = [*SMALL, "search.n_trials=4"]
pytestmark = [pytest.mark.long, pytest.mark.usefixtures("undrawn")]


def execute(statement):
    with closing(sqlite3.connect("mlruns/mlflow.db")) as database, database:
        return database.execute(statement).fetchall()


@pytest.fixture
def opened(monkeypatch):
    """The server commands that `ui` would have become."""
    commands = []
    monkeypatch.setattr(subcommands.os, "execv", lambda _, words: commands.append(words))
    return commands


def test_an_older_store_is_refused_before_the_search_and_left_untouched(narxsearch, work, opened):
    uri = f"sqlite:///{Path('team.db').absolute()}"
    engine = sql.create_engine(uri, poolclass=sql.NullPool)
    Base.metadata.create_all(engine)
    command.upgrade(utils._get_alembic_config(uri), "400f98739977")
    before = Path("team.db").read_bytes()
    for arguments in ([*TINY, f"tracking.uri={uri}", "output_dir=out"], ["ui", "--uri", uri]):
        code, output = narxsearch(*arguments)
        assert (code, "mlflow db upgrade" in output) == (1, True)
    assert (work, opened, Path("team.db").read_bytes() == before) == ([], [], True)
    assert narxsearch(*TINY, "tracking=none", "output_dir=out")[0] == 0


@pytest.mark.parametrize(
    ("change", "override", "words"),
    [
        ("update alembic_version set version_num = 'newer'", "seed=0", "that its owners use"),
        ("update experiments set lifecycle_stage = 'deleted'", "seed=0", "is deleted"),
        ("update experiments set artifact_location = 'mlflow-artifacts:/0'", "seed=0", "server"),
        ("select 1", "tracking.register_as=rig/tank", "a name that MLflow refuses"),
    ],
)
def test_lasting_faults_are_found_first(narxsearch, store, work, change, override, words):
    execute(change)
    code, output = narxsearch(*TINY, "tracking.experiment=Default", override)
    assert (code, work, words in output, "Nothing is lost" in output) == (1, [], True, False)


def test_a_store_with_workspaces_is_refused_first(narxsearch, store, work):
    if not execute("select name from sqlite_master where name = 'workspaces'"):
        pytest.skip("this MLflow has no workspaces")
    execute("insert into workspaces (name) values ('team')")
    execute(
        "insert into experiments (name, workspace, lifecycle_stage) values ('a', 'team', 'active')"
    )
    code, output = narxsearch(*TINY)
    assert (code, work, "workspace" in output) == (1, [], True)


def test_the_environment_gives_defaults_and_a_deleted_run_is_named(narxsearch, store, opened):
    os.rename("mlruns", "team")
    uri = store.replace("mlruns", "team")
    os.environ.update(MLFLOW_TRACKING_URI=uri, MLFLOW_EXPERIMENT_NAME="rig")
    assert narxsearch(*TINY, "output_dir=out")[0] == 0
    client, runs = tracked_runs(uri, "rig")
    (search,) = runs["search"]
    assert (search.info.run_id, Path("mlruns/mlflow.db").exists()) == (
        result_in("out")["run_id"],
        False,
    )
    assert Tracking(uri="http://a", experiment="b").store_uri == "http://a"

    del os.environ["MLFLOW_EXPERIMENT_NAME"]
    assert re.search(f"experiments/{search.info.experiment_id}[/?]", narxsearch("ui")[1])
    assert (len(opened), client.get_experiment_by_name("narxsearch")) == (1, None)

    client.delete_run(search.info.run_id)
    again = [*TINY, "output_dir=out", "resume=true", "tracking.experiment=rig"]
    assert "is deleted; restore it" in narxsearch(*again)[1]
    assert narxsearch(*again, "tracking=none")[0] == 0
    assert result_in("out")["run_id"] == search.info.run_id


def test_a_folder_with_awkward_characters_holds_its_store():
    Path("a%20b?c #1").mkdir()
    subprocess.run([*COMMAND, *TINY, "output_dir=out"], cwd="a%20b?c #1", check=True)
    assert os.listdir() == ["a%20b?c #1"]
    assert len(list(Path("a%20b?c #1/mlruns/artifacts").glob("*/artifacts/model.json"))) == 5


def test_a_sweep_writes_no_password_and_keeps_its_folders_and_paths(rig):
    uri = f"http://me:s3cr%40t@127.0.0.1:{free_port()}"
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/team.yaml").write_text(f"# @package _global_\ntracking:\n  uri: {uri}\n")
    Path("logs").mkdir()
    for name in ("März.csv", "rig.csv"):
        Path("logs", name).write_bytes(Path("rig.csv").read_bytes())
    paths = "data.path=logs/März.csv,logs/rig.csv,logs/absent.csv"
    subdir = "hydra.sweep.subdir=${hydra.job.override_dirname}"
    for out, options in (
        ("a", [f"tracking.uri={uri}", paths, "hydra.job.chdir=true", subdir, "tracking=none"]),
        ("b", ["--config-dir", "mine", "experiment=team", "data.path=absent.csv"]),
    ):
        job = [
            *COMMAND,
            "-m",
            *options[:2] * (out == "b"),
            rig[0],
            *rig[2:],
            "pipeline=paper",
            "search.n_trials=3",
        ]
        done = subprocess.run(
            [*job, *options[2 * (out == "b") :], f"output_dir={out}"], capture_output=True
        )
        assert (done.returncode, b"jobs failed" in done.stderr) == (1, True), done.stderr
        written = [path for path in Path(out).rglob("*") if path.is_file()]
        assert not any(b"s3cr" in path.read_bytes() + bytes(path) for path in written)
        assert b"s3cr" not in done.stdout + done.stderr
    assert pd.read_csv("a/summary.csv").status.tolist() == ["finished", "finished", "failed"]


def test_a_withheld_password_still_reaches_the_store():
    from narxsearch.cli.overrides import protected

    shown = protected("tracking.uri=postgresql://me:p,w@host/db", False).partition("=")[2]
    assert shown == "postgresql://host/db"
    assert Tracking(uri=shown).store_uri == "postgresql+psycopg2://me:p,w@host/db"


def test_jobs_set_up_an_empty_postgresql_database_together():
    server = os.environ.get("NARXSEARCH_TEST_POSTGRES")
    require(server, "NARXSEARCH_TEST_POSTGRES does not name a PostgreSQL database")
    name = f"d{uuid.uuid4().hex}"
    with sql.create_engine(server, isolation_level="AUTOCOMMIT").connect() as connection:
        connection.execute(sql.text(f"create database {name}"))
    uri = sql.make_url(server).set(drivername="postgresql", database=name).render_as_string(False)
    with ThreadPoolExecutor(3) as jobs:
        stores = list(jobs.map(lambda _: Store(Tracking(uri=uri)), range(3)))
    assert len({store.experiment.experiment_id for store in stores}) == 1
    run_id = stores[0].create(Run(key="k", name="x" * 400, tags={}, timestamp=0))
    assert stores[1].client.get_run(run_id).info.run_name == "x" * 250


def test_the_estimator_tracks_inside_a_pool_and_in_its_own_experiment(store):
    search = NarxSearch(refine=False, n_trials=4, tracking_uri=store, tracking_experiment="pool")
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        fitted = pool.apply(search.fit, plant(200))
    runs = tracked_runs(store, "pool")[1]
    assert (runs["search"][0].info.run_id, len(runs["trial"])) == (fitted.run_id_, 4)
    assert runs["search"][0].info.status == "FINISHED"


def test_the_logged_model_takes_integers_and_needs_no_narxsearch(model):
    model.save("model.json")
    save_mlflow_model(Path("model.json"), plant(3, 2)[0], Path("logged"))
    assert "narxsearch" not in Path("logged/requirements.txt").read_text()
    table = pd.DataFrame({"u1": [0, 2, -1], "u2": [True, False, True]})
    table.to_csv("u.csv", index=False)
    script = (
        "import sys, mlflow.pyfunc, pandas; "
        "sys.modules.update(dict.fromkeys(['narxsearch', 'optuna', 'hydra', 'cvxpy', 'h5py'])); "
        "mlflow.pyfunc.load_model('logged').predict(pandas.read_csv('u.csv')).to_csv('z.csv')"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
    np.testing.assert_allclose(pd.read_csv("z.csv", index_col=0), model.simulate(table), atol=1e-12)
    assert mlflow.models.Model.load("logged").signature.inputs.input_names()[:2] == ["u1", "u2"]
