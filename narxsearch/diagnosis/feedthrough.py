"""Which inputs move an output within the same sample."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import orth
from scipy.special import chdtrc

from narxsearch.data.record import Array, Recording
from narxsearch.thresholds import LAGS, ROWS_PER_WEIGHT

_MOST_ROWS = 10_000
_MOST_WEIGHTS = 200
_POWERS = (1, 2, 3)
# The chances that an input is wrongly taken to have feedthrough, and a nonlinear first effect.
# The latter only offers a regressor, and to miss it costs more.
_FALSE_ALARMS = (1e-3, 0.02)


def inputs_with_feedthrough(recordings: list[Recording]) -> list[int]:
    """The inputs whose present value helps to predict an output, beyond all that came before."""
    return _significant(recordings, 0, _POWERS)


def inputs_needed_at_once(recordings: list[Recording]) -> list[int]:
    """The inputs for which a network needs the regressor u(k+1).

    Besides those with feedthrough, these are the ones whose very first effect is nonlinear. Units
    act a sample after they hear an input, so they must hear it that much sooner.
    """
    return sorted({*inputs_with_feedthrough(recordings), *_significant(recordings, 1, _POWERS[1:])})


def _significant(recordings: list[Recording], lag: int, powers: tuple[int, ...]) -> list[int]:
    """Returns the inputs whose `powers` at this lag pass a Wald test, given the past samples."""
    n_inputs = recordings[0].u.shape[1]
    n_outputs = recordings[0].y.shape[1]
    n_rows = min(sum(map(len, recordings)), _MOST_ROWS)
    width = len(_POWERS) * n_inputs + 1
    lags = int(np.clip(min(n_rows // ROWS_PER_WEIGHT, _MOST_WEIGHTS) // width, 2, LAGS))
    places = 1 + n_inputs * (np.array(powers) - 1)
    found: set[int] = set()
    for output in range(n_outputs if n_inputs else 0):
        rows = _windows(recordings, output, lags)
        if len(rows) <= rows.shape[1] * rows.shape[2] + 1:
            continue
        is_known = np.tile(np.arange(lags + 1) < lags, (width, 1))
        is_known[places[0] :, lags - lag] = False
        known = np.c_[rows[:, is_known], np.ones(len(rows))]
        new = np.c_[rows[:, 0, -1], rows[:, 1:, lags - lag]]
        basis = orth(known, 1e-10)
        new -= basis @ (basis.T @ new)
        for index in range(n_inputs):
            columns = new[:, places + index]
            if lag:
                # Its effect may also depend on the output, or on another input.
                others = np.delete(rows[:, : 1 + n_inputs, -1 - lag], 1 + index, axis=1)
                products = others * rows[:, [1 + index], -1 - lag]
                columns = np.c_[columns, products - basis @ (basis.T @ products)]
            if p_value(columns, new[:, 0]) < _FALSE_ALARMS[lag] / n_outputs:
                found.add(index)
    return sorted(found)


def _windows(recordings: list[Recording], output: int, lags: int) -> Array:
    """Returns standardised [output, inputs, powers] as (rows, signals, lags + 1), oldest first."""
    pooled = np.vstack([np.c_[r.y[:, output], r.u] for r in recordings])
    mean = np.nanmean(pooled, axis=0)
    size = np.nanstd(pooled, axis=0)
    parts = [np.empty((0, len(_POWERS) * (len(mean) - 1) + 1, lags + 1))]
    for recording in recordings:
        if len(recording) > lags:
            signals = (np.c_[recording.y[:, output], recording.u] - mean) / np.where(size, size, 1)
            signals = np.hstack([signals[:, :1], *(signals[:, 1:] ** power for power in _POWERS)])
            windows = sliding_window_view(signals, lags + 1, axis=0)
            parts.append(windows[:: -(-len(pooled) // _MOST_ROWS)])
    rows = np.concatenate(parts)
    return rows[~np.isnan(rows[:, 0]).any(axis=1)]


def p_value(columns: Array, target: Array) -> float:
    """Returns the p-value of the hypothesis that `columns` do not explain `target`.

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
