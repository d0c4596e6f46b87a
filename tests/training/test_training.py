from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares, linprog
from support import plant, reference_run, reference_simulation

from narxsearch import ModelClass, NarxError, train
from narxsearch.data.record import Recording, Signals
from narxsearch.model.reservoir import ReservoirSettings, build_network
from narxsearch.problem.settings import METHODS, Training, scenario_count
from narxsearch.problem.training_set import TrainingSet
from narxsearch.training import outcome
from narxsearch.training.feasible_set import largest_residual, minimax_readout
from narxsearch.training.readout import ReadoutTrainer

SISO = Signals.unnamed(1, 1)
ETA = ModelClass(regressors=["z(k)", "z(k-1)", "u(k)", "u(k-1)"], n_units=4, n_nonlinear=3)
U, Y = plant(400)


def trainer(eta=ETA, data=(U, Y), **settings):
    training_set = TrainingSet(SISO, [Recording(*data)], [], Training(washout=20, **settings), 5)
    return ReadoutTrainer(training_set, eta)


@given(st.integers(1, 20), st.floats(0.01, 0.99), st.floats(0.05, 1), st.integers(0, 99))
def test_reservoirs_have_the_echo_state_property(n_units, radius, leak, seed):
    eta = replace(ETA, n_units=n_units, n_nonlinear=0, spectral_radius=radius)
    family = ReservoirSettings(reservoir_seed=seed)
    reservoir = build_network(eta, SISO, family).reservoir
    assert np.abs(np.linalg.eigvals(reservoir)).max() == pytest.approx(radius)
    assert (
        np.linalg.norm(build_network(replace(eta, leak_rate=leak), SISO, family).reservoir, 2) < 1
    )


def test_one_more_unit_and_regressor_leave_the_rest_as_it_was():
    small = build_network(ETA, SISO, ReservoirSettings())
    larger = replace(ETA, n_units=5, regressors=[*ETA.regressors, "z(k-2)"])
    large = build_network(larger, SISO, ReservoirSettings())
    np.testing.assert_array_equal(small.weights[:4, 4:], np.delete(large.weights[:4, 5:], 2, 1))
    ratio = large.reservoir[:4, :4] / small.reservoir
    np.testing.assert_allclose(ratio, ratio[0, 0])


def test_the_papers_scenario_count():
    assert scenario_count(0.05, 1e-10) == 449


def test_least_squares_matches_numpy():
    model = train(ETA, U, Y, method="least_squares", washout=20).model
    y = model.scaling.outputs(Y)
    rows = reference_run(model.network, model.scaling.inputs(U), y, len(y))[1]
    np.testing.assert_allclose(
        model.network.readout.T, np.linalg.lstsq(rows[20:], y[20:])[0], atol=1e-8
    )


@pytest.mark.parametrize("alpha", [None, 1.0, 1.5])
@pytest.mark.parametrize("method", METHODS)
def test_the_figures_and_the_set_are_those_of_the_returned_model(method, alpha):
    result = train(ETA, U, Y, method=method, noise_bound=0.01, washout=20, alpha=alpha)
    errors = (reference_simulation(result.model, U, Y, 20) - Y)[20:]
    assert result.set_distance == pytest.approx(np.mean(np.maximum(np.abs(errors) - 0.01, 0) ** 2))
    assert result.rmse == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert result.fit == pytest.approx(
        100 * (1 - np.linalg.norm(errors) / np.linalg.norm(Y[20:] - Y[20:].mean()))
    )
    assert np.abs(result.model.predict(U, Y) - Y)[20:].max() <= result.model.error_bound + 1e-9


def test_the_linear_program_matches_scipys_on_all_rows():
    t = trainer()
    features, targets = t.regression[:, :-1], t.regression[:, -1]
    ones = np.ones((len(targets), 1))
    rows, costs = (
        np.block([[features, -ones], [-features, -ones]]),
        np.eye(features.shape[1] + 1)[-1],
    )
    expected = linprog(costs, rows, np.concatenate([targets, -targets]), bounds=(None, None)).fun
    found = largest_residual(t.regression, minimax_readout(t.regression, t.fit))
    assert found == pytest.approx(expected, rel=1e-6)
    assert trainer(alpha=2).feasible.bound == pytest.approx(2 * expected, rel=1e-6)


