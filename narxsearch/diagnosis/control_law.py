"""Whether a log shows nothing but its controller: an input that is a linear law of the outputs."""

from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from narxsearch.data.record import Array, Recording
from narxsearch.diagnosis.feedback import JUMP, SMOOTH
from narxsearch.thresholds import BEYOND_DOUBT, LAGS, ROWS_TO_JUDGE_INPUT

# "controller" is certain. A "static" law could as well be a plant without any lag.
Law = Literal["controller", "static", ""]
_ORDER = 3
# A law leaves this share of what the input's own past cannot foresee, which is about rounding.
_EXACT = 0.15
# A set point that moves leaves errors that jump, or are this correlated.
_LASTING = 0.3


def control_laws(recordings: list[Recording]) -> list[Law]:
    """Returns, for each scaled input, whether it is an exact linear law of the outputs."""
    n_inputs = recordings[0].u.shape[1]
    n_outputs = recordings[0].y.shape[1]
    usable = [np.c_[r.y, r.u] for r in recordings if len(r) > LAGS]
    windows = [sliding_window_view(values, LAGS + 1, axis=0) for values in usable]
    rows = np.concatenate([np.empty((0, n_inputs + n_outputs, LAGS + 1)), *windows])
    rows = rows[~np.isnan(rows).any(axis=(1, 2))]
    if len(rows) < ROWS_TO_JUDGE_INPUT:
        return [""] * n_inputs
    return [_law(rows[:, n_outputs + index], rows[:, :n_outputs]) for index in range(n_inputs)]


def _law(u: Array, y: Array) -> Law:
    """Tests one input for a control law. The windows `u` and `y` end with the present sample."""
    changes = np.diff(u)
    innovations = _errors(u[:, :-1], u[:, -1]).std()
    if innovations < SMOOTH or np.median(np.abs(changes[:, -1])) == 0:
        return ""

    def is_exact(target: Array, *features: Array) -> bool:
        errors = _errors(np.hstack([part.reshape(len(u), -1) for part in features]), target)
        size = errors.std() + 1e-9
        is_white = np.mean(errors[1:] * errors[:-1]) < _LASTING * size**2
        return bool(size < _EXACT * innovations and np.abs(errors).max() < JUMP * size and is_white)

    if is_exact(u[:, -1], y[..., -1 - _ORDER : -1], u[:, -1 - _ORDER : -1]):
        return "controller"
    if is_exact(u[:, -1], y[..., -2:]):
        return "static"
    if not is_exact(changes[:, -1], y[..., -_ORDER:], changes[:, -2]):
        return ""
    # Integral action sums the outputs' level and never the input's. A plant that answers within
    # the sample needs the input's level, or neither.
    moves = np.diff(y[..., -_ORDER:]).reshape(len(u), -1)
    floor = (1e-3 * innovations) ** 2
    bare, summing, leaking = (
        len(u) * np.log(_errors(np.column_stack([moves, *levels]), changes[:, -1]).var() + floor)
        for levels in ([], [y[..., -1]], [y[..., -1], u[:, -2]])
    )
    return "controller" if bare - summing > BEYOND_DOUBT**2 > summing - leaking else ""


def _errors(features: Array, target: Array) -> Array:
    features = np.c_[features, np.ones(len(target))]
    return target - features @ np.linalg.lstsq(features, target)[0]
