import json
import pickle
import re
import sys
import threading
from pathlib import Path

import cloudpickle
import numpy as np
import optuna
import pandas as pd
import pytest
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution
from scipy.signal import lfilter
from support import ROOT, SMALL, plant, result_in, tracked_runs

from narxsearch import (
    EchoStateFamily,
    NarxError,
    NarxSearch,
    OwnModel,
    PolynomialFamily,
    SDRRSampler,
    certify,
    load_model,
    to_c,
    to_onnx,
    to_sympy,
)
from narxsearch.report.formats import from_csv
from narxsearch.tracking.failures import TrackingFailure
from narxsearch.tracking.writer import Writer

pytestmark = pytest.mark.usefixtures("undrawn")
U, Y = plant(240, linear=True, noise=1e-3)
FEW = {"output_lags": 2, "input_lags": 2, "washout": 10, "n_jobs": 1, "refine": False}


class Ridge:
    hyperparameters = {  # noqa: RUF012
        "pull": FloatDistribution(1e-6, 1e3, log=True),
        "skipped": IntDistribution(0, 100, step=50),
        "sign": CategoricalDistribution([-1, 1]),
    }

    def train(self, model_class, data):
        (pull, skipped, sign), (x, y) = model_class.values.values(), data.regression(model_class)
        x, y = np.c_[x, np.ones(len(x))][skipped:], y[skipped:]
        weights = sign * np.linalg.solve(x.T @ x + pull * np.eye(x.shape[1]), x.T @ y)
        return data.narx(model_class, lambda rows: rows @ weights[:-1] + weights[-1])


