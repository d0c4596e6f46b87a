"""The values that fits of equations begin with."""

import math
from dataclasses import replace

import numpy as np

from narxsearch.data.gaps import rms_of
from narxsearch.model.model import Model
from narxsearch.model.physical.plant import N_UNITS, Learnt
from narxsearch.model.physical.system import physical
from narxsearch.physics.fit import Fit, Task
from narxsearch.physics.structure import GUESS_ERROR, Structure
from narxsearch.problem.training_data import TrainingData
from narxsearch.thresholds import FOLDS

# The memories of the filters that every other start is fitted behind first, in samples.
_MEMORIES = (3.0, 30.0)
# In an update, a stored value is taken to be right to this share of itself.
_UPDATE_PRIOR = 0.3
# A unit of a learnt term's output weights moves the outputs by so many times their errors.
_LEARNT_SIZE = 10.0
# While terms are learnt, the parameters are held to about this share, so that they keep their work.
_LEARNING_PRIOR = 0.12


def first_tasks(structure: Structure, count: int, rng: np.random.Generator) -> list[Task]:
    """Returns two starts from the guesses, and then random ones around them."""
    parameters = structure.equations.parameters
    guesses, low, high = np.array([(p.guess, p.low, p.high) for p in parameters]).reshape(-1, 3).T
    # A Latin hypercube, so that few starts still cover each parameter's range.
    places = rng.permuted(np.tile(np.linspace(-1, 1, count - 2), (len(guesses), 1)), axis=1).T
    factors = GUESS_ERROR ** np.vstack([np.zeros((2, len(guesses))), places])
    task = Task(structure, (), fold=FOLDS - 1, abridged=True, rounds=6, tolerance=3e-3)
    return [
        replace(task, vector=tuple(vector.tolist()), memories=_MEMORIES * (number % 3 != 0))
        for number, vector in enumerate((guesses * factors).clip(low, high))
    ]


def update_task(structure: Structure, parent: Model) -> Task:
    """Returns the fit that begins at a stored model, and keeps what the log does not tell."""
    plant = physical(parent.system, "parameters").plant
    parameters = structure.equations.parameters
    terms = list(plant.learnt.values())
    vector = [plant.parameters[parameter.name] for parameter in parameters]
    vector += [weight for term in terms for weight in term.weights]
    vector += [value for term in terms for value in (*term.means, *term.scales, term.size)]
    dropped = tuple(place for place, p in enumerate(parameters) if p.optional and not vector[place])
    structure = replace(structure, substeps=plant.substeps, learns=bool(terms))
    return Task(
        structure, tuple(vector), dropped, FOLDS - 1, anchor=tuple(vector), pull=1 / _UPDATE_PRIOR
    )


def learning_tasks(
    data: TrainingData, fit: Fit, count: int, rng: np.random.Generator
) -> list[Task]:
    """Returns starts that add learnt terms to a fit, with random units and an output of zero."""
    structure = replace(fit.task.structure, learns=True)
    calls = list(structure.equations.learnt)
    plant = fit.task.structure.plant(list(fit.vector))
    lines = structure.lines(list(fit.log.u.T))
    arguments = plant.at(plant.bounded(list(fit.filter.run.states.T)), lines).arguments
    values = [np.broadcast_arrays(*arguments[call], fit.log.y[:, 0])[:-1] for call in calls]

    def vector(sizes: list[float]) -> tuple[float, ...]:
        weights = []
        constants = []
        for call, own, size in zip(calls, values, sizes, strict=True):
            n_hidden = N_UNITS * (len(call.args) + 1)
            hidden = rng.normal(0, 1 / math.sqrt(len(call.args)), n_hidden)
            weights += [*hidden, *[0.0] * (N_UNITS + 1)]
            constants += [*np.mean(own, axis=1), *(s or 1.0 for s in np.std(own, axis=1)), size]
        return tuple(map(float, (*fit.vector, *weights, *constants)))

    task = replace(
        fit.task, structure=structure, vector=vector([1.0] * len(calls)), tolerance=3e-3, rounds=6
    )
    # The units of a term are unknown, so its size comes from how it moves the outputs.
    probe = Fit(data, task)
    probe.tuned()
    effects = rms_of(probe.jacobian(probe.errors(probe.vector), probe.slopes())[1])
    ends = len(fit.vector) + np.cumsum([Learnt.n_weights(len(call.args)) for call in calls])
    means = [effects[end - N_UNITS - 1 : end - 1].mean() for end in ends]
    sizes = [_LEARNT_SIZE / mean if 0 < mean < math.inf else 1.0 for mean in means]
    anchor = (*fit.vector.tolist(), *[0.0] * (structure.n_values - len(fit.vector)))
    task = replace(task, anchor=anchor, pull=1 / _LEARNING_PRIOR)
    return [replace(task, vector=vector(sizes)) for _ in range(count)]
