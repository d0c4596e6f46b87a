"""Nominal core-seconds. Budgets count these, so that no result depends on the clock."""

from narxsearch.model.model_class import ModelClass
from narxsearch.optimize.sensitivities import slot_count
from narxsearch.problem.training_set import TrainingSet

# A trial costs about this many steps on its readout.
_STEPS_IN_TRIAL = 5
# The steps of a task that trains a model, and of one that only adjusts it.
MANY_STEPS = 40
FEW_STEPS = 8


def default_work(n_samples: int) -> float:
    """Returns the nominal core-seconds that the tournaments may take without a timeout."""
    return min(15 * (n_samples / 1000) ** 0.55, 110)


def step_cost(
    model_class: ModelClass, n_fixed: int, training_set: TrainingSet, more_rows: int = 0
) -> float:
    """The nominal core-seconds of one Levenberg–Marquardt step on all trained weights."""
    n_trained = model_class.n_weights(training_set.train.n_outputs) - n_fixed**2
    return _cost(
        model_class,
        n_trained,
        training_set.train.n_outputs,
        len(training_set.train.signals) + more_rows,
    )


def steps_within(seconds: float, cost: float, most: int = MANY_STEPS) -> int:
    """Returns as many steps of this `cost` as the nominal `seconds` pay for, but at least a few."""
    return min(max(int(seconds / cost), FEW_STEPS // 2), most)


def trial_cost(model_class: ModelClass, training_set: TrainingSet) -> float:
    """The nominal core-seconds of training one class's readout."""
    n_outputs = training_set.train.n_outputs
    n_trained = n_outputs * (model_class.n_units + len(model_class.regressors) + 1)
    return _STEPS_IN_TRIAL * _cost(
        model_class, n_trained, n_outputs, len(training_set.train.signals)
    )


def _cost(model_class: ModelClass, n_trained: int, n_outputs: int, n_rows: int) -> float:
    """Returns a step's nominal core-seconds, from its multiply-adds and Python's overhead."""
    n_states = model_class.n_units + min(len(model_class.regressors) // 2, 10 * n_outputs)
    runs = 3000 + 15 * model_class.n_weights(n_outputs)
    jacobian = (n_states + 8 * n_outputs) * (2 * n_trained + n_states * (model_class.n_units + 1))
    square = min(n_rows * n_outputs, slot_count(n_trained)) * n_trained**2 / 2
    return (n_rows * (runs + jacobian) + square + n_trained**3 / 2) / 25e9 + 4e-4
