import ctypes
import runpy
import subprocess
from dataclasses import replace
from pathlib import Path

import casadi
import numpy as np
import pandas as pd
import pytest
from support import ROOT, plant

from narxsearch import ModelClass, NarxError, NarxSearch, to_c, to_casadi, train
from narxsearch.data.record import Signals
from narxsearch.io.benchmarks import BENCHMARKS

U, Y = plant(300, 2, 2, seed=1)


def run_in_c(u, y, n_measured, dtype=np.float64, library="plant", optimise="-O2"):
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-Wdouble-promotion"]
    # Linking with -ffast-math would change how this whole process rounds.
    subprocess.run(["gcc", *flags, optimise, "-fPIC", "-c", "plant.c"], check=True)
    subprocess.run(["gcc", "-shared", "plant.o", "-o", f"{library}.so", "-lm"], check=True)
    library = ctypes.CDLL(str(Path(f"{library}.so").absolute()))
    state, u, z = ctypes.create_string_buffer(b"x" * 9999), u.astype(dtype), y.astype(dtype)
    z[n_measured:] = 0
    library.plant_init(state)
    for t in range(len(u)):
        advance = library.plant_observe if t < n_measured else library.plant_step
        advance(state, u[t].ctypes, z[t].ctypes)
    return z


@pytest.mark.parametrize("n_measured", [0, 1, 2, 19, 20, 35])
@pytest.mark.parametrize(
    ("precision", "dtype", "tolerance"), [("double", np.float64, 1e-9), ("float", np.float32, 1e-4)]
)
def test_c_matches_python(narxsearch, model, precision, dtype, tolerance, n_measured):
    model.save("model.json")
    code, _ = narxsearch(
        "export", "model.json", "--to", "c", "--out", "plant.c", "--precision", precision
    )
    assert code == 0
    expected = model.simulate(U, Y[:n_measured])
    np.testing.assert_allclose(run_in_c(U, Y, n_measured, dtype), expected, atol=tolerance, rtol=0)


@pytest.mark.parametrize(("precision", "dtype"), [("double", np.float64), ("float", np.float32)])
def test_c_skips_what_is_not_measured_under_fast_math(observed, precision, dtype):
    to_c(observed, "plant.c", precision=precision)
    holed, observer = Y.copy(), observed.observer()
    holed[4:25] = np.nan
    run = run_in_c(U, holed, 25, dtype, optimise="-Ofast")
    np.testing.assert_allclose(run[25:], observed.simulate(U, holed[:25])[25:], atol=1e-3)
    library, state = (
        ctypes.CDLL(str(Path("plant.so").absolute())),
        ctypes.create_string_buffer(9999),
    )
    library.plant_observer_init(state)
    for u, y in zip(U[:40].astype(dtype), holed.astype(dtype), strict=False):
        observer.update(u, y)
        library.plant_observer_update(
            state, u.ctypes, None if np.isnan(y[0]) and u[0] > 0 else y.ctypes
        )
    planned, forecast = U[40:43].astype(dtype), np.zeros((3, 2), dtype)
    library.plant_observer_forecast(state, planned.ctypes, 3, forecast.ctypes)
    np.testing.assert_allclose(forecast, observer.forecast(U[40:43]), atol=1e-3)


def test_a_refined_model_of_real_data_matches_in_c_and_casadi(records, narxsearch):
    data = BENCHMARKS["wh_paper"]()
    (fit,), new = data.train, data.tests["test"][0][:3000]
    model = NarxSearch(n_trials=30, effort=0.1, n_jobs=1).fit(fit.u, fit.y).model_
    assert model.refined
    assert model.network.n_nonlinear > 0
    expected = model.simulate(new.u, new.y[:50])
    to_c(model, "plant.c")
    np.testing.assert_allclose(run_in_c(new.u, new.y, 50), expected, atol=1e-9, rtol=0)
    model.save("model.json")
    assert narxsearch("export", "model.json", "--to", "casadi", "--out", "step.casadi")[0] == 0
    run = casadi.Function.load("step.casadi").mapaccum(2950)
    outputs = run(model.initial_state(new.u[:50], new.y[:50]), new.u[50:].T)[1]
    np.testing.assert_allclose(outputs.full().T, expected[50:], atol=1e-9, rtol=0)


