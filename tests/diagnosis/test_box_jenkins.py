"""The Box–Jenkins model, against SciPy's filters, finite differences and known plants."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plants import controlled, lag, steps
from scipy.signal import lfilter

from narxsearch.data.record import Recording
from narxsearch.data.scaling import Scaling
from narxsearch.diagnosis.box_jenkins import BoxJenkins, Form
from narxsearch.diagnosis.control_law import control_laws
from narxsearch.diagnosis.identification import Choices, identify
from narxsearch.diagnosis.inference import step_responses
from narxsearch.diagnosis.series import Series, Timeline
from narxsearch.model.uncertainty import Uncertainty
from narxsearch.problem.batch import Batch
from narxsearch.refine.evidence.realisation import linear_network

SEEDS = st.integers(0, 10_000)


def standard(u, y):
    return Recording(*((x - x.mean(axis=0)) / x.std(axis=0) for x in (np.c_[u], np.c_[y])))


def any_model(seed, **form):
    rng = np.random.default_rng(seed)
    parts = [Recording(rng.normal(size=(n, 2)), rng.normal(size=(n, 1))) for n in (90, 60)]
    shape = np.r_[rng.normal(0, 0.5, 4), rng.uniform(-2, -0.3, 4)]
    return BoxJenkins(Series(parts, 0), Form((1, 3), **form), shape)


@given(SEEDS)
def test_no_filter_reaches_across_recordings(seed):
    values, line, lags = (
        np.random.default_rng(seed).normal(size=30),
        Timeline([12, 18]),
        [1, -1, 0.3],
    )
    expected = np.concatenate([lfilter([1], lags, part) for part in np.split(values, [12])])
    np.testing.assert_allclose(line.over(lags, values), expected, atol=1e-12)
    np.testing.assert_allclose(line.times(lags, expected), values, atol=1e-12)


@given(SEEDS, st.booleans())
def test_the_jacobian_equals_finite_differences(seed, integrates):
    model = any_model(seed, integrates=integrates)

    def errors(shape):
        moved = replace(model, shape=shape)
        vars(moved)["linear"] = model.linear
        return moved.innovations

    slopes = [(errors(model.shape - d) - errors(model.shape + d)) / 2e-6 for d in 1e-6 * np.eye(8)]
    # The first rows of a recording also move with the disturbance's start.
    rows = model.series.measurements.ages > 20
    np.testing.assert_allclose(
        model.local_model[0][rows, :8], np.transpose(slopes)[rows], atol=1e-4
    )


@given(SEEDS, st.sampled_from([{}, {"integrates": True}, {"shared_pole": True}]))
def test_the_network_has_the_models_step_responses(seed, form):
    model, scaling = any_model(seed, **form), Scaling.identity(2, 1)
    runs = [Recording(np.outer(np.arange(45) >= 5, u), np.zeros((45, 1))) for u in np.eye(3, 2)]
    batch = Batch(runs, scaling, 5, 3)
    *stepped, still = batch.by_span(batch.free_run(linear_network([model], batch)))
    responses = step_responses(model, np.arange(40))
    np.testing.assert_allclose(np.hstack(stepped) - still, responses, atol=1e-7)
    taps = np.r_[0, model.numerators[0]], np.convolve(model.denominators[0], [1, -model.pole])
    np.testing.assert_allclose(responses[:, 0], lfilter(*taps, np.ones(40)), atol=1e-9)


@pytest.mark.slow
def test_intervals_under_feedback_and_drift_hold_as_often_as_they_say():
    scores = []
    for seed in range(20):
        u, y = controlled(np.random.default_rng(seed), 0.85, 0.3, 0.4, 0.05, drift=0.03, n=1000)
        fit = identify(Series([standard(u, y)], 0), Choices([[1, 2, 3]]))
        truth = 2 * (1 - 0.85**15) * u.std() / y.std()
        error = np.linalg.norm(fit.step_errors(np.arange(16))[:, -1, 0])
        scores.append((step_responses(fit.best, np.arange(16))[-1, 0] - truth) / error)
        assert error < 0.15 * truth
    assert np.mean(np.abs(scores) < 1.645) >= 0.8
    assert np.std(scores) > 0.4


@pytest.mark.slow
def test_a_tank_with_a_wandering_inflow_is_found_to_integrate():
    found = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        u = np.c_[steps(rng, 800, 5, 40), steps(rng, 800, 30, 90)] - 0.5
        flows = lag(u[:, 0], 2) - u[:, 1] + lag(np.r_[0, rng.normal(0, 0.3, 799)], 50)
        y = lfilter([0, 1], [1, -1], flows) + rng.normal(0, 0.3, 800)
        found.append(
            identify(Series([standard(u, y)], 0), Choices([[1], [1]])).best.form.integrates
        )
    assert found.count(True) >= 7, found


@given(SEEDS, st.floats(0.02, 0.1))
def test_only_a_still_set_point_shows_as_a_control_law(seed, integral):
    rng = np.random.default_rng(seed)
    logs = [controlled(rng, 0.9, 0.2, 0.5, integral, drift=0.02, n=500, moves=m) for m in (0, 0.3)]
    # A battery answers its current within the sample too, and sums it.
    current = rng.normal(size=500)
    logs += [(current, -current - 0.01 * np.cumsum(current)), (current, lag(current, 5))]
    logs += [(u := steps(rng, 500, 5, 20), u - lag(u, 5))]
    assert [control_laws([standard(*log)])[0] for log in logs] == ["controller", "", "", "", ""]


@given(SEEDS)
def test_the_doubt_of_a_run_is_that_of_filtering_its_inputs(seed):
    rng = np.random.default_rng(seed)
    times, factors, u = (
        np.array([0.0, 2, 9, 30]),
        rng.normal(size=(3, 4, 2, 1)),
        rng.normal(size=(50, 2)),
    )
    responses = [[np.interp(np.arange(50), times, f[:, j, 0]) for j in (0, 1)] for f in factors]
    runs = [sum(lfilter(np.diff(r[j], prepend=0), 1, u[:, j]) for j in (0, 1)) for r in responses]
    found = Uncertainty(times, np.zeros((3, 4, 2, 1)), factors, np.zeros(1)).variances(u)
    np.testing.assert_allclose(found[:, 0], np.sum(np.square(runs), axis=0), atol=1e-9)
