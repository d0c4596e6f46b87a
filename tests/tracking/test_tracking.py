import getpass
import json
import os
import sqlite3
import subprocess
import sys
import urllib.request
import uuid
from dataclasses import replace
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
from mlflow.protos.databricks_pb2 import TEMPORARILY_UNAVAILABLE
from support import (
    COMMAND,
    SMALL,
    free_port,
    mlflow_server,
    plant,
    require,
    result_in,
    running,
    tracked_runs,
    wait_until,
)

from narxsearch import load_model
from narxsearch.report.formats import from_csv
from narxsearch.tracking import tracker
from narxsearch.tracking.bulk import BulkWriter
from narxsearch.tracking.pyfunc import save_mlflow_model
from narxsearch.tracking.runs import Run
from narxsearch.tracking.settings import Tracking
from narxsearch.tracking.store import Store

pytestmark = pytest.mark.usefixtures("undrawn")


@pytest.fixture(params=["sqlite", "postgresql"])
def tracking(request, store):
    uri = store if request.param == "sqlite" else os.environ.get("NARXSEARCH_TEST_POSTGRES")
    require(uri, "NARXSEARCH_TEST_POSTGRES does not name a PostgreSQL database")
    return Tracking(uri=uri, experiment=uuid.uuid4().hex)


def overrides(tracking):
    return [f"tracking.uri='{tracking.uri}'", f"tracking.experiment='{tracking.experiment}'"]


@pytest.mark.writer_process
def test_a_search_is_wholly_on_record(narxsearch, tracking):
    name = f"plant-{tracking.experiment}"
    code, output = narxsearch(
        *SMALL, *overrides(tracking), "output_dir=out", f"tracking.register_as={name}"
    )
    assert code == 0
    assert "MLflow is missing" not in output
    result, trials = result_in("out"), from_csv("out/trials.csv")
    client, runs = tracked_runs(tracking.uri, tracking.experiment)
    (search,), restarts = runs["search"], {run.info.run_id: run for run in runs["restart"]}
    assert search.info.run_id == result["run_id"]
    assert {run.data.tags["mlflow.parentRunId"] for run in restarts.values()} == {result["run_id"]}
    assert {run.info.status for some in runs.values() for run in some} == {"FINISHED"}
    assert len(runs["trial"]) == result["n_trials"]
    for run in runs["trial"]:
        row = trials.iloc[int(run.data.tags["narxsearch.key"].split()[1])]
        assert (
            restarts[run.data.tags["mlflow.parentRunId"]].info.run_name == f"restart {row.restart}"
        )
        assert run.data.metrics["set_distance"] == min(row.set_distance, sys.float_info.max)
        model = load_model(client.download_artifacts(run.info.run_id, "model.json"))
        assert (
            ", ".join(model.model_class.regressors)
            == run.data.params["regressors"]
            == row.regressors
        )

    assert {"lambda", "alpha", "test.rmse"} <= search.data.metrics.keys()
    assert {"data_hash", "version.numpy", "contraction", "echo_state"} <= search.data.tags.keys()
    curve = sorted(
        client.get_metric_history(result["run_id"], "best_set_distance"), key=lambda m: m.step
    )
    assert [m.value for m in curve] == trials.set_distance.cummin()[
        [m.step for m in curve]
    ].tolist()
    artifacts = {artifact.path for artifact in client.list_artifacts(result["run_id"])}
    assert {"config.yaml", "model.json", "report.html", "trials.csv", "model", "front"} <= artifacts

    mlflow.set_tracking_uri(tracking.uri)
    mlflow.set_registry_uri(tracking.uri)
    u = pd.DataFrame({"u": plant(50)[0][:, 0]})
    for address in (f"runs:/{result['run_id']}/model", f"models:/{name}/1"):
        logged = mlflow.pyfunc.load_model(address)
        np.testing.assert_array_equal(logged.predict(u), load_model("out/model.json").simulate(u))
        assert logged.input_example.shape == (10, 1)
    assert not list(Path().rglob("*.pkl"))

    (entity,) = client.search_logged_models([search.info.experiment_id])
    assert (str(entity.status), entity.source_run_id) == ("READY", result["run_id"])
    assert {m.key: m.value for m in entity.metrics}["test.fit"] == search.data.metrics["test.fit"]
    assert mlflow.pyfunc.load_model(entity.model_uri).metadata.model_id == entity.model_id
    assert client.get_model_version(name, "1").source == entity.artifact_location
    parts = [used.dataset for used in client.get_run(result["run_id"]).inputs.dataset_inputs]
    assert {part.name for part in parts} == {"train", "validation", "test"}
    assert len({part.digest for part in parts}) == 3
    assert {run.info.user_id for some in runs.values() for run in some} == {getpass.getuser()}


