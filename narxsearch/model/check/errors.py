"""A model's errors on a new log beside its band: their size, their onset, and a frozen sensor."""

from typing import Any, NamedTuple

import numpy as np

from narxsearch.data.gaps import mean_of, rms_of
from narxsearch.data.record import Array, Recording
from narxsearch.diagnosis.stale_values import silent_rows
from narxsearch.model.bands import COVERAGE, normal_quantile
from narxsearch.thresholds import FEWEST_ROWS, MATERIAL

# Errors may be this many times those that the band allows for, since a disturbance is luck.
TOLERATED = 2.0
# So many samples ahead, for a model that has no free run to be judged by.
AHEAD = 10
# A frozen stretch has so many rows, and is this many times as long as the usual repeats.
_SHORTEST_FREEZE = 8
_UNUSUAL = 3


class Comparison(NamedTuple):
    """A log and the model's run on it, with the recordings end to end, in the data's units.

    Attributes:
        expected: The standard deviation that the band gives each error.
        is_scored: Whether a row lies after its recording's washout.
    """

    inputs: Array
    measured: Array
    run: Array
    expected: Array
    is_scored: np.ndarray

    @classmethod
    def of(cls, model: Any, recordings: list[Recording]) -> "Comparison":
        parts = (_compared(model, recording) for recording in recordings)
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def relative_errors(self) -> Array:
        """The errors over those expected. They are NaN where nothing is scored."""
        errors = (self.measured - self.run) / self.expected
        return np.where(self.is_scored[:, None], errors, np.nan)

    def onset(self, least: int) -> int:
        """Returns the row from which the errors are clearly larger, or 0 if there is none.

        It is the likeliest point for one step of their variance. A burst of errors at the end is no
        such step, so they must be larger over the last `least` rows too.
        """
        squares = mean_of(np.minimum(self.relative_errors**2, 1e12), axis=1)
        rows = np.flatnonzero(~np.isnan(self.relative_errors).all(axis=1))
        if len(rows) <= FEWEST_ROWS + least:
            return 0
        counts = np.arange(FEWEST_ROWS, len(rows) - FEWEST_ROWS + 1)
        sums = np.cumsum(squares[rows]) + 1e-12
        before = sums[counts - 1] / counts
        after = (sums[-1] - sums[counts - 1]) / (len(rows) - counts) + 1e-12
        best = np.argmin(counts * np.log(before) + (len(rows) - counts) * np.log(after))
        judged = min(best, np.searchsorted(counts, len(rows) - least - 1))
        before, after = before[judged], after[judged]
        is_clear = after > TOLERATED**2 * before and before < 1.5 < after
        return int(rows[counts[best]]) if is_clear else 0


def frozen_rows(comparison: Comparison, logged: Array, output: int) -> np.ndarray:
    """Returns the rows in which a sensor repeats one value, though it should have moved.

    It should if the model's run moves by more than its band, or if the sensor is noisy elsewhere.
    A brief freeze is left out of the log like any bad value, and is no change.
    """
    rows = np.flatnonzero(~np.isnan(logged))
    values = logged[rows]
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    lengths = np.diff(starts, append=len(values))
    usual = np.quantile(np.sort(lengths)[:-1], 0.9) if len(lengths) > 1 else 0
    is_long = lengths >= max(_SHORTEST_FREEZE, _UNUSUAL * usual)
    repeats = np.zeros(len(logged), bool)
    repeats[rows] = np.repeat(is_long, lengths)
    frozen = silent_rows(logged, comparison.inputs, repeats) if len(starts) > 3 else repeats & False
    for start, length in zip(starts[is_long], lengths[is_long], strict=True):
        own = rows[start : start + length]
        # A plant may rest at a level that it comes back to, such as a solar panel at night.
        is_rest = np.sum(values[starts] == values[start]) > 2
        width = 2 * normal_quantile(COVERAGE) * rms_of(comparison.expected[own, output])
        frozen[own] |= np.ptp(comparison.run[own, output]) > width and not is_rest
    is_lasting = frozen.mean() > MATERIAL or frozen[rows[-FEWEST_ROWS:]].all()
    return frozen & is_lasting


def _compared(model: Any, recording: Recording) -> Comparison:
    own = model.continuous
    u = recording.u
    y = recording.y
    washout = model.washout
    if own.band is not None:
        low, high = own.simulate_band(u, y[:washout], COVERAGE)
    elif own.gains is not None and own.gains.bands is not None:
        low, high = own.predict_band(u, y, AHEAD, COVERAGE)
    else:
        run = own.simulate(u, y[:washout])
        low, high = run - own.error_bound, run + own.error_bound
    middle = np.nan_to_num((low + high) / 2, nan=np.inf, posinf=np.inf, neginf=np.inf)
    least = 1e-6 * model.scaling.output_scale
    expected = np.fmax(np.nan_to_num((high - low) / 2, posinf=0) / normal_quantile(COVERAGE), least)
    run = model.conventions.limited(middle)
    return Comparison(u, y, run, expected, np.arange(len(u)) >= washout)
