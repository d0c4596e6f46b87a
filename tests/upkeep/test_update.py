import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plants import lag, steps
from scipy.signal import cont2discrete, lfilter
from support import fitted_model, plant, reference_run, result_in, tracked_runs, write_log

from narxsearch import ModelClass, NarxError, NarxSearch, load_model, train
from narxsearch.data.notes import code_of
from narxsearch.data.record import Recording
from narxsearch.model.bands import ONE_SIGMA, half_width
from narxsearch.model.reservoir import empty_network
from narxsearch.refine.starts.stored import delayed, recalibrated
from narxsearch.refine.update.competition import Entrant, _advantage, _chance_of_fresh, compete
from narxsearch.refine.update.old_range import unsupported_move
from narxsearch.refine.update.onset import began_with_a_jump
from narxsearch.refine.update.speed import StretchedRuns

pytestmark = pytest.mark.usefixtures("undrawn")


@pytest.fixture(scope="module")
def old(once):
    return once(fitted_model, *plant(1000, noise=0.03), effort=0.4)


def error(model, u, y):
    return np.std((model.simulate(u, y[:50]) - y)[50:]) / y.std()


@given(st.integers(0, 1000))
def test_a_recalibrated_network_is_the_old_one_between_gains(model, seed):
    rng, (u, y) = np.random.default_rng(seed), plant(40, 2, 2)
    gains, offsets = rng.uniform(0.5, 2, 4), rng.normal(size=4)
    old = reference_run(model.network, gains[2:] * u + offsets[2:], y, 5)[0]
    new = reference_run(
        recalibrated(model.network, gains, offsets), u, gains[:2] * y + offsets[:2], 5
    )[0]
    np.testing.assert_allclose(new, gains[:2] * old + offsets[:2], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("input_gain", "output_gain"), [(1, 1.2), (0.8, 1)])
def test_after_a_change_of_gain_an_update_beats_the_old_model_and_a_fresh_one(
    old, input_gain, output_gain
):
    (u, y), (new_u, new_y) = plant(200, seed=1, noise=0.03), plant(2000, seed=2, noise=0)
    data, new = (u / input_gain, output_gain * y), (new_u / input_gain, output_gain * new_y)
    updated = NarxSearch(start_from=old, effort=0.02, n_jobs=1).fit(*data).model_
    fresh = NarxSearch(effort=0.3, n_jobs=1).fit(*data).model_
    assert error(updated, *new) < min(error(old, *new) / 2, error(fresh, *new))
    assert updated.n_parameters == old.n_parameters


@pytest.mark.slow
@pytest.mark.parametrize("share", [1.0, 0.2], ids=["short", "narrow"])
def test_an_unchanged_plant_keeps_its_model(old, share):
    u = share * plant(300, seed=1)[0]
    rng = np.random.default_rng(0)
    y = lfilter([0, 0.2, 0.1], [1, -1.2, 0.5], np.tanh(1.5 * u), axis=0)
    y += rng.uniform(-0.03, 0.03, y.shape) + 0.01 * np.sin(np.arange(300) / 60)[:, None]
    search = NarxSearch(start_from=old, effort=0.02, n_jobs=1).fit(u, y)
    assert (search.update_winner_, search.model_.to_json()) == ("unchanged", old.to_json())
    assert "update_winner" in map(code_of, search.warnings_)
    with pytest.raises(NarxError, match="must be a Model or the path"):
        NarxSearch(start_from=3).fit(u, y)


@pytest.mark.parametrize(
    ("rows", "covered", "widening", "advantage"),
    [(1, 1, 0, 1), (1 / 4, 1, 0, 2), (1, 1 / 3, 0, 3), (1 / 4, 1 / 3, 3**0.5, 3), (4, 1, 0, 1)],
)
def test_a_rival_must_win_by_as_much_as_the_old_log_told_more(
    old, rows, covered, widening, advantage
):
    usual = half_width(old.band, ONE_SIGMA) / old.scaling.output_scale
    n_held_out = rows * (old.domain.horizon - old.washout)
    assert _advantage(old, n_held_out, covered, widening * usual) == pytest.approx(advantage)


