"""Missing values, which are NaN: finding them, naming them, and working around them."""

import numpy as np
from numpy.typing import ArrayLike

from narxsearch.data.record import Array, Recording
from narxsearch.words import LISTED, listed_rows


def runs_of(flags: ArrayLike) -> list[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def name_rows(flags: ArrayLike, most: int = LISTED) -> str:
    spans = [f"{a}" if b == a + 1 else f"{a}-{b - 1}" for a, b in runs_of(flags)]
    return f"{listed_rows(spans, most)}, counted from 0"


def neighbours(known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the nearest known rows up to and from each cell, or else -1 and the length."""
    rows = np.arange(len(known))[:, None]
    before = np.maximum.accumulate(np.where(known, rows, -1), axis=0)
    return before, np.minimum.accumulate(np.where(known, rows, len(known))[::-1], axis=0)[::-1]


def filled(values: Array, otherwise: ArrayLike = np.nan) -> Array:
    """Fills gaps with straight lines, and the ends with the nearest value."""
    missing = np.isnan(values)
    if not missing.any():
        return values
    result = np.where(missing, otherwise, values)
    rows = np.arange(len(values))
    for column in np.flatnonzero(missing.any(axis=0) & ~missing.all(axis=0)):
        known = ~missing[:, column]
        result[:, column] = np.interp(rows, rows[known], values[known, column])
    return result


def bridged(values: Array, longest: float) -> Array:
    """Fills the gaps of up to `longest` rows that a value follows."""
    missing = np.isnan(values)
    if not missing.any():
        return values
    before, after = neighbours(~missing)
    return np.where((after - before - 1 <= longest) & (after < len(values)), filled(values), np.nan)


def usual_interval(outputs: list[Array]) -> int:
    """The rows from one measurement to the next, for the rarest output."""
    medians = [1.0]
    for column in range(outputs[0].shape[1]):
        steps = np.concatenate([np.diff(np.flatnonzero(~np.isnan(y[:, column]))) for y in outputs])
        medians += [float(np.median(steps))] if len(steps) else []
    return int(max(medians))


def usable_rows(recording: Recording, through_gaps: bool) -> np.ndarray:
    needed = recording.u if through_gaps else np.hstack([recording.y, recording.u])
    return np.logical_not(np.isnan(needed).any(axis=1))


def split_at_gaps(recordings: list[Recording], through_gaps: bool = True) -> list[Recording]:
    """Splits recordings at missing inputs. Each part runs from one measurement to another."""
    pieces = []
    for recording in recordings:
        for start, stop in runs_of(usable_rows(recording, through_gaps)):
            measured = start + np.flatnonzero(~np.isnan(recording.y[start:stop]).all(axis=1))
            pieces += [recording[measured[0] : measured[-1] + 1]] if len(measured) else []
    return pieces


def mean_of(values: Array, axis: int = 0) -> Array:
    """Returns the mean of the values that are not NaN, or 0 if there are none."""
    missing = np.isnan(values)
    if not missing.any():
        return values.mean(axis=axis)
    return np.where(missing, 0, values).sum(axis=axis) / np.maximum((~missing).sum(axis=axis), 1)


def rms_of(values: Array, axis: int = 0) -> Array:
    return np.sqrt(mean_of(values**2, axis))


def spread_of(values: Array) -> Array:
    return rms_of(values - mean_of(values)) if np.isnan(values).any() else values.std(axis=0)
