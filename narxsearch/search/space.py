"""The classes a search may try, and their form as Optuna parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import optuna
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from narxsearch.model.model_class import ModelClass
from narxsearch.model.names import reach
from narxsearch.search.settings import CONTINUOUS, Ranges


@dataclass(frozen=True)
class SearchSpace:
    """Each of `candidates` is a yes-or-no parameter under its own name."""

    candidates: tuple[str, ...]
    ranges: Ranges = Ranges()  # noqa: RUF009 (frozen)
    max_parameters: int | None = None
    n_outputs: int = 1

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Without its distributions, since it goes with every task."""
        return SearchSpace, (self.candidates, self.ranges, self.max_parameters, self.n_outputs)

    @cached_property
    def distributions(self) -> dict[str, BaseDistribution]:
        """All parameters but `n_nonlinear`, whose range depends on `n_units`."""
        return {
            **dict.fromkeys(self.candidates, CategoricalDistribution([False, True])),
            "n_units": IntDistribution(min(self.ranges.n_units), max(self.ranges.n_units)),
            **{name: FloatDistribution(*getattr(self.ranges, name)) for name in CONTINUOUS},
        }

    def distributions_with(self, n_units: int) -> dict[str, BaseDistribution]:
        return self.distributions | {"n_nonlinear": _up_to(n_units)}

    def suggest(self, trial: optuna.Trial) -> ModelClass:
        params = trial.params
        for name, distribution in self.distributions.items():
            if name in params:
                continue
            if isinstance(distribution, CategoricalDistribution):
                params[name] = trial.suggest_categorical(name, distribution.choices)
            else:
                suggest = trial.suggest_int if name == "n_units" else trial.suggest_float
                params[name] = suggest(name, *getattr(self.ranges, name))
        params["n_nonlinear"] = trial.suggest_int("n_nonlinear", 0, params["n_units"])
        return self.decode(params)

    def decode(self, params: Mapping[str, Any]) -> ModelClass:
        numbers = {name: params[name] for name in ("n_units", "n_nonlinear", *CONTINUOUS)}
        regressors = [name for name in self.candidates if params[name]]
        return self.canonical(ModelClass(regressors=regressors, **numbers))

    def encode(self, model_class: ModelClass) -> dict[str, Any]:
        params = dict(vars(model_class))
        selected = set(params.pop("regressors"))
        return {**{name: name in selected for name in self.candidates}, **params}

    def fits(self, model_class: ModelClass) -> bool:
        limit = self.max_parameters
        return limit is None or model_class.n_weights(self.n_outputs) <= limit

    def canonical(self, model_class: ModelClass) -> ModelClass:
        """The class that is trained in its place.

        One that is too large loses units, and then its oldest lags. A linear class has no
        reservoir to tune, so all its spellings become one.
        """
        while not self.fits(model_class) and model_class.n_units > self.ranges.n_units[0]:
            n_units = model_class.n_units - 1
            n_nonlinear = min(model_class.n_nonlinear, n_units)
            model_class = replace(model_class, n_units=n_units, n_nonlinear=n_nonlinear)
        while not self.fits(model_class) and model_class.regressors:
            oldest = max(model_class.regressors, key=reach)
            model_class = self.toggled(model_class, oldest)
        if model_class.n_units > 0:
            return model_class
        return replace(model_class, **{name: getattr(self.ranges, name)[1] for name in CONTINUOUS})

    def toggled(self, model_class: ModelClass, regressor: str) -> ModelClass:
        """The class with `regressor` added, or removed if it was there."""
        selected = set(model_class.regressors) ^ {regressor}
        return replace(model_class, regressors=[n for n in self.candidates if n in selected])


@cache
def _up_to(count: int) -> IntDistribution:
    return IntDistribution(0, count)
