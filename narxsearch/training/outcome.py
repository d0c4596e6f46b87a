"""One class trained and scored: the pure function that workers run."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from narxsearch.data.record import Array
from narxsearch.errors import NarxError
from narxsearch.model.model import Model
from narxsearch.model.model_class import ModelClass
from narxsearch.problem.batch import Batch
from narxsearch.problem.family import Ranking
from narxsearch.problem.metrics import DIVERGED, Metric, Scores, metric_of, schwarz_price
from narxsearch.problem.narx import Simulates
from narxsearch.problem.training_set import TrainingSet
from narxsearch.training.readout import ReadoutTrainer, Trained

# The data contradict a noise bound if a model's errors all stay within this share of it.
CONTRADICTS = 0.8


class Tie(NamedTuple):
    """The figures that rank a class among others that fit within the noise bound."""

    # Its relative squared error, with Schwarz's price for its size.
    error: float
    contradicts_bound: bool


@dataclass(frozen=True, slots=True)
class Outcome:
    """The result of training one class.

    A network's reservoir follows from its class, so only the readout is kept.
    """

    readout: Array | None
    bound: Array | None
    train: Scores
    validation: Scores
    share_kept: float | None = None
    # Training and validation scores by each method of `Training.compare`.
    compared: dict[str, tuple[Scores, Scores]] = field(default_factory=dict)
    # The user's metric on the training and the validation data.
    metric: tuple[float, float] | None = None
    tie: Tie | None = None
    # Of a model of the user's family, which is not kept. 0 if it states none.
    own_size: int | None = None
    # What training and scoring took.
    seconds: float = 0.0

    @property
    def status(self) -> str:
        if self.readout is None and self.own_size is None:
            return "failed"
        return "diverged" if self.train == DIVERGED else "ok"

    @property
    def value(self) -> float:
        """The value that a search minimises."""
        return self.metric[0] if self.metric else self.train.set_distance

    def attributes(self) -> dict[str, Any]:
        """Returns what an Optuna trial shows beside its value."""
        scores = {"fit": self.validation.fit, "rmse": self.validation.rmse}
        scores |= {"set_distance": self.train.set_distance} if self.metric else {}
        return {"status": self.status} | (scores if self.validation.rmse < np.inf else {})

    def model(self, training_set: TrainingSet, model_class: ModelClass) -> Model | None:
        if self.readout is None or self.bound is None:
            return None
        network = training_set.network(model_class).with_readout(self.readout)
        return training_set.model(model_class, network, self.bound)

    def to_json(self) -> dict[str, Any]:
        optional: dict[str, Any] = {
            "metric": self.metric and [*map(str, self.metric)],
            "tie": self.tie,
        }
        optional |= {"own_size": self.own_size, "seconds": round(self.seconds, 6)}
        return {
            "readout": None if self.readout is None else self.readout.tolist(),
            "bound": None if self.bound is None else self.bound.tolist(),
            "train": self.train.to_json(),
            "validation": self.validation.to_json(),
            "share_kept": self.share_kept,
            "compared": {m: [s.to_json() for s in pair] for m, pair in self.compared.items()},
            **{name: value for name, value in optional.items() if value is not None},
        }

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Outcome":
        failed = fields["readout"] is None
        metric = fields.get("metric")
        return cls(
            None if failed else np.array(fields["readout"]),
            None if failed else np.array(fields["bound"]),
            Scores.from_json(fields["train"]),
            Scores.from_json(fields["validation"]),
            fields["share_kept"],
            {
                method: (Scores.from_json(train), Scores.from_json(validation))
                for method, (train, validation) in fields["compared"].items()
            },
            metric and (float(metric[0]), float(metric[1])),
            Tie(*fields["tie"]) if "tie" in fields else None,
            fields.get("own_size"),
            fields.get("seconds", 0.0),
        )


class TrainedNetwork(NamedTuple):
    """A trained network, as our own families return it."""

    training_set: TrainingSet
    model_class: ModelClass
    trained: Trained
    compared: dict[str, tuple[Scores, Scores]]

    def simulate(self, u: Array, y_init: Array) -> Array:
        model = self.training_set.model(self.model_class, self.trained.network, self.trained.bound)
        return model.continuous.simulate(u, y_init)


def train_network(training_set: TrainingSet, model_class: ModelClass) -> TrainedNetwork:
    """Trains a class's readout by the settings' method, and by any to compare it with."""
    trainer = ReadoutTrainer(training_set, model_class)
    trained = trainer.train(training_set.settings.method)
    compared = {
        m: training_set.scores(trainer.train(m).network) for m in training_set.settings.compare
    }
    return TrainedNetwork(training_set, model_class, trained, compared)


def train_class(
    training_set: TrainingSet, model_class: ModelClass, ranking: Ranking | None = None
) -> Outcome:
    """Trains one class, and scores its free run.

    Divergence and numerical failure are outcomes, not errors. By default it is a network.
    """
    started = time.perf_counter()
    outcome = Outcome(None, None, DIVERGED, DIVERGED)
    try:
        with np.errstate(all="ignore"):
            if ranking is None:
                outcome = _scored(training_set, train_network(training_set, model_class), None)
            elif model_class.regressors or model_class.own is None:
                trained = ranking.family.train(model_class, training_set)
                outcome = _scored(training_set, trained, ranking.metric)
                if ranking.tie_level is not None and outcome.value <= ranking.tie_level:
                    outcome = _with_tie(training_set, model_class, trained, outcome)
    except np.linalg.LinAlgError:
        pass
    if ranking and ranking.metric and outcome.metric is None:
        outcome = replace(outcome, metric=(math.inf, math.inf))
    return replace(outcome, seconds=time.perf_counter() - started)


def free_run(trained: Simulates, batch: Batch) -> Array:
    """A trained model's free run on the scored rows of `batch`, in scaled units."""
    if isinstance(trained, TrainedNetwork):
        return batch.free_run(trained.trained.network)
    runs = []
    for recording in batch.recordings:
        run = np.asarray(trained.simulate(recording.u.copy(), recording.y[: batch.washout].copy()))
        if run.size != recording.y.size or len(run) != len(recording):
            raise NarxError(f"the family's simulate gave {run.shape}, not {recording.y.shape}")
        runs.append(run.reshape(recording.y.shape)[batch.washout :])
    return batch.scaling.outputs(np.vstack(runs))


