"""All that relies on private parts of Optuna. `tests/test_internals.py` fails if they change."""

from collections.abc import Collection
from typing import Any

from optuna import Study
from optuna.samplers import BaseSampler, GridSampler, PartialFixedSampler
from optuna.trial import FrozenTrial


def innermost(sampler: BaseSampler) -> BaseSampler:
    """Returns the sampler that does the work, which decides the form of the search space.

    Optuna does not show what a `PartialFixedSampler` holds. A CMA-ES inside one would otherwise get
    the regressors as categories, and choose all of them at random.
    """
    while isinstance(sampler, PartialFixedSampler):
        sampler = sampler._base_sampler
    return sampler


def names_in_grid(sampler: GridSampler) -> Collection[str]:
    """Returns the parameters that a grid has values for. Optuna tells only by failing a trial."""
    return sampler._search_space


def mark_trial(study: Study, trial: FrozenTrial, key: str, value: Any) -> None:
    """Sets a system attribute of a running trial, as Optuna's own grid sampler does.

    A sampler has no public way to do so. Without the mark, each of n processes that share a study
    would train the same class.
    """
    study._storage.set_trial_system_attr(trial._trial_id, key, value)
