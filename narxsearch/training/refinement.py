"""Refining all of a model's weights, in short tasks that workers can run and a journal can keep."""

import math
import time
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from narxsearch.data.record import Array, Signals
from narxsearch.model.model import Model
from narxsearch.model.model_class import ModelClass
from narxsearch.model.network import Network
from narxsearch.model.regressors import resolve
from narxsearch.model.reservoir import build_network
from narxsearch.training.descent import Loss, descend
from narxsearch.training.feasible_set import largest_residual
from narxsearch.training.metrics import Scores
from narxsearch.training.problem import Problem
from narxsearch.training.readout import ReadoutTrainer
from narxsearch.training.stability import saturated_radius

# Errors below this share of the output's spread are rounding, and count as equal.
EXACT = 1e-7
FIRST_DAMPING = 0.1
# What a model must gain to be worth twice the weights, or one more signal.
_PRICE_OF_DOUBLING = 0.01
_PRICE_OF_SIGNAL = 0.015
_LEAST_PROGRESS = 0.003
# A file holds finite numbers, even for a candidate whose units blow up.
_WIDEST_BOUND = 1e100


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """A model in refinement at its best step so far, with all that is needed to go on."""

    # The class it started from: its size and regressors stay, its reservoir does not.
    model_class: ModelClass
    network: Network
    # The weights it is shrunk towards, and how hard.
    anchor: Array
    shrinkage: float
    damping: float
    train: Scores
    validation: Scores
    # The validation error with the prices of size and of instability: what ranks candidates.
    merit: float
    improving: bool = True
    # The last task's cost, in nominal core-seconds.
    work: float = 0.0
    # The best step's RMSE before the last task and after each of its steps, on any held-out data.
    curve: tuple[float, ...] = ()

    def model(self, problem: Problem) -> Model:
        """The refined units give a new Ψ, and so a feasible set of the model's own."""
        blocks = problem.train.traces(self.network, free=False)
        bound = np.max([largest_residual(b, self.network.readout) for b in blocks], axis=0)
        bound = np.fmax(np.fmin(bound, _WIDEST_BOUND), problem.tube)
        return problem.model(self.model_class, self.network, bound, True)

    def to_json(self) -> dict[str, Any]:
        return {
            **vars(self),
            "model_class": self.model_class.to_dict(),
            "network": self.network.weights.tolist(),
            "anchor": self.anchor.tolist(),
            "train": self.train.to_json(),
            "validation": self.validation.to_json(),
            "merit": str(self.merit),
            "curve": [value if math.isfinite(value) else str(value) for value in self.curve],
        }

    @classmethod
    def from_json(cls, fields: dict[str, Any], signals: Signals) -> "Checkpoint":
        model_class = ModelClass(**fields["model_class"])
        shape = resolve(model_class.regressors, signals), len(signals.outputs)
        converted: dict[str, Any] = {
            "model_class": model_class,
            "network": Network(*shape, model_class.n_nonlinear, np.array(fields["network"])),
            "anchor": np.array(fields["anchor"]),
            "train": Scores.from_json(fields["train"]),
            "validation": Scores.from_json(fields["validation"]),
            "merit": float(fields["merit"]),
            "curve": tuple(map(float, fields.get("curve", ()))),
        }
        return cls(**fields | converted)


def from_class(problem: Problem, model_class: ModelClass, shrinkage: float = 0.0) -> Checkpoint:
    """The class with its readout trained on the free run."""
    network = ReadoutTrainer(problem, model_class).train("gauss_newton").network
    unscored = Checkpoint(
        model_class, network, network.weights, shrinkage, FIRST_DAMPING, *_UNSCORED
    )
    return scored(problem, unscored)


