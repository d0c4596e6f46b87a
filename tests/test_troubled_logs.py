"""Whole fits of logs as plants produce them, against the truth."""

import numpy as np
import pandas as pd
import pytest
from plants import controlled, lag, noisy, step_response, steps
from scipy.optimize import least_squares
from scipy.signal import lfilter
from support import result_in

from narxsearch import ModelClass, NarxError, NarxSearch, ParameterSet, load_model, train
from narxsearch.setup import set_up

pytestmark = [
    pytest.mark.long,
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.usefixtures("undrawn"),
]
FILE = ["data=file", "data.path=log.csv", "data.inputs=[valve]", "data.outputs=[level]"]
BRIEF = ["search.n_trials=40", "refine.effort=0.02", "n_jobs=1", "tracking=none", "output_dir=out"]


def search(**options):
    return NarxSearch(n_trials=40, effort=0.02, n_jobs=1, **options)


def fit_of(model, u, y):
    errors = (model.simulate(u, y[: model.washout]) - y)[model.washout :]
    return 100 * (1 - np.sqrt(np.mean(errors**2)) / y[model.washout :].std())


def said(estimator, *words):
    return any(all(word in warning for word in words) for warning in estimator.warnings_)


@pytest.fixture
def rng():
    return np.random.default_rng(4)


def test_bad_values_reach_neither_the_fit_nor_the_feasible_set(rng, narxsearch):
    u, new = steps(rng, 900, 5, 30), steps(rng, 500, 5, 30)
    y = lag(u, 9) + rng.uniform(-0.005, 0.005, 900)
    y[[100, 333]], y[250], y[400:450] = -9999, 3, y[400]
    pd.DataFrame({"valve": u, "level": y}).to_csv("log.csv", index=False)
    assert narxsearch(*FILE, *BRIEF)[0] == 0
    model, feasible = load_model("out/model.json"), result_in("out")["feasible_set"]
    assert fit_of(model, new, lag(new, 9)) > 99
    assert feasible["lambda"] < 0.012
    assert feasible["rows_left_out"] >= 52
    eta = ModelClass(regressors=["z(k)", "u(k)"], n_units=0, n_nonlinear=0)
    bounds = ParameterSet(train(eta, u, y, method="gauss_newton", treat=True).model, u, y)
    assert bounds.n_left_out == 2 * 3 + 50
    assert bounds.error_bound[0] < 0.03


def test_each_output_is_scored_where_it_is_measured(rng):
    u, new = steps(rng, 1500, 15, 60), steps(rng, 600, 15, 60)
    y, truth = (np.column_stack([lag(x, 25), -2 * lag(x, 8)]) for x in (u, new))
    y = noisy(rng, y, 0.003)
    y[np.arange(1500) % 10 > 0, 0] = y[rng.random(1500) < 0.3, 1] = np.nan
    fitted, holed = search().fit(u, y), np.where(rng.random(truth.shape) < 0.3, np.nan, truth)
    np.testing.assert_allclose(fitted.predict(new, holed[:50])[50:], truth[50:], atol=0.02)
    np.testing.assert_allclose(fitted.model_.predict(new, holed, 3)[50:], truth[50:], atol=0.03)
    assert fitted.score(new, holed) > 0.9998


def test_a_long_dead_time_is_reported_and_searched_around(rng):
    u, new = steps(rng, 1500, 20, 90), steps(rng, 900, 20, 90)
    y = noisy(rng, lag(u, 10, 75))
    fitted = search().fit(u, y)
    assert fitted.dead_times_ == {"u": 75}
    assert said(fitted, "lags around 75 samples")
    assert fit_of(fitted.model_, new, lag(new, 10, 75)) > 99
    assert fit_of(search(treat={"dead_time": False}).fit(u, y).model_, new, lag(new, 10, 75)) < 95


