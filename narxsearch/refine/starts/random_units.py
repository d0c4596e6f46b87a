"""Random starts: units added to a linear model, and how the result is trained."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from narxsearch.model.model_class import ModelClass
from narxsearch.problem.disturbance import COLOURED, WHITE, Disturbance
from narxsearch.refine.checkpoint import Fitting

# The choices of a random start. Sizes are the units added, and how many of them are tanh.
_SIZES = ((1, 1), (2, 2), (3, 2), (4, 3), (6, 4), (8, 5), (11, 7))
_SHRINKAGES = (0.0, 0.02, 0.05, 0.15, 0.5, 2.0)
_DISTURBANCES = (WHITE, WHITE, COLOURED, Disturbance(300, 0.9), Disturbance(300, 0.999))
_CHOICES = (_SIZES, _SHRINKAGES, _DISTURBANCES)
_START_RADIUS = 0.3


class Draw(NamedTuple):
    """A random start, as indices into `_CHOICES`."""

    size: int
    shrinkage: int = 0
    disturbance: int = 0

    @classmethod
    def at_random(cls, rng: np.random.Generator) -> "Draw":
        size, *rest = rng.integers([len(choices) for choices in _CHOICES]).tolist()
        # Small starts lead as often as large ones and cost less, so the smaller of two is taken.
        return cls(min(size, int(rng.integers(len(_SIZES)))), *rest)

    @property
    def fitting(self) -> Fitting:
        return Fitting(_SHRINKAGES[self.shrinkage], _DISTURBANCES[self.disturbance])

    @property
    def n_units(self) -> int:
        return _SIZES[self.size][0]

    def enlarged(self, base: ModelClass) -> ModelClass:
        return replace(
            base,
            n_units=base.n_units + self.n_units,
            n_nonlinear=_SIZES[self.size][1],
            spectral_radius=_START_RADIUS,
            leak_rate=1.0,
        )
