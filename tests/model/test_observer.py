import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from support import plant

from narxsearch import Model, ModelClass, NarxError, train
from narxsearch.data.record import Recording
from narxsearch.refine.finish.observer_fit import with_observer

U, Y = plant(120, 2, 2, seed=1)
HOLED = np.where((np.arange(120)[:, None] + [0, 7]) % 40 > 28, np.nan, Y)


def reference(model, u, y):
    """The equations of docs/method.md, one sample at a time, in scaled units."""
    network, gains, n = model.network, model.gains, model.network.n_units
    u, y = model.scaling.inputs(u), model.scaling.outputs(y)
    first = np.r_[np.nan_to_num(y[0]), u[0]]
    units, past = np.zeros(n), np.tile(first, (3, 1))
    passing, offset, trust, age = np.zeros((4, 2))
    lags, predicted = np.tile(np.r_[0, 0, u[0], first[:2]], (2, 1)), []
    for t in range(len(u)):
        values = [past[d - 1, s] if d else u[t, s - 2] for s, d in network.regressors]
        features = np.r_[units, values, 1]
        z = network.readout @ features
        own = z + passing + offset
        changes = np.vstack([np.r_[0, 0, u[t], own], lags[:-1]]) - lags
        guess = trust * (gains.innovation_model @ np.c_[lags[:, :2], changes[:, 2:]].ravel())
        missing = np.isnan(y[t])
        innovation = np.where(missing, guess, y[t] - own)
        if t < model.washout:
            fed, push = z, gains.start @ (innovation + passing + offset)
        else:
            fed, push = z + offset, gains.tracking[:-4] @ innovation
        units = network.weights[:n] @ np.r_[features, fed] + push[:n]
        units[: network.n_nonlinear] = np.tanh(units[: network.n_nonlinear])
        past = np.vstack([np.r_[fed, u[t]], past[:-1]])
        past[:, 0] += push[n : n + 3]
        past[0, 1] += push[n + 3]
        lags = np.vstack([np.r_[innovation, u[t], own], lags[:-1]])
        trust, age = np.where(missing, gains.trust * trust, 1), np.where(missing, age + 1, 0)
        passing = gains.pole * passing + gains.tracking[-4:-2] @ innovation
        offset = (offset + gains.tracking[-2:] @ innovation) * (1 - (age > gains.hold) / gains.hold)
        predicted.append(own + guess)
    return model.scaling.restore_outputs(np.array(predicted))


def with_fitted_observer(regressors, u, y, whole=None):
    eta = ModelClass(regressors=regressors, n_units=0, n_nonlinear=0)
    model = train(eta, u, y if whole is None else whole, method="gauss_newton", washout=20).model
    errors = (model.simulate(u, y[:20]) - y)[20:, None]
    with np.errstate(all="ignore"):
        recordings = [Recording(u[:, None], y[:, None])]
        return with_observer(model.with_band(errors, len(u)), recordings, errors, refit_start=True)


