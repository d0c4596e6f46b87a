import json
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import control
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import plant, reference_simulation

from narxsearch import Model, ModelClass, NarxError, load_model, train

U, Y = plant(120, 2, 2, seed=1)


def test_a_free_run_matches_numpy_and_depends_on_no_earlier_call(model):
    run = model.simulate(U, Y[:20])
    np.testing.assert_array_equal(run[:20], Y[:20])
    np.testing.assert_allclose(run, reference_simulation(model, U, Y, 20), atol=1e-10)
    model.simulate(-U)
    np.testing.assert_array_equal(model.simulate(U, Y[:20]), run)
    np.testing.assert_array_equal(model.simulate([U[:50], U], [Y[:20]] * 2)[0], run[:50])
    swapped = pd.DataFrame({"u2": U[:, 1], "u1": U[:, 0]})
    np.testing.assert_array_equal(model.simulate(swapped, Y[:20]), run)


@pytest.mark.parametrize("steps", [1, 5, 500])
def test_a_prediction_is_a_free_run_from_that_many_samples_back(model, steps):
    # With a washout of one row, every start is a full one.
    expected = [
        replace(model, washout=1).simulate(U, Y[: max(t - steps + 1, 1)])[t] for t in range(len(U))
    ]
    np.testing.assert_allclose(model.predict(U, Y, steps=steps), expected, atol=1e-12)


@pytest.mark.parametrize("n_measured", [0, 1, 20])
def test_stepping_equals_simulating(model, n_measured):
    state = (
        model.initial_state(U[:n_measured], Y[:n_measured]) if n_measured else model.initial_state()
    )
    outputs = []
    for u in U[n_measured:]:
        state, y = model.step(state, u)
        outputs.append(y)
    np.testing.assert_allclose(outputs, model.simulate(U, Y[:n_measured])[n_measured:], atol=1e-11)


def test_the_linearisation_predicts_small_changes_in_python_control(model):
    point, change = np.array([0.4, -0.3]), 1e-6 * np.random.default_rng(0).normal(size=(40, 2))
    run = model.simulate(point + np.vstack([np.zeros((500, 2)), change]))
    response = control.forced_response(control.ss(*model.linearise(point), 1), inputs=change.T)
    np.testing.assert_allclose(response.outputs.T, run[500:] - run[499], atol=1e-10)


def test_a_known_equation_is_printed_in_the_users_names_and_units():
    u, y = plant(200, noise=0, linear=True)
    regressors = ["level(k)", "level(k-1)", "valve(k)", "valve(k-1)"]
    eta = ModelClass(regressors=regressors, n_units=0, n_nonlinear=0)
    valve, level = pd.Series(u[:, 0], name="valve"), pd.Series(100 * y[:, 0] + 10, name="level")
    model = train(eta, valve, level, method="least_squares").model
    expected = "level(k+1) = 1.2 level(k) - 0.5 level(k-1) + 20 valve(k) + 10 valve(k-1) + 3"
    assert model.equation() == expected


def test_a_diverged_run_is_warned_of_and_is_not_zeros(model):
    unstable = model.with_network(model.network.with_readout(50 * model.network.readout))
    with pytest.warns(RuntimeWarning, match="diverged"):
        run = unstable.simulate(U, Y[:20])
    assert not (np.abs(run[-1]) < 1e6).any()


def test_a_band_covers_its_share_of_new_data(model):
    with pytest.raises(NarxError, match="no band"):
        model.simulate_band(U)
    calibrated, (u, y) = model.calibrated(*plant(9000, 2, 2, seed=2)), plant(9000, 2, 2, seed=3)
    for coverage in (0.5, 0.9):
        low, high = calibrated.simulate_band(u, y_init=y[:20], coverage=coverage)
        np.testing.assert_allclose(np.mean((low <= y) & (y <= high), axis=0), coverage, atol=0.04)


def test_inputs_outside_the_training_range_are_warned_of_and_widen_the_band(model):
    calibrated, (u, y) = model.calibrated(*plant(900, 2, 2, seed=2)), plant(900, 2, 2, seed=3)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        usual = np.subtract(*calibrated.simulate_band(u, y[:20])[::-1])
    u[300:310, 1] = 200
    with pytest.warns(
        UserWarning, match=r"'u2' is outside .* -1.9\d* to 1.9\d* in 10 row.*row 300"
    ):
        width = np.subtract(*calibrated.simulate_band(u, y[:20])[::-1])
    np.testing.assert_allclose(width[:300], usual[:300])
    assert (width[300:320] > 20 * usual[300:320]).all()
    np.testing.assert_allclose(width[-1], usual[-1], rtol=0.01)


def test_an_output_that_usual_inputs_take_far_from_the_data_is_warned_of():
    u = np.tile(np.repeat([1.0, -1.0], 10), 10)
    eta = ModelClass(regressors=["z(k)", "u(k+1)"], n_units=0, n_nonlinear=0)
    level = train(eta, u, 100 + np.cumsum(u), method="least_squares", washout=1).model
    with warnings.catch_warnings(action="error"):
        level.simulate(np.ones(11), [104.5])
    with pytest.warns(UserWarning, match=r"output 'z' .* 100 to 110 in 9 row.*row 11"):
        level.simulate(np.ones(20), [104.5])
    with pytest.warns(UserWarning, match="input 'u'") as caught:
        level.simulate(np.full(20, 5.0), [104.5])
    assert len(caught) == 1


