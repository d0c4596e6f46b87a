"""No later stage spoils a good model, and each figure that is reported means what it says."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plants import lag, noisy, steps
from support import plant, result_in

from narxsearch import Model, ModelClass, NarxError, NarxSearch, train
from narxsearch.data.record import Recording
from narxsearch.data.scaling import Scaling
from narxsearch.diagnosis.series import scaled_parts
from narxsearch.model.fold_models import FoldModels
from narxsearch.model.step_figures import StepFigures

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::UserWarning")]
QUICK = {"n_trials": 20, "effort": 0.05, "n_jobs": 1}


def fitted(u, y, **options):
    return NarxSearch(**QUICK | options).fit(u, y)


def codes(search):
    return [note.code for note in search.warnings_]


@pytest.mark.parametrize("seed", [0, 1])
def test_an_operators_rare_corrections_do_not_bias_the_gain(seed):
    rng = np.random.default_rng(seed)
    load, noise = lag(rng.normal(0, 15, 2500), 150), rng.normal(0, 0.02, 2500)
    u, y, x = np.zeros(2500), np.zeros(2500), 0.0
    for k in range(2500):
        y[k] = x + load[k] - load[0] + noise[k]
        u[k] = u[k - 1] + (rng.random() < 0.03) * rng.normal(-0.3 * y[k], 0.2)
        x += (2 * u[k] - x) / 10
    row = fitted(u, y, effort=0.2).model_.process_model().iloc[0]
    assert row.gain == pytest.approx(2, rel=0.25)
    assert row.gain_low < 2 < row.gain_high


def test_pruning_leaves_no_false_state_for_new_inputs_to_reach(records):
    """The test inputs of this record go beyond the training range for a while."""
    arrays = np.load(records / "more/sulfur_recovery.npz")
    search = NarxSearch(random_state=0, n_jobs=1).fit(arrays["u"], arrays["y"])
    assert not {"feedback", "slow_disturbance"} & set(codes(search))
    model = search.model_
    errors = model.simulate(arrays["u_test"], arrays["y_test"][:50]) - arrays["y_test"]
    assert np.mean(np.sqrt(np.mean(errors**2, axis=0)) / arrays["y_test"].std(axis=0)) < 0.7


def test_a_linear_model_does_not_replace_the_network_of_a_nonlinear_plant(records):
    arrays = np.load(records / "more/battery_minus10c.npz")
    search = fitted(arrays["u"], arrays["y"])
    assert not {"feedback", "slow_disturbance"} & set(codes(search))


def test_units_that_predict_well_but_run_away_are_not_added(records):
    """The current of this window follows the voltage, so it is fitted by prediction error."""
    arrays = np.load(records / "more/battery_minus10c.npz")
    u, y = (arrays[name][4071:4459] for name in "uy")
    model = NarxSearch(random_state=0, n_jobs=1).fit(u, y).model_
    assert model.system.slowest_pole < 1.05


@pytest.mark.parametrize("delay", [5, 13, 19])
@pytest.mark.parametrize("rectified", [False, True])
def test_pulses_that_follow_the_input_are_no_spikes(delay, rectified):
    rng = np.random.default_rng(0)
    u = steps(rng, 1000, 25, 55)
    pulses = np.r_[np.zeros(delay + 1), np.diff(u)][:1000]
    y = (np.abs(pulses) if rectified else pulses) + rng.normal(0, 0.002, 1000)
    assert "spikes" not in [note.code for note in NarxSearch()._dataset(u, y, None).notes]


def test_the_last_fit_is_as_good_on_the_real_rows_as_the_held_out_error_says():
    rng = np.random.default_rng(0)
    light = np.sin(np.arange(1200) / 7).clip(0) * (0.2 + steps(rng, 1200, 20, 50))
    power = (5 * light * (1 + rng.normal(0, 0.03, 1200)) - 0.1).clip(0, 3.5)
    search = fitted(light, power, effort=0.3, treat={"limits": False})
    (held_out,) = search.front_.held_out_rmse[
        search.front_.n_parameters == search.model_.n_parameters
    ]
    assert np.sqrt(np.mean((search.predict(light, power[:50]) - power) ** 2)) < 1.25 * held_out


@pytest.mark.parametrize("family", ["esn", "polynomial"])
def test_an_offset_and_a_scale_do_not_matter(family):
    def log(seed):
        rng = np.random.default_rng(seed)
        u = 2 * steps(rng, 800, 3, 20) - 1
        return u, noisy(rng, lag(u + 0.6 * u**2 - 0.5 * u**3, 4))

    errors = []
    for scale, offset in ((1, 0), (1, 1e5), (1e-3, -50)):
        (u, y), (new_u, new_y) = (scale * np.array(log(seed)) + offset for seed in (0, 1))
        run = fitted(u, y, family=family, n_trials=None).predict(new_u, new_y[:50])
        errors.append(np.std(run - new_y) / scale)
    assert errors[1:] == pytest.approx([errors[0]] * 2, rel=0.15)


def one_input_after_another(n):
    rng = np.random.default_rng(0)
    u = np.zeros((4 * n, 2))
    u[:n, 0], u[2 * n : 3 * n, 1] = (steps(rng, n, 10, 40) - 0.5 for _ in range(2))
    return u, 2 * lag(u[:, 0], 6) - lag(u[:, 1], 15) + rng.normal(0, 0.01, 4 * n)


def test_the_box_jenkins_model_sees_every_input_move_and_every_output():
    u, y = one_input_after_another(6000)
    late = np.c_[y, np.where(np.arange(len(y)) < 19_000, np.nan, y)]
    for recordings in (
        [Recording(u, late)],
        [Recording(u, late)[a : a + 6000] for a in range(0, 24_000, 6000)],
    ):
        parts = scaled_parts(recordings, Scaling.standardising(recordings), 50)
        assert (np.max([part.u.std(axis=0) for part in parts], axis=0) > 1).all()
        assert np.isfinite(np.vstack([part.y for part in parts])).sum(axis=0).min() > 1000


def test_inputs_that_are_tested_one_after_another_are_all_determined():
    search = fitted(*one_input_after_another(1000))
    assert search.model_.dynamics().determined.all()
    assert search.model_.process_model().gain.tolist() == pytest.approx([2, -1], rel=0.02)
    assert codes(search) == []


def test_a_recording_may_lack_a_sensor(narxsearch, undrawn):
    rng = np.random.default_rng(0)
    logs = []
    for name in ("a", "b"):
        u = steps(rng, 500, 10, 30)
        logs.append(
            pd.DataFrame({"u": u, "fast": noisy(rng, lag(u, 3)), "slow": noisy(rng, 2 * lag(u, 9))})
        )
        logs[-1].drop(columns=["slow"] * (name == "a")).to_csv(f"{name}.csv", index=False)
    logs[0]["slow"] = np.nan
    search = fitted([log[["u"]] for log in logs], [log[["fast", "slow"]] for log in logs])
    assert search.model_.process_model().gain.tolist() == pytest.approx([1, 2], rel=0.03)
    job = ["--inputs", "u", "--outputs", "fast", "slow", "search.n_trials=20", "refine.effort=0.05"]
    assert (
        narxsearch("fit", "a.csv", "b.csv", *job, "tracking=none", "n_jobs=1", "output_dir=out")[0]
        == 0
    )
    gains = [row["gain"] for row in result_in("out")["process_model"]]
    assert gains == pytest.approx([1, 2], rel=0.03)


@pytest.mark.parametrize("error", [0.01, 0.2, 0.3, 3.0, 1e9])
def test_determined_agrees_with_the_interval_that_is_shown(error):
    times = np.arange(1000)
    figures = StepFigures(1 - 0.9**times, error * np.minimum(times / 900, 1), 1.0)
    low, high = figures.gain_interval(0.9)
    assert figures.is_determined == (low > 0.6 and high < 1.4)
    assert np.isinf([low, high]).all() == (error > 100)


@given(st.integers(0, 10_000), st.sampled_from([0.5, 0.99, 1.0, 1.01]))
def test_any_response_has_its_figures(seed, pole):
    rng = np.random.default_rng(seed)
    times = np.arange(600)
    modes = np.array([pole, *rng.uniform(-0.9, 0.999, 3)])[:, None] ** times
    figures = StepFigures(np.cumsum(rng.normal(size=4) @ modes), np.full(600, 0.1), 1.0)
    low, high = figures.time_intervals(0.9)["dead_time"]
    assert 0 <= low <= figures.process_model.dead_time <= high


def test_a_linear_models_intervals_allow_for_the_curvature_that_the_log_cannot_exclude():
    held = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        u = 2 * steps(rng, 600, 10, 40) - 1
        y = lag(u + 0.08 * u**2, 8) + 0.6 * lag(rng.normal(size=600), 10)
        table = fitted(u, y, family="polynomial", degree=1).model_.dynamics()
        truth = 1 + 0.16 * table.level
        held += [*((table.gain_low <= truth) & (truth <= table.gain_high))]
        widths = table.gain_high - table.gain_low
        assert min(widths[0], widths[2]) > widths[1]
    assert np.mean(held) >= 0.8


def test_the_band_widens_where_the_folds_models_part():
    u, y = plant(300)
    eta = ModelClass(regressors=["z(k)", "z(k-1)", "u(k)", "u(k-1)"], n_units=0, n_nonlinear=0)
    model = train(eta, u, y, washout=10).model.calibrated(u, y)
    network = model.network
    others = [network.with_readout(network.readout * [1, 1, f, f, 1]) for f in (0.5, 0.6, 1.4, 1.5)]
    quiet = np.c_[model.scaling.outputs(model.simulate(u / 10)), model.scaling.inputs(u / 10)]
    folds = replace(model, fold_models=FoldModels.of(others, [quiet], 10))
    widths = [
        np.ptp(each.simulate_band(inputs), axis=0).mean()
        for inputs in (u / 20, u)
        for each in (model, Model.from_json(folds.to_json()))
    ]
    assert widths[1] == pytest.approx(widths[0], rel=0.01)
    # The runs differ by 45% of the response, as a median.
    spread = 2 * 1.645 * 1.3 * 1.48 * 0.45 * model.simulate(u).std()
    assert widths[3] == pytest.approx(np.hypot(widths[2], spread), rel=0.15)


def test_there_is_one_dead_time_and_it_has_an_interval():
    rng = np.random.default_rng(0)
    u = steps(rng, 1500, 20, 70)
    search = fitted(
        u, noisy(rng, lag(u + u**2, 12, dead_time=7), 0.02), sample_time="2s", effort=0.2
    )
    model = search.model_
    row, table = model.process_model().iloc[0], model.dynamics()
    assert row.dead_time == table.dead_time[1] == pytest.approx(2 * search.dead_times_["u"], abs=1)
    assert 10 < row.dead_time_low <= 14 <= row.dead_time_high < 18
    assert 15 < row.time_constant_low <= 24 <= row.time_constant_high < 35
    assert model.process_model(coverage=0.5).gain_high[0] < row.gain_high
    for point in ([0.8], {"u": 0.8}):
        assert model.process_model(at=point).gain[0] == pytest.approx(2.6, rel=0.08)
    with pytest.raises(NarxError, match="an input must be one of u"):
        model.process_model(at={"x": 1})


def test_a_step_across_a_discontinuity_has_a_size_like_the_logs():
    rng = np.random.default_rng(0)
    u = 2 * steps(rng, 1000, 10, 30) - 1
    u = np.r_[u, -u]
    eta = ModelClass(regressors=["z(k)", "u(k)", "sign(u(k))"], n_units=0, n_nonlinear=0)
    # The level just below zero makes a small step cross the jump.
    u[0] = u.min() - 0.01
    model = train(eta, u, lag(u - 0.05 * np.sign(u), 5), method="least_squares").model
    table = model.dynamics()
    assert table.gain.tolist() == pytest.approx([1, 1 - 0.1 / table.step[1], 1], rel=0.01)
    assert table.step[1] > 0.5


def test_a_model_that_knowledge_chose_blames_no_disturbance():
    rng = np.random.default_rng(0)
    u = steps(rng, 600, 10, 40)
    search = fitted(u, noisy(rng, lag(u, 8)), known={"gains": {"z": {"u": [1.5, 2]}}})
    assert codes(search)[0] == "known_disagrees"
    assert "chosen_by_known" in codes(search)
    assert "slow_disturbance" not in codes(search)
