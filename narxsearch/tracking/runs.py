"""A search's trials, stages and candidates as the content of MLflow runs."""

import math
import re
import time
from dataclasses import dataclass, field, replace

from narxsearch.model.model import Model
from narxsearch.model.model_class import ModelClass
from narxsearch.model.names import is_term
from narxsearch.model.own_model import OwnModel
from narxsearch.physics.finish import model_of
from narxsearch.physics.records import EquationFit
from narxsearch.problem.training_data import TrainingData
from narxsearch.refine.records import Candidate, Stage
from narxsearch.report.tables import class_fields
from narxsearch.search.objective import own_model
from narxsearch.search.records import Trial, headline_metrics
from narxsearch.words import counted

_LONGEST_VALUE = 5000


@dataclass(frozen=True, kw_only=True)
class Run:
    # Unique within a search, so that a resume can tell which runs are there already.
    key: str
    name: str
    tags: dict[str, str]
    # When it ended, or if it is still running when it began; and how long it took.
    timestamp: float
    seconds: float = 0.0
    params: dict[str, str] = field(default_factory=dict)
    metrics: dict[str, float] = field(default_factory=dict)
    # Metrics with a value for each step.
    curves: dict[str, list[float]] = field(default_factory=dict)
    model_json: str | None = None
    status: str = "FINISHED"

    @property
    def milliseconds(self) -> int:
        return int(self.timestamp * 1000)

    @property
    def start_milliseconds(self) -> int:
        return self.milliseconds - math.ceil(self.seconds * 1000)

    def points(self) -> list[tuple[str, float, int]]:
        """Every metric's name, value and step, with each name's latest value last."""
        curves = {name: [value] for name, value in self.metrics.items()} | self.curves
        return [(name, v, step) for name, values in curves.items() for step, v in enumerate(values)]


def as_text(values: dict[str, object]) -> dict[str, str]:
    return {name: str(value)[:_LONGEST_VALUE] for name, value in values.items()}


def class_params(model_class: ModelClass) -> dict[str, str]:
    return as_text(class_fields(model_class))


def trial_run(trial: Trial, data: TrainingData, tags: dict[str, str]) -> Run:
    model_class = trial.model_class
    outcome = trial.outcome
    training_set = data.search
    model: Model | OwnModel | None = outcome.model(training_set, model_class)
    count = model.n_parameters if model else outcome.own_size
    size = {"n_parameters": count} if count else {}
    if data.ranking and outcome.own_size is not None:
        model = own_model(training_set, data.ranking, model_class, outcome)
    return Run(
        key=trial.label,
        name=f"{trial.label}: {_outline(model_class)}",
        tags={**tags, "kind": "trial", "label": trial.label, "status": trial.outcome.status},
        timestamp=trial.timestamp,
        seconds=outcome.seconds,
        params=class_params(model_class),
        metrics=trial.metrics() | size,
        model_json=None if model is None else model.to_json(),
        status="FAILED" if model is None else "FINISHED",
    )


def candidate_run(candidate: Candidate, data: TrainingData, tags: dict[str, str]) -> Run:
    model_class = candidate.checkpoint.model_class
    metrics = candidate.metrics()
    own_tags = {
        "kind": "candidate",
        "label": candidate.label,
        "parent": candidate.parent,
        "state": candidate.state,
        "stress_test": candidate.stress_test,
        "held_out": str(candidate.held_out).lower(),
    }
    return Run(
        key=candidate.key,
        name=f"{candidate.label}: {_outline(model_class)}",
        tags=tags | own_tags,
        timestamp=candidate.timestamp,
        params=class_params(model_class) | as_text(candidate.settings()),
        metrics=metrics | ({"held_out_rmse": metrics["rmse"]} if candidate.held_out else {}),
        curves={"learning_curve": candidate.curve},
        model_json=candidate.model(data).to_json(),
    )


def equation_run(fit: EquationFit, data: TrainingData, tags: dict[str, str]) -> Run:
    """Returns the run of one start or structure of the user's equations."""
    model = fit.estimate and model_of(data, fit.task, fit.estimate)
    settings = {name: value for name, value in fit.settings().items() if value is not None}
    return Run(
        key=f"{fit.label} {fit.task.digest()[:12]}",
        name=f"{fit.label}: {fit.purpose}",
        tags=tags | {"kind": "equations", "label": fit.label},
        timestamp=fit.timestamp,
        params=as_text(settings),
        metrics=fit.metrics() | parameter_metrics(fit.values()),
        model_json=model.to_json() if model else None,
        status="FINISHED" if model else "FAILED",
    )


def parameter_metrics(values: dict[str, float]) -> dict[str, float]:
    """Names each parameter's value as a metric, in the signs that MLflow allows."""
    return {"parameter." + re.sub(r"\W", "_", name)[:200]: value for name, value in values.items()}


def stage_key(number: int) -> str:
    return f"stage {number}"


def open_stage_run(number: int, name: str, tags: dict[str, str]) -> Run:
    return Run(
        key=stage_key(number),
        name=f"{stage_key(number)}: {name}",
        tags={**tags, "kind": "refinement"},
        timestamp=time.time(),
        status="RUNNING",
    )


def stage_run(stage: Stage, tags: dict[str, str]) -> Run:
    others = {"seconds": stage.seconds, "n_parameters": stage.model.n_parameters}
    return replace(
        open_stage_run(stage.number, stage.name, tags),
        params=class_params(stage.model.model_class),
        metrics=headline_metrics(stage.train, stage.validation) | others,
        model_json=stage.model.to_json(),
        status="FINISHED",
    )


def _outline(model_class: ModelClass) -> str:
    n_units = model_class.n_units
    count = len(model_class.regressors)
    if model_class.own is not None:
        return counted(count, "regressor")
    units = f"{counted(n_units, 'unit')} ({model_class.n_nonlinear} tanh)"
    plain = "no units" if any(map(is_term, model_class.regressors)) else "linear"
    return f"{units if n_units else plain}, {counted(count, 'regressor')}"