@pytest.mark.parametrize("regressors", [["u1(k+1)"], ["z1(k)", "u2(k-1)"]])
def test_linear_and_static_models_export(regressors):
    model = train(ModelClass(regressors=regressors, n_units=0, n_nonlinear=0), U, Y).model
    to_c(model, "plant.c")
    np.testing.assert_allclose(run_in_c(U, Y, 3), model.simulate(U, Y[:3]), atol=1e-9)
    state = model.initial_state(U[:3], Y[:3])
    for found, expected in zip(to_casadi(model)(state, U[3]), model.step(state, U[3]), strict=True):
        np.testing.assert_allclose(found.full().ravel(), expected, atol=1e-9)


@pytest.mark.parametrize(("precision", "dtype"), [("double", np.float64), ("float", np.float32)])
def test_terms_export_with_a_short_start(precision, dtype):
    names = ["z1(k)", "u1(k+1)*u2(k-1)", "abs(z2(k-1))", "sign(u1(k))", "sqrt(u2(k+1))"]
    eta = ModelClass(regressors=names, n_units=2, n_nonlinear=1)
    model = train(eta, U + 0.3, Y, method="least_squares", washout=10).model
    to_c(model, "plant.c", precision=precision)
    expected = model.simulate(U, Y[:4])
    np.testing.assert_allclose(run_in_c(U, Y, 4, dtype), expected, atol=1e-4)
    state, step = model.initial_state(U[:4], Y[:4]), to_casadi(model)
    np.testing.assert_allclose(np.ravel(step(state, U[4])[1]), expected[4], atol=1e-9)
    slopes = step.jacobian()(x=state, u=U[4])
    np.testing.assert_allclose(slopes["jac_x_next_u"], model.linearise(U[4], state).B, atol=1e-9)


def test_names_stay_inside_their_comments(model):
    names = Signals(("*/ #error broken /*", "a\n#error broken\\"), ("??/", "*\\\n/ é"))
    to_c(replace(model, signals=names), "plant.c")
    np.testing.assert_allclose(run_in_c(U, Y, 20), model.simulate(U, Y[:20]), atol=1e-9)
    for options in ({"path": 'a".c'}, {"path": "a.c", "name": "x; int y"}):
        with pytest.raises(NarxError):
            to_c(model, **options)


@pytest.mark.long
def test_the_mpc_example_tracks_its_set_points_and_rejects_a_load(tmp_path):
    example = runpy.run_path(str(ROOT / "docs/examples/mpc.py"))
    errors = np.array(example["measured"]) - example["set_points"]
    assert np.abs(errors[:150].reshape(3, 50)[:, -15:]).max() < 0.05
    assert errors[150:200].max() > 0.03
    assert abs(errors[-40:].mean()) < 0.003
    assert max(example["applied"]) == pytest.approx(1, abs=1e-4)
    assert (tmp_path / "mpc.png").exists()


def test_missing_outputs_no_inputs_and_modes_export(model):
    holed = Y.copy()
    holed[19, 0] = holed[15:20, 1] = np.nan
    to_c(model, "plant.c")
    expected = model.simulate(U, holed[:20])
    np.testing.assert_allclose(run_in_c(U, holed, 20)[20:], expected[20:], atol=1e-9)
    eta = ModelClass(regressors=["z1(k)", "z2(k-1)"], n_units=2, n_nonlinear=1)
    modes = pd.DataFrame({"mode": np.where(U[:, 0] > 0, "*/ up", "down")})
    for name, u, numbers in (("none", U[:, :0], U[:, :0]), ("modes", modes, 1.0 * (U[:, :1] <= 0))):
        fitted = train(
            replace(eta, regressors=[*eta.regressors, *["u(k)"] * u.shape[1]]), u, Y
        ).model
        expected = fitted.simulate(u, Y[:20])
        to_c(fitted, "plant.c")
        np.testing.assert_allclose(run_in_c(numbers, Y, 20, library=name), expected, atol=1e-9)
        state = fitted.initial_state(u[:20], Y[:20])
        found = to_casadi(fitted)(state, numbers[20])[1].full().ravel()
        np.testing.assert_allclose(found, expected[20], atol=1e-9)
