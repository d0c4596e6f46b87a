"""Refining all of a model's weights, in short tasks that workers can run and a journal can keep."""

import math
import time
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from narxsearch.data.record import Array
from narxsearch.model.model_class import ModelClass
from narxsearch.model.network import Network
from narxsearch.model.reservoir import build_network
from narxsearch.model.stability import saturated_radius
from narxsearch.optimize.contraction import Barrier
from narxsearch.optimize.costs import step_cost
from narxsearch.optimize.loss import Iterate, Loss, descend
from narxsearch.optimize.penalties import penalised, size_penalty
from narxsearch.problem.training_set import TrainingSet
from narxsearch.refine.checkpoint import Checkpoint, Fitting
from narxsearch.refine.starts.base import HIGHEST_FREE_ORDER, Start
from narxsearch.thresholds import EXACT, SLIGHT, gains_enough

# A task ends after this many steps without a better one.
_PATIENCE = 6
# Down to this share of the output's spread, single precision finds as good a step.
_ROUGH_ERROR = 0.01
_EXACT_COST = 1.6
# The standard deviation of a new unit's sum, measured on every few samples.
_FIRST_SWING = 0.35
_THINNING = 3
_CONSTANT_STEPS = 3
# What starting and judging a task cost, in steps.
_STEPS_AROUND = 6


def started(training_set: TrainingSet, start: Start, fitting: Fitting) -> Checkpoint:
    """Builds a start's network, as a checkpoint that has taken no step."""
    network = start.network(training_set, fitting.disturbance)
    model_class = replace(start.model_class, n_units=network.n_units)
    is_large = not network.n_nonlinear and network.n_units > HIGHEST_FREE_ORDER
    checkpoint = Checkpoint(
        model_class, network, network.weights, fitting, network.n_units * is_large
    )
    has_zeros = not network.weights[checkpoint.trainable(bias=False)].all()
    return replace(checkpoint, is_sparse=has_zeros and getattr(start, "keeps_zeros", False))


def grown(
    training_set: TrainingSet, checkpoint: Checkpoint, larger: ModelClass, seed: int
) -> Checkpoint:
    """The same model with further random units, which nothing listens to yet."""
    old = checkpoint.network
    reservoir = replace(training_set.settings.reservoir, reservoir_seed=seed)
    network = build_network(larger, training_set.signals, reservoir, training_set.scaling)
    # Tanh units come first, so the old linear ones move down.
    units = [*range(old.n_nonlinear), *range(larger.n_nonlinear, larger.n_units)][: old.n_units]
    rows = [*units, *range(larger.n_units, len(network.weights))]
    columns = [*units, *range(larger.n_units, network.weights.shape[1])]
    weights = network.weights.copy()
    weights[rows] = 0
    # Each new tanh unit starts where it bends a little, however its signals are correlated.
    heard = np.zeros(weights.shape[1], bool)
    bias = network.n_features - 1
    heard[columns] = True
    heard[bias] = False
    trace = np.vstack([block[::_THINNING] for block in training_set.train.traces(old, free=False)])
    trace = np.delete(trace, old.n_features - 1, axis=1)
    for unit in range(old.n_nonlinear, larger.n_nonlinear):
        if 0 < (swing := (trace @ weights[unit, heard]).std()) < np.inf:
            weights[unit, heard] *= _FIRST_SWING * larger.leak_rate / swing

    def embedded(inner: Array) -> Array:
        result = weights.copy()
        result[np.ix_(rows, columns)] = inner
        return result

    return replace(
        checkpoint,
        model_class=larger,
        network=network.with_weights(embedded(old.weights)),
        anchor=embedded(checkpoint.anchor),
        is_sparse=False,
    )


