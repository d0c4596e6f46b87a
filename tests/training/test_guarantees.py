import numpy as np
import pytest
from scipy.optimize import linprog
from support import plant, reference_run

from narxsearch import (
    ModelClass,
    NarxError,
    NarxSearch,
    ParameterSet,
    certify,
    echo_state_condition,
    train,
)
from narxsearch.model import synthetic
from narxsearch.model.stability import loop_matrix
from narxsearch.optimize import certificates


@pytest.fixture(scope="module")
def known():
    """The true class fitted to the synthetic system, with the bound that the truth needs."""
    data, truth = synthetic.synthetic_dataset(0, 400), synthetic.true_model()
    (fit,), (new,) = data.train, data.validation
    model = train(
        synthetic.TRUE_CLASS,
        fit.u,
        fit.y,
        noise_bound=0.05,
        washout=20,
        **vars(synthetic.RESERVOIR),
    ).model
    bound = max(np.abs(truth.predict(r.u, r.y) - r.y)[20:].max() for r in (fit, new))
    return ParameterSet(model, fit.u, fit.y, error_bound=bound), truth, fit, new


def test_weight_intervals_hold_the_truth_and_match_scipy(known):
    parameters, truth, fit, _ = known
    low, high = (ends[0] for ends in parameters.weight_intervals())
    assert (low <= truth.network.readout[0]).all()
    assert (truth.network.readout[0] <= high).all()
    rows, y = reference_run(truth.network, fit.u, fit.y, len(fit))[1][20:, :-1], fit.y[20:, 0]
    limits = np.vstack([rows, -rows]), np.concatenate([y, -y]) + parameters.error_bound
    for index, costs in enumerate(np.eye(rows.shape[1])):
        assert low[index] == pytest.approx(
            linprog(costs, *limits, bounds=(None, None)).fun, abs=1e-5
        )
        assert high[index] == pytest.approx(
            -linprog(-costs, *limits, bounds=(None, None)).fun, abs=1e-5
        )


def test_one_step_intervals_hold_new_measurements(known):
    parameters, _, _, new = known
    low, high = (ends[20:] for ends in parameters.one_step_interval(new.u[:60], new.y[:60]))
    assert ((low <= new.y[20:60]) & (new.y[20:60] <= high)).all()
    assert np.median(high - low) < 4 * parameters.error_bound


def test_intervals_of_several_outputs_are_in_the_datas_units():
    u, y = plant(200, 2, 2, noise=0, linear=True)
    names = [f"{signal}(k{lag})" for signal in ("z1", "z2", "u1", "u2") for lag in ("", "-1")]
    eta = ModelClass(regressors=names, n_units=0, n_nonlinear=0)
    model = train(eta, u, 100 * y + 10, method="least_squares").model
    low, high = ParameterSet(model, u, 100 * y + 10, error_bound=1e-4).weight_intervals()
    expected = [[1.2, -0.5, 0, 0, 20, 10, 10, 5, 3], [0, 0, 0.9, -0.5, 10, 5, 20, 10, 6]]
    assert ((low < expected) & (expected < high) & (high - low < 0.05)).all()


def test_an_empty_set_and_unseen_weights_are_said_to_be_so(known):
    parameters, _, fit, _ = known
    with pytest.raises(NarxError, match="must be at least"):
        ParameterSet(parameters.model, fit.u, fit.y, error_bound=0.01)
    _, high = ParameterSet(parameters.model, fit.u[:25], fit.y[:25]).weight_intervals()
    assert np.isinf(high[0, :-1]).all()


def with_reservoir(reservoir, n_nonlinear):
    eta = ModelClass(regressors=["u(k)"], n_units=2, n_nonlinear=n_nonlinear)
    model = train(eta, *plant(100), method="least_squares").model
    weights = model.network.weights.copy()
    weights[:2, :2] = reservoir
    return model.with_network(model.network.with_weights(weights))


@pytest.mark.parametrize(
    ("reservoir", "n_nonlinear", "condition"),
    [
        ([[0.5, 0.2], [0.2, 0.5]], 2, "norm"),
        ([[0.5, 10], [0, 0.5]], 2, "diagonal"),
        ([[1.2, -0.5], [1, 0]], 0, "block-diagonal"),
        ([[1.2, -0.5], [1, 0]], 2, "none"),
        ([[1.1, 0], [0, 0]], 0, "none"),
    ],
)
def test_echo_state_conditions(reservoir, n_nonlinear, condition):
    assert echo_state_condition(with_reservoir(reservoir, n_nonlinear)) == condition


def test_a_certified_model_contracts_in_the_certificates_norm():
    model, rng = synthetic.true_model(), np.random.default_rng(0)
    certificate = certify(model)
    assert str(certificate) == "certified"
    metric, size = certificate.matrix, len(certificate.matrix)
    for _ in range(300):
        first, u = rng.normal(0, 2, len(model.initial_state())), rng.normal(size=1)
        gap = np.pad(rng.normal(size=size), (0, len(first) - size))
        after = (model.step(first + gap, u)[0] - model.step(first, u)[0])[:size]
        assert after @ metric @ after < gap[:size] @ metric @ gap[:size]


def test_an_unstable_loop_or_a_solvers_wrong_matrix_is_not_certified(monkeypatch):
    model = synthetic.true_model()
    unstable = model.with_network(model.network.with_readout(5 * model.network.readout))
    assert str(certify(unstable)) == "not certified"
    size = len(loop_matrix(model.network))
    monkeypatch.setattr(certificates, "_solve_inequality", lambda *_: np.eye(size))
    monkeypatch.setattr(certificates, "solve_discrete_are", lambda *_: np.eye(size))
    assert not certify(model)


@pytest.mark.slow
def test_a_search_returns_only_a_certified_model_or_says_so(monkeypatch):
    search = NarxSearch(certified=True, n_trials=40, effort=0.02, n_jobs=1)
    assert certify(search.fit(*plant(300)).model_)
    monkeypatch.setattr(certificates, "verifies", lambda *_: False)
    with pytest.raises(NarxError, match="no certified model"):
        search.set_params(refine=False, n_trials=5).fit(*plant(300))
