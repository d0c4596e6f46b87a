"""Values that the plant never produced: error codes and spikes.

What the other signals bear out is data, however large. So floods and pulse tests stay.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d, median_filter
from scipy.special import bdtrc

from narxsearch.data.gaps import filled, runs_of
from narxsearch.data.record import Array

_CUSTOMARY = (999, 999.25, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 32767, 32768, 65535)
# How far a code lies from the other values, in ranges of those: a customary one, one that an
# output repeats exactly, and any other.
_CUSTOMARY_GAP, _REPEATED_GAP, _ANY_GAP = 0.5, 3, 20
# No signal is this many of its ranges away and real, whatever the others do.
_ABSURD_GAP = 1e4
# A group with more different values than this, and than this share of all, is the signal itself.
_FEW, _FEW_SHARE = 3, 0.05
# Signals that bear an event out do so within this many rows.
_REACH = 200

_LONGEST_SPIKE, _NEIGHBOURS, _INPUT_LAGS = 3, 6, 12
# A spike exceeds this multiple of the changes around it, and this share of the signal's spread.
_SHARPNESS, _LEAST_HEIGHT = 4.0, 0.3
# The share of its height by which the inputs would account for it.
_EXPLAINED = 0.3
# At most this share of an input's rows are pulses, and they must precede this share of the peaks.
_PULSE_SHARE, _MOST_PEAKS, _NO_CHANCE = 0.2, 0.7, 1e-3


def error_codes(values: Array, witnesses: Array, *, is_output: bool) -> np.ndarray:
    """Rows of one signal with a value far from all its others, that no witness reacts to."""
    flags, most = np.zeros(len(values), bool), max(_FEW, _FEW_SHARE * len(np.unique(values)))
    for sign in (1, -1):
        for edge, gap in _far_groups(sign * values[~np.isnan(values)]):
            group = (sign * values >= edge) & ~flags
            levels, needed = np.unique(values[group]), float(_ANY_GAP)
            if len(levels) > most:
                continue
            if np.isin(np.abs(levels).round(2), _CUSTOMARY).all():
                needed = _CUSTOMARY_GAP
            elif is_output and len(levels) == 1:
                needed = _REPEATED_GAP
            elif not is_output and 0 in levels:  # switched off
                continue
            is_certain = gap >= _ABSURD_GAP or (needed == _CUSTOMARY_GAP and gap >= _ANY_GAP)
            if gap >= needed and (is_certain or not _borne_out(group, witnesses)):
                flags |= group
    return flags


def _far_groups(values: Array) -> list[tuple[float, float]]:
    """Above the median, outermost first: where each gap ends, and its size in ranges below it."""
    ordered = np.sort(values)
    if len(ordered) < 2:
        return []
    middle = len(ordered) // 2
    # Codes at the other end must not stretch the range.
    lower = ordered[: middle + 1]
    reach = _ANY_GAP * np.ptp(np.quantile(ordered, [0.25, 0.75])) or np.inf
    low = lower[lower >= ordered[middle] - reach][0]
    steps, ranges = np.diff(ordered[middle:]), ordered[middle:-1] - low
    wide = np.flatnonzero((ranges > 0) & (steps >= _CUSTOMARY_GAP * ranges))
    return [(ordered[middle + i + 1], steps[i] / ranges[i]) for i in wide[::-1]]


def _borne_out(group: np.ndarray, witnesses: Array) -> bool:
    """Whether, around those rows, a witness leaves the range that it keeps elsewhere."""
    for reach in (0, _INPUT_LAGS, _REACH):
        near = maximum_filter1d(group, 2 * reach + 1)
        for values in filled(witnesses, 0).T if near.mean() < 0.75 else ():
            low, high = values[~near].min(), values[~near].max()
            if max(low - values[near].min(), values[near].max() - high) > 0.5 * (high - low):
                return True
    return False


def spikes(output: Array, inputs: Array) -> np.ndarray:
    """Rows where the output leaps out and back, and leaves no trace."""
    flags, rows = np.zeros(len(output), bool), np.flatnonzero(~np.isnan(output))
    values = output[rows]
    if len(values) < 4 * _NEIGHBOURS or np.ptp(values) == 0:
        return flags
    smooth, changes = _without_peaks(values), np.diff(values)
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
    # Beside a long gap, a leap is only what the plant did meanwhile.
    waits = np.diff(rows)
    is_long = waits > _NEIGHBOURS * np.median(waits)
    found &= ~(np.r_[is_long, False] | np.r_[False, is_long])
    if found.any() and inputs.shape[1]:
        drive = filled(inputs, 0)
        # What the median takes from an output answers to what it would take from the inputs.
        pulses = drive - np.apply_along_axis(_without_peaks, 0, drive)
        for cause in (drive, pulses):
            found &= ~_from_inputs(heights, cause, rows, int(np.median(waits)))
        if peaks := [a + np.abs(heights[a:b]).argmax() for a, b in runs_of(suspect)]:
            found &= ~_after_pulses(drive, rows[peaks])[rows]
    flags[rows[found]] = True
    return flags


def _without_peaks(values: Array) -> Array:
    return median_filter(values, 2 * _LONGEST_SPIKE + 1, mode="nearest")


def _after_pulses(inputs: Array, peaks: np.ndarray) -> np.ndarray:
    """The rows just after an input's pulses, if that is where the output's peaks mostly are.

    No linear rule says how high a flood is, but each one follows rain.
    """
    excused = np.zeros(len(inputs), bool)
    for values in inputs.T:
        sizes = np.abs(values - _without_peaks(values))
        is_pulse = sizes > np.quantile(sizes, 1 - _PULSE_SHARE)
        for lag in range(_INPUT_LAGS + 1):
            follows = np.roll(is_pulse, lag)
            count = follows[peaks].sum()
            chance = bdtrc(count - 1, len(peaks), is_pulse.mean()) * inputs.shape[1]
            if count >= _MOST_PEAKS * len(peaks) and chance < _NO_CHANCE:
                excused |= follows | np.roll(follows, 1) | np.roll(follows, 2)
    return excused


def _from_inputs(heights: Array, inputs: Array, rows: np.ndarray, stride: int) -> np.ndarray:
    """Whether each height is like those that such inputs give elsewhere in the record."""
    step = -(-stride // 3)
    before, after = _INPUT_LAGS * step, _LONGEST_SPIKE * step
    padded = np.pad(inputs - inputs.mean(axis=0), ((before, after), (0, 0)), "edge")
    windows = sliding_window_view(padded, before + after + 1, axis=0)[..., ::step]
    blocks = np.array_split(np.arange(len(rows)), len(rows) // 20_000 + 1)
    explained = np.zeros(len(rows), bool)
    for block in blocks:
        basis, strengths, _ = np.linalg.svd(windows[rows[block]].reshape(len(block), -1), False)
        basis, own = basis[:, strengths > 1e-9 * strengths[0]], heights[block]
        leverage = (basis**2).sum(axis=1)
        by_others = (basis @ (basis.T @ own) - leverage * own) / np.maximum(1 - leverage, 1e-9)
        # After inputs that occur nowhere else, nothing says what to expect.
        explained[block] = (by_others * own > _EXPLAINED * own**2) | (leverage > 0.5)
    return explained
