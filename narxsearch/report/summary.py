"""What `result.json` holds."""

import json
import math
from dataclasses import asdict
from typing import Any

import numpy as np

from narxsearch.data.gaps import rms_of
from narxsearch.data.notes import code_of
from narxsearch.data.record import Dataset, count_samples
from narxsearch.data.splits import estimation_data
from narxsearch.report.assessment import Assessment, middle_rows
from narxsearch.report.cautions import all_warnings
from narxsearch.report.physics import physics_summary
from narxsearch.report.tables import group_name
from narxsearch.search.families import family_name
from narxsearch.search.records import headline_metrics


def summarise(assessment: Assessment) -> dict[str, Any]:
    result = assessment.result
    model = assessment.model
    parts = assessment.runs
    statuses = [trial.outcome.status for trial in result.classes.trials]
    notes = all_warnings(assessment)
    has_responses = result.has_system and bool(model.signals.inputs)
    is_tested = result.is_network and result.data.stress.applies
    summary = {
        "status": "interrupted" if result.stopped else "finished",
        "model_class": model.model_class.to_dict(),
        "refined": model.refined,
        "n_parameters": model.n_parameters,
        "metrics": {"test": {}} | {part: assessment.metrics(part) for part in parts},
        "metrics_by_output": {part: assessment.by_output(part) for part in parts},
        "last_fit_saw_validation": result.saw_validation,
        "held_out_rmse": rms_of(result.held_out_errors).mean(),
        "horizon": assessment.horizon,
        "closed_loop": result.closed_loop,
        "criterion": result.data.criterion.name,
        "comparisons": [comparison._asdict() for comparison in result.comparisons],
        "responses": []
        if assessment.responses is None
        else assessment.responses.to_dict("records"),
        "process_model": model.process_model().to_dict("records") if has_responses else [],
        "dead_times": result.dead_times,
        "stress_test": result.fault or ("passed" if is_tested else "not run"),
        "noise_bound_estimate": _per_output(assessment.noise_estimate),
        "n_trials": len(statuses),
        "n_diverged": statuses.count("diverged"),
        "n_failed": statuses.count("failed"),
        "n_candidates": len(result.candidates),
        "ancestry": result.ancestry,
        "best_trial": result.classes.best.number,
        f"best_{group_name(result.settings.search.sampler_name)}": result.classes.best.group,
        "stages": [
            {"name": s.name, "seconds": s.seconds, **headline_metrics(s.train, s.validation)}
            for s in result.stages
        ],
        "sampler": result.settings.search.sampler_name,
        "family": family_name(result.settings.family),
        "set_distance_is": set_distance_meaning(model.noise_bound),
        "training": result.settings.training.method,
        "seed": result.settings.training.seed,
        "data": _data(result.dataset),
        "data_hash": result.dataset.fingerprint(),
        "seconds": result.seconds,
        "warnings": notes,
        "notes": [{"code": code_of(note), "text": str(note)} for note in notes],
        "run_id": None,
    }
    if result.equations is not None:
        summary |= physics_summary(assessment)
    if result.parent is not None and model.signals.inputs:
        summary["responses_before"] = middle_rows(result.parent).to_dict("records")
    if (competition := result.competition) is not None:
        scores = {name: score._asdict() for name, score in competition.scores.items()}
        summary["update"] = competition._asdict() | {"scores": scores}
    if not result.stopped:
        summary["feasible_set"] = {k: _per_output(v) for k, v in assessment.feasible_set.items()}
        summary["certificates"] = assessment.certificates
    return summary


def set_distance_meaning(noise_bound: np.ndarray) -> str:
    meaning = "the mean square error"
    meaning += " beyond the noise bound" if noise_bound.any() else ", since no noise bound is given"
    return meaning + ", over each output's variance" * (len(noise_bound) > 1)


def to_json(summary: dict[str, Any]) -> str:
    """Returns the summary as JSON, in which a figure that is not finite is null."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(item) for key, item in value.items()}
        if isinstance(value, list):
            return [finite(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(finite(summary), indent=2) + "\n"


def _data(dataset: Dataset) -> dict[str, Any]:
    if dataset.origin is not None:
        return asdict(dataset.origin)
    parts = [*estimation_data(dataset), *(r for part in dataset.tests.values() for r in part)]
    sizes = {"rows": count_samples(parts), "recordings": len(parts)}
    return sizes | {
        "time_column": None,
        "sample_time": dataset.sample_time,
        "time_unit": dataset.time_unit or "",
    }


def _per_output(values: np.ndarray) -> float | list[float]:
    return values.item() if len(values) == 1 else values.tolist()
