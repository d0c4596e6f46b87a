"""The classes a search may try, and their form as Optuna parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from importlib.util import find_spec
from typing import Any

import optuna
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.samplers import BaseSampler

from narxsearch.errors import NarxError
from narxsearch.model.model_class import ModelClass
from narxsearch.model.names import reach
from narxsearch.pickling import public
from narxsearch.search.families import EchoStateFamily
from narxsearch.search.optuna_internals import innermost, names_in_grid
from narxsearch.search.settings import CONTINUOUS, Ranges


@public
@dataclass(frozen=True)
class SearchSpace:
    """The classes that a search may try, as Optuna parameters. An objective's `space` is one.

    Args:
        candidates: The regressors on offer. Each is a yes-or-no parameter under its own name.
        ranges: The `Ranges` of a network's hyperparameters.
        max_parameters: A larger class loses units, and then its oldest lags.
        n_outputs: The number of outputs.
        own: In place of `ranges`, (name, Optuna distribution) pairs of a family of your own.
        is_numeric: Whether each choice is a whole number and every range is fixed, for CMA-ES.

    Examples:
        >>> space = SearchSpace(("z(k)", "z(k-1)", "u(k)"), Ranges(n_units=(1, 8)))
    """

    candidates: tuple[str, ...]
    ranges: Ranges = Ranges()  # noqa: RUF009 (frozen)
    max_parameters: int | None = None
    n_outputs: int = 1
    own: tuple[tuple[str, BaseDistribution], ...] | None = None
    is_numeric: bool = False

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Pickles the space without what is cached, since it goes with every task."""
        limits = self.max_parameters, self.n_outputs
        return SearchSpace, (self.candidates, self.ranges, *limits, self.own, self.is_numeric)

    def suited_to(self, sampler: BaseSampler) -> "SearchSpace":
        """Returns the space in a form in which an Optuna sampler can search all its parameters.

        Raises:
            NarxError: If that sampler cannot.
        """
        samplers = optuna.samplers
        sampler = innermost(sampler)
        name = type(sampler).__name__
        distributions = self.hyperparameters
        continuous = [n for n, d in distributions.items() if _is_continuous(d)]
        if isinstance(sampler, samplers.BruteForceSampler) and continuous:
            raise NarxError(
                f"{name} cannot list all values of {continuous[0]}; use the grid search"
            )
        if isinstance(sampler, samplers.GridSampler):
            names = [*self.candidates, *(n for n, d in distributions.items() if not d.single())]
            for missing in (name for name in names if name not in names_in_grid(sampler)):
                raise NarxError(
                    f"{name} has no values for {missing!r}; give them, or use the grid search"
                )
        if isinstance(sampler, samplers.GPSampler) and find_spec("torch") is None:
            raise NarxError(f"{name} needs PyTorch: pip install torch")
        if not isinstance(sampler, samplers.CmaEsSampler | samplers.QMCSampler):
            return self
        if isinstance(sampler, samplers.CmaEsSampler) and find_spec("cmaes") is None:
            raise NarxError(f"{name} needs cmaes: pip install cmaes")
        return self if self.is_numeric else replace(self, is_numeric=True)

    @cached_property
    def hyperparameters(self) -> dict[str, BaseDistribution]:
        return EchoStateFamily(self.ranges).hyperparameters if self.own is None else dict(self.own)

    @cached_property
    def distributions(self) -> dict[str, BaseDistribution]:
        """The distributions of all parameters but `n_nonlinear`, which depends on `n_units`."""
        flag = _up_to(1) if self.is_numeric else CategoricalDistribution([False, True])
        flags = dict.fromkeys(self.candidates, flag)
        places = {name: _up_to(len(choices) - 1) for name, choices in self._numbered.items()}
        return (
            flags | {n: d for n, d in self.hyperparameters.items() if not self._depends(n)} | places
        )

    @cached_property
    def _numbered(self) -> dict[str, Sequence[Any]]:
        """The choices of each categorical hyperparameter that is searched by their places."""
        return {
            name: distribution.choices
            for name, distribution in self.hyperparameters.items()
            if self.is_numeric and isinstance(distribution, CategoricalDistribution)
        }

    def distribution_of(self, name: str, values: Mapping[str, Any]) -> BaseDistribution:
        """Returns one parameter's distribution, given the `values` of those before it."""
        return _up_to(values["n_units"]) if self._depends(name) else self.distributions[name]

    def distributions_for(self, model_class: ModelClass) -> dict[str, BaseDistribution]:
        values = model_class.values
        return self.distributions | {n: self.distribution_of(n, values) for n in values}

    def suggest(self, trial: optuna.Trial) -> ModelClass:
        params = trial.params
        for name in (n for n in self.distributions | self.hyperparameters if n not in params):
            params[name] = _suggested(trial, name, self.distribution_of(name, params))
        return self.decode(params)

    def decode(self, params: Mapping[str, Any]) -> ModelClass:
        regressors = [name for name in self.candidates if params[name]]
        chosen = {name: choices[params[name]] for name, choices in self._numbered.items()}
        return self.canonical(self.class_of(regressors, {**params, **chosen}))

    def encode(self, model_class: ModelClass) -> dict[str, Any]:
        selected = set(model_class.regressors)
        values = model_class.values
        places = {name: choices.index(values[name]) for name, choices in self._numbered.items()}
        return {name: name in selected for name in self.candidates} | values | places

    def class_of(self, regressors: Any, values: Mapping[str, Any]) -> ModelClass:
        """Builds a class from a value for each hyperparameter, with no more tanh than units."""
        chosen = {name: values[name] for name in self.hyperparameters}
        if self.own is not None:
            own = tuple(chosen.items())
            return ModelClass(regressors=regressors, n_units=0, n_nonlinear=0, own=own)
        chosen["n_nonlinear"] = min(chosen["n_nonlinear"], chosen["n_units"])
        return ModelClass(regressors=regressors, **chosen)

    def changed(self, model_class: ModelClass, name: str, value: Any) -> ModelClass:
        """The class with another value of one hyperparameter."""
        return self.class_of(model_class.regressors, model_class.values | {name: value})

    def fits(self, model_class: ModelClass) -> bool:
        limit = self.max_parameters
        return limit is None or model_class.n_weights(self.n_outputs) <= limit

    def canonical(self, model_class: ModelClass) -> ModelClass:
        """The class that is trained in its place.

        One that is too large loses units, and then its oldest lags. A network without units has
        no reservoir to tune, so all its spellings become one.
        """
        while not self.fits(model_class) and model_class.n_units > self.ranges.n_units[0]:
            model_class = self.changed(model_class, "n_units", model_class.n_units - 1)
        while not self.fits(model_class) and model_class.regressors:
            model_class = self.toggled(model_class, max(model_class.regressors, key=reach))
        if model_class.n_units > 0 or self.own is not None:
            return model_class
        return replace(model_class, **{name: getattr(self.ranges, name)[1] for name in CONTINUOUS})

    def toggled(self, model_class: ModelClass, regressor: str) -> ModelClass:
        """The class with `regressor` added, or removed if it was there."""
        selected = set(model_class.regressors) ^ {regressor}
        return replace(model_class, regressors=[n for n in self.candidates if n in selected])

    def _depends(self, name: str) -> bool:
        return self.own is None and name == "n_nonlinear" and not self.is_numeric


def _is_continuous(distribution: BaseDistribution) -> bool:
    is_float = isinstance(distribution, FloatDistribution) and distribution.step is None
    return is_float and not distribution.single()


def _suggested(trial: optuna.Trial, name: str, distribution: Any) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        return trial.suggest_categorical(name, distribution.choices)
    suggest: Any = (
        trial.suggest_float if isinstance(distribution, FloatDistribution) else trial.suggest_int
    )
    ends = distribution.low, distribution.high
    return suggest(name, *ends, step=distribution.step, log=distribution.log)


@cache
def _up_to(count: int) -> IntDistribution:
    return IntDistribution(0, count)
