"""The standard errors of a model's step responses, and the variance that they give a run."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from narxsearch.data.record import Array

# A longer run is averaged down to so many rows, since only slow errors add up.
_MOST_ROWS = 20_000
# The middle of each octave, in radians a sample.
BANDS = np.pi * 2.0 ** (np.arange(-11, 0) + 0.5)


def excitation_of(inputs: list[Array]) -> Array:
    """Returns `Uncertainty.excitation` for recordings of scaled inputs."""
    squares = np.zeros((len(BANDS), inputs[0].shape[1]))
    for u in inputs:
        # Differences have a flatter spectrum, so strong low frequencies distort the others less.
        size = fft.next_fast_len(max(len(u), 2**13), real=True)
        angles = 2 * np.pi * fft.rfftfreq(size)[1:]
        spectrum = (
            fft.rfft(np.diff(u, axis=0), size, axis=0)[1:] / (2 * np.sin(angles / 2))[:, None]
        )
        bands = np.abs(np.log(angles[:, None] / BANDS)).argmin(axis=1)
        np.add.at(squares, bands, np.abs(spectrum) ** 2 * 2 / size)
    return np.sqrt(squares)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The standard errors of each step response.

    In scaled units, at `times` samples after a step. Between those it is interpolated.

    Attributes:
        errors: Standard errors at an input's low, middle and high level, as (3, times, inputs,
            outputs).
        factors: Independent errors of all the responses together, as (any, times, inputs, outputs).
        usual: The variance that those give each output on the training inputs. The band holds it.
        excitation: How much the log moved each input at each of `BANDS`, as (bands, inputs). It is
            the root of the sum of squares of the input's part within an octave.
    """

    times: Array
    errors: Array
    factors: Array
    usual: Array
    excitation: Array | None = None

    def error(self, level: int, column: int, output: int, length: int) -> Array:
        """The standard error of one response, in each of its first samples."""
        return np.interp(np.arange(length), self.times, self.errors[level, :, column, output])

    def variances(self, inputs: Array) -> Array:
        """Returns the variance of each output in each row, from the errors of the responses."""
        block = -(-len(inputs) // _MOST_ROWS)
        starts = np.arange(0, len(inputs), block)
        means = np.add.reduceat(inputs, starts) / np.diff(starts, append=len(inputs))[:, None]
        size = fft.next_fast_len(2 * len(starts), real=True)
        steps = fft.rfft(np.diff(means, axis=0, prepend=0), size, axis=0)
        # Each time's weight in the interpolation, as a filter.
        hats = [np.interp(starts, self.times, unit) for unit in np.eye(len(self.times))]
        filters = fft.rfft(np.transpose(hats), size, axis=0)
        variances = np.zeros((len(starts), len(self.usual)))
        for factor in self.factors:
            responses = np.tensordot(filters, factor, 1)
            errors = fft.irfft(np.einsum("fi,fio->fo", steps, responses), size, axis=0)
            variances += errors[: len(starts)] ** 2
        return np.repeat(variances, block, axis=0)[: len(inputs)]

    def further_variances(self, inputs: Array) -> Array:
        """Returns what these `inputs` add to the variances that the band holds already."""
        return np.maximum(self.variances(inputs) - self.usual, 0)
