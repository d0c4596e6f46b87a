"""Nominal core-seconds. Budgets count these, so that no result depends on the clock."""

from narxsearch.model.model_class import ModelClass
from narxsearch.training.problem import Problem

# A trial costs about this many steps on its readout.
_STEPS_IN_TRIAL = 5


def step_cost(model_class: ModelClass, n_fixed: int, problem: Problem, more_rows: int = 0) -> float:
    n_trained = model_class.n_weights(problem.train.n_outputs) - n_fixed**2
    return _cost(
        model_class, n_trained, problem.train.n_outputs, len(problem.train.signals) + more_rows
    )


def trial_cost(model_class: ModelClass, problem: Problem) -> float:
    n_outputs = problem.train.n_outputs
    n_trained = n_outputs * (model_class.n_units + len(model_class.regressors) + 1)
    return _STEPS_IN_TRIAL * _cost(model_class, n_trained, n_outputs, len(problem.train.signals))


def _cost(model_class: ModelClass, n_trained: int, n_outputs: int, n_rows: int) -> float:
    size, n_units = n_trained + 16, model_class.n_units
    loop = n_units + len(model_class.regressors) // 2 + 2
    per_row = size * (n_outputs * size / 2 + (n_units + 4) * loop) + 12_000
    return (n_rows * per_row + size**3 / 2) / 20e9 + 1e-3
