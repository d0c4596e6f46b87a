"""What the class search yields."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any

import optuna
from optuna.trial import FrozenTrial, TrialState

from narxsearch.model.model import Model
from narxsearch.model.model_class import ModelClass
from narxsearch.problem.metrics import Scores
from narxsearch.problem.training_set import TrainingSet
from narxsearch.runtime.journal import TrialText
from narxsearch.search.space import SearchSpace
from narxsearch.training.outcome import Outcome


@dataclass(frozen=True, slots=True)
class Trial:
    """One class that the search tried, and its outcome."""

    number: int
    model_class: ModelClass
    # Its restart or grid order.
    group: int
    outcome: Outcome
    # Since the search began, and since the epoch.
    seconds: float
    timestamp: float

    @property
    def label(self) -> str:
        return f"trial {self.number}"

    def place(self) -> dict[str, Any]:
        """Returns what the trial's record holds beside that of `trial_text`."""
        return {name: getattr(self, name) for name in ("number", "group", "seconds", "timestamp")}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Trial":
        converted: dict[str, Any] = {
            "model_class": ModelClass(**fields["model_class"]),
            "outcome": Outcome.from_json(fields["outcome"]),
        }
        return cls(**fields | converted)

    def frozen(self, space: SearchSpace) -> FrozenTrial:
        """Returns the trial as Optuna keeps it."""
        ended = datetime.fromtimestamp(self.timestamp)
        return FrozenTrial(
            number=self.number,
            trial_id=self.number,
            datetime_start=ended - timedelta(seconds=self.outcome.seconds),
            datetime_complete=ended,
            system_attrs={},
            **_optuna_fields(space, self.model_class, self.outcome),
        )

    def model(self, training_set: TrainingSet) -> Model:
        model = self.outcome.model(training_set, self.model_class)
        assert model is not None, "a failed trial has no model"
        return model

    def metrics(self) -> dict[str, float]:
        """The training set distance and the validation FIT and RMSE, by each method tried."""
        outcome = self.outcome
        metrics = headline_metrics(outcome.train, outcome.validation)
        if outcome.metric is not None:
            metrics |= {"metric": outcome.metric[0], "validation.metric": outcome.metric[1]}
        if outcome.share_kept is not None:
            metrics["share_kept"] = outcome.share_kept
        for method, scores in outcome.compared.items():
            metrics |= {f"{method}.{k}": v for k, v in headline_metrics(*scores).items()}
        return metrics


@dataclass(frozen=True)
class Iteration:
    """An SDRR iteration's outcome: a row of the paper's Table 1."""

    restart: int
    iteration: int
    model_class: ModelClass
    added: str | None
    pruned: tuple[str, ...]
    # While the sampler runs, this is whatever it minimises.
    set_distance: float


@dataclass(frozen=True)
class ClassSearch:
    """The finished class search: its trials, its steps and its best class."""

    _study: optuna.Study
    space: SearchSpace
    trials: list[Trial]
    steps: list[Iteration]
    # The winner, and the order that made it so.
    best: Trial
    rank: Callable[[Trial], tuple[float, ...]]
    # Why it ended early, if it did.
    stopped: str | None

    @cached_property
    def study(self) -> optuna.Study:
        """The Optuna study. A planned sampler ran without it, so it is filled on first use."""
        if not self._study.get_trials(deepcopy=False):
            self._study.add_trials(trial.frozen(self.space) for trial in self.trials)
        return self._study

    @property
    def seconds(self) -> float:
        return self.trials[-1].seconds

    def ranked(self) -> list[Trial]:
        return sorted(self.trials, key=self.rank)


class SearchListener:
    """A listener that hears of work as it finishes, and on a resume of the earlier work too."""

    def on_trial(self, trial: Trial) -> None: ...

    def on_step(self, step: Iteration, trial: Trial) -> None: ...

    def on_progress(self, activity: str, done: float, best: Scores) -> None: ...


def headline_metrics(train: Scores, validation: Scores) -> dict[str, float]:
    return {"set_distance": train.set_distance, "fit": validation.fit, "rmse": validation.rmse}


def trial_text(space: SearchSpace, model_class: ModelClass, outcome: Outcome) -> TrialText:
    record = {"model_class": model_class.to_dict(), "outcome": outcome.to_json()}
    return TrialText.of(record, **_optuna_fields(space, model_class, outcome))


def _optuna_fields(space: SearchSpace, model_class: ModelClass, outcome: Outcome) -> dict[str, Any]:
    return {
        "state": TrialState.COMPLETE,
        "value": outcome.value,
        "params": space.encode(model_class),
        "distributions": space.distributions_for(model_class),
        "user_attrs": outcome.attributes(),
        "intermediate_values": {},
    }