def test_a_loops_corrected_dead_time_is_the_one_that_is_searched_with():
    u, y = controlled(np.random.default_rng(0), 0.95, 0.05, 3, 0.1, load=2.0, n=800)
    estimator = NarxSearch()
    dataset = estimator._dataset(u, y, None)
    setup = set_up(dataset, estimator._settings())
    assert dataset.dead_times == (1,), "the feedback biases the first estimate"
    assert setup.dataset.dead_times == setup.data.dataset.dead_times == (0,)
    assert setup.evidence.data is setup.data


def test_a_long_dead_time_is_no_fault_of_the_model(rng):
    u = steps(rng, 2500, 20, 100)
    fitted = search().fit(u, noisy(rng, lag(u, 10, 320)))
    assert fitted.dead_times_ == {"u": 320}
    assert not said(fitted, "stress test")


@pytest.mark.parametrize("row", [3, 12, 40, 300])
def test_one_step_gives_the_gain(rng, row):
    u = (np.arange(500) >= row) * 1.0
    fitted = search().fit(u, 7 + 3 * lag(u, 25, 3) + rng.normal(0, 0.03, 500))
    assert step_response(fitted.model_, 400, level=7)[-1] == pytest.approx(3, rel=0.02)
    assert said(fitted, "'u' is little excited")
    assert said(fitted, "at rest before the record") == (row < 50)


def test_a_plant_that_still_moves_before_the_step_is_not_taken_to_have_rested(rng):
    u = (np.arange(500) >= 30) * 1.0
    y = 7 + 3 * lag(u, 25) - np.exp(-np.arange(500) / 25)
    fitted = search().fit(u, y + rng.normal(0, 0.03, 500))
    assert not said(fitted, "at rest before the record")
    assert step_response(fitted.model_, 400, level=7)[-1] == pytest.approx(3, rel=0.03)


def test_a_controllers_answer_to_a_drift_is_not_taken_for_the_plant(rng):
    u, y = controlled(rng, 0.85, 0.3, 0.4, integral=0.05, drift=0.05)
    fitted = search().fit(u, y)
    assert step_response(fitted.model_, 200)[-1] == pytest.approx(2, rel=0.15)
    assert said(fitted, "under feedback", "'u'")
    assert abs(step_response(search(treat={"feedback": False}).fit(u, y).model_, 200)[-1] - 2) > 0.6


@pytest.mark.parametrize("seed", range(4))
def test_small_set_point_moves_give_the_likeliest_gain_of_the_true_form(seed):
    u, y = controlled(np.random.default_rng(seed), 0.9, 0.2, 0.5, integral=0.05, drift=0.3)

    def surprises(weights, drift_pole):
        gain, pole, offset = weights
        errors = y - offset - lfilter([0, gain * (1 - pole)], [1, -pole], u)
        return lfilter([1, -drift_pole], 1, errors)[50:]

    fits = [least_squares(surprises, [2, 0.9, 0], args=[pole]) for pole in (1, np.exp(-1 / 40))]
    likeliest = min(fits, key=lambda fit: fit.cost).x[0]
    model = search().fit(u, y).model_
    gain, row = step_response(model, 400)[-1], model.dynamics().iloc[1]
    # The model is not told the disturbance's form, so it may also come nearer to the truth.
    assert gain == pytest.approx(likeliest, rel=0.1) or abs(gain - 2) < abs(likeliest - 2)
    assert row.gain_low < likeliest < row.gain_high


@pytest.mark.parametrize(("pole", "load"), [(1.0, 1.0), (1.08, 0.0)])
def test_a_plant_that_needs_its_controller_is_judged_over_a_horizon(rng, pole, load):
    fitted = search().fit(*controlled(rng, pole, 0.2, 1.2, load=load))
    truth = 0.2 * np.cumsum(pole ** np.arange(20))
    np.testing.assert_allclose(step_response(fitted.model_, 21)[1:], truth, rtol=0.1)
    assert abs(fitted.predict(np.zeros(70), np.zeros(50))[-1]) < 0.05 * truth[-1]
    assert fitted.dead_times_ == {"u": 0}
    assert said(fitted, "integrates or is unstable")
    assert not said(fitted, "diverges")


