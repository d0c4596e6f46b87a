"""Makes a `Model` of fitted equations, with its observer, its band and its intervals."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from narxsearch.data.gaps import rms_of
from narxsearch.data.record import Array, Recording
from narxsearch.data.splits import informative_parts
from narxsearch.model.model import Model
from narxsearch.model.model_class import ModelClass
from narxsearch.model.observer.gains import Gains
from narxsearch.model.observer.online import scaled_signals
from narxsearch.model.physical.system import Accuracy, PhysicalSystem, physical
from narxsearch.model.uncertainty import Uncertainty
from narxsearch.physics.files import columns_of
from narxsearch.physics.fit import Estimate, Task
from narxsearch.problem.training_data import JOINED, TrainingData
from narxsearch.refine.finish.intervals import response_times, with_usual_variances
from narxsearch.refine.finish.observer_fit import fitted_gains

# The noise on the states, as multiples of the outputs' variance, for the gains that start a run.
_START_NOISES = (1e-6, 1e-4, 1e-2, 1.0, 1e2, 1e4)
_RESTARTS = 16
_RESTART_SAMPLES = 300
# A response's derivative is taken over at most this share of each parameter.
_NUDGE = 3e-4
_MOST_DIRECTIONS = 10


def model_of(
    data: TrainingData,
    task: Task,
    estimate: Estimate,
    accuracies: Mapping[str, Accuracy] | None = None,
) -> Model:
    """Returns the model of an estimate, without an observer or a band."""
    training_set = data[JOINED]
    equations = task.structure.equations
    pairs = zip(equations.states, estimate.state_means, strict=True)
    n_outputs = len(equations.outputs)
    system = PhysicalSystem(
        task.structure.plant(estimate.vector),
        training_set.scaling,
        columns_of(equations, training_set.signals),
        np.array([mean if state.start is None else state.start for state, mean in pairs]),
        np.array(estimate.state_scales),
        np.reshape(estimate.slopes, (len(equations.states) + n_outputs, len(equations.states))),
        accuracies or {},
    )
    usual_error = estimate.train.relative_error * training_set.spread
    no_class = ModelClass(regressors=(), n_units=0, n_nonlinear=0)
    return training_set.model_of(
        no_class, system, np.fmax(3 * usual_error, training_set.tube), True
    )


def runs_from_rest(
    data: TrainingData, task: Task, estimate: Estimate, recordings: list[Recording]
) -> Array:
    """Returns an estimate's free runs on the recordings' inputs, end to end."""
    system = model_of(data, task, estimate).system
    rest = np.zeros(system.n_states)
    run = np.vstack([system.run(rest, data.scaling.inputs(each.u))[1] for each in recordings])
    return data.scaling.restore_outputs(np.nan_to_num(run, nan=1e6).clip(-1e6, 1e6))


def with_start_gain(model: Model, recordings: list[Recording], horizon: int | None) -> Model:
    """Gives the model the gain after whose washout its runs are best.

    They begin where the recordings do, and all along them. A known start may need no gain at all.
    """
    system = physical(model.system, "such gains")
    washout = model.washout
    steps = horizon or _RESTART_SAMPLES
    parts = [scaled_signals(model.scaling, recording) for recording in recordings]
    longest = max(parts, key=len)
    rows = np.linspace(0, max(len(longest) - washout - steps, 0), _RESTARTS).astype(int)
    groups = (
        [part[: washout + steps] for part in parts[:_RESTARTS]],
        [longest[row:][: washout + steps] for row in rows],
    )
    p = system.n_outputs

    def error(candidate: Model) -> float:
        def errors(run: Array) -> Array:
            state = candidate.start_estimator.follow(run[:washout])[0]
            own = system.run(state, run[washout:, p:])[1]
            return np.where(np.isnan(own), np.inf, own) - run[washout:, :p]

        beginnings, others = (
            np.mean(rms_of(np.vstack([*map(errors, runs)])) ** 2) for runs in groups
        )
        return float(np.fmin(beginnings + others, np.inf))

    gains = [0 * system.injection, *map(system.kalman_gain, _START_NOISES)]
    forcing = Gains.forcing(system)
    return min((replace(model, gains=replace(forcing, start=gain)) for gain in gains), key=error)


def with_tracking_gains(data: TrainingData, model: Model) -> Model:
    """Adds the gains that follow a plant online, beside the model's own gain for a start."""
    assert model.gains is not None
    with suppress(np.linalg.LinAlgError):
        return replace(model, gains=fitted_gains(model, data[JOINED].recordings, model.gains.start))
    return model


def with_moved_values(model: Model, task: Task, vector: Array) -> Model:
    """Returns the model with other values of its parameters."""
    system = physical(model.system, "parameters")
    return replace(model, system=replace(system, plant=task.structure.plant(vector.tolist())))


def with_uncertainty(
    data: TrainingData, model: Model, task: Task, vector: Array, free: np.ndarray, root: Array
) -> Model:
    """Adds the standard errors of the responses, from those of the `free` values in `root`."""
    if not model.signals.inputs:
        return model
    times = response_times(model.experiments)
    own = model.experiments.scaled_responses(times)
    if len(root) > _MOST_DIRECTIONS:
        mixes = np.random.default_rng(0).choice([-1, 1], (_MOST_DIRECTIONS, len(root)))
        root = mixes @ root / _MOST_DIRECTIONS**0.5
    sizes = np.where(vector[free] != 0, np.abs(vector[free]), np.inf)
    sizes = np.where(free < len(task.structure.equations.parameters), sizes, 1)
    changes = [np.zeros(own.shape)]
    for direction in root:
        share = min(_NUDGE / np.abs(direction / sizes).max(initial=1e-300), 1)
        moved = vector.copy()
        moved[free] += share * direction
        other = with_moved_values(model, task, moved).experiments.scaled_responses(times)
        changes.append((other - own) / share)
    rows = np.nan_to_num(changes, nan=1e9).clip(-1e9, 1e9)
    uncertainty = Uncertainty(
        times.astype(float), np.linalg.norm(rows, axis=0), rows[:, 1], own[0, 0, 0]
    )
    recordings = informative_parts(data[JOINED].recordings, 20_000, model.washout)
    return replace(model, uncertainty=with_usual_variances(uncertainty, model, recordings))
