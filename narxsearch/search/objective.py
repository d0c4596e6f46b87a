"""The one objective: a class's set distance on the training data."""

import optuna

from narxsearch.model.model import Model
from narxsearch.model.model_class import ModelClass
from narxsearch.search.space import SearchSpace
from narxsearch.training.outcome import Outcome, train_class
from narxsearch.training.problem import Problem


class Objective:
    """For `study.optimize` under any sampler. A class that diverges or fails scores infinity."""

    def __init__(self, problem: Problem, space: SearchSpace) -> None:
        self.problem, self.space = problem, space
        # A class is trained once; a runner with workers fills this ahead.
        self.outcomes: dict[ModelClass, Outcome] = {}

    def __call__(self, trial: optuna.Trial) -> float:
        return self.score(trial, self.space.suggest(trial))

    def score(self, trial: optuna.Trial, model_class: ModelClass) -> float:
        outcome = self.outcome(model_class)
        for name, value in outcome.attributes().items():
            trial.set_user_attr(name, value)
        return outcome.train.set_distance

    def model(self, trial: optuna.trial.FrozenTrial) -> Model | None:
        """A trial's model, or None if its training failed."""
        model_class = self.space.decode(trial.params)
        return self.outcome(model_class).model(self.problem, model_class)

    def outcome(self, model_class: ModelClass) -> Outcome:
        if model_class not in self.outcomes:
            self.outcomes[model_class] = train_class(self.problem, model_class)
        return self.outcomes[model_class]
