"""Angles, counters, limits, runs and jumps, as plants log them."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plants import lag, noisy, steps
from support import ROOT, result_in

from narxsearch import Model, NarxError, NarxSearch, load_model
from narxsearch.data.conventions import Angle, Conventions, Counter, Limits
from narxsearch.data.record import Recording
from narxsearch.data.translation import Translator, continuous

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUICK = {"n_trials": 20, "effort": 0.02, "n_jobs": 1}
COMMAND = ["search.n_trials=20", "refine.effort=0.01", "n_jobs=1", "tracking=none"]


def fitted(u, y, **options):
    return NarxSearch(**QUICK | options).fit(u, y)


def prepared(u, y, **options):
    return NarxSearch(**options)._dataset(u, y, None)


def codes(notes):
    return {note.code for note in notes}


def vane(seed, period=360.0, turning=False, n=1200):
    """A vane that follows a command across the end of its scale."""
    rng = np.random.default_rng(seed)
    command = period / 4 * (steps(rng, n, 15, 40) - 0.5)
    if turning:
        command += period / 150 * np.arange(n) + rng.uniform(0, period)
    truth = lag(command, 4)
    return command % period, (truth + rng.normal(0, period / 1000, n)) % period, truth % period


def turn_error(run, truth, period):
    return np.sqrt(np.mean(((run - truth + period / 2) % period - period / 2)[50:] ** 2)) / period


@pytest.mark.parametrize("turning", [False, True])
@pytest.mark.parametrize("period", [360.0, 2 * np.pi, 4096.0])
def test_an_angle_is_followed_across_its_wraps(period, turning):
    known = {"angles": {"u": period, "z": period}} if period == 4096 else None
    search = fitted(*vane(0, period, turning)[:2], known=known)
    assert ("angle" in codes(search.warnings_)) == (known is None)
    for seed in (1, 2, 3):
        u, y, truth = vane(seed, period, turning, 400)
        run = search.predict(u, y[:50])
        assert 0 <= run.min() <= run.max() <= period
        assert turn_error(run, truth, period) < 0.002
        assert turn_error(search.model_.predict(u, y, 3), truth, period) < 0.002
        assert search.score(u, y) > 0.999
    assert search.model_.dynamics().gain.tolist() == pytest.approx([1] * 3, abs=0.02)


def test_wraps_at_an_unusual_period_stop_the_fit_and_name_the_key():
    rng = np.random.default_rng(0)
    speed = steps(rng, 1500, 10, 30)
    count = (np.cumsum(120 * lag(speed, 3)) + rng.normal(0, 2, 1500)) % 4096
    with pytest.raises(NarxError, match=r"about 40\d\d, as known.angles.z=PERIOD"):
        prepared(speed, count)
    assert not prepared(speed, count, treat={"jumps": False}).conventions


def water_meter(seed, interval=None, n=1200):
    rng = np.random.default_rng(seed)
    valve = steps(rng, n, 5, 25)
    flow = 1 + 2 * lag(valve, 3)

    def total(values):
        return values.reshape(-1, interval).cumsum(1).ravel() if interval else 5e4 + values.cumsum()

    return valve, total(flow + rng.normal(0, 0.03, n)), total(flow)


@pytest.mark.parametrize("interval", [None, 60])
def test_a_counter_is_modelled_by_its_increase(interval):
    known = None if interval else {"counters": ["z"]}
    search = fitted(*water_meter(0, interval)[:2], known=known)
    assert ("counter" in codes(search.warnings_)) == bool(interval)
    model = Model.from_json(search.model_.to_json())
    u, y, truth = (values[17:] for values in water_meter(1, interval, 3000))
    start = y[: model.washout]
    assert np.abs(model.simulate(u, start) - truth).max() < (0.6 if interval else 8)
    held = []
    for other_u, other_y, _ in (water_meter(seed, interval) for seed in range(2, 22)):
        low, high = model.simulate_band(other_u, other_y[: model.washout])
        held.append(np.mean((low <= other_y) & (other_y <= high)))
    assert 0.75 < np.mean(held) < 0.995
    errors = (model.predict(u, y, 4) - y)[model.washout :]
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(0.03 * 2, rel=0.25)
    assert model.dynamics().gain.tolist() == pytest.approx([2] * 3, rel=0.02)


def test_a_counter_as_an_input_acts_by_its_increase():
    def log(seed):
        rng = np.random.default_rng(seed)
        power = 1 + steps(rng, 1200, 10, 40)
        return power.reshape(-1, 100).cumsum(1).ravel(), noisy(rng, 20 + 5 * lag(power, 8))

    assert fitted(*log(0), known={"counters": "u"}).score(*log(1)) > 0.995


@given(st.integers(0, 1000), st.sampled_from([None, 5]))
def test_writing_undoes_reading(seed, interval):
    rng = np.random.default_rng(seed)
    turns, increases = np.cumsum(rng.uniform(-3, 3, 40)), rng.uniform(1, 1.5, 40)
    totals = increases.reshape(-1, interval or 40).cumsum(1).ravel()
    y = np.c_[turns % 7, totals]
    conventions = Conventions((), ((0, Angle(7.0, 0.0, 0.0, True)), (1, Counter(1.0, interval))))
    own = continuous(Recording(np.zeros((40, 0)), y), conventions).y
    np.testing.assert_allclose(own[1:], np.c_[turns, increases][1:], atol=1e-9)
    translator = Translator(conventions)
    translator.read_outputs(y[:12], own[:12])
    np.testing.assert_allclose(translator.write_outputs(own[12:]), y[12:], atol=1e-9)


def saturating(seed, n=1200):
    rng = np.random.default_rng(seed)
    u = steps(rng, n, 4, 15)
    return u, (noisy(rng, 180 * lag(u, 1.5)) - 40).clip(0, 100)


@pytest.mark.parametrize("known", [None, {"limits": {"z": [0, 100]}}])
def test_an_output_and_its_band_stay_within_their_limits(known):
    search = fitted(*saturating(0), known=known)
    assert ("limits" in codes(search.warnings_)) == (known is None)
    model = pickle.loads(pickle.dumps(search.model_))
    assert model.conventions.outputs == ((0, Limits(0, 100)),)
    u, y = saturating(1)
    u = 1.3 * u - 0.15
    observer = model.observer()
    observer.update(u[:50], y[:50])
    runs = [model.simulate(u), *model.simulate_band(u), *model.predict_band(u, y, 2)]
    assert (runs[0].min(), runs[0].max()) == (0, 100)
    for run in (*runs, *observer.forecast_band(u)):
        assert 0 <= run.min() < run.max() <= 100


@pytest.mark.parametrize("seed", range(5))
def test_clean_logs_raise_no_alarm(seed):
    rng = np.random.default_rng(seed)
    switch, levels = np.round(steps(rng, 1500, 30, 90)), steps(rng, 1500, 10, 60)
    sawtooth = np.arange(1500) % 70 / 70
    dropping = 345 + 14 * lag(levels, 9)
    dropping[[300, 700, 701, 1100]] = 0
    for u, y in [
        (switch, np.round(20 + 5 * lag(switch, 3), 2)),
        (levels, 360 * np.r_[levels[0], levels[:-1]]),
        (360 * levels, noisy(rng, lag(levels, 10))),
        (switch, noisy(rng, 6.1 * lag(switch, 0.1) - 3.05, 0.005)),
        (sawtooth, 5 * np.r_[0, sawtooth[:-1]]),
        (levels, noisy(rng, np.cumsum(levels), 0.0001)),
        (levels, noisy(rng, 1.0 * (lag(levels, 1) > 0.5))),
        (levels, dropping),
    ]:
        dataset = prepared(u, y)
        assert not dataset.conventions
        assert not codes(dataset.notes) & {"level_shift", "restart"}


def oven_runs(seed=0, count=6):
    rng = np.random.default_rng(seed)
    runs = []
    for number in range(count):
        power = 30 + 50 * steps(rng, 180, 15, 40)
        heat = 15 + 2 * lag(np.r_[0, power], 25)[1:] + rng.normal(0, 0.1, 180)
        runs.append(pd.DataFrame({"batch": f"b{number}", "power": power, "heat": heat}))
    return pd.concat(runs, ignore_index=True)


@pytest.mark.parametrize("run", ["batch", None])
def test_runs_in_one_table_are_separate_recordings(run):
    log = oven_runs()
    search = fitted(log[["power", "batch"] if run else ["power"]], log.heat, run=run)
    assert ("restart" in codes(search.warnings_)) == (run is None)
    assert search.model_.signals.inputs == ("power",)
    assert search.model_.process_model().gain[0] == pytest.approx(2, rel=0.01)
    if run:
        new = oven_runs(1)
        assert search.score(new, new.heat) > 0.999
        np.testing.assert_array_equal(search.predict(new)[180:360], search.predict(new[180:360]))


@pytest.mark.parametrize("layout", ["plain", "own clocks", "interleaved", "named once"])
def test_the_commands_take_a_run_column(narxsearch, undrawn, layout):
    log = oven_runs()
    if layout in ("own clocks", "interleaved"):
        log.insert(0, "time", 2.0 * (log.index % 180))
    if layout == "interleaved":
        log = log.sort_values("time", kind="stable")
    if layout == "named once":
        log["batch"] = log.batch.where(log.index % 180 == 0)
    log.to_csv("oven.csv", index=False)
    data = ["--inputs", "power", "--outputs", "heat", "output_dir=out", "data.run=batch"]
    code, printed = narxsearch("fit", "oven.csv", *data, *COMMAND)
    assert code == 0, printed
    result = result_in("out")
    assert result["data"]["recordings"] == 6
    assert result["metrics"]["test"]["rmse"] < 0.15
    assert not {note["code"] for note in result["notes"]} & {"split", "restart"}
    code, printed = narxsearch("simulate", "out/model.json", "oven.csv", "--run", "batch")
    assert float(printed.split("RMSE ")[1].split()[0]) < 0.15


def test_the_commands_take_angles_and_a_step_at_the_first_row(narxsearch, undrawn):
    rng = np.random.default_rng(0)
    angle = (950 + 100 * lag(np.r_[0, np.ones(250)], 20)[1:] + rng.normal(0, 0.2, 250)) % 1000
    pd.DataFrame({"drive": 4.0, "angle": angle}).to_csv("step.csv", index=False)
    job = ["fit", "step.csv", "--inputs", "drive", "--outputs", "angle", "output_dir=out"]
    job += [*COMMAND, "known.angles.angle=1000"]
    assert "set known.before.drive" in " ".join(narxsearch(*job)[1].split())
    assert narxsearch(*job, "known.before.drive=0")[0] == 0
    result = result_in("out")
    (match,) = result["process_model"]
    assert (match["gain"], match["time_constant"]) == pytest.approx((25, 20), rel=0.03)
    assert not {note["code"] for note in result["notes"]} & {"stress_test", "poor_fit"}
    u, y, _ = vane(0)
    fitted(u, y).model_.save("vane.json")
    pd.DataFrame(dict(zip("uz", vane(1), strict=False))).to_csv("vane.csv", index=False)
    _, printed = narxsearch("simulate", "vane.json", "vane.csv", "--out", "run.csv")
    assert float(printed.split("RMSE ")[1].split()[0]) < 0.5
    assert "spikes" not in printed
    assert narxsearch("check", "vane.json", "vane.csv")[0] == 0


def test_a_moved_sensor_does_not_bend_the_gain():
    rng = np.random.default_rng(0)
    u = steps(rng, 1500, 20, 60)
    truth = 3 * lag(u, 40)
    y = noisy(rng, truth) - 1.5 * (np.arange(1500) < 400) + 0.7 * (np.arange(1500) < 950)
    search = fitted(u, y)
    (note,) = (note for note in search.warnings_ if note.code == "level_shift")
    assert "at row 400" in note
    assert "at row 950" in note
    assert search.model_.process_model().gain[0] == pytest.approx(3, rel=0.02)
    assert np.abs(search.predict(u, truth[:50]) - truth).max() < 0.05


def test_an_update_keeps_the_conventions():
    model = fitted(*vane(0)[:2]).model_
    u, y, truth = vane(1)
    updated = fitted(u, y, start_from=model).model_
    assert updated.conventions == model.conventions
    assert turn_error(updated.simulate(u, y[:50]), truth, 360) < 0.002


@pytest.mark.parametrize(
    ("known", "message"),
    [
        ({"angles": {"z": 0}}, "known.angles.z must be"),
        ({"angles": ["z"]}, "known.angles.SIGNAL=PERIOD"),
        ({"counters": ["x"]}, "names the signal 'x'"),
        ({"limits": {"u": [0, 1]}}, "names the output 'u'"),
        ({"limits": {"z": [1, 0]}}, r"must be \[low, high\]"),
        ({"before": {"u": "off"}}, "known.before.u must be"),
        ({"angles": {"z": 360}, "counters": ["z"]}, "only one of"),
    ],
)
def test_a_wrong_key_is_named(known, message):
    with pytest.raises(NarxError, match=message):
        prepared(*saturating(0), known=known)


def test_a_model_of_version_4_computes_what_it_did():
    folder = ROOT / "tests/samples/model_version_4"
    model, runs = load_model(folder / "model.json"), pd.read_csv(folder / "runs.csv")
    expected = runs[list(model.signals.outputs)]
    np.testing.assert_allclose(model.simulate(runs, expected[:20]), expected, atol=1e-9)
    high = model.simulate_band(runs, expected[:20])[1]
    np.testing.assert_allclose(high[:, 0], runs["z1 high"], atol=1e-9)
    fields = json.loads(model.to_json())
    assert fields["version"] == 4
    fields["conventions"]["inputs"][0]["period"] = 0
    with pytest.raises(NarxError, match="period"):
        Model.from_json(json.dumps(fields))
    plain = replace(model, conventions=Conventions(), fold_models=None)
    assert json.loads(plain.to_json())["version"] == 4, "it has a centred term"
