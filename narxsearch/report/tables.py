"""A search's trials and steps as tables."""

from typing import Any

import pandas as pd

from narxsearch.model.model_class import ModelClass
from narxsearch.search.records import Step, Trial


def class_fields(model_class: ModelClass) -> dict[str, Any]:
    """η as flat values, for a table's row or a run's parameters."""
    regressors = model_class.regressors
    return {
        **vars(model_class),
        "regressors": ", ".join(regressors),
        "n_regressors": len(regressors),
    }


def group_name(sampler: str) -> str:
    return "order" if sampler == "grid" else "restart"


def trials_table(trials: list[Trial], sampler: str) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "trial": trial.number,
            group_name(sampler): trial.group,
            "status": trial.outcome.status,
            **trial.metrics(),
            **class_fields(trial.model_class),
        }
        for trial in trials
    )


def steps_table(steps: list[Step]) -> pd.DataFrame:
    """It has its columns even if the search ended before its first step."""
    class_columns = class_fields(ModelClass(regressors=(), n_units=0, n_nonlinear=0))
    rows = [
        [
            step.restart,
            step.iteration,
            step.added or "",
            ", ".join(step.pruned),
            step.set_distance,
            *class_fields(step.model_class).values(),
        ]
        for step in sorted(steps, key=lambda step: (step.restart, step.iteration))
    ]
    columns = ["restart", "iteration", "added", "pruned", "set_distance", *class_columns]
    return pd.DataFrame(rows, columns=columns)
