"""What is found in a log, and what is left alone."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plants import lag, noisy, steps

from narxsearch import NarxError
from narxsearch.data.arrays import as_recordings
from narxsearch.data.record import Recording, Signals
from narxsearch.data.treatments import EVERYTHING, Treat
from narxsearch.diagnosis.cleaning import clean
from narxsearch.diagnosis.dead_time import estimate_dead_times
from narxsearch.diagnosis.feedback import feedback_strengths
from narxsearch.io.benchmarks import BENCHMARKS
from narxsearch.io.files import load_files
from narxsearch.io.resampling import resample
from narxsearch.model.synthetic import synthetic_dataset

SIGNALS, SEEDS = Signals(("valve",), ("level",)), st.integers(0, 10_000)


def log(seed, n=900):
    rng = np.random.default_rng(seed)
    u = steps(rng, n, 10, 40)
    return rng, u, noisy(rng, 5 + lag(u**2, 12))


def cleaned(u, y, treat=EVERYTHING):
    recording, notes, _ = clean(Recording(u[:, None], y[:, None]), SIGNALS, treat)
    return recording.u[:, 0], np.flatnonzero(np.isnan(recording.y)).tolist(), " ".join(notes)


@given(SEEDS, st.sampled_from([-9999, 9.9e37, 32767, 0, 8]))
def test_codes_and_spikes_are_named_by_column_and_row(seed, value):
    rng, u, y = log(seed)
    rows = sorted(rng.choice(np.arange(20, 880, 20), 4, replace=False).tolist())
    y[rows] = value
    _, flagged, notes = cleaned(u, y)
    assert flagged == rows
    assert "'level'" in notes
    assert f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows))}," in notes
    assert cleaned(u, y, Treat(bad_values=False))[1:] == ([], "")


@pytest.mark.parametrize("seed", range(5))
def test_a_fast_plants_answer_to_a_short_hold_is_no_spike(seed):
    for (recording,) in synthetic_dataset(seed).parts.values():
        assert cleaned(recording.u[:, 0], recording.y[:, 0])[1] == []


@given(SEEDS, st.integers(15, 120))
def test_a_frozen_stretch_keeps_only_its_first_value(seed, length):
    _, u, y = log(seed)
    start = 200 + np.argmin(np.abs(y[200:600] - y.mean()))
    is_harmless = np.ptp(y[start : start + length]) < 0.2 * y.std()
    y[start : start + length] = y[start]
    assert cleaned(u, y)[1] in [list(range(start + 1, start + length))] + [[]] * int(is_harmless)


@given(SEEDS, st.integers(6, 30))
def test_a_held_output_counts_where_it_is_fresh(seed, every):
    _, u, y = log(seed)
    held = np.repeat(y[::every], every)[: len(y)]
    assert cleaned(u, held)[1] == [row for row in range(len(y)) if row % every]
    assert cleaned(u, held, Treat(held_outputs=False, bad_values=False))[1] == []


@given(SEEDS)
def test_clean_logs_saturation_coarse_sensors_and_floods_are_data(seed):
    rng, u, y = log(seed)
    rain = rng.exponential(1, 900) ** 3 * (rng.random(900) < 0.1)
    river = np.abs(lag(rain, 0.7)) ** 1.5
    cases = [
        (u, y),
        (u, y.clip(5.1, 5.5)),
        (u, y.round(1)),
        (rain, river * rng.normal(1, 0.03, 900)),
    ]
    assert [cleaned(*case)[1:] for case in cases] == [([], "")] * 4


@given(SEEDS, st.sampled_from([0, 0.003]))
def test_a_quick_plants_freezes_are_found_with_or_without_noise(seed, noise):
    rng = np.random.default_rng(seed)
    u = steps(rng, 2000, 8, 30)
    y, frozen = lag(u, 3) + rng.normal(0, noise, 2000), []
    for start in (300, 840, 1380):
        y[start : start + 60] = y[start]
        frozen += range(start + 1, start + 60)
    assert cleaned(u, y)[1] == frozen


@given(SEEDS)
def test_what_the_inputs_explain_is_data_however_odd_it_looks(seed):
    rng = np.random.default_rng(seed)
    u, pulses = steps(rng, 1000, 20, 50), rng.uniform(1, 3, 1000) * (rng.random(1000) < 0.015)
    duty, dosed, jog = np.where(u > 0.8, 65535, (30_000 * u).round()), u - 0.5, (2 * u - 1).round()
    dosed[600] = 80
    cases = [
        (duty, noisy(rng, lag(np.sqrt(duty), 7))),
        (u, (u > 0.25) * noisy(rng, 900 + 50 * lag(u, 6), 0.1)),
        (dosed, np.cumsum(dosed) + rng.normal(0, 0.1, 1000)),
        (jog, np.cumsum(jog * rng.normal(1, 0.05, 1000)).round(2)),
        (pulses, np.r_[np.zeros(33), pulses[:-33]] + rng.normal(0, 0.01, 1000)),
    ]
    assert [cleaned(*case)[1:] for case in cases] == [([], "")] * len(cases)


@pytest.mark.parametrize("name", ["wh", "silverbox", "tanks", "emps"])
def test_nothing_is_flagged_on_laboratory_records(records, name):
    assert BENCHMARKS[name]().notes == ()


def test_a_short_hole_in_an_input_is_bridged_and_a_long_one_splits():
    _, u, y = log(0)
    holed = u.copy()
    holed[100:103] = holed[400:430] = np.nan
    holed[600] = -9999
    found, _, notes = cleaned(holed, y)
    np.testing.assert_array_equal(found[[100, 101, 102, 600]], u[[99, 99, 99, 599]])
    assert np.flatnonzero(np.isnan(found)).tolist() == list(range(400, 430))
    assert all(words in notes for words in ("Bridged 4", "error code", "rows 400-429"))


def test_a_few_absent_rows_are_run_through():
    _, u, y = log(0)
    table = pd.DataFrame({"time": np.arange(900), "valve": u, "level": y})
    table.drop(index=[300, 301]).to_csv("log.csv", index=False)
    (train,) = load_files(["log.csv"], ["valve"], ["level"]).train
    assert np.flatnonzero(np.isnan(train.y)).tolist() == [300, 301]
    np.testing.assert_array_equal(train.y[302:, 0], y[302 : len(train)])


@settings(max_examples=10)
@given(SEEDS, st.integers(0, 250), st.integers(0, 60))
def test_each_inputs_dead_time_is_found(seed, first, second):
    rng = np.random.default_rng(seed)
    u = np.column_stack([steps(rng, 2500, 10, 80) for _ in range(2)])
    y = noisy(rng, lag(u[:, 0], 10, first) - lag(u[:, 1], 4, second))
    found = estimate_dead_times([Recording(u, y[:, None])])
    np.testing.assert_allclose(found, [first, second], atol=2)


@given(SEEDS)
def test_a_drift_is_no_dead_time_and_a_direct_effect_is_no_feedback(seed):
    rng, u, _ = log(seed, 2000)
    u = u + rng.normal(0, 0.02, 2000)
    recordings = as_recordings(u, u + lag(u, 8) + np.cumsum(rng.normal(0, 0.05, 2000)))[0]
    assert (estimate_dead_times(recordings)[0] or 0) < 8
    assert feedback_strengths(recordings)[0] < 0.3


def test_resampling_holds_inputs_places_outputs_and_filters_when_thinning():
    times = np.array([0, 1, 4, 4.5, 7])
    values = np.array([[1.0], [2], [3], [5], [6]])
    even = resample(times, Recording(values, values * [[1], [1], [1], [np.nan], [1]]), 1)[0]
    np.testing.assert_array_equal(even.u[:, 0], [1, 2, 2, 2, 4, 5, 5, 6])
    np.testing.assert_array_equal(even.y[:, 0], [1, 2, *[np.nan] * 2, 3, *[np.nan] * 2, 6])
    times = np.arange(1000.0)
    hum = (times / 100 + np.cos(times * 2 * np.pi / 10))[:, None]
    thinned = resample(times, Recording(hum, hum), 10)[0]
    np.testing.assert_allclose(thinned.y[2:-2, 0], times[20:-10:10] / 100, atol=1e-9)


@pytest.mark.parametrize("choice", ["yes", {"spikes": False}, {"gaps": 0}])
def test_a_misspelt_treatment_is_refused(choice):
    with pytest.raises(NarxError, match="treat"):
        Treat.of(choice)
