"""A search's trials, steps, candidates and front as tables."""

import math
from typing import Any

import pandas as pd

from narxsearch.model.model_class import ModelClass
from narxsearch.physics.records import EquationFit
from narxsearch.refine.finish.front import FrontPoint
from narxsearch.refine.records import Candidate
from narxsearch.search.records import Iteration, Trial

_CANDIDATE_COLUMNS = (
    *("candidate", "stage", "fold", "start", "parent", "state", "stress_test", "held_out", "steps"),
    *("set_distance", "fit", "rmse", "n_parameters"),
    *("shrinkage", "disturbance_share", "disturbance_time"),
)
_NO_CLASS = ModelClass(regressors=(), n_units=0, n_nonlinear=0)


def class_fields(model_class: ModelClass) -> dict[str, Any]:
    """Returns a class as flat values, for a table's row or a run's parameters."""
    regressors = model_class.regressors
    return {
        "regressors": ", ".join(regressors),
        **model_class.values,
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


def progress_table(trials: list[Trial]) -> pd.DataFrame:
    """The least validation RMSE so far: at each trial that lowers it, and at the last."""
    rows = []
    best = math.inf
    for count, trial in enumerate(trials, start=1):
        if trial.outcome.validation.rmse < best or trial is trials[-1]:
            best = min(best, trial.outcome.validation.rmse)
            rows.append((count, trial.seconds, best))
    return pd.DataFrame(rows, columns=["trials", "seconds", "best_rmse"])


def candidates_table(candidates: list[Candidate]) -> pd.DataFrame:
    rows = [
        {
            "candidate": candidate.number,
            "parent": candidate.parent,
            "state": candidate.state,
            "stress_test": candidate.stress_test,
            "held_out": candidate.held_out,
            "steps": max(len(candidate.curve) - 1, 0),
            **candidate.settings(),
            **candidate.metrics(),
            **class_fields(candidate.checkpoint.model_class),
        }
        for candidate in candidates
    ]
    table = pd.DataFrame(rows, columns=[*_CANDIDATE_COLUMNS, *class_fields(_NO_CLASS)])
    return table.astype({"fold": "Int64"})


def fits_table(fits: list[EquationFit]) -> pd.DataFrame:
    """Returns a row for each fit of the user's equations, with its parameters' values."""
    rows = [
        {"number": fit.number, **fit.settings(), **fit.metrics()}
        | {f"parameter.{name}": value for name, value in fit.values().items()}
        for fit in fits
    ]
    return pd.DataFrame(rows).astype({"fold": "Int64"} if rows else {})


def front_table(front: list[FrontPoint]) -> pd.DataFrame:
    rows = [(p.model.n_parameters, p.held_out_rmse, p.label, p.model) for p in front]
    return pd.DataFrame(rows, columns=["n_parameters", "held_out_rmse", "source", "model"])


def steps_table(steps: list[Iteration]) -> pd.DataFrame:
    """Returns the table of SDRR's iterations. It has its columns even if there are none."""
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
    fields = class_fields(steps[0].model_class if steps else _NO_CLASS)
    columns = ["restart", "iteration", "added", "pruned", "set_distance", *fields]
    return pd.DataFrame(rows, columns=columns)
