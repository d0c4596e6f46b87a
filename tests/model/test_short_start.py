"""Starting a run from fewer measured rows than the washout."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from support import plant, reference_simulation

from narxsearch import NarxSearch

U, Y = plant(60, 2, 2, seed=1)


def oven(power):
    return 20 + lfilter([0, 0.1], [1, -0.9], lfilter([0.012], [1, -0.98], power))


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(0)
    power = np.repeat(rng.uniform(0, 100, 15), 80)
    temperature = oven(power) + rng.normal(0, 0.15, 1200)
    return NarxSearch(n_trials=20, effort=0.2, n_jobs=1).fit(power, temperature).model_


@pytest.mark.slow
@pytest.mark.parametrize("n_rows", [2, 3, 10, 20, 49])
@pytest.mark.parametrize("before", [10.0, 75.0])
def test_a_warm_oven_goes_on_from_where_it_is(fitted, n_rows, before):
    power = np.repeat([before, 0, 40], [600, 100, 100])
    power, truth = power[600:], oven(power)[600:]
    padded = np.r_[truth[:n_rows], np.full(50 - n_rows, np.nan)]
    run = fitted.simulate(power, truth[:n_rows])
    assert abs(run - truth)[n_rows] < 0.5
    assert abs(run - truth).max() < 2
    if n_rows < 25:
        np.testing.assert_allclose(fitted.simulate(power, padded), run, atol=1e-9)


@given(st.integers(20, 60))
def test_a_full_start_follows_the_papers_equations(model, n_rows):
    expected = reference_simulation(model, U, Y, n_rows)
    np.testing.assert_allclose(model.simulate(U, Y[:n_rows]), expected, atol=1e-10)


@given(st.integers(1, 19))
def test_the_initial_state_of_a_short_start_gives_the_same_run(observed, n_rows):
    state, run = observed.initial_state(U[:n_rows], Y[:n_rows]), []
    for row in U[n_rows:]:
        state, output = observed.step(state, row)
        run.append(output)
    np.testing.assert_allclose(run, observed.simulate(U, Y[:n_rows])[n_rows:], atol=1e-10)
