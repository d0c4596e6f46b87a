import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from support import plant

from narxsearch import ModelClass, train
from narxsearch.data.record import Recording
from narxsearch.optimize.loss import Loss
from narxsearch.optimize.pruning import compacted, cut, in_modal_form
from narxsearch.problem.batch import Batch


def test_a_cut_of_a_linear_regression_is_the_fit_without_that_regressor():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(500, 3)) @ (np.eye(3) + 0.4)
    y = u @ [[1.0], [0.02], [-0.5]] + rng.normal(0, 0.05, (500, 1))

    def fitted(*inputs):
        eta = ModelClass(regressors=[f"u{i}(k+1)" for i in inputs], n_units=0, n_nonlinear=0)
        return train(eta, u, y, method="least_squares", washout=0).model

    model = fitted(1, 2, 3)
    batch = Batch([Recording(u, y)], model.scaling, 0, 1)
    loss = Loss(batch, model.network.weights != 0, np.zeros(1), np.ones(1))
    smaller, expected = compacted(cut(model.network, loss, 3)), fitted(1, 3).network
    assert smaller.regressors == expected.regressors
    np.testing.assert_allclose(smaller.weights, expected.weights, atol=1e-4)


@given(st.integers(0, 1000))
def test_a_cut_leaves_a_model_that_reads_a_signal(model, seed):
    # Without its readout a unit is not heard, and all its other weights go too.
    rng, lags = np.random.default_rng(seed), model.network.regressors
    batch = Batch([Recording(*plant(60, 2, 2))], model.scaling, 5, model.network.memory)
    weights = np.zeros((3, len(lags) + 4))
    weights[0, : len(lags) + 1] = rng.normal(0, 0.1, len(lags) + 1)
    weights[1, 0] = 0.01
    network = type(model.network)(lags, 2, 0, weights)
    loss = Loss(batch, weights != 0, np.zeros(2), np.ones(2))
    assert compacted(cut(network, loss, 1)).regressors


@given(st.integers(0, 1000))
def test_compacting_and_the_modal_form_change_no_run(model, seed):
    rng, network = np.random.default_rng(seed), model.network
    batch = Batch([Recording(*plant(60, 2, 2))], model.scaling, 5, network.memory)
    weights = rng.normal(0, 0.15, network.weights.shape) * network.trainable(units=True, bias=True)
    dense = type(network)(network.regressors, 2, 1, weights)
    sparse = dense.with_weights(weights * (rng.random(weights.shape) < 0.25))
    modal, compact = in_modal_form(dense, batch), compacted(sparse)
    np.testing.assert_allclose(batch.free_run(modal), batch.free_run(dense), atol=1e-9)
    np.testing.assert_allclose(batch.free_run(compact), batch.free_run(sparse), atol=1e-12)
    assert np.count_nonzero(modal.reservoir[1:, 1:]) <= 8
    assert compact.weights[:, : compact.n_features - 1].any(axis=0).all()