@pytest.mark.parametrize("noise", [1e-7, 0.01, 0.3])
def test_the_best_of_the_feasible_scenarios_is_returned(noise):
    t = trainer(data=plant(400, noise=noise, linear=noise < 1e-3))
    readouts, share = t.scenarios
    assert len(readouts) == 449
    assert 0 < share <= 1
    assert max(largest_residual(t.regression, r) for r in readouts) <= t.feasible.bound * (1 + 1e-6)
    distances = [
        t.training_set.distance(t.network.with_readout(r), t.training_set.train) for r in readouts
    ]
    np.testing.assert_array_equal(
        t.train("scenario").network.readout, readouts[np.argmin(distances)]
    )


def test_scenarios_have_the_least_squares_covariance():
    t = trainer(noise_bound=100, n_scenarios=20_000)
    features = t.regression[:, :-1]
    squares = np.linalg.lstsq(features, t.regression[:, -1])[1]
    expected = squares / (len(features) - features.shape[1]) * np.linalg.inv(features.T @ features)
    np.testing.assert_allclose(np.cov(t.scenarios[0][:, 0].T), expected, atol=0.05 * expected.max())


def test_gauss_newton_reaches_scipys_optimum():
    t = trainer(max_steps=100)
    batch, found = t.training_set.train, t.train("gauss_newton").network

    def errors(theta):
        return (batch.free_run(t.network.with_readout(theta)) - batch.targets).ravel()

    optimum = least_squares(errors, t.fit.readout()[0]).cost
    assert (
        np.sum(errors(found.readout) ** 2) / 2
        < 1.02 * optimum
        < np.sum(errors(t.fit.readout()) ** 2) / 2
    )


def test_several_outputs_rank_by_distance_over_variance():
    u, y = plant(300, 2, 2)
    y = y * [1e6, 1e-6]
    eta = ModelClass(regressors=["z1(k)", "z2(k)", "u1(k)", "u2(k)"], n_units=3, n_nonlinear=2)
    result = train(eta, [u, u[:90]], [y, y[:90]], washout=10)
    errors = np.vstack([(result.model.simulate(u[:n], y[:10]) - y[:n])[10:] for n in (300, 90)])
    variance = np.vstack([y, y[:90]]).var(axis=0)
    assert result.set_distance == pytest.approx(np.mean(errors**2 / variance))


def test_a_diverged_class_has_infinite_distance():
    # An unstable plant, y(k+1) = 1.5 y(k) + u(k) + noise, logged under feedback.
    rng = np.random.default_rng(0)
    y = rng.normal(size=500)
    u = np.roll(y, -1) - 1.5 * y + rng.normal(0, 0.01, 500)
    eta = ModelClass(regressors=["z(k)", "u(k)"], n_units=0, n_nonlinear=0)
    result = train(eta, u, y, method="scenario")
    assert result.set_distance == result.rmse == np.inf


def test_a_numerical_failure_is_an_outcome(monkeypatch):
    training_set = trainer().training_set

    def fail(*arguments, **options):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(np.linalg, "svd", fail)
    failed = outcome.train_class(training_set, ETA)
    assert (failed.status, failed.train.set_distance) == ("failed", np.inf)
    assert outcome.Outcome.from_json(failed.to_json()).status == "failed"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: replace(ETA, n_nonlinear=5), "n_nonlinear"),
        (lambda: replace(ETA, spectral_radius=1.0), "spectral_radius"),
        (lambda: replace(ETA, regressors=["z[k]"]), "not a regressor"),
        (lambda: replace(ETA, regressors=["u(k-5000)"]), "must lie between"),
        (lambda: train(replace(ETA, regressors=["z(k+1)"]), U, Y), "being predicted"),
        (lambda: train(replace(ETA, regressors=["w(k)"]), U, Y), "none of the signals"),
        (lambda: train(ETA, U, Y, method="ridge"), "must be one of"),
        (lambda: train(ETA, U, Y, noise_bound=[1, 2]), "2 values for 1 output"),
        (lambda: train(ETA, U[:8], Y[:8]), "too few samples"),
    ],
)
def test_bad_arguments_name_their_cause(call, message):
    with pytest.raises(NarxError, match=message):
        call()
