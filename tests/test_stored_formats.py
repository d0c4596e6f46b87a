"""What earlier releases stored opens whole."""

import gzip
import io
import json
import pickle
import shutil
import sqlite3
import tarfile
from importlib.metadata import version
from pathlib import Path

import cloudpickle
import mlflow
import numpy as np
import optuna
import pandas as pd
import pytest
from optuna.storages.journal import JournalFileBackend, JournalStorage
from packaging.version import Version
from sklearn.base import clone
from support import ROOT, result_in, tracked_runs

from narxsearch import NarxSearch, PolynomialFamily, load_model
from narxsearch.problem.training_data import JOINED

JOB = ["data=file", "data.path=log.csv", "data.inputs=[valve]", "data.outputs=[level]"]
JOB += ["search.n_trials=10", "n_jobs=1", "resume=true"]
FINISHED = [*JOB, "refine.effort=0.01", "output_dir=finished"]
KILLED = [*JOB, "refine.effort=0.05", "output_dir=killed"]
TWO = [*FINISHED, "refine.last_fit=false", "tracking=none", "output_dir=two"]


@pytest.fixture(autouse=True)
def log(in_own_folder):
    shutil.copytree(ROOT / "tests/samples/version_1", ".", dirs_exist_ok=True)
    return pd.read_csv("log.csv")


@pytest.fixture
def old_store(writer_in_thread):
    needs_at_least("mlflow", "3.18")
    with tarfile.open("store.tar.gz") as archive:
        # Python before 3.11.4 has no filters.
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall("mlruns")
    script = Path("mlruns/mlflow.sql").read_text().replace("{folder}", str(Path.cwd()))
    with sqlite3.connect("mlruns/mlflow.db") as database:
        database.executescript(script)
    return f"sqlite:///{Path.cwd()}/mlruns/mlflow.db"


def needs_at_least(library, oldest):
    """A library need not open what its own later release wrote."""
    if Version(version(library)) < Version(oldest):
        pytest.skip(f"the sample was written by {library} {oldest}")


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def test_a_model_computes_what_it_did(log):
    model, expected, u = (
        load_model("model/data/model.json"),
        pd.read_csv("expected.csv"),
        log[["valve"]],
    )
    np.testing.assert_allclose(model.simulate(u)[:, 0], expected.level, atol=1e-9)
    np.testing.assert_allclose(model.simulate_band(u)[1][:, 0], expected["level high"], atol=1e-9)
    logged = mlflow.pyfunc.load_model("model")
    np.testing.assert_allclose(logged.predict(u).level, expected.level, atol=1e-9)


def test_a_pickled_estimator_loads_and_predicts(log):
    needs_at_least("pandas", "3.1")
    search = pickle.loads(Path("estimator.pickle").read_bytes())
    expected = pd.read_csv("estimator.csv").level
    np.testing.assert_allclose(search.predict(log[["valve"]]), expected, atol=1e-9)
    assert len(search.study_.trials) == len(search.trials_) == 10
    assert clone(search).get_params()["effort"] == 0.01


@pytest.mark.parametrize("sample", ["version_2", "pickle_version_2"])
def test_a_pickle_keeps_its_observer(log, sample):
    """The first is of version 1, from a model that had cached all it could."""
    needs_at_least("pandas", "3.1")
    folder = ROOT / "tests/samples" / sample
    search = pickle.loads((folder / "estimator.pickle").read_bytes())
    expected, u = pd.read_csv(folder / "estimator.csv"), log[["valve"]]
    for each in (search, pickle.loads(pickle.dumps(search))):
        np.testing.assert_allclose(each.predict(u), expected.level, atol=1e-9)
        np.testing.assert_allclose(each.model_.predict(u, log.level, 3), expected.ahead, atol=1e-9)
        assert len(each.model_.dynamics()) == 3
        assert len(each.study_.trials) == 10


