"""A planned test keeps its limits on the true plant, and tells what it promises."""

import shlex
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plants import controlled, lag, steps
from support import fitted_model

from benchmarks.upkeep_plants import PLANTS
from narxsearch import (
    ModelClass,
    NarxError,
    NarxSearch,
    example_equations,
    example_log,
    plan_test,
    train,
)
from narxsearch.data.input_signals import spread_levels
from narxsearch.data.notes import code_of
from narxsearch.planning.disturbance import ModelErrors
from narxsearch.planning.information import information_of
from narxsearch.planning.loop import Loop
from narxsearch.planning.rehearsal import rehearsed_log
from narxsearch.planning.rig import Rig

pytestmark = pytest.mark.usefixtures("brief_plans")
KINDS = ("steps", "binary", "multisine")
LIMITS = {"valve": (0, 1), "level": (0.6, 3.0)}


def tank(valve):
    """The example's plant without noise, from rest at the first input."""
    level = [(2.5 * valve[0] ** 1.5) ** 2]
    for value in valve[:-1]:
        level.append(max(level[-1] + 0.5 * value**1.5 - 0.2 * np.sqrt(level[-1]), 0))
    return np.array(level)


def fit(u, y, **options):
    with warnings.catch_warnings(action="ignore"):
        return NarxSearch(**{"effort": 0.1, "n_jobs": 1} | options).fit(u, y)


@pytest.fixture(scope="module")
def fitted(once):
    log = example_log()
    return once(fitted_model, log[["valve"]], log["level"], sample_time="0.5s", effort=0.1)


@given(st.sampled_from(KINDS), st.integers(1, 4), st.integers(20, 60), st.integers(0, 1000))
def test_a_first_test_fills_the_limits_with_uncorrelated_inputs(kind, count, settling, seed):
    limits = {f"u{i}": (i, 3 * i + 0.1) for i in range(count)}
    test = plan_test(
        None, limits=limits, n_samples=1200, settling_time=settling, kind=kind, random_state=seed
    )
    assert test.shape == (1200, count)
    np.testing.assert_allclose(test.agg(["min", "max"]).T, list(limits.values()), atol=1e-12)
    assert np.abs(test.corr() - np.eye(count)).to_numpy().max() < 0.25
    assert (test.nunique() == 2).all() == (kind == "binary")


@given(st.integers(100, 200), st.integers(0, 1000))
def test_a_trend_shortens_the_steps_and_keeps_the_levels_of_each_quarter(count, seed):
    plain, trending = (spread_levels(4 * count, np.random.default_rng(seed), t) for t in (0, 2))
    np.testing.assert_array_equal(np.sort(plain.reshape(4, -1)), np.sort(trending.reshape(4, -1)))
    # Two independent levels lie a third of the range apart, in the mean.
    assert np.abs(np.diff(plain)).mean() == pytest.approx(1 / 3, rel=0.2)
    assert np.abs(np.diff(trending)).mean() < 0.2


def test_a_loop_that_cannot_hold_the_plant_is_refused(fitted):
    with pytest.raises(NarxError, match="Check that the loop's gain"):
        plan_test(fitted, limits=LIMITS, loop=("valve", "level", 50, "4s"))


def test_a_loops_test_is_for_the_gains_at_the_levels_that_it_visits(fitted):
    limits = {"valve": (0, 1), "level": (2, 3)}
    test = plan_test(fitted, limits=limits, loop=("valve", "level", 0.1, "4s"), n_samples=400)
    # At rest the level is 6.25 valve³, whose slope is 8.8 at 2 m and 11.5 at 3 m.
    assert [row["value"] for row in test.attrs["intervals"]] == pytest.approx([10] * 3, rel=0.35)


def test_steps_between_nearby_levels_are_expected_to_tell_a_gain_best(fitted):
    information = information_of(Rig(fitted, {"valve": (0, 1)}, {}, None, 40))

    def error(trend):
        levels = (spread_levels(40, np.random.default_rng(seed), trend) for seed in range(10))
        tests = (fitted.scaling.inputs(np.repeat(own, 10)[:, None]) for own in levels)
        return np.mean([np.log(information.errors(test)[:3]) for test in tests])

    assert error(trend=2) < error(trend=0) - 0.1