@pytest.mark.slow
def test_an_error_in_one_part_of_the_range_does_not_recalibrate_the_rest(old):
    """A bend that the model lacks is the same as an offset on this log, and absent elsewhere."""
    u = 0.8 + 0.2 * plant(1000, seed=1)[0]
    y = old.simulate(u, np.zeros(old.washout)).reshape(-1, 1)
    y = y + 0.012 + np.random.default_rng(0).uniform(-0.03, 0.03, y.shape)
    search = NarxSearch(start_from=old, effort=0.02, n_jobs=1).fit(u, y)
    assert search.update_winner_ == "unchanged"


@pytest.mark.slow
def test_a_change_within_the_log_is_followed_and_not_averaged(old):
    (u, y), (new_u, new_y) = plant(700, seed=1, noise=0.03), plant(2000, seed=2, noise=0)
    y[350:] *= 1.3
    search = NarxSearch(start_from=old, effort=0.02, n_jobs=1).fit(u, y)
    assert error(search.model_, new_u, 1.3 * new_y) < 0.01
    assert "changed_within_log" in map(code_of, search.warnings_)


def lag_log(seed, n, noise):
    rng = np.random.default_rng(seed)
    u = steps(rng, n, 8, 30)
    return u, lag(3 + u, 10, 1) + rng.normal(0, noise, n)


@pytest.fixture(scope="module")
def old_lag():
    return NarxSearch(effort=0.02, n_jobs=1).fit(*lag_log(0, 800, 0.003)).model_


@pytest.mark.slow
@pytest.mark.parametrize("row", [300, 625])
def test_a_change_of_gain_that_makes_the_output_jump_is_followed(old_lag, row):
    (u, y), (new_u, new_y) = lag_log(1, 700, 0.003), lag_log(2, 2000, 0)
    y[row:] *= 1.25
    search = NarxSearch(start_from=old_lag, effort=0.02, n_jobs=1).fit(u, y)
    assert {"level_shift", "changed_within_log"} <= set(map(code_of, search.warnings_))
    assert error(search.model_, new_u, 1.25 * new_y) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 7, 9, 13])
def test_a_sensor_that_moves_just_before_the_end_is_followed(old_lag, seed):
    (u, y), (new_u, new_y) = lag_log(seed, 700, 0.003), lag_log(2, 2000, 0)
    y[665:] += 0.04
    search = NarxSearch(start_from=old_lag, effort=0.02, n_jobs=1).fit(u, y)
    # The old model's error is 18%. So few rows cannot tell the sensor's offset from its gain.
    assert error(search.model_, new_u, new_y + 0.04) < 0.04


@pytest.mark.slow
def test_only_a_change_at_the_sensor_begins_with_a_jump(old_lag):
    u, y = lag_log(1, 700, 0.003)
    later = np.arange(700) >= 400
    assert not began_with_a_jump(old_lag.check(u, y))
    assert began_with_a_jump(old_lag.check(u, y + 0.2 * later))
    at_the_input = old_lag.check(u, y + lag(0.2 * later, 10, 1))
    assert at_the_input.began
    assert not began_with_a_jump(at_the_input)


@pytest.mark.slow
def test_an_update_takes_no_step_that_brings_a_fault(old, monkeypatch):
    def fault_if_moved(data, network):
        is_alike = network.weights.shape == old.network.weights.shape
        return "" if is_alike and np.allclose(network.weights, old.network.weights) else "runs away"

    monkeypatch.setattr("narxsearch.refine.tournament.tasks.first_fault", fault_if_moved)
    u, y = plant(200, seed=1, noise=0.03)
    monkeypatch.setattr("narxsearch.pipeline.winner_of", lambda setup, update, *_: update)
    updated = NarxSearch(start_from=old, effort=0.01, n_jobs=1).fit(u, 1.2 * y).model_
    np.testing.assert_allclose(updated.network.weights, old.network.weights)


@pytest.mark.slow
def test_a_fresh_fit_wins_on_a_plant_that_the_old_structure_cannot_follow(old):
    u, new_u = plant(600, seed=1)[0], plant(2000, seed=2)[0]
    y, new_y = (lfilter([0, 0.05, -0.1], [1, -1.8, 0.9], own, axis=0) for own in (u, new_u))
    y += np.random.default_rng(0).normal(0, 0.02, y.shape)
    search = NarxSearch(start_from=old, effort=0.05, n_jobs=1).fit(u, y)
    assert search.update_winner_ == "fresh"
    assert error(search.model_, new_u, new_y) < 0.05


