import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, plant

from narxsearch import (
    ModelClass,
    NarxError,
    ParameterSet,
    certify,
    load_model,
    to_sympy,
    train,
)
from narxsearch.data.record import Signals
from narxsearch.model.names import in_order, resolve_one

SISO = Signals.unnamed(1, 1)
TRUTH = {"z(k)": 0.9, "sqrt(z(k))": -0.3, "u(k)^2": 0.05, "z(k-1)*u(k)": -0.02, "1": 0.4}


def tank(n_samples, noise=0.0, seed=0):
    """`TRUTH`, far from zero."""
    rng = np.random.default_rng(seed)
    u, z = np.repeat(rng.uniform(2, 6, n_samples), 3)[:n_samples], np.full(n_samples, 3.0)
    for k in range(1, n_samples - 1):
        z[k + 1] = 0.9 * z[k] - 0.3 * z[k] ** 0.5 + 0.05 * u[k] ** 2 - 0.02 * z[k - 1] * u[k] + 0.4
        z[k + 1] += rng.uniform(-noise, noise)
    return u, z


def polynomial(names):
    return ModelClass(regressors=[n for n in names if n != "1"], n_units=0, n_nonlinear=0)


@pytest.fixture(scope="module")
def exact():
    return train(polynomial(TRUTH), *tank(300), method="least_squares", washout=5).model


@pytest.mark.parametrize("method", ["least_squares", "scenario", "gauss_newton"])
def test_every_method_finds_the_coefficients_in_the_datas_units(method):
    model = train(polynomial(TRUTH), *tank(600, 1e-5), method=method, washout=5).model
    table = model.coefficients()
    assert set(table.output) == {"z"}
    assert dict(zip(table.term, table.value, strict=True)) == pytest.approx(TRUTH, rel=0.01)


def test_runs_steps_predictions_and_responses_follow_the_plant(exact):
    u, z = tank(80, seed=1)
    np.testing.assert_allclose(exact.simulate(u, z[:5]), z, atol=1e-8)
    np.testing.assert_allclose(exact.predict(u, z, steps=3)[6:], z[6:], atol=1e-8)
    observer = exact.observer()
    observer.update(u[:40], z[:40])
    np.testing.assert_allclose(np.ravel(observer.forecast(u[40:50])), z[40:50], atol=1e-8)
    row = exact.dynamics().iloc[1]
    rest = exact.simulate(np.full(500, row.level))[-1]
    gain = (0.1 * row.level - 0.02 * rest) / (0.1 + 0.15 / rest**0.5 + 0.02 * row.level)
    a, b, c, d = exact.linearise([row.level])
    assert (c @ np.linalg.solve(np.eye(len(a)) - a, b) + d).item() == pytest.approx(gain)
    assert row.gain == pytest.approx(gain, rel=0.01)


def test_the_parameter_set_holds_the_true_coefficients():
    u, z = tank(400, 1e-3)
    model = train(polynomial(TRUTH), u, z, method="least_squares", washout=5).model
    bounds = ParameterSet(model, u, z, 1e-3, treat=False)
    (low,), (high,) = bounds.weight_intervals()
    truth = [TRUTH[name] for name in bounds.feature_names]
    assert ((low <= truth) & (truth <= high) & (high - low < 0.02)).all()


def test_only_terms_of_the_inputs_leave_a_certificate(exact):
    fitted = train(polynomial(["z(k)", "u(k)^2"]), *tank(300), method="least_squares").model
    assert certify(fitted)
    assert not certify(exact)