@pytest.mark.parametrize(("gain", "settling"), [(0.01, 3 * 5), (0.5, 3 * 100)])
def test_a_slow_response_sets_the_holds_unless_it_is_negligible(gain, settling):
    rng = np.random.default_rng(0)
    u = pd.DataFrame({name: steps(rng, 2000, 10, 60) for name in "ab"})
    y = lag(u.a.to_numpy(), 5, 1) + gain * lag(u.b.to_numpy(), 100, 1)
    regressors = ["z(k)", "z(k-1)", "a(k)", "a(k-1)", "a(k-2)", "b(k)", "b(k-1)", "b(k-2)"]
    model = train(ModelClass(regressors=regressors, n_units=0, n_nonlinear=0), u, y).model
    assert model.responses.settling_samples() == pytest.approx(settling, rel=0.15)


@pytest.mark.parametrize("kind", KINDS)
def test_the_true_output_keeps_its_limits_and_covers_them(fitted, kind):
    test = plan_test(fitted, limits=LIMITS, n_samples=600, kind=kind, rates={"valve": 0.2})
    level = tank(test.valve.to_numpy())
    assert 0.6 - 0.12 < level.min() < level.max() < 3.0 + 0.12
    assert np.ptp(level) > 0.7 * 2.4
    assert np.abs(np.diff(test.valve)).max() <= 0.2 * 0.5 + 1e-12
    assert test.index[1] == 0.5


@given(st.floats(0.01, 1), st.floats(0.01, 1), st.floats(0.4, 0.95), st.integers(0, 1000))
def test_drawn_errors_have_their_size_and_are_white_once_whitened(white, lasting, pole, seed):
    errors = ModelErrors(np.array([white]), np.array([lasting]), pole)
    drawn = errors.drawn(40_000, np.random.default_rng(seed))
    assert drawn.std() == pytest.approx(np.hypot(white, lasting), rel=0.1)
    whitened = errors.whitened(drawn, 0)[:, 0]
    products = [np.mean(whitened * np.roll(whitened, by)) for by in range(5)]
    np.testing.assert_allclose(products, [1, 0, 0, 0, 0], atol=0.04)


def test_a_rehearsals_controller_answers_the_measured_output(fitted):
    rig = Rig(fitted, LIMITS, {}, Loop(0, 0, 0.5, 8), 40)
    set_point = np.repeat([0.0, 0.3, -0.2], 50)[:, None]
    u, y = rehearsed_log(rig, set_point, np.random.default_rng(0))
    error = (set_point - y)[:, 0]
    np.testing.assert_allclose(np.diff(u[:, 0]), 0.5 * (np.diff(error) + error[1:] / 8), atol=1e-9)
    assert y[:50].std() > 0.5 * ModelErrors.of(rig).white


def test_a_test_whose_rehearsal_cannot_be_fitted_still_has_intervals(fitted, monkeypatch):
    def refuse(*_):
        raise NarxError("too few rows")

    monkeypatch.setattr(NarxSearch, "fit", refuse)
    with pytest.warns(UserWarning, match="too short"):
        test = plan_test(fitted, limits={"valve": (0, 1)}, n_samples=40)
    assert all(0 < row["both"] < row["test"] < np.inf for row in test.attrs["intervals"])


@pytest.mark.long
def test_the_intervals_of_a_test_in_closed_loop_are_foreseen(monkeypatch):
    """Under feedback, this plant's are about five times as wide as the Fisher information says."""
    monkeypatch.setattr("narxsearch.planning.rehearsal.NarxSearch", NarxSearch)
    plant = PLANTS["mixer"]
    model = fit(*plant.log(plant.steps(1000, 0), 0), effort=1).model_
    limits = {"u": (0, 1), "z": (0.15, 0.8)}
    test = plan_test(model, limits=limits, n_samples=600, loop=("u", "z", *plant.gains))
    log = plant.log(test["z set point"].to_numpy(), 1, closed=True)
    found = fit(*log, effort=1).model_.dynamics()
    ratios = [row["test"] for row in test.attrs["intervals"]] / (found.gain_high - found.gain)
    assert ratios.between(0.5, 2).all()


def test_a_short_test_says_how_long_it_should_be():
    with pytest.warns(UserWarning, match=r"about 1,200 samples, which is 40 min") as caught:
        plan_test(limits={"u": (0, 1)}, n_samples=200, settling_time="5min", sample_time="2s")
    assert code_of(caught[0].message.args[0]) == "short_test"


