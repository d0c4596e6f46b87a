"""Predictions from measurements, beside those of plain ARX."""

import numpy as np

from narxsearch import Model
from narxsearch.data.gaps import filled, rms_of
from narxsearch.data.record import Array, Recording

STEPS = (1, 10)
_ORDERS = (1, 2, 3, 4, 6, 8, 10, 15, 20)


def _regressors(recording: Recording, order: int) -> Array:
    """Past outputs, newest first; inputs from the present on; and 1."""
    y, u = (
        np.pad(values, ((order, 0), (0, 0)), mode="edge") for values in (recording.y, recording.u)
    )
    past = [
        x[order - lag : len(x) - lag]
        for x, first in ((y, 1), (u, 0))
        for lag in range(first, order + 1)
    ]
    return np.column_stack([*past, np.ones(len(recording))])


def arx_prediction(estimation: list[Recording], test: Recording, steps: int) -> Array:
    """By least squares, of the order that predicts the last quarter of the record best."""
    recordings = [Recording(r.u, filled(r.y)) for r in estimation]
    y, n_outputs = np.vstack([r.y[_ORDERS[-1] :] for r in recordings]), test.y.shape[1]

    def rows(order: int) -> Array:
        return np.vstack([_regressors(r, order)[_ORDERS[-1] :] for r in recordings])

    def error(order: int) -> float:
        x, cut = rows(order), len(y) * 3 // 4
        return np.mean(
            rms_of(x[cut:] @ np.linalg.lstsq(x[:cut], y[:cut])[0] - y[cut:]) / y.std(axis=0)
        )

    order = min(_ORDERS, key=error)
    weights, x, n_past = (
        np.linalg.lstsq(rows(order), y)[0],
        _regressors(test, order),
        order * n_outputs,
    )
    for _ in range(steps - 1):
        x[1:, :n_past] = np.hstack([x @ weights, x[:, :n_past]])[:-1, :n_past]
    return x @ weights


def prediction_figures(
    model: Model, estimation: list[Recording], test: Recording
) -> dict[str, float]:
    scored, figures = slice(max(model.washout, _ORDERS[-1]) + STEPS[-1], None), {}

    def size(run: Array) -> float:
        return np.mean(rms_of((run - test.y)[scored]) / test.y.std(axis=0))

    free = size(model.simulate(test.u, test.y[: model.washout]))
    for steps in STEPS:
        own, (low, high) = (
            size(model.predict(test.u, test.y, steps)),
            model.predict_band(test.u, test.y, steps),
        )
        figures[f"{steps} over ARX"] = own / size(arx_prediction(estimation, test, steps))
        figures[f"{steps} over free run"] = own / free
        figures[f"{steps} band covers"] = np.mean(((low <= test.y) & (test.y <= high))[scored])
    return figures
