"""A model knows its units, and a simulation computes what it was asked."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import plant, result_in

from narxsearch import ModelClass, load_model, train
from narxsearch.data.units import SampleTime, conversion

pytestmark = pytest.mark.usefixtures("undrawn")
U, Y = (signal[:, 0] for signal in plant(300))
ROWS = np.arange(300)
QUICK = ["search.n_trials=6", "pipeline=paper", "n_jobs=1", "tracking=none"]
FIT = ["fit", "log.csv", "--inputs", "valve", "--outputs", "level", *QUICK]


def save(name, columns):
    pd.DataFrame(columns).to_csv(name, index=False)


@pytest.fixture
def minutes():
    """A stored model of a log in minutes, bar and metres."""
    eta = ModelClass(regressors=["z(k)", "z(k-1)", "u(k)"], n_units=2, n_nonlinear=1)
    model = train(eta, pd.DataFrame({"valve": U}), pd.DataFrame({"level": Y}), washout=5).model
    model = replace(model, sample_time=1.0, time_unit="min", units={"valve": "bar", "level": "m"})
    model.save("model.json")
    return model


def simulated(narxsearch, columns, *options):
    save("new.csv", columns)
    code, output = narxsearch("simulate", "model.json", "new.csv", "--out", "run.csv", *options)
    assert code == 0, output
    assert "sampled every" not in output
    return pd.read_csv("run.csv").level.to_numpy()


def test_a_fit_stores_its_units_and_updates_only_from_the_same_step(narxsearch):
    save("log.csv", {"time [min]": ROWS, "valve [bar]": U, "level [m]": Y})
    assert narxsearch(*FIT, "output_dir=first")[0] == 0
    model = load_model("first/model.json")
    assert (model.sample_time, model.time_unit) == (1, "min")
    assert model.units == {"valve": "bar", "level": "m"}
    update = [*FIT[:6], "n_jobs=1", "tracking=none", "start_from=first/model.json"]
    save("log.csv", {"time [s]": ROWS, "valve [bar]": U, "level [m]": Y})
    code, output = narxsearch(*update, "output_dir=fast")
    assert code == 1
    assert "resample=1min" in output
    save("log.csv", {"time [s]": 60 * ROWS, "valve [MPa]": U / 10, "level [cm]": 100 * Y})
    assert narxsearch(*update, "refine.effort=0.01", "output_dir=same")[0] == 0
    updated = load_model("same/model.json")
    assert (updated.units, updated.sampling.seconds) == (model.units, 60)
    assert np.std(updated.simulate(U) - Y) < 0.2 * Y.std()


def test_a_resume_under_a_corrected_clock_keeps_the_files_in_agreement(narxsearch):
    job = [*FIT[:6], "search.n_trials=6", "refine.effort=0.01", "n_jobs=1", "tracking=none"]
    save("log.csv", {"time [s]": ROWS, "valve": U, "level": Y})
    assert narxsearch(*job, "output_dir=out")[0] == 0
    before = result_in("out")
    save("log.csv", {"time [s]": 2 * ROWS, "valve": U, "level": Y})
    code, output = narxsearch(*job, "output_dir=out", "resume=true")
    assert code == 1
    assert "2 s" in " ".join(output.split())
    assert (load_model("out/model.json").sample_time, result_in("out")) == (1, before)


@pytest.mark.parametrize(
    "columns",
    [
        {"time [s]": 60 * ROWS, "valve [bar]": U},
        {"time": pd.date_range("2025-06-01", periods=300, freq="min"), "valve": U},
        {"time [h]": ROWS / 60, "valve [MPa]": U / 10},
        {"valve (kPa)": 100 * U},
    ],
)
def test_the_same_signal_in_other_units_gives_the_same_run(narxsearch, minutes, columns):
    np.testing.assert_allclose(simulated(narxsearch, columns), minutes.simulate(U), atol=1e-9)


def test_another_step_is_refused_with_the_option_that_gives_real_time(narxsearch, minutes):
    fast = {"time [s]": np.arange(6000), "valve": np.repeat(U[:100], 60)}
    save("new.csv", fast)
    code, output = narxsearch("simulate", "model.json", "new.csv", "--out", "run.csv")
    assert (code, Path("run.csv").exists()) == (1, False)
    assert "--resample 1min" in output
    run = simulated(narxsearch, fast, "--resample", "1min")
    np.testing.assert_allclose(run[:100], minutes.simulate(U[:100]), atol=1e-9)


def test_a_unit_of_another_kind_is_refused(narxsearch, minutes):
    save("new.csv", {"valve [degC]": U})
    code, output = narxsearch("simulate", "model.json", "new.csv")
    assert code == 1
    assert "bar" in output


@pytest.mark.parametrize(
    "plan",
    [
        np.repeat([0.21, 0.8, 0.21], [300, 100, 300]),
        np.r_[np.zeros(99), 1.5, np.zeros(200)],
        np.r_[U[:100] / 100, -1.0, -1.0, U[:100] / 100],
    ],
)
def test_planned_inputs_are_never_cleaned(narxsearch, minutes, plan):
    run = simulated(narxsearch, {"valve": plan})
    np.testing.assert_allclose(run, minutes.simulate(plan), atol=1e-9)


def test_units_survive_a_save(minutes):
    loaded = load_model("model.json")
    assert (loaded.time_unit, loaded.units) == ("min", minutes.units)


@pytest.mark.parametrize(
    ("unit", "wanted", "value", "expected"),
    [
        ("°C", "K", 20, 293.15),
        ("F", "C", 212, 100),
        ("m3/h", "L/s", 3.6, 1),
        ("mV", "V", 1, 1e-3),
        ("psi", "bar", 14.5038, 1),
        ("Bar", "bar", 2, 2),
    ],
)
def test_conversions_give_textbook_values(unit, wanted, value, expected):
    factor, offset = conversion(unit, wanted)
    assert factor * value + offset == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("units", [("rpm", "Hz"), ("bar", "m"), ("9**9**9", "m"), ("barg", "bara")])
def test_what_does_not_convert_for_certain_is_not_converted(units):
    assert conversion(*units) is None


@given(st.floats(1e-6, 1e5), st.integers(10, 10**5))
def test_a_report_shows_the_same_step_in_a_unit_that_suits_its_span(seconds, n_samples):
    suited = SampleTime(seconds, "s").suited_to(n_samples)
    assert suited.seconds == pytest.approx(seconds)
    assert suited.size * n_samples >= 4.999
    assert suited.size * n_samples <= 5000 or suited.unit == "d"
