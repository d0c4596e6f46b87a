"""Plain reasons not to trust a model."""

import numpy as np

from narxsearch.model.domain import RANGE_MARGIN
from narxsearch.report.assessment import Assessment

_POOR_FIT = 50
_OVERFIT_RATIO = 2.0
# Errors below this share of the output's spread are too small to warn of.
_NEGLIGIBLE = 0.01
_LEAST_GAIN = 0.05


def cautions(assessment: Assessment) -> list[str]:
    runs, result = assessment.runs, assessment.result
    found = [
        f"The model diverges on the {name} data. Do not use it on inputs like these."
        for name, run in runs.items()
        if run.scores.rmse == np.inf
    ]
    if result.fault:
        found.append(
            f"Failed the stress test: the model {result.fault} on inputs much like the training "
            "data's. Unless the plant does so too, trust only short runs."
        )
    # The test part is the only one that no choice has seen.
    name = "test" if "test" in runs else "validation"
    run, train = runs[name], runs["train"]
    error, fit = run.scores.relative_error, run.scores.fit
    if name == "validation" and result.saw_validation:
        error = float(
            np.mean(
                np.sqrt(np.mean(result.held_out_errors**2, axis=0)) / train.measured.std(axis=0)
            )
        )
        name, fit = "held-out", 100 * (1 - error)
    if -np.inf < fit < _POOR_FIT:
        found.append(
            f"Poor fit: FIT is {fit:.0f}% on the {name} data. The inputs explain little of the "
            "output; look for a missing input, a longer dead time or a disturbance."
        )
    if np.inf > error > max(_OVERFIT_RATIO * train.scores.relative_error, _NEGLIGIBLE):
        found.append(
            f"Possible overfit: the {name} error is {error:.1%} of the output's spread, against "
            f"{train.scores.relative_error:.1%} in training. More data, or more varied data, "
            "would help."
        )
    if error > max((1 - _LEAST_GAIN) * run.baseline_scores.relative_error, 1e-6):
        found.append(
            f"No better than linear: on the {name} data a plain ARX model has FIT "
            f"{run.baseline_scores.fit:.1f}%, against this model's {fit:.1f}%."
        )
    return found + _inputs_out_of_range(assessment)


def _inputs_out_of_range(assessment: Assessment) -> list[str]:
    runs = assessment.runs
    fitted = ["train", "validation"] if assessment.result.saw_validation else ["train"]
    found = []
    for part in (name for name in runs if name != "train"):
        seen = np.concatenate([runs[name].inputs for name in fitted if name != part])
        low, high = seen.min(axis=0), seen.max(axis=0)
        for i, name in enumerate(assessment.model.signals.inputs):
            values, margin = runs[part].inputs[:, i], RANGE_MARGIN * (high[i] - low[i])
            if values.min() < low[i] - margin or values.max() > high[i] + margin:
                found.append(
                    f"The {part} input {name!r} spans {values.min():.4g} to {values.max():.4g}, "
                    f"outside the training range of {low[i]:.4g} to {high[i]:.4g}."
                )
    return found
