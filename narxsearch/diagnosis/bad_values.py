"""Values that the plant may never have produced: error codes and spikes. These are proposals."""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from narxsearch.data.gaps import filled, runs_of
from narxsearch.data.record import Array

_CUSTOMARY = (999, 999.25, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 32767, 32768, 65535)
# How far a code lies from the other values, in ranges of those: a customary one, one that is
# repeated exactly, and any other.
_CUSTOMARY_GAP = 0.5
_REPEATED_GAP = 3
_ANY_GAP = 20
# No signal is this many of its ranges away and real, whatever the others do.
_ABSURD_GAP = 1e4
# A group with more different values than this, and than this share of all, is the signal itself.
_FEW = 3
_FEW_SHARE = 0.05

_LONGEST_SPIKE = 3
_NEIGHBOURS = 6
# A spike exceeds this multiple of the changes around it, and this share of the signal's spread.
_SHARPNESS = 4.0
_LEAST_HEIGHT = 0.3


def error_codes(values: Array) -> tuple[np.ndarray, np.ndarray]:
    """Returns the far rows that are no possible measurement, and those that are suspect."""
    impossible, suspect = np.zeros((2, len(values)), bool)
    most = max(_FEW, _FEW_SHARE * len(np.unique(values)))
    for sign in (1, -1):
        for edge, gap in _far_groups(sign * values[~np.isnan(values)]):
            group = (sign * values >= edge) & ~(impossible | suspect)
            if len(levels := np.unique(values[group])) > most:
                continue
            is_customary = np.isin(np.abs(levels).round(2), _CUSTOMARY).all()
            if gap >= (_ANY_GAP if is_customary else _ABSURD_GAP):
                impossible |= group
            elif is_customary or gap >= (_REPEATED_GAP if len(levels) == 1 else _ANY_GAP):
                suspect |= group
    return impossible, suspect


def _far_groups(values: Array) -> list[tuple[float, float]]:
    """Returns each gap above the median, outermost first, as its end and its relative size."""
    ordered = np.sort(values)
    if len(ordered) < 2:
        return []
    middle = len(ordered) // 2
    # Codes at the other end must not stretch the range.
    lower = ordered[: middle + 1]
    reach = _ANY_GAP * np.ptp(np.quantile(ordered, [0.25, 0.75])) or np.inf
    low = lower[lower >= ordered[middle] - reach][0]
    steps = np.diff(ordered[middle:])
    ranges = ordered[middle:-1] - low
    wide = np.flatnonzero((ranges > 0) & (steps >= _CUSTOMARY_GAP * ranges))
    return [(ordered[middle + i + 1], steps[i] / ranges[i]) for i in wide[::-1]]


def spikes(output: Array) -> np.ndarray:
    """Returns the rows where the output jumps out and back, and leaves no trace."""
    flags = np.zeros(len(output), bool)
    rows = np.flatnonzero(~np.isnan(output))
    values = output[rows]
    if len(values) < 4 * _NEIGHBOURS or np.ptp(values) == 0:
        return flags
    smooth = median_filter(values, 2 * _LONGEST_SPIKE + 1, mode="nearest")
    changes = np.diff(values)
    # A coarse sensor may stand still for most of the time, and then flicker by one count.
    usual = max(1.5 * np.median(np.abs(changes)), np.abs(changes[changes != 0]).min())
    least = max(_SHARPNESS * usual, _LEAST_HEIGHT * smooth.std())
    heights = values - smooth
    suspect = np.abs(heights) > least
    if not suspect.any():
        return flags
    mended = filled(np.where(suspect, np.nan, values)[:, None])[:, 0]
    around = maximum_filter1d(np.abs(np.diff(mended, prepend=mended[0])), 2 * _NEIGHBOURS + 1)
    found = np.zeros(len(values), bool)
    for start, stop in runs_of(suspect):
        # The flanks of a real peak are steep too, and its rows differ as much among themselves.
        part = heights[start:stop]
        steepest = max(around[start:stop].max(), np.ptp(np.abs(part)) / 4)
        needed = _SHARPNESS if steepest > _SHARPNESS * usual else _SHARPNESS / 2
        found[start:stop] = (
            np.abs(part).min() > needed * steepest and stop - start <= _LONGEST_SPIKE
        )
    # Beside a long gap, a jump is only what the plant did meanwhile.
    waits = np.diff(rows)
    is_long = waits > _NEIGHBOURS * np.median(waits)
    found &= ~(np.r_[is_long, False] | np.r_[False, is_long])
    flags[rows[found]] = True
    return flags