@pytest.mark.slow
def test_a_longer_dead_time_in_a_narrow_log_is_carried_over_to_the_whole_range(old):
    u = 0.4 * plant(600, seed=1)[0]
    y = lfilter([0, 0.2, 0.1], [1, -1.2, 0.5], np.tanh(1.5 * u), axis=0)
    y += np.random.default_rng(0).uniform(-0.03, 0.03, y.shape)
    new_u, new_y = plant(2000, seed=2, noise=0)
    search = NarxSearch(start_from=old, effort=0.02, n_jobs=1).fit(u[5:], y[:-5])
    assert search.update_winner_ == "update"
    assert error(search.model_, new_u[5:], new_y[:-5]) < 1.2 * error(old, new_u, new_y)


@pytest.mark.slow
def test_a_slower_plant_in_a_narrow_log_is_carried_over_to_the_whole_range(old):
    def slower(u):
        poles = np.poly(np.roots([1, -1.2, 0.5]) ** (1 / 1.7)).real
        return lfilter(poles.sum() * np.array([0, 2, 1]) / 3, poles, np.tanh(1.5 * u), axis=0)

    u = 0.4 * plant(600, seed=1)[0]
    y = slower(u) + np.random.default_rng(0).uniform(-0.03, 0.03, u.shape)
    search = NarxSearch(start_from=old, effort=0.02, n_jobs=1).fit(u, y)
    assert search.update_winner_ == "update"
    new_u = plant(2000, seed=2)[0]
    assert error(search.model_, new_u, slower(new_u)) < 0.1


@pytest.mark.parametrize("factor", [0.6, 1.0, 1.7])
def test_stretched_runs_are_those_of_the_plant_at_another_speed(factor):
    def swinging(u, factor):
        """A lightly damped mass on a spring, sampled exactly."""
        frequency = 0.15 / factor
        system = [frequency**2], [1, 0.3 * frequency, frequency**2]
        numerator, denominator, _ = cont2discrete(system, 1)
        return lfilter(numerator[0], denominator, u, axis=0)

    u = np.repeat(np.random.default_rng(0).uniform(-1, 1, (20, 1)), 40, axis=0)
    u[:100] = 0
    y = swinging(u, 1)
    regressors = ["z(k)", "z(k-1)", "u(k)", "u(k-1)"]
    model = train(ModelClass(regressors=regressors, n_units=0, n_nonlinear=0), u, y).model
    runs = StretchedRuns(model, [Recording(u, y)])
    run = model.scaling.restore_outputs(runs.changed({0: np.array([0, np.log(factor), 0])}))
    assert np.std(run - swinging(u, factor)[model.washout :]) < 0.01 * y.std()


@pytest.mark.parametrize(("seen", "left"), [(0, 0.25), (0.15, 0.16), (0.3, 0)])
def test_a_move_is_supported_up_to_twice_what_the_log_shows(seen, left):
    runs = np.zeros((2, 10, 1))
    assert unsupported_move(runs, runs + 0.5, np.array([seen])) == pytest.approx([left])


@pytest.mark.slow
@pytest.mark.parametrize(("share", "margin"), [(2, 1.1), (1, 1.1), (0.9, 1.1 / 0.9), (0.1, 1.1**3)])
def test_a_fresh_fit_gains_little_by_errors_below_the_plants_usual_ones(old, share, margin):
    # Twice the standard error of the RMSE of 220 independent values is 10%.
    errors = share * half_width(old.band, 0.68) * np.resize([1, -1], (220, 1))
    assert _chance_of_fresh(old, Entrant(old, errors, None)) == pytest.approx(margin, rel=1e-3)


@pytest.mark.slow
def test_an_update_that_runs_as_well_as_a_fresh_fit_does_not_lose_by_its_folds(old):
    u, y = plant(200, seed=1, noise=0.03)
    errors = (old.simulate(u, y[:50]).reshape(-1, 1) - y)[50:]
    entrants = {"update": Entrant(old, 5 * errors, None), "fresh": Entrant(old, 1.5 * errors, None)}
    result = compete(old, entrants, [Recording(u, y)], 50, has_changed=True)
    assert result.winner == "update"
    assert result.scores["update"].error == pytest.approx(result.scores["fresh"].error)


