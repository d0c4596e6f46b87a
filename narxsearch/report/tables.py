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
    return pd.DataFrame(
        {
            "restart": step.restart,
            "iteration": step.iteration,
            "added": step.added or "",
            "pruned": ", ".join(step.pruned),
            "set_distance": step.set_distance,
            **class_fields(step.model_class),
        }
        for step in sorted(steps, key=lambda step: (step.restart, step.iteration))
    )
