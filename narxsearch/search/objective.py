"""The one objective: a class's set distance, or the user's metric, on the training data."""

from dataclasses import replace
from typing import Any

import optuna
from optuna.distributions import IntDistribution

from narxsearch.model.model import Model
from narxsearch.model.model_class import ModelClass
from narxsearch.model.own_model import OwnModel
from narxsearch.problem.family import Judge, TrainingSet
from narxsearch.problem.problem import Problem
from narxsearch.search.families import family_name
from narxsearch.search.space import SearchSpace
from narxsearch.training.outcome import Outcome, train_class

# For the layers that know nothing else of Optuna. `Trial` is our own record of one.
OptunaTrial = optuna.Trial


class Objective:
    """For `study.optimize` under any sampler. A class that diverges or fails scores infinity."""

    def __init__(self, problem: Problem, space: SearchSpace, judge: Judge | None = None) -> None:
        self.problem = problem
        self.space = space
        self.judge = judge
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
        if self.judge is None or outcome.own_size is None:
            return outcome.model(self.problem, model_class)
        trained = self.judge.family.train(model_class, TrainingSet(self.problem))
        return own_model(self.problem, self.judge, model_class, outcome, trained)

    def outcome(self, model_class: ModelClass) -> Outcome:
        if model_class not in self.outcomes:
            self.outcomes[model_class] = train_class(self.problem, model_class, self.judge)
        return self.outcomes[model_class]


def own_model(
    problem: Problem, judge: Judge, model_class: ModelClass, outcome: Outcome, trained: Any = None
) -> OwnModel:
    """A model of the user's family. Without what it `trained`, it is only a description."""
    return OwnModel(
        trained=trained,
        family=family_name(judge.family),
        model_class=model_class,
        signals=problem.signals,
        scaling=problem.scaling,
        washout=problem.settings.washout,
        noise_bound=problem.noise_bound,
        sampling=problem.step,
        units=problem.units,
        conventions=problem.conventions,
        rmse=outcome.train.rmse if outcome.status == "ok" else None,
    )
