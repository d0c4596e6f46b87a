"""Whether an input answers to the outputs, as it does under a controller."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from narxsearch.data.record import Array, Recording
from narxsearch.diagnosis.feedthrough import p_value
from narxsearch.thresholds import ROWS_PER_WEIGHT

_INPUT_LAGS = 20
_OUTPUT_LAGS = 4
_MOST_OTHER_LAGS = 80
# An input's jumps are this multiple of its typical innovation, and there must be a few.
JUMP = 6
_FEWEST_JUMPS = 3
_FALSE_ALARM = 1e-4
# An input that its own past foresees to this share of its spread has no noise from a loop in it.
SMOOTH = 0.005


def feedback_strengths(recordings: list[Recording]) -> Array:
    """Returns, for each input, the share of its typical innovation that the outputs take away.

    Medians, since steps of the set point are the largest innovations and say nothing of the loop.
    """
    strengths = np.zeros(recordings[0].u.shape[1])
    usable = [r for r in recordings if len(r) > _INPUT_LAGS]
    if not usable or not len(strengths):
        return strengths
    u, y = (
        np.vstack([sliding_window_view(getattr(r, n), _INPUT_LAGS + 1, 0) for r in usable])
        for n in "uy"
    )
    # With many inputs, the others are seen with fewer lags.
    others = int(np.clip(_MOST_OTHER_LAGS // max(len(strengths) - 1, 1), 1, _INPUT_LAGS))
    outputs = y[..., -1 - _OUTPUT_LAGS : -1].reshape(len(y), -1)
    for signal, target in enumerate(u[..., -1].T):
        is_seen = np.arange(_INPUT_LAGS) >= _INPUT_LAGS - others
        own = np.c_[
            u[..., :-1][:, is_seen | (np.arange(len(strengths)) == signal)[:, None]],
            np.ones(len(u)),
        ]
        earlier = np.c_[own, outputs]
        if len(earlier) <= ROWS_PER_WEIGHT * earlier.shape[1]:
            break
        # An input that mostly stands still, such as rain or a series of steps, has no innovations.
        least = 1e-6 * target.std()
        typical = min(np.median(np.abs(d)) for d in (np.diff(target), target - np.median(target)))
        if typical <= least or (typical := min(typical, np.median(_errors(own, target)))) <= least:
            continue
        left = _errors(earlier, target)
        with_present = _errors(np.c_[earlier, y[..., -1]], target)
        # A controller may answer within the sample, but so may a plant. A plant would answer the
        # input's jumps too, and so give them away.
        jumps = left > JUMP * np.median(left)
        if jumps.sum() < _FEWEST_JUMPS or np.median(with_present[jumps] / left[jumps]) > 0.5:
            is_exact = np.median(with_present) < 1e-3 * typical
            left = with_present if jumps.sum() >= _FEWEST_JUMPS or is_exact else left
        strengths[signal] = 1 - np.median(left) / typical
    return strengths


def answering_inputs(recordings: list[Recording]) -> list[int]:
    """Returns the inputs that earlier outputs foretell, by Granger's test.

    It finds on/off control too, whose input mostly stands still.
    """
    n_outputs = recordings[0].y.shape[1]
    usable = [r for r in recordings if len(r) > _INPUT_LAGS]
    if not usable:
        return []
    rows = np.vstack([sliding_window_view(np.c_[r.y, r.u], _INPUT_LAGS + 1, 0) for r in usable])
    outputs = rows[:, :n_outputs, -1 - _OUTPUT_LAGS : -1]
    inputs = rows[:, n_outputs:]
    lags = int(np.clip(_MOST_OTHER_LAGS // inputs.shape[1], 1, _INPUT_LAGS // 2))
    past = np.c_[inputs[..., -1 - lags : -1].reshape(len(rows), -1), np.ones(len(rows))]
    if len(rows) <= ROWS_PER_WEIGHT * (past.shape[1] + outputs[0].size):
        return []
    new = np.c_[inputs[..., -1], outputs.reshape(len(rows), -1)]
    new -= past @ np.linalg.lstsq(past, new, rcond=1e-10)[0]
    targets, columns = np.hsplit(new, [inputs.shape[1]])
    return [
        index
        for index, target in enumerate(targets.T)
        if target.std() > SMOOTH and p_value(columns, target) < _FALSE_ALARM
    ]


def _errors(features: Array, target: Array) -> Array:
    """Returns the absolute errors of a robust regression, which gives up on its worst rows."""
    weights = np.ones(len(target))
    for _ in range(12):
        weighted = features * weights[:, None]
        solution = np.linalg.lstsq(weighted.T @ features, weighted.T @ target, 1e-13)[0]
        errors = np.abs(target - features @ solution)
        weights = 1 / (1 + (errors / (2 * np.median(errors) + 1e-12)) ** 2) ** 2
    return errors