def test_sympy_and_the_text_are_the_model():
    names = ["z(k)", "u(k-1)", "abs(z(k))*u(k+1)", "sign(u(k))", "sqrt(abs(u(k)))", "sqrt(u(k))^3"]
    u, y = plant(200)
    eta = ModelClass(regressors=names, n_units=3, n_nonlinear=2)
    model = train(eta, u + 0.5, y - 0.2, method="least_squares", washout=5).model
    k, equations, run = sympy.Symbol("k"), to_sympy(model), model.simulate(u[:12])[:, 0]
    state = model.initial_state()
    for row in u[:10]:
        state, _ = model.step(state, row)
    signal = {name: sympy.Function(name) for name in ("z", "u", "χ1", "χ2", "χ3")}
    known = {signal["u"](k + i): u[9 + i, 0] for i in (-1, 0, 1)} | {signal["z"](k): run[9]}
    known |= {signal[f"χ{i + 1}"](k): state[i] for i in range(3)}
    for equation in equations:
        known[equation.lhs] = equation.rhs.subs(known)
    expected = [run[10], *model.step(state, u[10])[0][:3]]
    np.testing.assert_allclose([float(known[e.lhs]) for e in equations], expected, atol=1e-9)
    moved = known | {signal["z"](k): run[9] + 1e-6}
    slope = equations[0].rhs.diff(signal["z"](k)).subs(known)
    assert float(slope) == pytest.approx(
        (float(equations[0].rhs.subs(moved)) - run[10]) / 1e-6, rel=1e-4
    )
    assert not equations[0].rhs.diff(signal["u"](k)).has(sympy.Derivative)
    printed = re.findall(r"(?<![\w(^+-])\d[\d.]*(?:e[+-]\d+)?", model.equation())
    assert len(printed) == model.n_parameters
    with pytest.raises(NarxError, match="has units"):
        model.coefficients()


def test_names_stay_text_in_latex_and_sympy(exact):
    hostile = replace(exact, signals=Signals((r"\input{x} 5%_$",), ("__import__('os')",)))
    latex = hostile.equation(format="latex")
    assert r"\text{\textbackslash{}input\{x\} 5\%\_\$}(k)^{2}" in latex
    assert r"- 0.3\,\sqrt{\text{\_\_import\_\_('os')}(k)}" in latex
    assert to_sympy(hostile)[0].lhs.name == "__import__('os')"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("exp(z(k))", "function that is not known"),
        ("sqrt(z(k)-u(k))", "none of the signals"),
        ("z(k)/u(k)", "none of the signals"),
        ("z(k)^0.5", "not a regressor"),
        ("z(k)^99", "from 1 to 8 factors"),
        ("z(k)*", "not a regressor"),
        ("u(k)*z(k+1)", "the output being predicted"),
        ("__import__('os').system('touch x')", "not a regressor"),
    ],
)
def test_a_term_that_is_not_known_is_named(text, message):
    with pytest.raises(NarxError, match=message):
        resolve_one(text, SISO)


@given(
    st.lists(
        st.sampled_from(["z(k)", "abs(u(k-2))", "sqrt(z(k-1))", "u(k+1)"]), min_size=1, max_size=5
    )
)
def test_a_term_has_one_spelling(factors):
    (name,) = in_order([" * ".join(factors), "*".join(reversed(factors))], SISO)
    assert resolve_one(name, SISO) == resolve_one(name.replace("^", "**"), SISO)
    assert len(resolve_one(name, SISO)) == len(factors)


def test_signals_may_be_named_like_terms():
    signals = Signals(("abs (bar)", "a*b^2"), ("sqrt(x)",))
    names = ("a*b^2(k)", "abs(abs (bar)(k))", "sqrt(x)(k)*a*b^2(k-1)^2")
    assert in_order(names, signals) == names


def test_a_stored_model_of_version_3_computes_what_it_did():
    folder = ROOT / "tests/samples/model_version_3"
    model, runs = load_model(folder / "model.json"), pd.read_csv(folder / "runs.csv")
    assert json.loads((folder / "model.json").read_text())["version"] == 3
    np.testing.assert_allclose(model.simulate(runs.u, runs.y[:10]), runs.simulated, atol=1e-10)
    np.testing.assert_allclose(model.predict(runs.u, runs.y, 2), runs.predicted, atol=1e-10)
