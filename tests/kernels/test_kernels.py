import os
import subprocess
import sys
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import njit
from support import ROOT, plant, reference_run

from narxsearch.data.record import Recording, Signals
from narxsearch.data.scaling import Scaling
from narxsearch.kernels import lanes
from narxsearch.model.names import resolve
from narxsearch.model.network import Network
from narxsearch.model.regressors import candidates
from narxsearch.model.terms import Factor, Term, Terms
from narxsearch.optimize import sensitivities
from narxsearch.optimize.loss import Loss
from narxsearch.optimize.sensitivities import Sensitivities
from narxsearch.problem.batch import Batch
from narxsearch.problem.disturbance import WHITE, Disturbance
from narxsearch.problem.metrics import set_distance
from narxsearch.training.screening import scenario_distances

WASHOUT = 7


@st.composite
def cases(draw, max_units=36, lengths=(90, 41), shift=0):
    """A stable random network of any shape, with two recordings for it."""
    rng = np.random.default_rng(draw(st.integers(0, 10_000)))
    n_inputs, n_outputs = draw(st.integers(1, 3)), draw(st.integers(1, 3))
    signals, n_units = Signals.unnamed(n_inputs, n_outputs), draw(st.integers(0, max_units))
    names = [name for name in candidates(signals, 5, 3, feedthrough=range(9)) if rng.random() < 0.4]
    lags, terms = resolve(names, signals), []
    for _ in range(draw(st.integers(0, 3))):
        pool = resolve(candidates(signals, 5, 3, feedthrough=range(9)), signals)
        places = rng.integers(len(pool), size=rng.integers(1, 4))
        terms.append(
            Term(sorted(Factor(pool[i], int(rng.choice([0, 0, 1, 2, 3, 4]))) for i in places))
        )
    shifts = tuple(rng.normal(size=n_inputs + n_outputs) + shift)
    n_regressors = len(lags) + len(terms)
    weights = rng.normal(size=(n_units + n_outputs, n_units + n_regressors + 1 + n_outputs))
    weights *= 0.4 / np.sqrt(weights.shape[1])
    weights[n_units:, -n_outputs:] = 0
    weights[:, n_units + len(lags) : n_units + n_regressors] *= 0.1
    n_tanh = draw(st.integers(0, n_units))
    network = Network(lags, n_outputs, n_tanh, weights, Terms(tuple(terms), shifts))
    data = [
        Recording(rng.normal(size=(n, n_inputs)), rng.normal(size=(n, n_outputs))) for n in lengths
    ]
    return network, data, Batch(data, Scaling.identity(n_inputs, n_outputs), WASHOUT, 5), rng


def reference(network, data):
    return np.vstack([reference_run(network, r.u, r.y, WASHOUT)[0][WASHOUT:] for r in data])


@given(cases())
def test_free_run_and_regression_match_numpy(case):
    network, data, batch, _ = case
    np.testing.assert_allclose(batch.free_run(network), reference(network, data), atol=1e-11)
    rows = [np.hstack([reference_run(network, r.u, r.y, len(r))[1], r.y])[WASHOUT:] for r in data]
    np.testing.assert_allclose(batch.regression(network), np.vstack(rows), atol=1e-11)


@given(cases(max_units=9, lengths=(200, 41)), st.sampled_from([1, 5, 150]))
def test_scenario_distances_match_single_runs_with_and_without_abandoning(case, count):
    network, _, batch, rng = case
    readouts = network.readout + rng.normal(0, 0.03, (count, *network.readout.shape))
    tube, weights = rng.uniform(0, 0.5, (2, network.n_outputs))
    errors = np.array([batch.free_run(network.with_readout(r)) - batch.targets for r in readouts])
    expected = (np.maximum(np.abs(errors) - tube, 0) ** 2).mean(axis=1) @ weights
    arguments = network, readouts, batch, batch.regression(network), tube, weights
    np.testing.assert_allclose(scenario_distances(*arguments, abandon=False), expected, rtol=1e-10)
    rough = scenario_distances(*arguments, abandon=False, dtype=np.float32)
    np.testing.assert_allclose(rough, expected, rtol=1e-4)
    assert scenario_distances(*arguments).min() == pytest.approx(expected.min(), rel=1e-10)