def test_the_bulk_path_and_the_public_client_give_identical_runs(tracking):
    store = Store(tracking)
    metrics = {"a": 0.1, "b": np.inf, "c": -np.inf, "d": np.nan}
    run = Run(
        key="k",
        name="'; drop table runs; é",
        tags={"kind": "trial"},
        timestamp=1.7e9,
        params={"p": "%s"},
        metrics=metrics,
        curves={"e": [3.0, np.inf, 1.0, 2.0]},
        model_json="{}",
    )
    public = store.create(run)
    store.complete(public, run)
    (bulk,) = BulkWriter.open(store).write([run], "search")

    def read(run_id):
        history = [store.client.get_metric_history(run_id, name) for name in "abcde"]
        artifact = Path(store.client.download_artifacts(run_id, "model.json")).read_text()
        whole = store.client.get_run(run_id).to_dictionary()
        return json.dumps([whole, str(history), artifact], sort_keys=True).replace(run_id, "id")

    assert read(bulk) == read(public)


def test_an_unknown_schema_falls_back_and_steps_keep_every_row(narxsearch, store):
    with sqlite3.connect("mlruns/mlflow.db") as database:
        database.execute("alter table runs add column novelty text")
    assert BulkWriter.open(Store(Tracking())) is None
    assert narxsearch(*SMALL, "output_dir=out", "tracking.trials=steps")[0] == 0
    client, runs = tracked_runs(store)
    steps = from_csv("out/steps.csv").drop(columns=["restart", "iteration", "added", "pruned"])
    assert len(runs["trial"]) == len(steps.drop_duplicates())
    table = from_csv(client.download_artifacts(result_in("out")["run_id"], "trials.csv"))
    assert len(table) == result_in("out")["n_trials"] > len(runs["trial"])


def test_a_server_that_goes_away_costs_nothing(narxsearch, store):
    port = free_port()
    job = [*SMALL, "output_dir=out", f"tracking.uri=http://127.0.0.1:{port}"]

    def count_runs():
        with sqlite3.connect("mlruns/mlflow.db", timeout=30) as database:
            return database.execute("select count(*) from runs").fetchone()[0]

    with mlflow_server(store, port):
        search = subprocess.Popen([*COMMAND, *job], stderr=subprocess.PIPE, text=True)
        wait_until(lambda: count_runs() > 8, search)
    assert "resume=true" in search.communicate(timeout=120)[1]
    assert search.returncode == 0
    with mlflow_server(store, port):
        assert narxsearch(*job, "resume=true")[0] == 0
        client, runs = tracked_runs(f"http://127.0.0.1:{port}")
        assert len(runs["trial"]) == result_in("out")["n_trials"]
        assert {run.info.status for some in runs.values() for run in some} == {"FINISHED"}
        mlflow.set_tracking_uri(f"http://127.0.0.1:{port}")
        assert all(client.list_artifacts(run.info.run_id) for run in runs["trial"])


def test_a_locked_database_costs_nothing(narxsearch, store):
    job = [*SMALL, "output_dir=out", f"tracking.uri='{store}'"]
    lock = sqlite3.connect("mlruns/mlflow.db")
    lock.execute("begin immediate")
    with running([*COMMAND, *job], stderr=subprocess.PIPE, text=True) as search:
        assert "Cannot write to MLflow" in search.stderr.readline()
        assert Path("out/model.json").exists()
        lock.close()
        assert search.wait(120) == 0
    runs = tracked_runs(store)[1]
    assert len(runs["trial"]) == result_in("out")["n_trials"]
    assert runs["search"][0].info.run_id == result_in("out")["run_id"]


@pytest.mark.long
def test_mlflow_serves_the_model(model, tmp_path):
    u, y = plant(40, 2, 2)
    model.save("model.json")
    save_mlflow_model(tmp_path / "model.json", u[:3], tmp_path / "logged")
    port = free_port()
    serve = ["models", "serve", "-m", "logged", "--env-manager", "local", "--host", "127.0.0.1"]
    rows = [[*u[t], *(y[t] if t < 20 else [None] * 2)] for t in range(40)]
    body = json.dumps({"dataframe_split": {"columns": ["u1", "u2", "z1", "z2"], "data": rows}})
    table = pd.DataFrame(rows, columns=["u1", "u2", "z1", "z2"]).to_csv(index=False)
    address = f"http://127.0.0.1:{port}/invocations"
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with running([sys.executable, "-m", "mlflow", *serve, "--port", port], port):
        for content, kind in ((body, "application/json"), (table, "text/csv")):
            request = urllib.request.Request(address, content.encode(), {"Content-Type": kind})
            run = pd.DataFrame(json.load(opener.open(request))["predictions"])
            np.testing.assert_allclose(run, model.simulate(u, y[:20]), atol=1e-12)


@pytest.mark.long
def test_the_mlflow_model_states_its_units_and_refuses_another_step(model, tmp_path):
    replace(model, sample_time=2.0, time_unit="min", units={"u1": "bar"}).save("model.json")
    u = pd.DataFrame({"u1": [0, 1, 1, 0], "u2": [True, False, True, True]})
    save_mlflow_model(tmp_path / "model.json", u.to_numpy(float), tmp_path / "logged", "t [min]")
    logged = mlflow.pyfunc.load_model("logged")
    assert logged.metadata.metadata == {
        "sample_time": 2,
        "time_unit": "min",
        "units": {"u1": "bar"},
    }
    for minutes in (2, 1):
        dates = pd.date_range("2025", periods=4, freq=f"{minutes}min")
        numbers = u.assign(**{"t [min]": minutes * np.arange(4)})
        for table in (numbers, u.assign(time=dates.astype(str)), u.set_axis(dates)):
            if minutes == 2:
                np.testing.assert_array_equal(logged.predict(table), model.simulate(u))
                continue
            with pytest.raises(Exception, match="a row every 2 min"):
                logged.predict(table)


