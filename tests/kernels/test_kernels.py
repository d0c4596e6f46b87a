import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import njit
from support import ROOT, reference_run

from narxsearch.data.record import Recording, Signals
from narxsearch.data.scaling import Scaling
from narxsearch.kernels import lanes
from narxsearch.model.network import Network
from narxsearch.model.regressors import candidates, resolve
from narxsearch.training.adjoint import pull_back
from narxsearch.training.normal_equations import normal_equations
from narxsearch.training.screening import scenario_distances
from narxsearch.training.sensitivities import jacobian_blocks
from narxsearch.training.tape import Tape

WASHOUT = 7


@st.composite
def cases(draw, max_units=36, lengths=(90, 41)):
    """A stable random network of any shape, with two recordings for it."""
    rng = np.random.default_rng(draw(st.integers(0, 10_000)))
    n_inputs, n_outputs = draw(st.integers(1, 3)), draw(st.integers(1, 3))
    signals, n_units = Signals.unnamed(n_inputs, n_outputs), draw(st.integers(0, max_units))
    names = [name for name in candidates(signals, 5, 3, feedthrough=True) if rng.random() < 0.4]
    weights = rng.normal(size=(n_units + n_outputs, n_units + len(names) + 1 + n_outputs))
    weights *= 0.4 / np.sqrt(weights.shape[1])
    weights[n_units:, -n_outputs:] = 0
    network = Network(resolve(names, signals), n_outputs, draw(st.integers(0, n_units)), weights)
    data = [
        Recording(rng.normal(size=(n, n_inputs)), rng.normal(size=(n, n_outputs))) for n in lengths
    ]
    return network, data, Tape(data, Scaling.identity(n_inputs, n_outputs), WASHOUT, 5), rng


def reference(network, data):
    return np.vstack([reference_run(network, r.u, r.y, WASHOUT)[0][WASHOUT:] for r in data])


@given(cases())
def test_free_run_and_regression_match_numpy(case):
    network, data, tape, _ = case
    np.testing.assert_allclose(tape.free_run(network), reference(network, data), atol=1e-11)
    rows = [np.hstack([reference_run(network, r.u, r.y, len(r))[1], r.y])[WASHOUT:] for r in data]
    np.testing.assert_allclose(tape.regression(network), np.vstack(rows), atol=1e-11)


@given(cases(max_units=9, lengths=(200, 41)), st.sampled_from([1, 5, 150]))
def test_scenario_distances_match_single_runs_with_and_without_abandoning(case, count):
    network, _, tape, rng = case
    readouts = network.readout + rng.normal(0, 0.03, (count, *network.readout.shape))
    tube, weights = rng.uniform(0, 0.5, (2, network.n_outputs))
    errors = np.array([tape.free_run(network.with_readout(r)) - tape.targets for r in readouts])
    expected = (np.maximum(np.abs(errors) - tube, 0) ** 2).mean(axis=1) @ weights
    arguments = network, readouts, tape, tape.regression(network), tube, weights
    np.testing.assert_allclose(scenario_distances(*arguments, abandon=False), expected, rtol=1e-10)
    rough = scenario_distances(*arguments, abandon=False, dtype=np.float32)
    np.testing.assert_allclose(rough, expected, rtol=1e-4)
    assert scenario_distances(*arguments).min() == pytest.approx(expected.min(), rel=1e-10)


@given(cases(max_units=7, lengths=(600, 41)), st.booleans())
def test_derivatives_match_finite_differences(case, all_weights):
    network, _, tape, rng = case
    trainable = network.trainable(units=all_weights, bias=True)
    blocks = [
        j[:, :, : trainable.sum()].copy() for j, _ in jacobian_blocks(network, tape, trainable)
    ]
    jacobian, direction = np.concatenate(blocks), rng.normal(size=trainable.shape) * trainable
    ahead, behind = (
        tape.free_run(network.with_weights(network.weights + h * direction)) for h in (1e-6, -1e-6)
    )
    np.testing.assert_allclose(jacobian @ direction[trainable], (ahead - behind) / 2e-6, atol=1e-6)

    errors = tape.free_run(network) - tape.targets
    pulled = pull_back(network, tape, errors)[trainable]
    np.testing.assert_allclose(pulled, np.einsum("toj,to->j", jacobian, errors), atol=1e-9)

    tube, weights = rng.uniform(0, 1, (2, network.n_outputs))
    curvature, gradient = normal_equations(network, tape, trainable, tube, weights)
    excess = errors - np.clip(errors, -tube, tube)
    rows = jacobian * ((excess != 0) * weights / len(errors))[:, :, None]
    np.testing.assert_allclose(gradient, np.einsum("toj,to->j", rows, excess), atol=1e-11)
    np.testing.assert_allclose(
        curvature, np.tensordot(rows, jacobian, ([0, 1], [0, 1])), atol=1e-11
    )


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


@pytest.mark.slow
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