def test_a_model_without_inputs_can_be_updated():
    y = np.sin(0.3 * np.arange(600))[:, None] + np.random.default_rng(0).normal(0, 0.01, (600, 1))
    options = {"effort": 0.02, "n_trials": 10, "n_jobs": 1}
    first = NarxSearch(**options).fit(None, y[:300]).model_
    model = NarxSearch(start_from=first, **options).fit(None, y[300:]).model_
    assert np.std(model.predict(np.empty((600, 0)), y)[50:] - y[50:]) < 0.05


@given(st.integers(0, 9), st.integers(0, 9))
def test_a_delayed_class_reads_each_input_later_in_the_same_columns(first, second):
    names = ["z1(k)", "u1(k)", "u1(k-2)", "u2(k+1)", "u1(k)*z2(k)", "abs(u2(k-1))*u1(k)", "u2(k)^2"]
    eta = ModelClass(regressors=names, n_units=0, n_nonlinear=0)
    own = train(eta, *plant(120, 2, 2), washout=5).model
    later = empty_network(delayed(own, {2: first, 3: second}), own.signals, own.scaling)
    values = np.random.default_rng(0).normal(size=(4, 20))
    shifts = [0, 0, first, second]
    before = {lag: values[lag.signal, lag.delay + shifts[lag.signal]] for lag in own.network.lags}
    after = {lag: values[lag] for lag in later.lags}
    np.testing.assert_allclose(later.regressor_values(after), own.network.regressor_values(before))


def test_the_run_names_its_parent_and_a_resume_needs_the_same_one(narxsearch, rig, store):
    assert narxsearch(*rig, "output_dir=first", "tracking.trials=steps")[0] == 0
    u, y = plant(300, seed=1)
    write_log("rig.csv", u, 1.2 * y)
    update = [*rig, "start_from=first/model.json", "output_dir=second"]
    assert narxsearch(*update)[0] == 0
    client, _ = tracked_runs(store)
    first, second = (client.get_run(result_in(name)["run_id"]) for name in ("first", "second"))
    assert second.data.tags["parent_run"] == first.info.run_id
    assert second.data.params["start_from"] == "first/model.json"
    assert (
        second.data.tags["update_winner"] == result_in("second")["update"]["winner"] != "unchanged"
    )
    before = load_model("second/model.json").to_json()
    assert narxsearch(*update, "resume=true")[0] == 0
    assert load_model("second/model.json").to_json() == before
    load_model("second/model.json").save("other.json")
    code, said = narxsearch(*rig, "start_from=other.json", "output_dir=second", "resume=true")
    assert (code, "start_from was" in said) == (1, True)
    code, said = narxsearch(
        *update, "data.inputs=[level]", "data.outputs=[valve]", "output_dir=third"
    )
    assert (code, "start_from has the inputs ['valve']" in said) == (1, True)


@pytest.mark.slow
@pytest.mark.parametrize("second", ["constant", "a copy"])
def test_an_input_that_the_new_log_does_not_show_keeps_its_effect(narxsearch, second):
    def log(u):
        return u, lag(u @ [2.0, 1.0], 8) + rng.normal(0, 0.01, len(u))

    rng = np.random.default_rng(0)
    u = np.transpose([steps(rng, 900, 8, 30) for _ in range(2)])
    parent = NarxSearch(effort=0.02, n_jobs=1).fit(*log(u)).model_
    parent.save("parent.json")
    u, y = log(np.c_[u[:400, 0], np.full(400, 0.5) if second == "constant" else u[:400, 0]])
    write_log("new.csv", u, y[:, None] + 0.5, ("u1", "u2", "z"))
    words = "--inputs", "u1", "u2", "--outputs", "z", "start_from=parent.json", "output_dir=out"
    code, said = narxsearch("fit", "new.csv", *words, "tracking=none")
    assert (code, "The result is the update" in said) == (0, True), said
    updated = load_model("out/model.json")
    np.testing.assert_allclose(updated.process_model().gain, [2, 1], rtol=0.03)
    assert abs(np.mean(updated.simulate(u, y[:50] + 0.5)[100:] - y[100:]) - 0.5) < 0.02
