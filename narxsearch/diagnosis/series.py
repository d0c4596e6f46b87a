"""One output and its inputs, with several recordings end to end, and linear filters along them."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from narxsearch.data.gaps import usual_interval
from narxsearch.data.record import Array, Recording, count_samples
from narxsearch.data.scaling import Scaling

_MOST_ROWS = 4000
# Each recording adds two first states for each input.
_MOST_STARTS = 24
# Windows of a long recording overlap, so that each row lies in so many.
_OVERLAP = 4
# Once there are enough rows, a part must multiply what is known of some pair by this.
_FAR_MORE = 5
_LITTLE = 1e-3


def scaled_parts(recordings: list[Recording], scaling: Scaling, memory: int) -> list[Recording]:
    """Returns the scaled parts that a quick model needs. `memory` is a washout or a delay.

    Parts are taken one at a time, each the one that tells most about the pairs of an input and an
    output that are least known so far. They are long, since only those show slow responses.
    """
    size = _MOST_ROWS * usual_interval([recording.y for recording in recordings])
    length = max(size, 4 * memory)
    places = [
        (index, int(start))
        for index, recording in enumerate(recordings)
        for start in _window_starts(len(recording), length)
    ]
    windows = [recordings[index][start : start + length] for index, start in places]
    parts = [Recording(scaling.inputs(each.u), scaling.outputs(each.y)) for each in windows]
    information = np.array([_information(part) for part in parts])
    known = _LITTLE * information.max(axis=0) + 1e-300
    most = max(_MOST_STARTS // max(len(scaling.input_scale), 1), 2)
    is_free = np.ones(len(parts), bool)
    chosen: list[int] = []
    while is_free.any():
        gains = np.log1p(information / known) * is_free[:, None]
        best = int(np.where(is_free, gains.sum(axis=1), -1).argmax())
        is_enough = len(chosen) >= most or count_samples([parts[i] for i in chosen]) >= size
        if is_enough and gains[best].max(initial=0) < np.log(_FAR_MORE):
            break
        chosen.append(best)
        known = known + information[best]
        own, first = places[best]
        is_free &= [index != own or abs(start - first) >= length for index, start in places]
    return [parts[index] for index in sorted(chosen, key=lambda index: -len(parts[index]))]


def _window_starts(n_rows: int, length: int) -> np.ndarray:
    count = -(-_OVERLAP * max(n_rows - length, 0) // length) + 1
    return np.linspace(0, max(n_rows - length, 0), count).astype(int)


def _information(part: Recording) -> Array:
    """Returns each input's sum of squares over the rows in which each output is measured."""
    sums = [
        rows.sum() * np.r_[part.u[rows].var(axis=0), 1]
        if rows.any()
        else np.zeros(part.u.shape[1] + 1)
        for rows in ~np.isnan(part.y.T)
    ]
    return np.ravel(sums)


class Timeline:
    """The rows of several recordings end to end. No filter reaches from one into the next."""

    def __init__(self, lengths: list[int]) -> None:
        self.ages = np.concatenate([np.arange(length) for length in lengths])
        self.starts = np.flatnonzero(self.ages == 0)
        self._reaches = np.array([np.roll(self.ages >= lag, -lag) for lag in range(3)])

    def __len__(self) -> int:
        return len(self.ages)

    def delayed(self, values: Array, lag: int) -> Array:
        """Delays `values`, with zeros before each recording's start."""
        result = np.zeros_like(values)
        result[lag:] = values[: max(len(values) - lag, 0)]
        for start in self.starts[1:]:
            result[start : start + lag] = 0
        return result

    def held(self, values: Array, lag: int) -> Array:
        """Delays `values`, with each recording's first value before its start."""
        return values[np.arange(len(self)) - np.minimum(self.ages, lag)]

    def times(self, polynomial: ArrayLike, values: Array) -> Array:
        """Filters `values` by 1 + a q⁻¹ + b q⁻², which `polynomial` gives as [1, a, b]."""
        _, first, second = np.asarray(polynomial)
        return values + first * self.delayed(values, 1) + second * self.delayed(values, 2)

    def over(self, polynomial: ArrayLike, values: Array) -> Array:
        """Filters `values` by the inverse of that polynomial, from rest."""
        bands = np.asarray(polynomial)[:, None] * self._reaches
        solved = lapack.dtbtrs(bands, values.reshape(len(self), -1), uplo="L", diag="U")[0]
        return solved.reshape(values.shape)

    @cached_property
    def pulses(self) -> Array:
        """Unit pulses in each recording's first two rows. Through a filter they give any start."""
        pulses = np.zeros((len(self), 2 * len(self.starts)))
        for column, row in enumerate(np.add.outer(self.starts, [0, 1]).ravel()):
            pulses[min(row, len(self) - 1), column] = 1
        return pulses


class Series:
    """The `output` of scaled recordings. `rows` is their timeline, and `measurements` that of y.

    Attributes:
        u: The inputs in all rows, as (rows, inputs).
        y: The output, in the rows `measured` only.
    """

    def __init__(self, recordings: list[Recording], output: int) -> None:
        counts = [int(np.sum(~np.isnan(recording.y[:, output]))) for recording in recordings]
        kept = [recording for recording, count in zip(recordings, counts, strict=True) if count]
        values = np.concatenate([recording.y[:, output] for recording in kept])
        self.u = np.vstack([recording.u for recording in kept])
        self.measured = np.flatnonzero(~np.isnan(values))
        self.y = values[self.measured]
        self.rows = Timeline([len(recording) for recording in kept])
        self.measurements = Timeline([count for count in counts if count])

    @property
    def n_inputs(self) -> int:
        return self.u.shape[1]

    @property
    def has_gaps(self) -> bool:
        return len(self.y) < len(self.u)