def jacobians(network, loss, dtype=np.float64):
    """The kernel's, and one by central differences."""
    batch = loss.batch

    def at(weights):
        return loss.at(batch.rerun(batch.new_run(network), network.with_weights(weights)))

    point, found = (
        at(network.weights),
        Sensitivities(network, batch, loss.trainable, loss.filters, dtype),
    )
    steps = 1e-6 * np.eye(network.weights.size)[loss.trainable.ravel()].reshape(
        -1, *network.weights.shape
    )
    rows = [
        (at(network.weights + h).residuals - at(network.weights - h).residuals) / 2e-6
        for h in steps
    ]
    return found, point, np.array(rows)


@given(
    # Differences need a smooth function, so the signals stay well to one side of zero.
    st.sampled_from([-9, 9]).flatmap(lambda shift: cases(7, (150, 41), shift=shift)),
    st.booleans(),
    st.sampled_from([WHITE, Disturbance(20, 0.9)]),
    st.sampled_from([1.0, 0.6]),
    st.sampled_from([40, 10**6]),
)
def test_derivatives_match_finite_differences(
    case, all_weights, disturbance, memory_of_error, slots
):
    network, data, batch, rng = case
    data[0].y[WASHOUT:][rng.random(data[0].y[WASHOUT:].shape) < 0.2 * rng.integers(2)] = np.nan
    batch = Batch(data, batch.scaling, WASHOUT, 5, memory_of_error, rng.choice([2, WASHOUT]))
    tube, weights = rng.uniform(0, 1, (2, network.n_outputs)) * [[rng.integers(2)], [1]]
    loss = Loss(
        batch,
        network.trainable(units=all_weights, bias=True),
        tube,
        weights,
        disturbance=disturbance,
    )
    with patch.object(sensitivities, "slot_count", lambda _: slots):
        for dtype, tolerance in ((np.float64, 1e-7), (np.float32, 1e-5)):
            found, point, rows = jacobians(network, loss, dtype)
            jacobian, gradient = found.at(point.run, point.residuals, loss.seeds(point))
            np.testing.assert_allclose(
                jacobian, [found.sketched(row) for row in rows], atol=tolerance
            )
            np.testing.assert_allclose(
                gradient, np.tensordot(rows, point.residuals), atol=tolerance
            )
    rows = rows.reshape(len(rows), -1)
    if slots > rows.shape[1]:
        np.testing.assert_allclose(jacobian @ jacobian.T, rows @ rows.T, atol=1e-4)
    errors = disturbance.whitened(batch.free_run(network) - batch.targets, batch)
    assert point.distance == pytest.approx(set_distance(errors, tube, weights / batch.share))


def test_a_sketch_of_a_long_record_keeps_the_curvature(model):
    network = model.network
    batch = Batch([Recording(*plant(20_000, 2, 2))], model.scaling, 20, network.memory)
    loss = Loss(batch, network.trainable(units=False, bias=True), np.zeros(2), np.ones(2))
    found, point, rows = jacobians(network, loss)
    jacobian, rows = (
        found.at(point.run, point.residuals, loss.seeds(point))[0],
        rows.reshape(len(rows), -1),
    )
    assert jacobian.shape[1] < 5000
    directions = np.random.default_rng(0).normal(size=(50, len(rows))) @ np.linalg.pinv(
        rows @ rows.T, 1e-8
    )
    sizes = [np.linalg.norm(directions @ matrix, axis=1) for matrix in (jacobian, rows)]
    np.testing.assert_allclose(*sizes, rtol=0.1)


@pytest.mark.parametrize(
    ("function", "dtype", "bound"),
    [(lanes.tanh, np.float64, 1e-14), (lanes.rough_tanh, np.float32, 1e-5)],
)
def test_tanh_keeps_its_error_bound(function, dtype, bound):
    @njit
    def apply(values):
        for start in range(0, len(values), lanes.lane_count(values)):
            lanes.store(values, start, function(lanes.load(values, start)))

    x = np.concatenate([np.linspace(-25, 25, 2**20 - 3), [np.inf, -1e30, np.nan]]).astype(dtype)
    expected = np.tanh(x.astype(float))
    apply(x)
    np.testing.assert_allclose(x, expected, atol=bound, rtol=0)


@pytest.mark.long
def test_kernels_are_right_on_a_cpu_without_vector_extensions(tmp_path):
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    chosen = "free_run or scenario_distances or derivatives"
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        __file__,
        "-k",
        chosen,
    ]
    assert subprocess.run(command, cwd=ROOT, env=os.environ | generic).returncode == 0
