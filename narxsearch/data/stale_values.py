"""Values that are only repeats of an earlier measurement: held outputs and frozen sensors."""

import numpy as np

from narxsearch.data.record import Array

_LEAST_MEASUREMENTS, _INPUT_LAGS = 15, 10
# The share of changes that must keep to one rhythm, or to the inputs' own changes.
_NEARLY_ALL = 0.9
# A sensor that is merely coarse moves by a count or so at a time.
_COUNTS = 4
# A frozen stretch has this many rows, and is this much longer than nearly all other repeats.
_SHORTEST_FREEZE, _UNUSUAL = 8, 5
_AROUND, _QUIET = 10, 0.005


def held_rows(output: Array, inputs: Array) -> np.ndarray:
    """The rows between the measurements of an output that is logged faster than it is measured."""
    rows = np.flatnonzero(~np.isnan(output))
    moved = np.diff(output[rows]) != 0
    changes, flags = rows[1:][moved], np.zeros(len(output), bool)
    if len(changes) < _LEAST_MEASUREMENTS or np.median(np.diff(np.flatnonzero(moved))) < 2:
        return flags
    if _follows_inputs(changes, inputs):
        return flags
    intervals = np.diff(changes)
    period = int(np.bincount(intervals).argmax())
    if period > 1 and np.mean(intervals % period == 0) >= _NEARLY_ALL:
        # A measurement that happens to equal the last is fresh too.
        latest = changes[np.maximum(np.searchsorted(changes, rows, side="right") - 1, 0)]
        flags[rows] = (rows - latest) % period != 0
    elif np.median(np.abs(np.diff(output[rows])[moved])) > _COUNTS * _resolution(output[rows]):
        flags[rows[1:][~moved]] = True
    return flags


def _follows_inputs(changes: np.ndarray, inputs: Array) -> bool:
    """A static plant without noise changes only when its inputs do."""
    moved = np.r_[False, (np.nan_to_num(np.diff(inputs, axis=0)) != 0).any(axis=1)]
    shares = [moved[np.maximum(changes - lag, 0)].mean() for lag in range(_INPUT_LAGS + 1)]
    return bool(moved.mean() < 0.5 and max(shares) >= _NEARLY_ALL)


def frozen_rows(output: Array, inputs: Array) -> np.ndarray:
    """Stretches at one value that end in a leap, or that interrupt a noisy signal.

    A limit of the range is saturation, and a value that the signal keeps returning to is rest.
    """
    rows, flags = np.flatnonzero(~np.isnan(output)), np.zeros(len(output), bool)
    values = output[rows]
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    if len(starts) < _LEAST_MEASUREMENTS:
        return flags
    lengths, resolution = np.diff(starts, append=len(values)), _resolution(values)
    is_long = lengths >= max(_SHORTEST_FREEZE, _UNUSUAL * np.quantile(lengths, _NEARLY_ALL))
    levels, is_coarse = values[starts[is_long]], np.mean(lengths[~is_long] > 1) > _QUIET
    spans = np.nanmax(inputs, axis=0) - np.nanmin(inputs, axis=0)
    for start, length in zip(starts[is_long], lengths[is_long], strict=True):
        level, stop = values[start], start + length
        if min(level - values.min(), values.max() - level) <= resolution:
            continue
        after = np.diff(values[stop : stop + _AROUND])
        leap = abs(values[min(stop, len(values) - 1)] - level)
        catches_up = len(after) > 2 and leap > _COUNTS * max(np.abs(after).max(), resolution)
        # A plant that rests while its inputs do may well leap when they move again.
        moves = np.nan_to_num(
            np.abs(np.diff(inputs[rows[start] : rows[min(stop, len(rows) - 1)] + 1], axis=0))
        )
        catches_up &= not (moves[-3:].sum(axis=0) > moves[:-3].sum(axis=0)).any()
        # A coarse sensor stands still here and there, and for longer while the inputs do.
        is_quiet = (moves[:-3].max(axis=0, initial=0) <= _QUIET * spans).all()
        is_rest = level == 0 or np.sum(levels == level) > 1 or (is_coarse and is_quiet)
        sides = (np.diff(v[: 3 * _AROUND]) for v in (values[start::-1], values[stop:]))
        is_noisy = all(_is_noisy(side, resolution) for side in sides if len(side) > 3)
        if catches_up or (is_noisy and not is_rest):
            flags[rows[start + 1 : stop]] = True
    return flags


def _is_noisy(changes: Array, resolution: float) -> bool:
    """Noise turns a signal's curvature round from sample to sample."""
    bends = np.diff(changes)
    is_fine = np.median(np.abs(bends)) > _COUNTS * resolution
    return bool(is_fine and np.mean(bends[1:] * bends[:-1] < 0) > 0.3)


def _resolution(values: Array) -> float:
    return float(np.diff(np.unique(values)).min())
