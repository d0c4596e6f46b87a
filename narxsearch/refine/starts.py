"""Starts for refinement, drawn around the search's best classes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from narxsearch.model.model_class import ModelClass
from narxsearch.search.records import ClassSearch, Trial
from narxsearch.search.space import SearchSpace

# (units, tanh units) added to a linear model.
_SIZES = ((1, 1), (2, 2), (3, 2), (4, 3), (6, 4), (8, 5), (11, 7))
_LEAK_RATES = (1.0, 1.0, 0.5, 0.2)
_SHRINKAGES = (0.0, 0.02, 0.05, 0.15, 0.5)
_START_RADIUS = 0.3
_LEAST_SAMPLES_PER_WEIGHT = 3
_FINALISTS = 4


class Draw(NamedTuple):
    """A random start, as indices into the lists of choices, so that it has neighbours."""

    base: int
    size: int
    leak_rate: int
    shrinkage: int


class StartSpace:
    """The classes to open with, and random starts: linear classes with idle units added."""

    def __init__(
        self, classes: ClassSearch, space: SearchSpace, n_samples: int, max_units: int
    ) -> None:
        self._space, self._n_samples, self._max_units = space, n_samples, max_units
        self._trials = classes.ranked()
        ranked = [trial.model_class for trial in self._trials]
        accepted = {step.model_class for step in classes.steps}
        # Probes differ from an accepted step by one move, so the steps are the more varied.
        varied = [c for c in ranked if c in accepted] or ranked
        finalists = [c for c in varied if c.n_units > 0][:_FINALISTS]
        best_linear = [c for c in varied if c.n_units == 0][:_FINALISTS]
        self.openers = [*_as_linear([*best_linear, *classes.ladder, *ranked[:2]]), *finalists]
        # Units bring their own memory, so short lags are tried even if they fit worse alone.
        bases = _as_linear([*classes.ladder, *best_linear[:2], *finalists[:2], *ranked[:1]])
        self._bases = [b for b in bases if space.fits(replace(b, n_units=1, n_nonlinear=1))]
        self._bases.sort(key=lambda base: len(base.regressors))

    @property
    def can_draw(self) -> bool:
        """Whether the limit on weights leaves any base room for a unit."""
        return bool(self._bases)

    def parent(self, origin: ModelClass) -> str:
        """The class's own trial, or else the best of those closest to it in their regressors."""

        def distance(trial: Trial) -> tuple[int, bool]:
            differing = set(trial.model_class.regressors) ^ set(origin.regressors)
            return len(differing), trial.model_class != origin

        return min(self._trials, key=distance).label

    def draw(self, rng: np.random.Generator, like: Draw | None) -> Draw:
        """A random start, or a neighbour of one that did well."""
        counts = np.array([len(self._bases), len(_SIZES), len(_LEAK_RATES), len(_SHRINKAGES)])
        indices = rng.integers(counts)
        if like is not None:
            indices = np.clip(like + rng.choice([-1, 0, 0, 0, 1], len(counts)), 0, counts - 1)
        draw = Draw(*indices.tolist())
        while draw.size > 0 and not self.affordable(self.resolve(draw)[1]):
            draw = draw._replace(size=draw.size - 1)
        return draw

    def resolve(self, draw: Draw) -> tuple[ModelClass, ModelClass, float]:
        """The linear class to train, the class to grow it to, and the shrinkage."""
        larger = replace(
            self._bases[draw.base],
            n_units=_SIZES[draw.size][0],
            n_nonlinear=_SIZES[draw.size][1],
            spectral_radius=_START_RADIUS,
            leak_rate=_LEAK_RATES[draw.leak_rate],
        )
        return self._bases[draw.base], larger, _SHRINKAGES[draw.shrinkage]

    def affordable(self, model_class: ModelClass) -> bool:
        n_units = model_class.n_units
        n_weights = (n_units + 1) * (n_units + len(model_class.regressors) + 2)
        has_data = n_weights * _LEAST_SAMPLES_PER_WEIGHT <= self._n_samples
        return n_units <= self._max_units and has_data and self._space.fits(model_class)


def _as_linear(classes: list[ModelClass]) -> list[ModelClass]:
    regressors = dict.fromkeys(c.regressors for c in classes)
    return [ModelClass(regressors=names, n_units=0, n_nonlinear=0) for names in regressors]
