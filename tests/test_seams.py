"""A system that gives only its equations is fitted, simulated, analysed, observed and checked.

`export/test_other_tools.py` runs its exports.
"""

from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares
from tanks import Tanks, simulated, tanks_model

from narxsearch import symbols
from narxsearch.data.record import Recording
from narxsearch.numerics.graph import Graph
from narxsearch.numerics.levenberg_marquardt import Residuals, minimise
from narxsearch.refine.finish.observer_fit import with_observer

RNG = np.random.default_rng(0)
U = np.repeat(RNG.uniform(-1, 1, (40, 2)), 20, axis=0)
NOISE = RNG.normal(0, 0.01, U.shape)


def test_it_simulates_from_rest_and_from_measurements():
    model = tanks_model()
    np.testing.assert_allclose(model.simulate(U), simulated(U), atol=1e-12)
    y = simulated(U, state=(1.0, -1.0))
    for count in (4, 8):
        np.testing.assert_allclose(model.simulate(U, y[:count]), y, atol=0.02)
    state, found = model.step([1.0, -1.0], U[0])
    np.testing.assert_allclose([found, state], y[:2], atol=1e-12)


def test_its_linearisation_and_its_gains_are_the_textbooks():
    model = tanks_model()
    a, b, c, d = model.linearise([0.0, 0.0])
    np.testing.assert_allclose(a, [[0.9, 0], [0.1, 0.9]], atol=1e-12)
    np.testing.assert_allclose([b, c, d], [0.1 * np.eye(2), np.eye(2), 0 * d], atol=1e-12)
    table = model.dynamics().query("point == 'middle'")
    np.testing.assert_allclose(table.gain, [1, 1, 0, 1], atol=0.01)
    assert model.process_model().time_constant[0] == pytest.approx(-1 / np.log(0.9), rel=0.01)
    bode = model.frequency_response().to_pandas().query("point == 'middle'")
    assert bode.gain.iloc[0] == pytest.approx(1, abs=0.01)


def test_its_fitted_observer_follows_a_drift():
    y = simulated(U) + np.cumsum(NOISE[::-1], axis=0) + NOISE
    model = tanks_model()
    errors = model.simulate(U, y[:8]) - y
    observed = with_observer(model, [Recording(U, y)], errors, refit_start=True)
    assert (observed.predict(U, y) - y)[20:].std() < 0.02 < errors.std() / 3
    low, high = observed.predict_band(U, y)
    assert 0.85 < np.mean((low < y) & (y < high)) < 0.97


@pytest.mark.parametrize("pump", [0.1, 0.13])
def test_a_check_finds_a_stronger_pump_and_nothing_else(pump):
    changes = tanks_model().check(U, simulated(U, pump) + NOISE).changes
    found = {(c.input, c.kind): c.size for c in changes.itertuples(index=False)}
    assert found == ({} if pump == 0.1 else {("u1", "gain"): pytest.approx(1.3, abs=0.05)})


def test_the_optimiser_fits_its_parameter_as_scipy_does():
    y = simulated(U, 0.13) + NOISE

    def errors(values):
        return (Tanks(values[0]).run(np.zeros(2), U)[1] - y).ravel()

    problem = Residuals(errors)
    *_, (fit, _) = islice(minimise(problem, problem.at(np.array([0.02])), 1e-3), 20)
    assert fit.parameters == pytest.approx(least_squares(errors, [0.02]).x, rel=1e-6)


def test_the_optimiser_follows_rosenbrocks_valley():
    problem = Residuals(
        lambda x: np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]),
        lambda x: np.array([[-20 * x[0], 10], [-1, 0]]),
    )
    *_, (fit, _) = islice(minimise(problem, problem.at(np.array([-1.2, 1])), 1.0), 20)
    np.testing.assert_allclose(fit.parameters, 1, atol=1e-8)


OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: 0.3 - a * b,
    lambda a, b: a / (b * b + 1) - b / 3,
    lambda a, b: symbols.tanh(-a),
    lambda a, b: symbols.root(a + 0.123),
    lambda a, b: symbols.floor(a + 0.377) + symbols.sign(b + 0.111),
    lambda a, b: symbols.if_less(a, b + 0.071, 2 * a, 1 / (1 + b * b)),
]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.tuples(*[st.integers(0, 50)] * 3), max_size=10), st.integers(0, 1000))
def test_a_graph_runs_and_differentiates_as_its_function_does(program, seed):
    def function(x, u):
        values = [*x, *u]
        for operation, *places in program:
            operands = (values[place % len(values)] for place in places)
            values.append(OPERATIONS[operation % len(OPERATIONS)](*operands))
        return values[-2:], values[-3:]

    def numbers(point):
        return np.concatenate(function(point[:2], point[2:]))

    graph, point = Graph(function, x=2, u=1), np.random.default_rng(seed).normal(size=3)
    state, outputs = graph.run(point[:2], point[None, 2:])
    np.testing.assert_allclose([*state, *outputs[0]], numbers(point), atol=1e-12)
    slopes = (
        np.transpose([numbers(point + h) - numbers(point - h) for h in 1e-6 * np.eye(3)]) / 2e-6
    )
    found = np.vstack(graph.jacobians(point[:2], point[2:]))
    np.testing.assert_allclose(found, np.c_[numbers(point), slopes], atol=1e-5, rtol=1e-5)
