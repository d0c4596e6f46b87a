"""Values that may only repeat an earlier measurement: held outputs and frozen sensors."""

import numpy as np

from narxsearch.data.gaps import runs_of
from narxsearch.data.record import Array
from narxsearch.diagnosis.excitation import NEARLY_ALL

_LEAST_MEASUREMENTS = 15
# A sensor that is merely coarse, or a valve that sticks, moves by about its smallest step.
_COUNTS = 4
# A frozen stretch has this many rows, and is this much longer than the usual repeats.
_SHORTEST_FREEZE = 8
_UNUSUAL = 3
# A noisy sensor repeats itself in under this share of its rows. Its bends turn in 73% of them, and
# those of a random walk in 67%.
_QUIET = 0.005
_WHITE_NOISE = 0.69
_ANY_NOISE = 0.6


def held_rows(output: Array) -> np.ndarray:
    """The rows between the measurements, if an output seems to be logged faster than measured."""
    rows = np.flatnonzero(~np.isnan(output))
    steps = np.abs(np.diff(output[rows]))
    moved = steps != 0
    flags = np.zeros(len(output), bool)
    changes = rows[1:][moved]
    if len(changes) < _LEAST_MEASUREMENTS or np.median(np.diff(np.flatnonzero(moved))) < 2:
        return flags
    intervals = np.diff(changes)
    period = int(np.bincount(intervals).argmax())
    if period > 1 and np.mean(intervals % period == 0) >= NEARLY_ALL:
        # A measurement that happens to equal the last is fresh too.
        latest = changes[np.maximum(np.searchsorted(changes, rows, side="right") - 1, 0)]
        flags[rows] = (rows - latest) % period != 0
    elif np.median(steps[moved]) > _COUNTS * steps[moved].min():
        flags[rows[1:][~moved]] = True
    return flags


def frozen_rows(output: Array) -> np.ndarray:
    """Returns the rows that long repeat one value, unless that is an end of the range."""
    rows = np.flatnonzero(~np.isnan(output))
    flags = np.zeros(len(output), bool)
    values = output[rows]
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    if len(starts) < _LEAST_MEASUREMENTS:
        return flags
    lengths = np.diff(starts, append=len(values))
    is_long = lengths >= max(_SHORTEST_FREEZE, _UNUSUAL * np.quantile(lengths, NEARLY_ALL))
    is_long &= (values[starts] > values.min()) & (values[starts] < values.max())
    flags[rows] = np.repeat(is_long, lengths)
    flags[rows[starts]] = False
    return flags


def silent_rows(output: Array, inputs: Array, frozen: np.ndarray) -> np.ndarray:
    """Returns those of the `frozen` stretches that the sensor's own noise rules out.

    At zero, or at a level that it comes back to, a plant may rest without any noise.
    """
    flags = np.zeros(len(output), bool)
    changes = np.diff(output[~frozen & ~np.isnan(output)])
    if not frozen.any() or np.mean(changes == 0) > _QUIET:
        return flags
    # White noise turns a signal's curvature round in most samples; a smooth signal in few.
    bends = np.diff(changes)
    turns = np.mean(bends[1:] * bends[:-1] < 0)
    runs = runs_of(frozen)
    levels = output[[start for start, _ in runs]]
    for (start, stop), level in zip(runs, levels, strict=True):
        # What only wanders while it is driven may stand still while the inputs do.
        is_driven = (np.ptp(inputs[start : stop - 1], axis=0) > 0).any()
        is_noisy = turns > (_ANY_NOISE if is_driven else _WHITE_NOISE)
        flags[start:stop] = is_noisy and level != 0 and np.sum(levels == level) == 1
    return flags