def _scored(training_set: TrainingSet, trained: Simulates, metric: Metric | None) -> Outcome:
    batches = [training_set.train, *[training_set.validation] * bool(training_set.validation)]
    runs = {batch: free_run(trained, batch) for batch in batches if batch}
    scores = [
        training_set.score_run(run, batch, training_set.disturbance) for batch, run in runs.items()
    ]
    outcome = Outcome(None, None, scores[0], scores[-1])
    if metric is not None:
        restored: Callable[[Array], Array] = training_set.scaling.restore_outputs
        values = [
            math.inf
            if own == DIVERGED
            else metric_of(metric, restored(run), restored(batch.targets))
            for (batch, run), own in zip(runs.items(), scores, strict=True)
        ]
        outcome = replace(outcome, metric=(values[0], values[-1]))
    if not isinstance(trained, TrainedNetwork):
        return replace(outcome, own_size=int(getattr(trained, "n_parameters", 0)))
    readout = trained.trained.network.readout.copy()
    bound = trained.trained.bound
    if not (np.isfinite(readout).all() and np.isfinite(bound).all()):
        return Outcome(None, None, DIVERGED, DIVERGED)
    found: dict[str, Any] = {"share_kept": trained.trained.share_kept, "compared": trained.compared}
    return replace(outcome, readout=readout, bound=bound, **found)


def _with_tie(
    training_set: TrainingSet, model_class: ModelClass, trained: Simulates, outcome: Outcome
) -> Outcome:
    """Trains a network again without the tube, inside which training sees no error.

    That readout is kept only if it shows the bound to be too wide.
    """
    size = outcome.own_size or 0
    sharper = outcome
    if isinstance(trained, TrainedNetwork):
        trained = train_network(training_set.without_tube, model_class)
        sharper = _scored(training_set, trained, None)
        size = trained.trained.network.readout.size
    errors = np.abs(training_set.train.errors(free_run(trained, training_set.train)))
    contradicts = bool((np.nanmax(errors, axis=0) < CONTRADICTS * training_set.tube).any())
    if contradicts and sharper.bound is not None and sharper.value <= outcome.value:
        outcome = replace(sharper, bound=np.maximum(sharper.bound, training_set.tube))
    error = min(sharper.train.relative_error, outcome.train.relative_error) ** 2
    error *= math.exp(2 * schwarz_price(size, training_set.train.n_values))
    return replace(outcome, tie=Tie(error, contradicts))