def test_a_folder_in_mlflows_variable_is_passed_over_with_a_warning(narxsearch, store, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "elsewhere")
    code, output = narxsearch(*SMALL, "search.n_trials=2")
    assert (code, "names no server or database" in " ".join(output.split())) == (0, True)
    assert len(tracked_runs(store)[1]["trial"]) == 2


def test_the_registry_may_be_elsewhere(narxsearch, store, monkeypatch):
    monkeypatch.setenv("MLFLOW_REGISTRY_URI", registry := f"sqlite:///{Path.cwd()}/registry.db")
    assert narxsearch(*SMALL, "search.n_trials=4", "tracking.register_as=tank")[0] == 0
    for uri, names in ((registry, ["tank"]), (store, [])):
        found = mlflow.MlflowClient(store, uri).search_model_versions()
        assert [version.name for version in found] == names


@pytest.mark.parametrize(("n_failures", "code", "n_models"), [(1, 0, 1), (99, 1, 0)])
def test_a_failed_close_is_tried_again(narxsearch, store, monkeypatch, n_failures, code, n_models):
    def upload(*arguments):
        calls.append(arguments)
        if len(calls) <= n_failures:
            raise mlflow.MlflowException("503", TEMPORARILY_UNAVAILABLE)
        real(*arguments)

    calls, real = [], mlflow.MlflowClient.log_model_artifacts
    monkeypatch.setattr(mlflow.MlflowClient, "log_model_artifacts", upload)
    monkeypatch.setattr(tracker, "_SECONDS_BEFORE_CLOSING", (0, 0, 0))
    assert narxsearch(*SMALL, "search.n_trials=4", "tracking.register_as=tank")[0] == code
    client, runs = tracked_runs(store)
    assert len(client.search_model_versions()) == n_models
    assert len(client.search_logged_models([runs["search"][0].info.experiment_id])) == 1


def test_the_ui_shows_runs_comparisons_and_figures(narxsearch, store, page):
    assert narxsearch(*SMALL, "output_dir=out")[0] == 0
    _, runs = tracked_runs(store)
    (search,), port = runs["search"], free_port()
    experiment, home = search.info.experiment_id, f"http://127.0.0.1:{port}/#"
    some = json.dumps([run.info.run_id for run in runs["trial"][:5]])
    with running([*COMMAND, "ui", "--port", port], port, stdout=subprocess.PIPE, text=True) as ui:
        page.set_default_timeout(90_000)
        page.set_viewport_size({"width": 1366, "height": 768})
        code, printed = narxsearch("ui", "--port", port)
        assert (code, "--port" in printed) == (1, True)
        page.goto(ui.stdout.readline().split()[-1])
        page.get_by_text("synthetic: sdrr, scenario, seed 0").first.wait_for()
        page.get_by_text("1 matching run").wait_for()
        page.get_by_text(f"{search.data.metrics['test.rmse']:.9f}"[:8]).first.wait_for()
        column = page.get_by_role("columnheader", name="test.rmse").first
        for leave in (
            page.reload,
            lambda: (
                page.get_by_text("synthetic: sdrr").first.click(),
                page.get_by_role("link", name="Report", exact=True).wait_for(),
                page.go_back(),
            ),
        ):
            leave()
            column.wait_for()
            box = column.bounding_box()
            assert box["x"] + box["width"] <= 1366
        page.get_by_text("synthetic: sdrr, scenario, seed 0").first.click()
        page.goto(
            home[:-1] + page.get_by_role("link", name="Trials", exact=True).get_attribute("href")
        )
        best = min(runs["trial"], key=lambda run: run.data.metrics["set_distance"])
        page.get_by_text(best.info.run_name).first.wait_for()
        page.get_by_role("columnheader", name="set_distance").first.wait_for()
        page.goto(f'{home}/compare-runs?runs={some}&experiments=["{experiment}"]')
        page.locator(".parcoords .axis-title").first.wait_for()
        # MLflow starts with up to three parameters that differ, and one metric.
        *parameters, metric = page.locator(".parcoords .axis-title").all_text_contents()
        assert set() < set(parameters) <= runs["trial"][0].data.params.keys()
        assert metric in runs["trial"][0].data.metrics
        for name in ("n_units", "spectral_radius", "rmse", "set_distance"):
            assert name in page.inner_text("body")
        page.goto(
            f"{home}/experiments/{experiment}/runs/{search.info.run_id}/artifacts/validation.png"
        )
        page.wait_for_function("[...document.images].some(image => image.naturalWidth == 1000)")
