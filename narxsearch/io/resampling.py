"""Resamples rows at uneven times, or logged only on a change, to an even step."""

import numpy as np

from narxsearch.data.record import Array, Recording
from narxsearch.errors import NarxError
from narxsearch.limits import MAX_ROWS

# So many steps without a row, and so many times the longest usual wait, mean a stopped logger.
_SILENT_STEPS = 1000
_SILENT_WAITS = 50
_LEAST_WAITS = 10


def resample(
    times: Array, recording: Recording, step: float
) -> tuple[Recording, Array, np.ndarray]:
    """The new rows, their times, and those of them that do not follow on from the row before."""
    rows = np.flatnonzero(~np.isnan(times))
    times = times[rows]
    u = recording.u[rows]
    y = recording.y[rows]
    waits = np.diff(times)
    silence = max(_SILENT_STEPS * step, _SILENT_WAITS * np.quantile(np.r_[0, waits], 0.9))
    # Rows may be a little out of order; a longer way back is a clock that starts again.
    stretches = np.split(
        np.arange(len(rows)), np.flatnonzero((waits > silence) | (waits < -10 * step)) + 1
    )
    if (count := sum(np.ptp(times[s]) / step for s in stretches)) > MAX_ROWS:
        raise NarxError(
            f"data.resample={step:g} gives {count:,.0f} rows, over the limit of {MAX_ROWS:,}"
        )
    inputs = []
    outputs = []
    grids = []
    for stretch in (s[np.argsort(times[s], kind="stable")] for s in stretches):
        # Rounded, so that a time which is on the grid stays there.
        at = np.round((times[stretch] - times[stretch[0]]) / step, 4)
        n_rows = int(at[-1] + 0.5) + 1
        grids.append(times[stretch[0]] + step * np.arange(n_rows))
        inputs.append(np.reshape([_held(at, x, n_rows) for x in u[stretch].T], (-1, n_rows)).T)
        outputs.append(np.reshape([_measured(at, x, n_rows) for x in y[stretch].T], (-1, n_rows)).T)
    breaks = np.cumsum([len(part) for part in outputs[:-1]], dtype=int)
    return Recording(np.vstack(inputs), np.vstack(outputs)), np.concatenate(grids), breaks


def _held(at: Array, values: Array, n_rows: int) -> Array:
    """Resamples an input, which holds until its next value, as its mean over each step."""
    at = at[~np.isnan(values)]
    values = values[~np.isnan(values)]
    if len(at) == 0:
        return np.full(n_rows, np.nan)
    edges = np.arange(n_rows + 1.0)
    waits = np.diff(at)
    # A signal logged in every step ends when it stops, unlike one logged on a change.
    is_sampled = (
        len(waits) >= _LEAST_WAITS and np.ptp(waits) < 0.1 * waits.mean() and waits.mean() <= 1.1
    )
    end = at[-1] + 1 if is_sampled else np.inf
    latest = np.maximum(np.searchsorted(at, edges, side="right") - 1, 0)
    offsets = values - values[0]
    areas = np.r_[0, np.cumsum(offsets[:-1] * np.diff(at))][latest]
    means = values[0] + np.diff(areas + offsets[latest] * (edges - at[latest]))
    is_steady = np.searchsorted(at, edges[1:], side="left") - 1 == latest[:-1]
    is_known = (edges[1:] > at[0]) & (edges[:-1] < end)
    return np.where(is_known, np.where(is_steady, values[latest[:-1]], means), np.nan)


def _measured(at: Array, values: Array, n_rows: int) -> Array:
    """Resamples an output, which exists only where it was measured within half a step.

    Several in one row are averaged, which filters what the new step could not show.
    """
    at = at[~np.isnan(values)]
    values = values[~np.isnan(values)]
    cells = np.floor(at + 0.5).astype(int)
    result = np.full(n_rows, np.nan)
    counts = np.bincount(cells, minlength=n_rows)
    if len(rows := np.flatnonzero(counts)):
        times, means = (np.bincount(cells, x)[rows] / counts[rows] for x in (at, values))
        # Each mean belongs to a time a little off its row's.
        result[rows] = np.interp(rows, times, means)
    return result