def refined(
    training_set: TrainingSet,
    checkpoint: Checkpoint,
    steps: int,
    deadline: float,
    certified: bool = False,
    *,
    bounded: bool = False,
) -> Checkpoint:
    """Takes up to `steps` on the squared error, which unlike the tube sees every error.

    The best step comes back, unscored; the start counts as one. If it must be `certified`,
    only steps that contract count. If `bounded`, no step makes it more able to blow up.
    """
    network = checkpoint.network
    shown = training_set.validation or training_set.train
    judged_on = shown if checkpoint.fitting.stops_early else training_set.train
    measures = {batch: training_set.measure(network, batch) for batch in {judged_on, shown}}
    barrier = Barrier.around(network, checkpoint.contraction or ()) if certified else None
    steps *= time.time() < deadline and not (certified and barrier is None)
    path = descend(
        network, loss_for(training_set, checkpoint, bounded), checkpoint.damping, barrier
    )
    first = Iterate(network, math.inf, checkpoint.damping, barrier)
    best = replace(checkpoint, contraction=None)
    best_errors = [math.inf]
    losses = [math.inf] * 3
    curve: list[float] = []
    for step in chain([first], islice(path, steps)):
        relative, rmse = measures[judged_on](step.network)
        scales = (
            tuple(step.barrier.log_scales.tolist())
            if step.barrier and step.barrier.level == 1
            else None
        )
        penalised_error = max(relative, EXACT) * size_penalty(step.network, training_set, "")
        if certified and scales is None:
            penalised_error = math.inf
        if penalised_error < best_errors[-1]:
            best = replace(
                checkpoint, network=step.network, damping=step.damping, contraction=scales
            )
        if penalised_error < best_errors[-1] or not curve:
            error = rmse if shown is judged_on else measures[shown](step.network)[1]
        curve.append(error)
        best_errors.append(min(penalised_error, best_errors[-1]))
        losses.append(step.loss)
        is_stuck = (
            len(best_errors) > _PATIENCE
            and best_errors[-1] == best_errors[-1 - _PATIENCE] < math.inf
        )
        # A linear model has no plateau to cross.
        is_flat = losses[-4] < math.inf and not gains_enough(losses[-4], step.loss, SLIGHT)
        is_done = is_flat and not network.n_nonlinear
        if is_stuck or is_done or time.time() >= deadline or step.loss < (EXACT / 100) ** 2:
            break
    del best_errors[0]
    taken = len(best_errors) - 1
    cost = step_cost(checkpoint.model_class, checkpoint.n_fixed, training_set)
    cost *= 1 if best_errors[-1] > _ROUGH_ERROR else _EXACT_COST
    return replace(
        best,
        improving=taken == steps and gains_enough(best_errors[taken // 2], best_errors[-1], SLIGHT),
        work=(taken + _STEPS_AROUND) * cost,
        curve=tuple(curve),
    )


def with_fitted_constants(training_set: TrainingSet, checkpoint: Checkpoint) -> Checkpoint:
    """Refits the outputs' constant terms, for a plant that needs its controller.

    A loop's loss takes any offset for a disturbance. An integrating model would add it up.
    """
    network = checkpoint.network
    constants = np.zeros(network.weights.shape, bool)
    constants[network.n_units :, network.n_features - 1] = training_set.settings.reservoir.bias
    if not (training_set.criterion.horizon and training_set.disturbance.share and constants.any()):
        return checkpoint
    loss = Loss(
        training_set.train,
        constants,
        np.zeros_like(training_set.tube),
        training_set.relative_weights,
    )
    for step in islice(descend(network, loss, 1e-9, bend=False), _CONSTANT_STEPS):
        checkpoint = replace(checkpoint, network=step.network)
    return checkpoint


def judged(training_set: TrainingSet, fault: str | None, checkpoint: Checkpoint) -> Checkpoint:
    """The checkpoint with its scores, its fault and its penalised error."""
    network = checkpoint.network
    train, validation = training_set.scores(network)
    penalised_error = penalised(validation.relative_error, network, training_set, fault or "")
    return replace(
        checkpoint, train=train, validation=validation, penalised_error=penalised_error, fault=fault
    )


def is_bounded(network: Network, training_set: TrainingSet) -> bool:
    """Whether a network's runs can grow no faster than an integrator's, as far as data can tell."""
    return not network.can_blow_up and saturated_radius(network) <= _neutral_radius(training_set)


def _neutral_radius(training_set: TrainingSet) -> float:
    return 1 + 1 / len(training_set.train.targets)


def loss_for(training_set: TrainingSet, checkpoint: Checkpoint, bounded: bool = False) -> Loss:
    """The loss that a checkpoint is trained on."""
    network = checkpoint.network
    fitting = checkpoint.fitting
    trainable = checkpoint.trainable(training_set.settings.reservoir.bias)
    loss = Loss(
        training_set.train,
        trainable,
        np.zeros_like(training_set.tube),
        training_set.relative_weights,
        # A prior's pull falls as the data grow; shrinkage is quoted for 500 samples.
        fitting.shrinkage * 500 / max(training_set.train.n_values, 500),
        checkpoint.anchor[trainable],
        training_set.criterion.disturbance_or(fitting.disturbance),
        _ROUGH_ERROR**2 if fitting.stops_early else math.inf,
    )
    # A linear model can fit a trend with a growing mode, which then ruins any longer run.
    if not bounded and (
        network.n_nonlinear or not fitting.stops_early or training_set.criterion.predicts
    ):
        return loss
    limit = max(_neutral_radius(training_set), saturated_radius(network))
    return replace(loss, allows=lambda moved: saturated_radius(moved) <= limit)
