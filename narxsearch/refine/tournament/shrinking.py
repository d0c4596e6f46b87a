"""Taking a checkpoint down to a size: cuts and training in turn."""

import math
import time
from dataclasses import replace
from itertools import islice

from narxsearch.optimize.costs import FEW_STEPS
from narxsearch.optimize.loss import descend
from narxsearch.optimize.pruning import compacted, cut, in_modal_form
from narxsearch.problem.training_set import TrainingSet
from narxsearch.refine.checkpoint import FIRST_DAMPING, Checkpoint
from narxsearch.refine.tournament.steps import loss_for
from narxsearch.thresholds import WORTHWHILE, gains_enough

# Changes of a distance from a model are judged beside this share of that model's own error.
_SHARE = 0.2


def shrunk(
    training_set: TrainingSet, checkpoint: Checkpoint, size: int, deadline: float, error: float
) -> Checkpoint | None:
    """The checkpoint pruned to `size` weights, or as few as it can have; None if time runs out.

    Training follows each cut but the last. If `training_set` holds a model's runs, `error` is
    that model's own relative squared error; otherwise it is 0.
    """
    network = checkpoint.network
    if not checkpoint.is_sparse:
        network = in_modal_form(network, training_set.train)
    checkpoint = replace(checkpoint, network=network, anchor=network.weights, is_sparse=True)
    while time.time() < deadline:
        network = cut(checkpoint.network, loss_for(training_set, checkpoint), size, _SHARE * error)
        is_last = network is checkpoint.network or network.n_nonzero <= size
        network = compacted(network)
        model_class = replace(
            checkpoint.model_class,
            regressors=network.regressor_names(training_set.signals),
            n_units=network.n_units,
            n_nonlinear=network.n_nonlinear,
        )
        keeps_scales = network.n_nonlinear == checkpoint.network.n_nonlinear
        checkpoint = replace(
            checkpoint,
            model_class=model_class,
            network=network,
            anchor=network.weights,
            n_fixed=0,
            damping=min(checkpoint.damping, FIRST_DAMPING),
            contraction=checkpoint.contraction if keeps_scales else None,
        )
        if is_last:
            return checkpoint
        checkpoint = _recovered(training_set, checkpoint, _SHARE * error)
    return None


def _recovered(training_set: TrainingSet, checkpoint: Checkpoint, floor: float) -> Checkpoint:
    loss = loss_for(training_set, checkpoint, bounded=floor > 0)
    path = descend(checkpoint.network, loss, checkpoint.damping)
    last = math.inf
    for step in islice(path, FEW_STEPS):
        checkpoint = replace(checkpoint, network=step.network, damping=step.damping)
        if not gains_enough(last + floor, step.loss + floor, WORTHWHILE):
            break
        last = step.loss
    return checkpoint
