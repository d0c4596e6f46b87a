"""The affine map between the data's units and the units a network computes in."""

from dataclasses import dataclass

import numpy as np

from narxsearch.data.gaps import mean_of, spread_of
from narxsearch.data.record import Array, Recording


@dataclass(frozen=True)
class Scaling:
    input_offset: Array
    input_scale: Array
    output_offset: Array
    output_scale: Array

    @classmethod
    def standardising(cls, recordings: list[Recording]) -> "Scaling":
        u = np.concatenate([recording.u for recording in recordings])
        y = np.concatenate([recording.y for recording in recordings])
        return cls(u.mean(axis=0), u.std(axis=0), mean_of(y), spread_of(y))

    @classmethod
    def identity(cls, n_inputs: int, n_outputs: int) -> "Scaling":
        return cls(np.zeros(n_inputs), np.ones(n_inputs), np.zeros(n_outputs), np.ones(n_outputs))

    @property
    def offsets(self) -> Array:
        """The offsets of all signals, outputs first."""
        return np.r_[self.output_offset, self.input_offset]

    @property
    def scales(self) -> Array:
        """The scales of all signals, outputs first."""
        return np.r_[self.output_scale, self.input_scale]

    def inputs(self, u: Array) -> Array:
        return (u - self.input_offset) / self.input_scale

    def outputs(self, y: Array) -> Array:
        return (y - self.output_offset) / self.output_scale

    def restore_inputs(self, u: Array) -> Array:
        return u * self.input_scale + self.input_offset

    def restore_outputs(self, z: Array) -> Array:
        return z * self.output_scale + self.output_offset
