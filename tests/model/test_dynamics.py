from dataclasses import replace

import control
import numpy as np
import pytest
from scipy.signal import freqz, lfilter

from narxsearch import ModelClass, NarxError, train

U = np.repeat(np.random.default_rng(0).uniform(10, 20, 100), 4)


def fitted(pole, delay):
    b, a = [0] * (delay + 1) + [0.3], [1, -pole]
    eta = ModelClass(regressors=["z(k)", f"u(k-{delay})"], n_units=0, n_nonlinear=0)
    u = U[: 60 if pole > 1 else None]
    model = train(eta, u, lfilter(b, a, u - 15) + 7, method="least_squares", washout=20).model
    return replace(model, sample_time=0.5), b, a


def test_a_lag_behind_a_dead_time_shows_its_textbook_figures():
    model, b, a = fitted(0.9, 12)
    table = model.dynamics()
    assert table.point.tolist() == ["low", "middle", "high"]
    np.testing.assert_allclose(table.level, [11.5, 15, 18.5], atol=0.1)
    np.testing.assert_allclose(table[["gain", "dead_time", "settling_time"]], [[3, 6, 25]] * 3)
    step = model.step_response().to_pandas().query("point == 'high'")
    np.testing.assert_allclose(step.response, lfilter(b, a, np.ones(len(step))), atol=1e-8)
    assert step.time.iloc[-1] > 25
    bode = model.frequency_response().to_pandas().query("point == 'low'")
    expected = freqz(b, a, bode.frequency.to_numpy(), fs=2)[1]
    np.testing.assert_allclose(bode.gain * np.exp(1j * np.radians(bode.phase)), expected, atol=1e-8)
    curve = model.static_curve().to_pandas()
    np.testing.assert_allclose(curve.value, 7 + 3 * (curve.level - 15), atol=1e-8)


@pytest.mark.parametrize("pole", [1.0, 1.05])
def test_a_plant_that_never_rests_has_no_gain(pole):
    model = fitted(pole, 3)[0]
    assert (
        model.dynamics()[["gain", "settling_time", "dead_time"]].to_numpy().tolist()
        == [[np.inf, np.inf, 1.5]] * 3
    )
    assert model.static_curve().to_pandas().value.isna().mean() > 0.9
    assert len(model.step_response().plot().axes) == 1


def test_a_nonlinear_models_gains_are_those_of_its_linearisations(model):
    table = model.dynamics()
    assert len(table) == 12
    assert np.ptp(table.gain[:3]) > 0.05
    for row in table.itertuples():
        column, u = model.signals.inputs.index(row.input), model.scaling.input_offset.copy()
        u[column] = row.level
        gains = control.ss(*model.linearise(u), 1).dcgain()
        assert row.gain == pytest.approx(
            gains[model.signals.outputs.index(row.output), column], abs=0.03
        )
    assert len(model.frequency_response().plot().axes) == 8


def test_a_model_without_inputs_says_so():
    model = train(ModelClass(regressors=["z(k)"], n_units=0, n_nonlinear=0), None, U).model
    with pytest.raises(NarxError, match="no input"):
        model.step_response()