@pytest.mark.long
def test_the_warnings_own_command_plans_a_test_that_determines_both_effects(narxsearch):
    rng = np.random.default_rng(0)

    def plant(u):
        return (
            lag(u @ [3.0, 2.0], 12)
            + lag(rng.normal(0, 0.2, len(u)), 20)
            + rng.normal(0, 0.02, len(u))
        )

    together = steps(rng, 900, 20, 60)[:, None] + [0, 0.01] * lag(rng.normal(size=900), 30)[:, None]
    search = fit(pd.DataFrame(together, columns=["left pump", "right"]), plant(together))
    search.model_.save("model.json")
    (warning,) = (note for note in search.warnings_ if code_of(note) == "not_determined")
    words = shlex.split(warning[warning.index("narxsearch plan") :])
    assert narxsearch(*words[1:], "--samples", 1000)[0] == 0
    test = pd.read_csv("plan.csv", index_col="time")
    assert Path("plan.png").stat().st_size > 0
    assert len(pd.read_csv("plan_intervals.csv")) == 6
    update = fit(test, plant(test.to_numpy()), start_from=search.model_)
    middle = update.model_.dynamics().query("point == 'middle'")
    assert middle.determined.all()
    np.testing.assert_allclose(middle.gain, [3, 2], rtol=0.15)

    with pytest.warns(UserWarning, match="Watch the outputs") as caught:
        alone = plan_test(search.model_, limits={"right": (0, 1), "z": (-50, 50)})
    assert "unsure_forecast" in [code_of(each.message.args[0]) for each in caught]
    assert list(alone.nunique() > 1) == [False, True]


@pytest.mark.long
def test_the_intervals_of_physical_parameters_are_foreseen():
    log = example_log(400)
    options = {"physics": example_equations(), "black_box": False}
    model = fit(log[["valve"]], log["level"], **options).model_
    test = plan_test(model, limits={"valve": (0.1, 1)}, n_samples=800)
    level = tank(test.valve.to_numpy()) + np.random.default_rng(0).normal(0, 0.01, 800)
    found = fit(
        test.reset_index(drop=True), pd.Series(level, name="level"), **options
    ).model_.parameters()
    ratios = [row["test"] for row in test.attrs["intervals"]] / ((found.high - found.low) / 2)
    assert ratios.between(0.5, 2).all()


@pytest.mark.long
def test_a_loop_that_stays_closed_has_its_set_point_moved_within_the_valves_limits():
    model = fit(*controlled(np.random.default_rng(0), 1.0, 0.2, 1.2, 0.05, load=0.1)).model_
    limits = {"u": (-0.6, 0.6), "z": (-1, 1)}
    test = plan_test(model, limits=limits, n_samples=600, loop=("u", "z", 1.2, 24))
    x, integral, rows = 0.0, 0.0, []
    for set_point in test["z set point"]:
        integral += 0.05 * (set_point - x)
        rows.append((1.2 * (set_point - x) + integral, x))
        x += 0.2 * rows[-1][0]
    assert (np.abs(rows).max(axis=0) < [0.66, 1.1]).all()
    assert np.ptp(rows, axis=0)[1] > 0.7 * 2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"limits": {"pump": (0, 1)}}, "a signal in limits"),
        ({"limits": {"valve": (1, 0)}}, "two numbers"),
        ({"limits": {"valve": (0, None)}}, "two numbers"),
        ({"limits": {"level": (0, 1)}}, "each input that can be set"),
        ({"limits": {"valve": (0, 0.2), "level": (3, 4)}}, "no input within its limits"),
        ({"n_samples": 10**9}, "number of samples"),
        ({"rates": {"valve": -1}}, "rate of 'valve'"),
        ({"kind": "chirp"}, "kind"),
        ({"settling_time": "soon"}, "a time like"),
        ({"loop": ("valve", "level")}, "loop must be"),
    ],
)
def test_bad_wishes_get_a_clear_error(fitted, options, words):
    with pytest.raises(NarxError, match=words):
        plan_test(fitted, **{"limits": LIMITS} | options)


def test_the_command_needs_no_model_and_keeps_other_files(narxsearch):
    words = ["plan", "--limits", "=cmd()=-5:5", "--settling-time", "1min", "--sample-time", "2s"]
    assert narxsearch(*words)[0] == 0
    table = pd.read_csv("plan.csv")
    assert (list(table), table.iloc[1, 0]) == (["time [s]", "'=cmd()"], 2)
    Path("plan.csv").write_text("mine")
    assert (narxsearch(*words)[0], Path("plan.csv").read_text()) == (1, "mine")
    assert "settling time" in narxsearch("plan", "--limits", "u=0:1", "--out", "other.csv")[1]