def second_order(seed, colour=0.0, noise=0.3, length=4000):
    """The input, the measured output and the true one."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.normal(size=length // 5), 5)
    clean = lfilter([0, 0.05], [1, -1.7, 0.75], u)
    return u, clean + lfilter([1], [1, -colour], rng.normal(0, noise, length)), clean


def size(errors):
    return np.sqrt(np.nanmean(errors[100:] ** 2))


LAGS = ["z(k)", "z(k-1)", "u(k)"]


@pytest.mark.parametrize("y", [Y, HOLED])
def test_predictions_follow_the_equations(observed, y):
    np.testing.assert_allclose(
        observed.predict(U, y)[1:], reference(observed, U, y)[1:], atol=1e-10
    )


@pytest.mark.parametrize("steps", [1, 9, 500])
def test_a_prediction_is_the_observers_forecast(observed, steps):
    observer, expected = observed.observer(), np.full((3, *Y.shape), np.nan)
    for t in range(len(U) - 1):
        observer.update(U[t], HOLED[t])
        if t == 0 or t + steps < len(U):
            future = U[t + 1 : t + 1 + steps]
            rows = slice(None) if t == 0 else slice(-1, None)
            runs = np.array([observer.forecast(future), *observer.forecast_band(future)])
            expected[:, t + 1 : t + 1 + steps][:, rows] = runs[:, rows]
    found = [observed.predict(U, HOLED, steps), *observed.predict_band(U, HOLED, steps)]
    np.testing.assert_allclose(np.array(found)[:, 1:], expected[:, 1:], atol=1e-10)


def test_samples_come_singly_in_rows_or_by_name(observed):
    table, observers = pd.DataFrame(U, columns=["u1", "u2"]).iloc[:, ::-1], []
    for _ in range(3):
        observers.append(observed.observer())
    observers[0].update(U[:30], Y[:30])
    observers[0].update(U[30:33])
    for t in range(33):
        observers[1].update(list(U[t]), Y[t] if t < 30 else None)
        observers[2].update(table.iloc[t], Y[t] if t < 30 else [np.nan, None])
    for other in observers[1:]:
        np.testing.assert_allclose(other.full_state, observers[0].full_state, atol=1e-12)
    with pytest.raises(NarxError, match="'u1' has a missing value"):
        observers[0].update([np.nan, 1], Y[0])
    np.testing.assert_array_equal(
        observers[0].state, observers[0].full_state[: len(observed.initial_state())]
    )


def test_a_run_starts_by_the_start_gain_and_steps_go_on_from_there(observed, model):
    observer = observed.observer()
    state = observed.initial_state(U[:20], Y[:20])
    np.testing.assert_allclose(observer.update(U[:20], Y[:20]), state, atol=1e-12)
    assert np.abs(state - model.initial_state(U[:20], Y[:20])).max() > 1e-3
    run = observed.simulate(U, Y[:20])
    for t in range(20, 40):
        state, y = observed.step(state, U[t])
        np.testing.assert_allclose(y, run[t], atol=1e-10)


def test_without_gains_the_observer_forces_as_predict_does(model):
    observer = model.observer()
    observer.update(U[:50], Y[:50])
    np.testing.assert_allclose(
        observer.forecast(U[50:]), model.simulate(U, Y[:50])[50:], atol=1e-10
    )


def test_white_noise_is_not_forced_into_the_model():
    model = with_fitted_observer(LAGS, *second_order(0)[:2])
    u, y, clean = second_order(1)
    forcing = replace(model, gains=None)
    for steps in (1, 10):
        assert size(model.predict(u, y, steps) - y) < 1.03 * size(model.simulate(u, y[:20]) - y)
    assert size(forcing.predict(u, y) - y) > 0.6

    def first_errors(fitted):
        runs = [
            fitted.simulate(u[t : t + 30], y[t : t + 20]) - clean[t : t + 30]
            for t in range(0, 3900, 50)
        ]
        return np.std(np.array(runs)[:, 20:])

    assert first_errors(model) < first_errors(forcing) / 3


def test_coloured_noise_is_foreseen_as_well_as_it_can_be_and_bands_hold():
    model = with_fitted_observer(LAGS, *second_order(0, 0.95, 0.05)[:2])
    u, y, _ = second_order(1, 0.95, 0.05)
    for steps in (1, 10):
        least = 0.05 * np.sqrt(np.sum(0.95 ** (2 * np.arange(steps))))
        assert size(model.predict(u, y, steps) - y) < 1.06 * least
        low, high = model.predict_band(u, y, steps)
        assert 0.86 < np.mean((low < y) & (y < high)) < 0.96


@pytest.mark.parametrize("every", [1, 5])
@pytest.mark.parametrize("pole", [0.9, 1.0])
@pytest.mark.filterwarnings("ignore:the output 'z' is outside")
def test_a_load_that_training_never_saw_leaves_no_offset(pole, every):
    rng = np.random.default_rng(0)
    u = np.diff(np.repeat(rng.normal(size=300), 5), prepend=0)
    measured = np.where(np.arange(1500) % every, np.nan, rng.normal(0, 1e-4, 1500))
    clean = lfilter([0, 1], [1, -pole], u)
    model = with_fitted_observer(["z(k)", "u(k)"], u, clean + measured, clean)
    y = lfilter([0, 1], [1, -pole], u + 0.01 * (np.arange(1500) > 100))
    assert np.abs(model.predict(u, y + measured, 10) - y)[-50:].max() < 0.002


def test_the_observer_is_saved_and_checked(observed):
    text = observed.to_json()
    loaded, fields = Model.from_json(text), json.loads(text)
    assert (fields["version"], loaded.to_json()) == (2, text)
    np.testing.assert_array_equal(loaded.predict_band(U, Y, 3), observed.predict_band(U, Y, 3))
    for name, value in (
        ("start", [[1.0]]),
        ("foresight", [[1.0], [2.0]]),
        ("trust", 2),
        ("hold", None),
    ):
        with pytest.raises(NarxError, match=name):
            Model.from_json(json.dumps(fields | {"observer": fields["observer"] | {name: value}}))


def test_a_stored_model_of_version_2_computes_what_it_did():
    folder = Path(__file__).parents[1] / "samples" / "model_version_2"
    model, stored = (
        Model.from_json((folder / "model.json").read_text()),
        json.loads((folder / "runs.json").read_text()),
    )
    u, y = np.array(stored["u"]), np.array(stored["y"])
    np.testing.assert_allclose(model.simulate(u, y[:20]), stored["simulated"], atol=1e-10)
    np.testing.assert_allclose(model.predict_band(u, y, 8), stored["band"], atol=1e-10)
