"""Starting points for refinement, drawn around the search's best classes."""

from dataclasses import replace

import numpy as np

from narxsearch.model.model_class import ModelClass
from narxsearch.search.study import StudyRunner

# (units, tanh units) added to a linear model.
_SIZES = ((1, 1), (2, 2), (3, 2), (4, 3), (6, 4), (8, 5), (11, 7))
_LEAK_RATES = (1.0, 1.0, 0.5, 0.2)
_SHRINKAGES = (0.0, 0.02, 0.05, 0.15, 0.5)
_START_RADIUS = 0.3
_LEAST_SAMPLES_PER_WEIGHT = 3
_FINALISTS = 4


# Indices into the choices of regressors, size, leak rate and shrinkage.
Recipe = tuple[int, ...]


class Cookbook:
    def __init__(self, runner: StudyRunner, n_samples: int, max_units: int) -> None:
        ranked = [t.model_class for t in sorted(runner.trials.values(), key=runner.rank)]
        accepted = {step.model_class for step in runner.steps}
        # Probes differ from an accepted step by one move, so the steps are the more varied.
        varied = [c for c in ranked if c in accepted] or ranked
        self.finalists = [c for c in varied if c.n_units > 0][:_FINALISTS]
        best_linear = [c for c in varied if c.n_units == 0][:_FINALISTS]
        ladder = getattr(runner.sampler, "ladder", [])
        self.linear = _as_linear([*best_linear, *ladder, *ranked[:2]])
        # Units bring their own memory, so short lags are tried even if they fit worse alone.
        self.bases = _as_linear([*ladder, *best_linear[:2], *self.finalists[:2], *ranked[:1]])
        self.bases.sort(key=lambda base: len(base.regressors))
        self.n_samples, self.max_units = n_samples, max_units

    def draw(self, rng: np.random.Generator, like: Recipe | None) -> Recipe:
        """A random recipe, or a neighbour of one that did well."""
        counts = np.array([len(self.bases), len(_SIZES), len(_LEAK_RATES), len(_SHRINKAGES)])
        choices = rng.integers(counts)
        if like is not None:
            choices = np.clip(like + rng.choice([-1, 0, 0, 0, 1], len(counts)), 0, counts - 1)
        while choices[1] > 0 and not self.affordable(self.cook(tuple(choices))[1]):
            choices[1] -= 1
        return tuple(choices)

    def cook(self, recipe: Recipe) -> tuple[ModelClass, ModelClass, float]:
        """The linear class to train, the class to grow it to, and the shrinkage."""
        base, size, leak, shrinkage = recipe
        larger = replace(
            self.bases[base],
            n_units=_SIZES[size][0],
            n_nonlinear=_SIZES[size][1],
            spectral_radius=_START_RADIUS,
            leak_rate=_LEAK_RATES[leak],
        )
        return self.bases[base], larger, _SHRINKAGES[shrinkage]

    def affordable(self, model_class: ModelClass) -> bool:
        n_units = model_class.n_units
        n_weights = (n_units + 1) * (n_units + len(model_class.regressors) + 2)
        return n_units <= self.max_units and n_weights * _LEAST_SAMPLES_PER_WEIGHT <= self.n_samples


def _as_linear(classes: list[ModelClass]) -> list[ModelClass]:
    regressors = dict.fromkeys(c.regressors for c in classes)
    return [ModelClass(regressors=names, n_units=0, n_nonlinear=0) for names in regressors]