@pytest.fixture
def mine(monkeypatch):
    """The module of docs/extending.md, in the current folder."""
    page = (ROOT / "docs/extending.md").read_text()
    Path("mine.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    monkeypatch.setattr(sys, "path", [*sys.path])
    yield
    sys.modules.pop("mine", None)


@pytest.mark.parametrize("family", [EchoStateFamily(), PolynomialFamily(), Ridge()])
@pytest.mark.parametrize("sampler", ["sdrr", "grid", optuna.samplers.CmaEsSampler(seed=0)])
def test_every_sampler_searches_every_family(family, sampler):
    search = NarxSearch(family=family, search=sampler, n_trials=60, degree=1, **FEW).fit(U, Y)
    assert set(family.hyperparameters) <= set(search.trials_.columns)
    assert search.score(U, Y) > 0.5
    held_out = search.model_.simulate(U[172:], Y[172:182])[10:] - Y[182:]
    assert np.isclose(np.sqrt(np.mean(held_out**2)), search.trials_.rmse).any()


@pytest.mark.slow
def test_sdrr_tunes_a_familys_own_values_alike_on_any_number_of_workers():
    one, two = (NarxSearch(family=Ridge(), **FEW | {"n_jobs": n}).fit(U, Y) for n in (1, 2))
    pd.testing.assert_frame_equal(one.trials_, two.trials_)
    assert one.model_.model_class.values["sign"] == 1
    assert one.model_.model_class.values["pull"] < 0.1
    clean = lfilter([0, 0.2, 0.1], [1, -1.2, 0.5], U[:, 0])
    np.testing.assert_allclose(one.predict(U, Y[:10])[:, 0], clean, atol=0.01)


def test_a_familys_pickle_names_no_inner_module():
    search = NarxSearch(family=Ridge(), n_trials=5, **FEW).fit(U, Y)
    stored = cloudpickle.dumps(search)
    assert b"narxsearch." not in stored
    np.testing.assert_array_equal(pickle.loads(stored).predict(U), search.predict(U))


def test_a_model_that_cannot_be_pickled_is_still_reported(narxsearch, mine, monkeypatch):
    monkeypatch.setattr(OwnModel, "__reduce__", lambda _: (list, (threading.Lock(),)))
    job = ["family._target_=mine.Kernels", "search.n_trials=2", "data.n_samples=120", "n_jobs=1"]
    assert narxsearch(*job, "tracking=none", "output_dir=out")[0] == 0
    assert "not_pickled" in [note["code"] for note in result_in("out")["notes"]]
    assert not Path("out/model.pickle").exists()


def test_a_study_goes_on_while_its_store_is_away(store, monkeypatch, caplog):
    def refuse(*_):
        raise TrackingFailure("it is away")

    objective = NarxSearch(tracking_uri=store, **FEW).objective(U, Y)
    study = optuna.create_study(sampler=SDRRSampler(objective.space))
    with monkeypatch.context() as away:
        away.setattr(Writer, "write", refuse)
        study.optimize(objective, n_trials=2)
        with pytest.warns(UserWarning, match="MLflow is missing"):
            search = NarxSearch(tracking_uri=store, n_trials=2, **FEW).fit(U, Y)
    assert caplog.text.count("The next trial will try again") == 1
    assert "tracking" in [note.code for note in search.warnings_]
    study.optimize(objective, n_trials=1)
    assert len(tracked_runs(store)[1]["trial"]) == 3


def test_what_a_family_cannot_do_is_said():
    search = NarxSearch(family=Ridge(), n_trials=5, **FEW)
    model = search.fit(U, Y).model_
    uses = (certify, to_sympy, lambda m: to_c(m, "m.c"), lambda m: to_onnx(m, "m.onnx"))
    for use in (*uses, lambda m: m.save("m.json"), lambda m: m.dynamics()):
        with pytest.raises(NarxError, match="family Ridge cannot"):
            use(model)
    assert not list(Path().iterdir())
    for setting in ({"certified": True}, {"max_parameters": 9}):
        with pytest.raises(NarxError, match="works only with family=esn"):
            NarxSearch(family=Ridge(), **setting).fit(U, Y)


def test_sdrr_reduces_the_metric_even_if_it_is_negative():
    def prefers_low_runs(simulated, measured):
        assert simulated.shape == measured.shape
        assert measured.shape in ((172, 1), (58, 1))
        assert 49 < measured.mean() < 51
        return np.std(simulated) - 100

    search = NarxSearch(metric=prefers_low_runs, n_trials=80, **FEW).fit(U, Y + 50)
    best = search.trials_.loc[search.trials_.metric.idxmin()]
    assert search.study_.best_value == best.metric < -99
    assert ", ".join(search.model_.model_class.regressors) == best.regressors
    assert best.set_distance > 100 * search.trials_.set_distance.min()
    assert len(search.trials_) > 30


def test_a_sampler_may_run_out():
    sampler = optuna.samplers.GridSampler({"z(k)": [False, True], "u(k)": [False, True]})
    options = FEW | {"output_lags": 1, "input_lags": 1, "degree": 1}
    search = NarxSearch(search=sampler, family="polynomial", **options).fit(U, Y)
    assert (len(search.trials_), len(search.study_.trials)) == (4, 8)


def test_own_parts_are_tracked_resumed_and_never_run_from_a_file(narxsearch, mine, store, work):
    parts = ["family._target_=mine.Kernels", "search.metric._target_=mine.worst_error"]
    parts += ["search.sampler._target_=mine.Mutating", "search.sampler.seed=null"]
    job = [*parts, "search.n_trials=12", "data.n_samples=120", "n_jobs=1", "output_dir=out"]
    assert narxsearch(*job)[0] == 0
    trials, runs = from_csv("out/trials.csv"), tracked_runs(store)[1]
    assert sorted(run.data.metrics["metric"] for run in runs["trial"]) == sorted(
        trials.metric.clip(upper=sys.float_info.max)
    )
    assert {"alpha", "degree"} <= runs["trial"][0].data.params.keys()
    assert all(run.info.end_time > run.info.start_time for run in runs["trial"])
    assert runs["search"][0].data.metrics["test.metric"] > 0
    model = pickle.loads(Path("out/model.pickle").read_bytes())
    assert model.describe() in Path("out/report.html").read_text()

    lines = Path("out/study.log").read_text().splitlines(keepends=True)
    Path("out/study.log").write_text("".join(lines[:-3]))
    work.clear()
    assert narxsearch(*job, "resume=true", "tracking=none")[0] == 0
    pd.testing.assert_frame_equal(from_csv("out/trials.csv")[: len(trials) - 2], trials[:-2])
    assert 0 < len(work) <= 14 - len(trials)
    assert "family was" in narxsearch(*job[1:], "resume=true")[1]

    Path("trap.py").write_text("open('sprung', 'w')")
    named = json.loads(Path("out/model.json").read_text()) | {"family": "trap.Family"}
    Path("named.json").write_text(json.dumps(named))
    with pytest.raises(NarxError, match="only describes its model"):
        load_model("named.json")
    assert not Path("sprung").exists()


@pytest.mark.parametrize(
    ("override", "reason"),
    [
        ("family._target_=absent.Family", "No module named 'absent'"),
        ("family._target_=mine.Mutating", "`hyperparameters` and `train`"),
        ("+search.sampler._target_=mine.Kernels", "must make an Optuna sampler"),
        ("search.sampler.share=1", "needs a _target_"),
        ("experiment=bad", "'many' of type 'str' could not be converted to Integer"),
    ],
)
def test_a_config_error_keeps_its_reason(narxsearch, mine, override, reason):
    Path("own/experiment").mkdir(parents=True)
    Path("own/experiment/bad.yaml").write_text("# @package _global_\nsearch:\n  restarts: many\n")
    code, output = narxsearch("--config-dir", "own", override, *SMALL[1:], "tracking=none")
    assert (code, reason in output) == (1, True), output


def test_a_study_of_your_own_is_tracked(store):
    objective = NarxSearch(tracking_uri=store, **FEW).objective(U, Y)
    study = optuna.create_study(sampler=SDRRSampler(objective.space))
    study.optimize(objective, n_trials=6)
    study.optimize(pickle.loads(pickle.dumps(objective)), n_trials=3)
    runs = tracked_runs(store)[1]
    found = sorted(run.data.metrics["set_distance"] for run in runs["trial"])
    assert found == sorted(trial.value for trial in study.trials)
    (search,) = runs["search"]
    assert (search.info.status, search.data.metrics["set_distance"]) == ("FINISHED", found[0])


def test_rerun_checks_the_data_and_compares_the_model(narxsearch, rig, store, monkeypatch):
    job = [*rig, "pipeline=paper", "search.n_trials=8", "output_dir=out"]
    assert narxsearch(*job)[0] == 0
    run_id, log = result_in("out")["run_id"], Path("rig.csv").absolute()
    client = tracked_runs(store)[0]
    tags = client.get_run(run_id).data.tags
    assert (tags["data_files"], len(tags["data_sha256"])) == (str(log), 64)
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    rerun = ["rerun", run_id, "--uri", store]
    code, output = narxsearch(*rerun)
    assert (code, "and so is the model" in output) == (0, True)

    config = Path("../out/config.yaml").read_text()
    client.log_text(run_id, config.replace("reservoir_seed: 0", "reservoir_seed: 1"), "config.yaml")
    code, output = narxsearch(*rerun)
    assert (code, "the model differs" in output) == (1, True)
    trap = "\nfamily: {_target_: os.mkdir, path: sprung}"
    client.log_text(run_id, config.replace("\nfamily: esn", trap), "config.yaml")
    assert "add --trust" in narxsearch(*rerun)[1]
    assert not Path("sprung").exists()
    client.log_text(run_id, config, "config.yaml")
    log.write_text("\n".join(log.read_text().splitlines()[:-1]))
    assert "the data have changed" in narxsearch(*rerun)[1]
