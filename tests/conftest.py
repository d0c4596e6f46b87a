import gc
import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import joblib
import numpy as np
import pytest
from hypothesis import settings
from support import plant, require, write_log

from narxsearch import ModelClass, NarxSearch, cli, train
from narxsearch.diagnosis import box_jenkins_models
from narxsearch.model.observer.gains import Gains
from narxsearch.refine.tournament import trainer
from narxsearch.runtime import workers
from narxsearch.search import study

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
for name in ("MLFLOW_TRACKING_URI", "MLFLOW_EXPERIMENT_NAME"):
    os.environ.pop(name, None)
os.environ["MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR"] = "false"
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"store", "old_store", "page", "records"} & set(item.fixturenames):
            item.add_marker(pytest.mark.long)
        if "narxsearch" in item.fixturenames or item.get_closest_marker("long"):
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    # The collector would otherwise walk through every imported library again and again.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def once(tmp_path_factory, worker_id):
    """Gives a function's result, which is kept for the other test processes of this run."""
    own = tmp_path_factory.getbasetemp()
    return joblib.Memory(own if worker_id == "master" else own.parent, verbose=0).eval


@pytest.fixture
def same_log(monkeypatch, once):
    """Tests that fit one log again and again share its Box-Jenkins models."""
    monkeypatch.setattr(box_jenkins_models, "identify", partial(once, box_jenkins_models.identify))


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # MLflow keeps the addresses that it is given in the environment, and in globals.
    with patch.dict(os.environ):
        yield
        if mlflow := sys.modules.get("mlflow"):
            mlflow.set_tracking_uri(None)
            mlflow.set_registry_uri(None)


@pytest.fixture(scope="session")
def records():
    folder = Path(os.environ.get("NARXSEARCH_DATA", "absent"))
    require((folder / "dryer.dat").exists(), "NARXSEARCH_DATA does not name the benchmark records")
    return folder


@pytest.fixture
def narxsearch(monkeypatch, capsys):
    """Runs the command in this process, and gives its exit code and all that it printed."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["narxsearch", *map(str, arguments)])
        capsys.readouterr()
        code, message = 0, ""
        try:
            cli.main()
        except SystemExit as stop:
            code, message = (1, stop.code) if isinstance(stop.code, str) else (stop.code, "")
        return code, "".join(capsys.readouterr()) + message

    return run


@pytest.fixture
def undrawn(request, monkeypatch):
    """The report's figures are blank, unless a browser looks. They are half of a small command."""
    from matplotlib.figure import Figure

    from narxsearch.report import figures, page
    from narxsearch.report.sweep import files

    if "page" not in request.fixturenames:
        blank = figures.to_png(Figure((1, 1)))
        for name in ("front_figure", "progress_figure", "residual_figure", "run_figure"):
            monkeypatch.setattr(page, name, lambda *_: blank)
        monkeypatch.setattr(page, "DynamicsSection", lambda *_: None)
        for name in ("_curves", "_page"):
            monkeypatch.setattr(files, name, lambda *_: Figure((1, 1)))


@pytest.fixture
def brief_fits(monkeypatch, same_log):
    """Every `NarxSearch.fit` is cut short."""
    fit, brief = NarxSearch.fit, {"n_trials": 12, "effort": 0.02, "n_jobs": 1, "timeout": None}
    monkeypatch.setattr(NarxSearch, "fit", lambda s, *a, **k: fit(s.set_params(**brief), *a, **k))


@pytest.fixture
def brief_plans(monkeypatch):
    """A plan compares only a few tests, and fits its rehearsal briefly."""
    monkeypatch.setattr("narxsearch.planning.design._TESTS", 24)
    monkeypatch.setattr(
        "narxsearch.planning.rehearsal.NarxSearch", partial(NarxSearch, effort=0.02)
    )


@pytest.fixture
def work(monkeypatch):
    """The arguments of every class and task that is trained in this process."""
    done, train_class, run_task = [], study.train_class, trainer.run_task
    monkeypatch.setattr(study, "train_class", lambda *a: done.append(a) or train_class(*a))
    monkeypatch.setattr(trainer, "run_task", lambda *a: done.append(a) or run_task(*a))
    return done


@pytest.fixture
def rig(same_log):
    """Writes a log, and gives the overrides that fit it quickly."""
    write_log("rig.csv", *plant(400))
    data = ["data=file", "data.path=rig.csv", "data.inputs=[valve]", "data.outputs=[level]"]
    return [*data, "search.n_trials=30", "refine.effort=0.01", "n_jobs=1"]


@pytest.fixture(scope="session")
def model():
    """Two inputs and two outputs, with feedthrough."""
    regressors = ["z1(k)", "z1(k-2)", "z2(k)", "u1(k+1)", "u1(k-1)", "u2(k)"]
    eta = ModelClass(regressors=regressors, n_units=5, n_nonlinear=3)
    return train(eta, *plant(500, 2, 2), method="gauss_newton", washout=20).model


@pytest.fixture(scope="session")
def observed(model):
    """That model, with an observer in which every part has something to do."""
    rng, start = np.random.default_rng(0), model.system.injection
    gains = Gains(
        start=0.7 * start + rng.normal(0, 0.01, start.shape),
        tracking=np.vstack([0.2 * start, 0.3 * np.eye(2), 0.05 * np.eye(2)]),
        pole=0.9,
        offset_is_load=True,
        innovation_model=rng.normal(0, 0.05, (2, 12)),
        trust=0.8,
        hold=6.0,
    )
    return replace(model, gains=gains).calibrated(*plant(400, 2, 2, seed=5))


@pytest.fixture(scope="session")
def empty_database(tmp_path_factory):
    from mlflow import MlflowClient

    path = tmp_path_factory.mktemp("store") / "mlflow.db"
    MlflowClient(f"sqlite:///{path}").get_experiment("0")
    return path


@pytest.fixture
def writer_in_thread(request, monkeypatch):
    """MLflow is written from this process, since a new one spends seconds on its imports.

    A test with the mark `writer_process`, or one that starts the command, has the real one.
    """

    @contextmanager
    def background(writer):
        with ThreadPoolExecutor(1) as thread:
            yield lambda task, *arguments: thread.submit(task, writer, *arguments)

    def head_start(role, *rest):
        return nullcontext() if role == "background" else real(role, *rest)

    real = workers.head_start
    if not request.node.get_closest_marker("writer_process"):
        monkeypatch.setattr("narxsearch.tracking.tracker.background", background)
        monkeypatch.setattr(workers, "head_start", head_start)


@pytest.fixture
def store(empty_database, writer_in_thread):
    """The default store's address. Copying a database is quicker than creating one."""
    Path("mlruns").mkdir()
    return f"sqlite:///{Path(shutil.copy(empty_database, 'mlruns')).absolute()}"


@pytest.fixture
def page():
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    require(chromium, "Chromium is not installed")
    offline = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    loopback_only = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=chromium, args=[*offline, loopback_only]
        )
        yield browser.new_page(viewport={"width": 1500, "height": 900})
        browser.close()
