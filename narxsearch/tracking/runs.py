"""A search's trials, restarts and stages as the content of MLflow runs."""

from dataclasses import dataclass, field

from narxsearch.model.model_class import ModelClass
from narxsearch.model.model_file import model_to_json
from narxsearch.refine.records import Stage
from narxsearch.report.tables import class_fields
from narxsearch.search.records import Trial, headline_metrics
from narxsearch.training.problem import Problem

_LONGEST_VALUE = 5000


@dataclass(frozen=True, kw_only=True)
class Run:
    # Unique within a search, so that a resume can tell which runs are there already.
    key: str
    name: str
    tags: dict[str, str]
    timestamp: float
    params: dict[str, str] = field(default_factory=dict)
    metrics: dict[str, float] = field(default_factory=dict)
    model_json: str | None = None
    status: str = "FINISHED"

    @property
    def milliseconds(self) -> int:
        return int(self.timestamp * 1000)


def as_text(values: dict[str, object]) -> dict[str, str]:
    return {name: str(value)[:_LONGEST_VALUE] for name, value in values.items()}


def class_params(model_class: ModelClass) -> dict[str, str]:
    return as_text(class_fields(model_class))


def trial_run(trial: Trial, problem: Problem, tags: dict[str, str]) -> Run:
    model_class, model = trial.model_class, trial.outcome.model(problem, trial.model_class)
    size = (
        f"{model_class.n_units} units ({model_class.n_nonlinear} tanh)"
        if model_class.n_units
        else "linear"
    )
    count = len(model_class.regressors)
    return Run(
        key=f"trial {trial.number}",
        name=f"trial {trial.number}: {size}, {count} regressor{'s' * (count != 1)}",
        tags={**tags, "kind": "trial", "status": trial.outcome.status},
        timestamp=trial.timestamp,
        params=class_params(model_class),
        metrics=trial.metrics(),
        model_json=None if model is None else model_to_json(model),
        status="FAILED" if model is None else "FINISHED",
    )


def stage_run(number: int, stage: Stage, tags: dict[str, str], timestamp: float) -> Run:
    return Run(
        key=f"stage {number}",
        name=f"stage {number}: {stage.name}",
        tags={**tags, "kind": "refinement"},
        timestamp=timestamp,
        params=class_params(stage.model.model_class),
        metrics=headline_metrics(stage.train, stage.validation) | {"seconds": stage.seconds},
        model_json=model_to_json(stage.model),
    )