def grown(problem: Problem, checkpoint: Checkpoint, larger: ModelClass, seed: int) -> Checkpoint:
    """The same model with further random units, which nothing listens to yet."""
    old = checkpoint.network
    family = replace(problem.settings.family, reservoir_seed=seed)
    network = build_network(larger, problem.signals, family)
    # Tanh units come first, so the old linear ones move down.
    units = [*range(old.n_nonlinear), *range(larger.n_nonlinear, larger.n_units)][: old.n_units]
    rows = [*units, *range(larger.n_units, len(network.weights))]
    columns = [*units, *range(larger.n_units, network.weights.shape[1])]

    def embedded(weights: Array) -> Array:
        result = network.weights.copy()
        result[rows] = 0
        result[np.ix_(rows, columns)] = weights
        return result

    return replace(
        checkpoint,
        model_class=larger,
        network=network.with_weights(embedded(old.weights)),
        anchor=embedded(checkpoint.anchor),
    )


def refined(
    problem: Problem, checkpoint: Checkpoint, steps: int, deadline: float, *, guarded: bool = True
) -> Checkpoint:
    """Up to `steps` on the plain squared error, which unlike the tube sees every error.

    The best checkpoint on the validation data comes back, or without `guarded` on the training
    data; the start counts as one.
    """
    network = checkpoint.network
    trainable = network.trainable(units=True, bias=problem.settings.family.bias)
    shrinkage = checkpoint.shrinkage * _shrinkage_scale(problem)
    weights, no_tube = problem.relative_weights, np.zeros_like(problem.tube)
    loss = Loss(problem.train, trainable, no_tube, weights, shrinkage, checkpoint.anchor[trainable])
    judge = problem.validation if guarded and problem.validation else problem.train
    shown = problem.validation or problem.train
    best, merits = checkpoint, [_merit(problem, network, problem.score(network, judge))]
    curve = [problem.score(network, shown).rmse]
    for step in islice(
        descend(network, loss, checkpoint.damping), steps * (time.time() < deadline)
    ):
        scores, error = problem.score(step.network, judge), curve[-1]
        merit = _merit(problem, step.network, scores, merits[-1])
        if merit < merits[-1]:
            best = replace(checkpoint, network=step.network, damping=step.damping)
            error = (scores if shown is judge else problem.score(step.network, shown)).rmse
        curve.append(error)
        merits.append(min(merit, merits[-1]))
        if time.time() >= deadline or step.loss < (EXACT / 100) ** 2:
            break
    taken = len(merits) - 1
    return replace(
        scored(problem, best),
        improving=taken == steps and merits[-1] < merits[taken // 2] * (1 - _LEAST_PROGRESS),
        work=(taken + 2) * step_cost(network, len(problem.train.signals)),
        curve=tuple(curve),
    )


def scored(problem: Problem, checkpoint: Checkpoint) -> Checkpoint:
    train, validation = problem.scores(checkpoint.network)
    merit = _merit(problem, checkpoint.network, validation)
    return replace(checkpoint, train=train, validation=validation, merit=merit)


def step_cost(network: Network, n_samples: int) -> float:
    """Nominal core-seconds of a step. Budgets count these, so no result depends on the clock."""
    size, loop = network.n_weights + 16, network.n_units + network.n_output_lags + 2
    per_sample = size * (network.n_outputs * size / 2 + (network.n_units + 4) * loop) + 12_000
    return (n_samples * per_sample + size**3 / 2) / 20e9 + 1e-3


_UNSCORED = (Scores(*[math.nan] * 4), Scores(*[math.nan] * 4), math.inf)


def _shrinkage_scale(problem: Problem) -> float:
    # A prior's pull falls as the data grow; shrinkage is quoted for 500 samples.
    return 500 / max(problem.train.targets.size, 500)


def _merit(problem: Problem, network: Network, scores: Scores, to_beat: float = math.inf) -> float:
    # Direct feedthrough complicates a control loop, so it is priced as a signal of its own.
    n_signals = len({(signal, delay == 0) for signal, delay in network.regressors})
    price = _PRICE_OF_DOUBLING * math.log2(network.n_weights) + _PRICE_OF_SIGNAL * n_signals
    merit = max(scores.relative_error, EXACT) * math.exp(price)
    # A model held stable only by its tanh units often validates well and then fails on new
    # inputs. The fewer samples a weight has, the less such a model is believed.
    if merit < to_beat and saturated_radius(network) > 1 + 1 / len(problem.train.targets):
        merit *= 1 + 15 * network.n_weights / problem.train.targets.size
    return merit
