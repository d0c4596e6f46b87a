"""A check names the change that was made to a known plant, and no other."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plants import controlled, lag, steps
from support import write_log

from narxsearch import NarxError, NarxSearch, example_equations, example_log


def log(seed, n=900, high=1.0, gain=1.0, time_constant=10, dead_time=2, noise=0.005):
    """A curved valve before a lag with dead time."""
    rng = np.random.default_rng(seed)
    u = high * steps(rng, n, 8, 40)
    return u, gain * lag(u + u**2, time_constant, dead_time) + rng.normal(0, noise, n)


@pytest.fixture(scope="module")
def fitted():
    return NarxSearch(effort=0.1, n_jobs=1, sample_time="2s").fit(*log(0)).model_


@settings(max_examples=10)
@given(st.integers(1, 1000), st.sampled_from([(900, 1.0), (500, 0.25), (200, 1.0)]))
def test_an_unchanged_plant_holds_on_long_narrow_and_short_logs(fitted, seed, shape):
    check = fitted.check(*log(seed, *shape))
    assert (check.holds, check.began, len(check.changes)) == (True, None, 0)


@pytest.mark.parametrize(
    ("change", "kind", "size"),
    [
        ({"gain": 1.25}, "gain", 1.25),
        ({"gain": 0.7}, "gain", 0.7),
        ({"time_constant": 17}, "time_constant", 1.7),
        ({"time_constant": 6}, "time_constant", 0.6),
        ({"dead_time": 7}, "dead_time", 10.0),
    ],
)
def test_each_change_is_named_with_its_size(fitted, change, kind, size):
    check = fitted.check(*log(1, **change))
    (row,) = check.changes.to_dict("records")
    assert (check.holds, row["input"], row["output"], row["kind"]) == (False, "u", "z", kind)
    assert row["size"] == pytest.approx(size, rel=0.15)


@pytest.mark.long
def test_a_slower_plant_is_named_though_the_network_builds_its_dead_time_of_units():
    plant = {"n": 1500, "dead_time": 3}
    search = NarxSearch(effort=0.2, n_jobs=1, input_lags=1, treat={"dead_time": False})
    model = search.fit(*log(0, time_constant=40, **plant)).model_
    for seed in (1, 2, 3):
        changes = model.check(*log(seed, time_constant=68, **plant)).changes
        assert list(changes.kind) == ["time_constant"]


def test_two_changes_at_once_are_both_named(fitted):
    changes = fitted.check(*log(1, gain=1.3, dead_time=8)).changes
    assert set(changes.kind) == {"gain", "dead_time"}


@pytest.mark.parametrize("row", [500, 820])
def test_an_offset_is_dated(fitted, row):
    u, y = log(2)
    check = fitted.check(u, y + 0.2 * (np.arange(len(y)) >= row))
    assert list(check.changes.kind) == ["offset"]
    assert check.changes["size"][0] == pytest.approx(0.2, rel=0.1)
    assert check.began == pytest.approx(row, abs=3)


@pytest.mark.parametrize("first", [0, 200, 820])
def test_a_sensor_that_freezes_for_good_is_named(fitted, first):
    u, y = log(3)
    y[first:] = y[first]
    check = fitted.check(u, y)
    assert (list(check.changes.kind), check.began) == (["sensor"], pytest.approx(first, abs=1))


def test_a_brief_freeze_is_a_bad_value_and_no_change(fitted):
    u, y = log(3)
    y[400:425] = y[400]
    assert fitted.check(u, y).holds


def test_more_noise_fails_without_a_name(fitted):
    check = fitted.check(*log(4, noise=0.1))
    assert (check.holds, len(check.changes)) == (False, 0)
    assert "does not tell what has changed" in str(check)


def test_a_still_input_is_not_tested_and_a_short_log_is_refused(fitted):
    u, y = log(5, high=1e-4)
    assert fitted.check(u + 0.5, y + 0.75).untested == ["u"]
    with pytest.raises(NarxError, match="too short"):
        fitted.check(u[:60], y[:60])


def test_a_controller_and_a_drift_are_not_taken_for_a_change():
    pole = np.exp(-1 / 8)
    rng = np.random.default_rng(0)
    u = 2 * steps(rng, 1500, 8, 40) - 1
    y = 2 * lag(u, 8) + 0.3 * lag(rng.normal(size=1500), 25) + rng.normal(0, 0.01, 1500)
    model = NarxSearch(effort=0.02, n_jobs=1).fit(u, y).model_
    assert model.check(*controlled(rng, pole, 2 * (1 - pole), 0.5, 0.05, load=0.15)).holds


@pytest.mark.slow
def test_a_physical_model_names_the_parameter():
    old = example_log()
    search = NarxSearch(physics=example_equations(), black_box=False, n_jobs=1, effort=0.2)
    model = search.fit(old[["valve"]], old["level"]).model_
    valve, level = example_log(seed=1).valve.to_numpy(), [1.0]
    for value in valve[:-1]:
        level.append(max(level[-1] + 0.5 * value**1.5 - 0.26 * np.sqrt(level[-1]), 0))
    check = model.check(valve, level + np.random.default_rng(0).normal(0, 0.01, len(level)))
    assert set(check.changes.parameter) == {"outflow"}
    assert check.parameters[0].size == pytest.approx(1.3, rel=0.02)


def test_the_page_shows_the_change_and_the_command_that_updates(narxsearch, fitted):
    fitted.save("my model.json")
    u, y = log(1, gain=1.25)
    write_log("<b>.csv", u[:, None], y[:, None], ("u", "z"))
    code, said = narxsearch("check", "my model.json", "<b>.csv", "--out", "check.html")
    page = Path("check.html").read_text(encoding="utf-8")
    assert (code, "The gain of 'u' → 'z' is 1.2" in said) == (1, True)
    assert "start_from=my model.json" in page
    assert ("<b>" in page, "data:image/png" in page) == (False, True)
    assert narxsearch("check", "my model.json", "<b>.csv", "--out", "<b>.csv", "--force")[0] == 2