@pytest.mark.parametrize("sampler", ["sdrr", "grid", "tpe"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_new_pickle_names_no_module_but_the_package(log, sampler):
    modules = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    options = {"n_trials": 5, "effort": 0.01, "n_jobs": 1, "family": PolynomialFamily()}
    search = NarxSearch(search=sampler, **options).fit(log[["valve"]], log.level)
    again = Watching(io.BytesIO(pickle.dumps(search))).load()
    assert {name for name in modules if name.startswith("narxsearch")} == {"narxsearch"}
    assert b"narxsearch." not in cloudpickle.dumps(search)
    assert again.model_.to_json() == search.model_.to_json()
    assert [note.code for note in again.warnings_] == [note.code for note in search.warnings_] != []


def test_a_finished_folder_and_its_runs_stay_as_they_are(narxsearch, old_store, work, log):
    def runs():
        found = tracked_runs(old_store)[1].values()
        return {
            run.info.run_id: (run.info.status, run.data.metrics) for some in found for run in some
        }

    files, before = contents("finished"), runs()
    code, output = narxsearch(*FINISHED)
    assert (code, work) == (0, [])
    assert "MLflow is missing" not in output
    assert files.items() <= contents("finished").items()
    assert runs() == before
    mlflow.set_tracking_uri(old_store)
    logged = mlflow.pyfunc.load_model(f"runs:/{result_in('finished')['run_id']}/model")
    u = log[["valve"]]
    np.testing.assert_array_equal(logged.predict(u), load_model("finished/model.json").simulate(u))


def test_a_finished_folder_is_not_taken_for_a_search_with_a_newer_key(narxsearch):
    code, output = narxsearch(*FINISHED, "tracking=none", "max_parameters=5")
    assert code == 1
    assert "max_parameters was None and is 5" in output


@pytest.mark.parametrize("last_fit", [True, False])
def test_a_finished_journal_alone_gives_its_model(narxsearch, work, last_fit):
    folder, file = (
        ("finished", "finished/model.json") if last_fit else (".", "model/data/model.json")
    )
    expected = load_model(file)
    Path("alone").mkdir()
    shutil.copy(Path(folder, "study.log"), "alone")
    job = [*FINISHED, f"refine.last_fit={last_fit}", "tracking=none", "output_dir=alone"]
    assert (narxsearch(*job)[0], work) == (0, [])
    model = load_model("alone/model.json")
    np.testing.assert_array_equal(model.network.weights, expected.network.weights)
    np.testing.assert_allclose(model.band, expected.band)


def test_an_unfinished_search_keeps_its_trials_and_best_model(narxsearch, old_store, work):
    journal = Path("killed/study.log").read_text()
    notes = [json.loads(line).get("system_attr", {}) for line in journal.splitlines()]
    results = [v["result"] for note in notes for k, v in note.items() if k.startswith("leg ")]
    with_units = [result for result in results if result["model_class"]["n_units"]]
    best = min(with_units, key=lambda result: float(result["merit"]))
    shutil.copy("finished/model.json", "killed")

    code, output = narxsearch(*KILLED)
    assert code == 0
    assert "refined_again" in [note["code"] for note in result_in("killed")["notes"]]
    assert "refined again" in " ".join(output.split())
    assert Path("killed/study.log").read_text().startswith(journal)
    assert contents("killed")["model_before_resume.json"] == contents("finished")["model.json"]
    assert {len(arguments) for arguments in work} == {3}, "no class is trained again"
    table = pd.read_csv("killed/candidates.csv")
    assert table[table.start == "stored"].rmse.min() <= best["validation"][2] * (1 + 1e-9)
    runs = tracked_runs(old_store)[1]
    assert {run.info.status for some in runs.values() for run in some} == {"FINISHED"}
    assert [len(runs[kind]) for kind in ("search", "trial", "candidate")] == [2, 20, len(table)]

    work.clear()
    assert (narxsearch(*KILLED)[0], work) == (0, [])
    pd.testing.assert_frame_equal(pd.read_csv("killed/candidates.csv"), table)


def test_a_folder_of_version_2_opens_whole(narxsearch, work, log):
    shutil.copytree(ROOT / "tests/samples/version_2", "two")
    before, expected = contents("two"), pd.read_csv("two/expected.csv")
    storage = JournalStorage(JournalFileBackend("two/study.log"))
    studies = {s.study_name: s.n_trials for s in optuna.get_all_study_summaries(storage)}
    assert studies == {"narxsearch": 10, "candidates": result_in("two")["n_candidates"]}
    with pytest.warns(UserWarning, match="outside its training range"):
        _, high = load_model("two/model.json").simulate_band(2 * log[["valve"]])
    np.testing.assert_allclose(high[:, 0], expected["level high"], atol=1e-9)
    assert (narxsearch(*TWO)[0], work) == (0, [])
    assert before.items() <= contents("two").items()


def test_a_finished_journal_of_version_2_alone_gives_its_model_and_candidates(narxsearch, work):
    sample = ROOT / "tests/samples/ensemble_version_2"
    Path("two").mkdir()
    Path("two/study.log").write_bytes(gzip.decompress((sample / "study.log.gz").read_bytes()))
    assert (narxsearch(*FINISHED, "tracking=none", "output_dir=two")[0], work) == (0, [])
    model, expected = load_model("two/model.json"), load_model(sample / "model.json")
    np.testing.assert_array_equal(model.network.weights, expected.network.weights)
    table = pd.read_csv(sample / "candidates.csv")
    pd.testing.assert_frame_equal(pd.read_csv("two/candidates.csv")[table.columns], table)


def test_an_unfinished_journal_of_version_2_keeps_its_candidates_and_best(narxsearch, work):
    sample = ROOT / "tests/samples/version_2"
    journal = "".join((sample / "study.log").read_text().splitlines(keepends=True)[:-4])
    Path("two").mkdir()
    Path("two/study.log").write_text(journal)
    assert narxsearch(*TWO)[0] == 0
    assert Path("two/study.log").read_text().startswith(journal)
    assert {len(arguments) for arguments in work} == {3}, "no class is trained again"
    table = pd.read_csv("two/candidates.csv")
    assert table.candidate.is_unique
    assert (table.stage == 1).sum() == journal.count('"study_id":1') > 0
    best = result_in(sample)["metrics"]["validation"]["rmse"]
    assert table[table.start == "stored"].rmse.item() == pytest.approx(best)

    work.clear()
    assert (narxsearch(*TWO)[0], work) == (0, [])
    pd.testing.assert_frame_equal(pd.read_csv("two/candidates.csv"), table)


def test_a_folder_of_version_3_keeps_its_trials_and_its_model(narxsearch, work):
    folder = Path(shutil.copytree(ROOT / "tests/samples/version_3", "two"))
    (folder / "study.log").write_bytes(gzip.decompress((folder / "study.log.gz").read_bytes()))
    before = contents(folder)
    assert narxsearch(*TWO)[0] == 0
    assert 2 not in map(len, work), "no class is trained again"
    assert contents(folder)["model.json"] == before["model.json"]
    assert contents(folder)["study.log"].startswith(before["study.log"])


def test_a_finished_journal_of_version_4_alone_gives_its_model(narxsearch, work):
    sample = ROOT / "tests/samples/version_4"
    Path("two").mkdir()
    Path("two/study.log").write_bytes(gzip.decompress((sample / "study.log.gz").read_bytes()))
    assert narxsearch(*TWO)[0] == 0
    # A CPU that rounds differently repeats the finishing steps, which start from its own numbers.
    # Those train on all the data, or by prediction error. No class or tournament is repeated.
    tasks = [task for _, task, _ in work]
    assert all(task.split == JOINED or task.criterion.predicts for task in tasks)
    assert Path("two/model.json").read_bytes() == (sample / "model.json").read_bytes()


def test_a_model_with_units_and_intervals_keeps_them():
    folder = ROOT / "tests/samples/model_with_intervals"
    model, expected = load_model(folder / "model.json"), pd.read_csv(folder / "gains.csv")
    assert (model.time_unit, model.units) == ("min", {"valve": "bar"})
    np.testing.assert_allclose(model.dynamics()[expected.columns], expected, rtol=1e-6)
