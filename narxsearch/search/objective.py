"""The one objective: a class's set distance, or the user's metric, on the training data."""

from dataclasses import replace
from typing import Any

import optuna
from optuna.distributions import IntDistribution

from narxsearch.model.model import Model
from narxsearch.model.model_class import ModelClass
from narxsearch.model.own_model import OwnModel
from narxsearch.problem.family import Ranking
from narxsearch.problem.training_set import TrainingSet
from narxsearch.search.families import family_name
from narxsearch.search.space import SearchSpace
from narxsearch.training.outcome import Outcome, train_class

# For the layers that know nothing else of Optuna. `Trial` is our own record of one.
OptunaTrial = optuna.Trial


class Objective:
    """The objective for `study.optimize`. A class that diverges or fails scores infinity."""

    def __init__(
        self, training_set: TrainingSet, space: SearchSpace, ranking: Ranking | None = None
    ) -> None:
        self.training_set = training_set
        self.space = space
        self.ranking = ranking
        # A class is trained once; a runner with workers fills this ahead.
        self.outcomes: dict[ModelClass, Outcome] = {}

    def __call__(self, trial: optuna.Trial) -> float:
        return self.score(trial, self.space.suited_to(trial.study.sampler).suggest(trial))

    def score(self, trial: optuna.Trial, model_class: ModelClass) -> float:
        outcome = self.outcome(model_class)
        for name, value in outcome.attributes().items():
            trial.set_user_attr(name, value)
        return outcome.value

    def model(self, trial: optuna.trial.FrozenTrial) -> Model | OwnModel | None:
        """A trial's model, or None if its training failed."""
        is_numeric = any(
            isinstance(trial.distributions[n], IntDistribution) for n in self.space.candidates[:1]
        )
        model_class = replace(self.space, is_numeric=is_numeric).decode(trial.params)
        outcome = self.outcome(model_class)
        if self.ranking is None or outcome.own_size is None:
            return outcome.model(self.training_set, model_class)
        trained = self.ranking.family.train(model_class, self.training_set)
        return own_model(self.training_set, self.ranking, model_class, outcome, trained)

    def outcome(self, model_class: ModelClass) -> Outcome:
        if model_class not in self.outcomes:
            self.outcomes[model_class] = train_class(self.training_set, model_class, self.ranking)
        return self.outcomes[model_class]


def own_model(
    training_set: TrainingSet,
    ranking: Ranking,
    model_class: ModelClass,
    outcome: Outcome,
    trained: Any = None,
) -> OwnModel:
    """A model of the user's family. Without what it `trained`, it is only a description."""
    return OwnModel(
        trained=trained,
        family=family_name(ranking.family),
        model_class=model_class,
        signals=training_set.signals,
        scaling=training_set.scaling,
        washout=training_set.washout,
        noise_bound=training_set.noise_bound,
        sampling=training_set.step,
        units=training_set.units,
        conventions=training_set.conventions,
        rmse=outcome.train.rmse if outcome.status == "ok" else None,
    )
