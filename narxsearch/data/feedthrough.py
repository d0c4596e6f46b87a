"""Which inputs move an output within the same sample."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import chdtrc

from narxsearch.data.record import Array, Recording

_LAGS, _ROWS_PER_WEIGHT, _MOST_ROWS = 10, 4, 20_000
# The chance that an input without feedthrough is taken to have it.
_FALSE_ALARM = 1e-3


def inputs_with_feedthrough(recordings: list[Recording]) -> list[int]:
    """The inputs whose present value helps to predict an output, beyond all that came before.

    It is a Wald test in a linear regression on past samples, with the inputs' squares beside them.
    """
    n_inputs, n_outputs = recordings[0].u.shape[1], recordings[0].y.shape[1]
    n_rows = min(sum(map(len, recordings)), _MOST_ROWS)
    lags = int(np.clip(n_rows // (_ROWS_PER_WEIGHT * (2 * n_inputs + n_outputs)), 1, _LAGS))
    found: set[int] = set()
    for output in range(n_outputs if n_inputs else 0):
        rows = _windows(recordings, output, lags)
        if len(rows) <= rows.shape[1] * rows.shape[2] + 1:
            continue
        past = np.c_[rows[..., :-1].reshape(len(rows), -1), np.ones(len(rows))]
        present = rows[..., -1] - past @ np.linalg.lstsq(past, rows[..., -1], rcond=1e-10)[0]
        for index in range(n_inputs):
            columns = present[:, [1 + index, 1 + n_inputs + index]]
            if _p_value(columns, present[:, 0]) < _FALSE_ALARM / n_outputs:
                found.add(index)
    return sorted(found)


def _windows(recordings: list[Recording], output: int, lags: int) -> Array:
    """Standardised [output, inputs, their squares], as (rows, signals, lags + 1), oldest first."""
    pooled = np.vstack([np.c_[r.y[:, output], r.u] for r in recordings])
    mean, size = np.nanmean(pooled, axis=0), np.nanstd(pooled, axis=0)
    parts = [np.empty((0, 2 * len(mean) - 1, lags + 1))]
    for recording in recordings:
        if len(recording) > lags:
            signals = (np.c_[recording.y[:, output], recording.u] - mean) / np.where(size, size, 1)
            signals = np.c_[signals, signals[:, 1:] ** 2]
            windows = sliding_window_view(signals, lags + 1, axis=0)
            parts.append(windows[:: -(-len(pooled) // _MOST_ROWS)])
    rows = np.concatenate(parts)
    return rows[~np.isnan(rows[:, 0]).any(axis=1)]


def _p_value(columns: Array, target: Array) -> float:
    """Of the hypothesis that `columns` do not explain `target`.

    Errors are largest where an input steps, so the covariance is MacKinnon and White's HC3.
    """
    basis, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    basis = basis[:, sizes > 1e-8 * np.sqrt(len(target))]
    if not basis.size:
        return 1.0
    effects = basis.T @ target
    errors = (target - basis @ effects) / np.maximum(1 - np.sum(basis**2, axis=1), 1e-6)
    # No row counts as more exact than the average one, and none as exact.
    variances = np.maximum(errors**2, np.mean(errors**2)) + 1e-20
    statistic = effects @ np.linalg.solve((basis.T * variances) @ basis, effects)
    return float(chdtrc(len(effects), statistic))