def test_an_integrators_band_widens_as_a_random_walk_does():
    u, y = plant(300)[0], np.cumsum(plant(300)[0], axis=0)
    eta = ModelClass(regressors=["z(k)", "u(k+1)"], n_units=0, n_nonlinear=0)
    integrator = train(eta, u, y, method="least_squares").model.calibrated(
        u[:100], y[:100] + u[:100]
    )
    width = np.subtract(*integrator.simulate_band(np.zeros(901), y[:1, 0])[::-1])
    np.testing.assert_allclose(width[[100, 400, 900]] / width[50], [1, 2, 3], rtol=1e-3)


def test_a_saved_model_simulates_to_the_bit(model):
    model.calibrated(U, Y).save("folder/model.json")
    loaded = load_model("folder/model.json")
    np.testing.assert_array_equal(loaded.simulate(U, Y[:20]), model.simulate(U, Y[:20]))
    np.testing.assert_array_equal(
        loaded.simulate_band(1.1 * U), model.calibrated(U, Y).simulate_band(1.1 * U)
    )


def test_a_failed_save_leaves_the_old_file(model, monkeypatch):
    Path("model.json").write_text("old")

    def refuse(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", refuse)
    with pytest.raises(OSError, match="No space"):
        model.save("model.json")
    assert [path.read_text() for path in Path().iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 5}, "newer than this release"),
        ({"domain": {"low": [1] * 4, "high": [0] * 4, "horizon": 9}}, "low end is above"),
        ({"format": "other"}, "not a narxsearch model"),
        ({"weights": [[1.0]]}, "weights must be"),
        ({"noise_bound": [float("nan"), 0]}, "noise_bound must be"),
        ({"inputs": ["a", "b"]}, "not in the order|none of the signals"),
    ],
)
def test_a_damaged_or_newer_file_names_its_fault(model, change, message):
    Path("model.json").write_text(json.dumps(json.loads(model.to_json()) | change))
    with pytest.raises(NarxError, match=message):
        load_model("model.json")


@pytest.mark.parametrize("key", ["modes", "units", "domain", "uncertainty", "conventions"])
@pytest.mark.parametrize("value", [[1], ["x"], {"a": 1}, 5])
def test_an_optional_field_of_the_wrong_form_is_damage(model, key, value):
    with pytest.raises(NarxError):
        Model.from_json(json.dumps(json.loads(model.to_json()) | {key: value}))


def test_a_huge_washout_costs_no_more_than_a_long_one(model):
    u, y = plant(200, 2, 2)
    runs = [replace(model, washout=rows).simulate(u, y[:20]) for rows in (20_000, 20_000_000)]
    np.testing.assert_array_equal(*runs)


@given(st.data())
def test_no_cut_or_wrong_type_gives_another_kind_of_error(model, data):
    text = model.to_json()
    fields = json.loads(text)
    fields[data.draw(st.sampled_from(sorted(set(fields) - {"refined"})))] = data.draw(
        st.sampled_from(["x", [], {}, -1])
    )
    for damaged in (text[: data.draw(st.integers(0, len(text) - 3))], json.dumps(fields)):
        with pytest.raises(NarxError):
            Model.from_json(damaged)


@pytest.mark.parametrize(
    "work",
    [
        "sys.argv = ['narxsearch', '--help']; cli.main()",
        "narxsearch.load_model('model.json').simulate([[0, 1], [1, 0]])",
        "sys.argv = ['narxsearch', 'simulate', 'model.json', 'u.csv']; cli.main()",
    ],
)
def test_light_uses_import_and_compile_nothing_heavy(model, work):
    model.save("model.json")
    Path("u.csv").write_text("u1,u2\n1,2\n2,3\n")
    model.simulate(U)
    script = f"""
import sys, narxsearch
from narxsearch import cli
{work}
assert not {{"mlflow", "optuna", "cvxpy", "hydra"}} & set(sys.modules)
kernels = sys.modules.get("narxsearch.kernels.free_run")
assert kernels is None or not kernels.run_spans.stats.cache_misses
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_a_band_widens_between_the_levels_that_training_saw():
    levels = np.random.default_rng(0).choice([0.0, 1.0], (60, 1)).repeat(10, axis=0)
    y = np.r_[0, levels[:-1, 0]] + np.random.default_rng(1).normal(0, 0.01, 600)
    eta = ModelClass(regressors=["u(k)"], n_units=0, n_nonlinear=0)
    model = train(eta, levels, y).model.calibrated(levels, y)
    seen, between = (np.subtract(*model.simulate_band(np.full(99, u))[::-1])[-1] for u in (1, 0.5))
    assert seen == pytest.approx(2 * 1.645 * 0.01, rel=0.2)
    assert between > 5 * seen
