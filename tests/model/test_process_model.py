from dataclasses import replace

import control
import numpy as np
import pytest
from scipy.signal import lfilter

from narxsearch import ModelClass, train

NAN = np.nan


@pytest.mark.parametrize(
    ("denominator", "expected"),
    [
        ([8, 1], {"time_constant": 8, "second_time_constant": NAN, "damping": NAN}),
        ([40, 14, 1], {"time_constant": 10, "second_time_constant": 4, "damping": 1.107}),
        ([25, 2, 1], {"time_constant": 5, "second_time_constant": NAN, "damping": 0.2}),
        ([3, 1, 0], {"time_constant": 3, "gain": -np.inf, "ramp": -2.5}),
    ],
)
def test_a_textbook_plant_gives_its_own_figures(denominator, expected):
    sampled = control.c2d(control.tf([-2.5], denominator), 0.5)
    b, a = sampled.num[0][0], sampled.den[0][0]
    u = np.random.default_rng(0).normal(size=600)
    lags = [f"z(k-{i})" for i in range(len(b))] + [f"u(k-{6 + i})" for i in range(len(b))]
    eta = ModelClass(regressors=lags, n_units=0, n_nonlinear=0)
    model = train(eta, u, lfilter([0] * 7 + list(b), a, u), method="least_squares").model
    (row,) = replace(model, sample_time=0.5).process_model().to_dict("records")
    expected = {"gain": -2.5, "ramp": 0, "dead_time": 3, "fit": 100} | expected
    assert {name: row[name] for name in expected} == pytest.approx(expected, 0.01, nan_ok=True)


def test_a_poor_match_shows_and_an_unused_input_has_none():
    u = np.random.default_rng(0).normal(size=(400, 2))
    y = lfilter([0, -1, 1.1], [1, -0.9], u[:, 0])
    eta = ModelClass(regressors=["z(k)", "u1(k)", "u1(k-1)"], n_units=0, n_nonlinear=0)
    table = train(eta, u, y, method="least_squares").model.process_model()
    assert table.gain.tolist() == pytest.approx([1, 0])
    assert table.fit[0] < 80
    assert table.loc[1, ["time_constant", "dead_time", "fit"]].isna().all()