def test_a_log_of_changes_is_refused_with_a_step_that_works(rng, narxsearch):
    u, new = steps(rng, 1500, 20, 70), steps(rng, 600, 20, 70)
    table = pd.DataFrame({"time": np.arange(1500) * 2, "valve": u, "level": noisy(rng, lag(u, 12))})
    changed = (table.valve.diff() != 0) | ((table.level // 0.02).diff() != 0)
    table[changed].to_csv("log.csv", index=False)
    code, message = narxsearch(*FILE, *BRIEF)
    assert (code, "data.resample=2 " in message) == (1, True)
    assert narxsearch(*FILE, *BRIEF, "data.resample=2")[0] == 0
    model = load_model("out/model.json")
    assert (model.sample_time, fit_of(model, new, lag(new, 12)) > 99) == (2, True)


def test_a_signal_without_inputs_is_forecast(rng, narxsearch):
    wave = np.sin(np.arange(700) / 4)
    pd.DataFrame({"level": noisy(rng, wave[:600], 0.003)}).to_csv("log.csv", index=False)
    assert narxsearch(*FILE, *BRIEF, "data.inputs=[]")[0] == 0
    model = load_model("out/model.json")
    np.testing.assert_allclose(model.simulate(150, wave[550:600]), wave[550:], atol=0.03)
    assert narxsearch("simulate", "out/model.json", "log.csv", "--out", "run.csv")[0] == 0
    np.testing.assert_allclose(pd.read_csv("run.csv").level, wave[:600], atol=0.05)


def test_a_text_column_of_modes_is_an_input(rng, narxsearch, store):
    import mlflow.pyfunc

    u, mode = steps(rng, 900, 5, 20), (3 * steps(rng, 900, 20, 50)).astype(int)
    truth = lag(u + np.array([0, 2, -1])[mode], 6)
    table = pd.DataFrame({"valve": u, "mode": np.array(["idle", "heat", "cool"])[mode]})
    table.assign(level=noisy(rng, truth)).to_csv("log.csv", index=False)
    assert narxsearch(*FILE, *BRIEF, "data.inputs=[valve,mode]", "tracking=mlflow")[0] == 0
    model = load_model("out/model.json")
    assert fit_of(model, table, truth) > 99
    assert narxsearch("simulate", "out/model.json", "log.csv", "--out", "run.csv")[0] == 0
    np.testing.assert_allclose(pd.read_csv("run.csv").level[50:], truth[50:], atol=0.03)
    mlflow.set_tracking_uri(store)
    served = mlflow.pyfunc.load_model(f"runs:/{result_in('out')['run_id']}/model")
    np.testing.assert_allclose(served.predict(table), model.simulate(table))
    with pytest.raises(NarxError, match="knows only the modes"):
        model.simulate(table.assign(mode="defrost"))


def test_warnings_name_an_unused_input_and_missed_dynamics(rng):
    u = np.column_stack([steps(rng, 1500, 3, 12) for _ in range(2)])
    y = noisy(rng, lag(u[:, 0], 1) - lag(lag(u[:, 0], 4), 4))
    sound, small = search().fit(u, y), search(max_parameters=3, treat=False).fit(u, y)
    assert said(sound, "'u2' is unused")
    assert not any(said(sound, words) for words in ("'u1'", "overfit", "Poor"))
    assert said(small, "correlate with the input 'u1'")


def test_a_wider_test_part_is_no_overfit(rng, narxsearch):
    u = steps(rng, 1200, 5, 30) * np.where(np.arange(1200) < 1050, 1, 300)
    pd.DataFrame({"valve": u, "level": noisy(rng, lag(u, 9), 5e-5)}).to_csv("log.csv", index=False)
    assert narxsearch(*FILE, *BRIEF)[0] == 0
    result = result_in("out")
    assert result["metrics"]["test"]["fit"] > 99
    assert not any("overfit" in warning for warning in result["warnings"])
