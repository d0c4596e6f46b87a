"""The response is right, its interval holds the truth, and a log that cannot tell says so."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from plants import controlled, lag, noisy, step_response, steps
from support import result_in, tracked_runs, write_log

from narxsearch import NarxError, NarxSearch, load_model

pytestmark = [
    pytest.mark.long,
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.usefixtures("undrawn"),
]
BRIEF = ["search.n_trials=30", "refine.effort=0.02", "n_jobs=1", "output_dir=out"]
FIT = ["fit", "log.csv", "--inputs", "valve", "--outputs", "level", *BRIEF]


def fit(u, y, **options):
    return NarxSearch(n_trials=30, effort=0.02, n_jobs=1, **options).fit(u, y)


def middle(model):
    return model.dynamics().query("point == 'middle'").set_index("input")


def note(search, code):
    return next((text for text in search.warnings_ if text.code == code), None)


def fridge(seed, gain=-30.0, n=2000):
    """A compressor under on/off control, against warmth that is not logged."""
    rng = np.random.default_rng(seed)
    warmth = 20 + 8 * lag(np.r_[0, rng.normal(size=n - 1)], 25)
    u, y, inside, coil, on = np.zeros(n), np.zeros(n), 5.0, 0.0, 0.0
    for k in range(n):
        y[k] = inside + rng.normal(0, 0.03)
        u[k] = on = float(y[k] > 5) if abs(y[k] - 5) > 0.7 else on
        inside += (gain * coil + warmth[k] - inside) / 30
        coil += (on - coil) / 3
    return u, y


def open_loop(seed, gain=2.0, time_constant=8, n=800):
    rng = np.random.default_rng(seed)
    u = steps(rng, n, 10, 50)
    return u, gain * lag(u, time_constant) + rng.normal(0, 0.02, n)


@pytest.fixture(scope="module")
def known_plant():
    return fit(*open_loop(0)).model_


@pytest.mark.parametrize("seed", range(2))
def test_on_off_control_gives_the_plant_and_a_band_that_holds_when_it_stays_off(seed):
    u, y = fridge(seed)
    search = fit(u, y)
    model, truth = search.model_, -30 * lag(lag(np.r_[0, np.ones(41)], 2.466), 29.5)[-1]
    assert step_response(model, 41, level=5)[-1] == pytest.approx(truth, rel=0.15)
    assert note(search, "feedback")
    assert middle(model).determined["u"]
    low, high = model.simulate_band(np.r_[u[:400], np.zeros(200)], y[:400], 0.95)
    assert low[-1] < 20 < high[-1] < low[-1] + 25
    assert abs(step_response(fit(u, y, treat={"feedback": False}).model_, 41, 5)[-1] / truth) < 0.7


@pytest.mark.parametrize("seed", [1, 5, 14])
def test_a_drift_is_not_taken_for_slow_dynamics(seed):
    rng = np.random.default_rng(seed)
    u = steps(rng, 1200, 20, 60)
    search = NarxSearch(n_jobs=1).fit(u, 2 * lag(u, 8) + np.cumsum(rng.normal(0, 0.05, 1200)))
    assert note(search, "slow_disturbance")
    assert middle(search.model_).gain["u"] == pytest.approx(2, rel=0.1)


def test_intervals_hold_the_truth_and_cover_an_input_that_was_dropped():
    held = []
    for seed in range(4):
        u, y = open_loop(seed)
        weak = steps(np.random.default_rng(seed + 50), len(u), 10, 50)
        model = fit(np.c_[u, weak], y + 0.01 * lag(weak, 8)).model_
        model.save("model.json")
        table = middle(load_model("model.json"))
        pd.testing.assert_frame_equal(table, middle(pickle.loads(pickle.dumps(model))))
        held += [*((table.gain_low < [2, 0.01]) & (table.gain_high > [2, 0.01]))]
        assert table.determined.all()
        assert (table.gain_high - table.gain_low).max() < 0.2
    assert sum(held) >= 7
    narrow, wide = (model.step_response(coverage).to_pandas() for coverage in (0.5, 0.99))
    assert ((wide.low <= narrow.low) & (narrow.low <= wide.response)).all()


@pytest.mark.parametrize("cause", ["'u1' and 'u2' move together", "a single sine"])
def test_what_the_inputs_cannot_tell_is_marked_with_its_cause_and_a_test(cause):
    rng = np.random.default_rng(0)
    u = steps(rng, 900, 20, 60)
    u = np.c_[u, u + 0.03 * lag(rng.normal(size=900), 40)]
    u = u if "together" in cause else np.sin(np.arange(900) / 9)[:, None]
    search = fit(u[100:], noisy(rng, lag(lag(u.sum(axis=1), 14), 4), 0.1)[100:])
    assert not middle(search.model_).determined.any()
    said = [text for text in search.warnings_ if text.code == "not_determined"]
    assert cause in said[-1]
    assert "narxsearch plan model.json --limits u" in said[-1]


def test_a_loop_whose_set_point_never_moves_is_refused_unless_it_is_known_to_be_open():
    u, y = controlled(np.random.default_rng(0), 0.9, 0.2, 0.5, 0.05, drift=0.02, moves=0)
    with pytest.raises(NarxError, match="shows the controller and not the plant"):
        fit(u, y)
    assert fit(u, y, known={"closed_loop": False}).score(u[:, None], y) > 0.9


def test_an_integrator_has_a_rate_with_an_interval():
    u, y = controlled(np.random.default_rng(0), 1.0, 0.2, 1.2, load=1.0)
    row = middle(fit(u, y, known={"integrating": ["z"]}).model_).loc["u"]
    assert (row.gain, row.gain_low, row.determined) == (np.inf, np.inf, True)
    assert row.ramp == pytest.approx(0.2, rel=0.05)
    assert 0.14 < row.ramp_low < 0.2 < row.ramp_high < 0.26


@pytest.mark.parametrize(("bounds", "disagrees"), [([0, None], False), ([None, 1.5], True)])
def test_a_model_obeys_bounds_over_its_whole_range(bounds, disagrees):
    rng = np.random.default_rng(0)
    u = steps(rng, 900, 10, 50)
    search = fit(u, noisy(rng, lag(u + u**2, 8)), known={"gains": {"z": {"u": bounds}}})
    curve = search.model_.static_curve().to_pandas()
    slopes = np.diff(curve.value) / np.diff(curve.level)
    assert (slopes >= (bounds[0] or 0)).all()
    assert slopes.max() <= (bounds[1] or 3.2) + 1e-6
    assert bool(note(search, "known_disagrees")) == disagrees
    assert disagrees or slopes[-1] > 2 * slopes[0]


def test_the_command_takes_what_is_known_and_records_its_evidence(narxsearch, store):
    u, y = open_loop(0)
    y = 2 * lag(u, 8, 5) + y - 2 * lag(u, 8)
    y[[300, 750]] += 3
    pd.DataFrame({"time [s]": 2 * np.arange(800), "valve": u, "level": y}).to_csv("log.csv")
    stated = ["known.gains.level.valve=[0,null]", "known.dead_times.valve=10s"]
    code, output = narxsearch(*FIT, *stated, "known.closed_loop=false")
    assert code == 0, output
    result, model = result_in("out"), load_model("out/model.json")
    assert step_response(model, 7)[:6] == pytest.approx(0, abs=1e-12)
    assert result["responses"][0]["gain"] == pytest.approx(2, rel=0.02)
    assert [each["text"] for each in result["notes"]] == result["warnings"]
    assert "spikes" in [each["code"] for each in result["notes"]]
    test = result["metrics"]["test"]
    assert (test["screened_out"], test["screened_rmse"] < 0.03 < 0.2 < test["rmse"]) == (1, True)
    metrics = tracked_runs(store)[1]["search"][0].data.metrics
    assert metrics["bad_values.with"] < metrics["bad_values.without"] - 1
    assert (metrics["bad_values.kept"], metrics["prediction_error.kept"]) == (1, 0)
    page = Path("out/report.html").read_text()
    assert "Without the 1 spikes" in page
    code, output = narxsearch(*FIT, "known.gains.level.valve=[1,null]", "resume=true")
    assert (code, "known was" in output) == (1, True)


@pytest.mark.parametrize(
    "known",
    [
        {"gain": {}},
        {"gains": {"z": {"x": [0, 1]}}},
        {"gains": {"z": {"u": [2, 1]}}},
        {"gains": [1]},
    ],
)
def test_what_is_known_must_make_sense(known):
    with pytest.raises(NarxError, match="known"):
        fit(*open_loop(0), known=known)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({}, "holds."),
        ({"gain": 1.4}, "gain of 'u' → 'z' is 0.70"),
        ({"time_constant": 13}, "time constant of 'u' → 'z' is 1."),
        ({"offset": 0.3}, "above the model's run"),
        ({"loop": 2.0}, "holds."),
        ({"loop": 1.0}, "gain of 'u' → 'z' is 0.5"),
    ],
)
def test_check_says_whether_a_model_holds_and_what_changed(narxsearch, known_plant, change, words):
    known_plant.save("model.json")
    u, y = open_loop(1, change.get("gain", 2), change.get("time_constant", 8))
    if "loop" in change:
        pole = np.exp(-1 / 8)
        u, y = controlled(np.random.default_rng(1), pole, change["loop"] * (1 - pole), 0.3, 0.03)
    write_log("new.csv", u[:, None], y[:, None] + change.get("offset", 0), ("u", "z"))
    code, output = narxsearch("check", "model.json", "new.csv")
    assert words in output
    assert code == (words != "holds.")


def test_check_finds_an_integrators_changed_rate(narxsearch):
    fit(*controlled(np.random.default_rng(0), 1.0, 0.2, 1.2, load=0.3)).model_.save("model.json")
    for rate, expected in ((0.2, 0), (0.14, 1)):
        u, y = controlled(np.random.default_rng(1), 1.0, rate, 1.2, load=0.3)
        write_log("new.csv", u[:, None], y[:, None], ("u", "z"))
        code, output = narxsearch("check", "model.json", "new.csv")
        assert (code, "is 0.7" in output or "is 0.69" in output) == (expected, expected), output


def test_check_needs_the_outputs(narxsearch, known_plant):
    known_plant.save("model.json")
    pd.DataFrame({"u": open_loop(0)[0]}).to_csv("new.csv", index=False)
    assert narxsearch("check", "model.json", "new.csv")[0] == 2


@pytest.mark.parametrize(("gain", "moves"), [(2, 0), (2, 0.1), (1, 1)])
def test_an_update_under_control_moves_only_what_the_log_determines(known_plant, gain, moves):
    pole, before = np.exp(-1 / 8), middle(known_plant).loc["u"]
    rng = np.random.default_rng(2)
    u, y = controlled(rng, pole, gain * (1 - pole), 0.5, 0.05, drift=0.02, moves=moves)
    search = NarxSearch(start_from=known_plant, effort=0.02, n_jobs=1).fit(u, y)
    after = middle(search.model_).loc["u"]
    if gain == 2:
        assert before.gain_low <= after.gain <= before.gain_high
    else:
        assert after.gain == pytest.approx(1, rel=0.1)
    assert bool(note(search, "updated")) == (gain != 2)


def test_a_damaged_uncertainty_is_refused(known_plant):
    known_plant.save("model.json")
    fields = json.loads(Path("model.json").read_text())
    fields["uncertainty"]["times"].reverse()
    Path("model.json").write_text(json.dumps(fields))
    with pytest.raises(NarxError, match="times"):
        load_model("model.json")
