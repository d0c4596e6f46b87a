from pathlib import Path

import numpy as np
import optuna
import pandas as pd
import pytest
from optuna.storages.journal import JournalFileBackend, JournalStorage
from support import free_port, result_in, running, tracked_runs

from narxsearch import NarxSearch, load_model
from narxsearch.refine.starts import classes as starts
from narxsearch.refine.tournament import tournament
from narxsearch.report.formats import from_csv

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("undrawn")]


def table_in(folder):
    return from_csv(Path(folder, "candidates.csv"))


def test_every_candidate_is_a_trial_of_a_second_study(narxsearch, rig):
    assert narxsearch(*rig, "refine.effort=0.05", "tracking=none", "output_dir=out")[0] == 0
    storage = JournalStorage(JournalFileBackend("out/study.log"))
    assert optuna.get_all_study_names(storage) == ["narxsearch", "candidates"]
    trials, table = (
        optuna.load_study(study_name="candidates", storage=storage).trials,
        table_in("out"),
    )
    assert sorted(trial.user_attrs["candidate"] for trial in trials) == list(table.candidate)
    assert len(table) == result_in("out")["n_candidates"]
    assert set(table.state) == {"complete", "pruned"}
    for trial in trials:
        row, curve = table.iloc[trial.user_attrs["candidate"]], trial.intermediate_values
        assert (trial.state.name.lower(), trial.value) == (row.state, row.rmse)
        assert trial.params == row[list(trial.params)].to_dict()
        assert list(curve) == list(range(row.steps + 1))
        assert curve[row.steps] == pytest.approx(row.rmse, rel=1e-12) or not row.held_out


def test_the_dashboard_shows_both_studies(narxsearch, rig, page):
    assert narxsearch(*rig, "tracking=none", "output_dir=out")[0] == 0
    port, counts = free_port(), result_in("out")
    command = ["optuna-dashboard", "out/study.log", "--host", "127.0.0.1", "--port", port]
    with running(command, port):
        for study, count in enumerate(("n_trials", "n_candidates")):
            shown = pd.read_json(f"http://127.0.0.1:{port}/api/studies/{study}", typ="series")
            assert len(shown["trials"]) == counts[count]
        page.goto(f"http://127.0.0.1:{port}/dashboard")
        page.get_by_text("narxsearch").first.wait_for()
        page.get_by_text("candidates").first.wait_for()


def test_the_estimator_has_the_same_rows(narxsearch, rig):
    assert narxsearch(*rig, "data.test=0", "tracking=none", "output_dir=out")[0] == 0
    log = from_csv("rig.csv")
    search = NarxSearch(n_trials=30, effort=0.01, n_jobs=1).fit(log[["valve"]], log[["level"]])
    assert search.candidates_.to_csv(index=False) == Path("out/candidates.csv").read_text()
    assert list(search.front_.source) == list(from_csv("out/front.csv").source)


@pytest.mark.parametrize("choice", ["all", "steps"])
def test_runs_lead_from_the_selected_model_back_to_its_class(narxsearch, rig, store, choice):
    job = [*rig, "refine.effort=0.05", f"tracking.trials={choice}", "output_dir=out"]
    assert narxsearch(*job)[0] == 0
    (client, runs), table = tracked_runs(store), table_in("out")
    assert (len(runs["candidate"]) == len(table)) == (choice == "all")
    stage_names = {run.info.run_id: run.info.run_name for run in runs["refinement"]}
    for run in runs["candidate"]:
        tags, metrics = run.data.tags, run.data.metrics
        row = table.iloc[int(tags["label"].split()[1])]
        assert stage_names[tags["mlflow.parentRunId"]].startswith(f"stage {row.stage}:")
        for name in ("set_distance", "fit", "rmse", "n_parameters"):
            assert metrics[name] == row[name] or np.isinf(row[name])
        assert len(client.get_metric_history(run.info.run_id, "learning_curve")) == row.steps + 1
        model = load_model(client.download_artifacts(run.info.run_id, "model.json"))
        assert model.n_parameters == row.n_parameters

    by_label = {run.data.tags["label"]: run for run in runs["candidate"] + runs["trial"]}
    path = [by_label[runs["search"][0].data.tags["selected"]]]
    while path[-1].data.tags["kind"] == "candidate":
        path.append(by_label[path[-1].data.tags["parent"]])
    assert [run.data.tags["label"] for run in path] == result_in("out")["ancestry"]
    selected = load_model("out/model.json")
    logged = load_model(client.download_artifacts(path[0].info.run_id, "model.json"))
    np.testing.assert_array_equal(logged.network.weights, selected.network.weights)
    assert path[-1].data.tags["kind"] == "trial"


@pytest.mark.parametrize("change", ["fewer steps", "another order"])
def test_a_stored_result_never_answers_another_task(narxsearch, rig, monkeypatch, change):
    job = [*rig, "tracking=none", "resume=true"]
    assert narxsearch(*job, "output_dir=old")[0] == 0
    before = table_in("old")
    if change == "fewer steps":
        monkeypatch.setattr(tournament, "steps_within", lambda *_: 7)
    else:
        monkeypatch.setattr(starts, "_ARX_ORDERS", starts._ARX_ORDERS[::-1])
    assert narxsearch(*job, "output_dir=old")[0] == narxsearch(*job, "output_dir=new")[0] == 0
    assert not table_in("new").equals(before)
    pd.testing.assert_frame_equal(table_in("old"), table_in("new"))
