"""What the report says first, in plain words."""

import math
from typing import NamedTuple

from narxsearch.data.quantities import figure
from narxsearch.report.assessment import Assessment
from narxsearch.report.cautions import POOR_FIT

_CLOSE_FIT = 90
_USEFUL_FIT = 70
_PLACES = {
    "test": "On test data, which played no part in the fit",
    "validation": "On the validation data, which helped to choose it",
    "held-out": "On data that was held out of its training",
}


class Verdict(NamedTuple):
    # "fine", "warning" or "bad".
    kind: str
    headline: str
    evidence: str


def verdict(assessment: Assessment, cautions: list[str]) -> Verdict:
    name, fit, baseline_fit, _ = assessment.unseen
    if any(run.scores.rmse == math.inf for run in assessment.runs.values()):
        return Verdict("bad", "Do not rely on this model.", "It diverges on part of this data.")
    if math.isnan(fit):
        return Verdict(
            "warning",
            "This data cannot judge the model.",
            f"An output never moves in the {name} data.",
        )
    responses = assessment.responses
    n_open = 0 if responses is None else int((~responses.determined).sum())
    if n_open and (n_open == len(responses) or fit >= POOR_FIT):
        kind = "bad" if n_open == len(responses) else "warning"
        which = (
            f"{n_open} of its {len(responses)} responses" if len(responses) > 1 else "its response"
        )
        lead = "Do not rely on this model yet" if kind == "bad" else "Use this model with care"
        headline = f"{lead}: the log does not determine {which}."
    elif fit < _USEFUL_FIT and assessment.is_well_determined and not assessment.result.fault:
        kind = "warning" if cautions else "fine"
        headline = "This model's responses are well determined, though disturbances are large."
    elif fit < POOR_FIT:
        kind = "bad"
        headline = "This model explains little of what the plant does."
    elif assessment.result.fault:
        kind = "bad"
        headline = "This model fits the data, but may go wrong in a long run."
    else:
        manner = (
            "closely" if fit >= _CLOSE_FIT else "well" if fit >= _USEFUL_FIT else "only roughly"
        )
        kind = "warning" if cautions or fit < _USEFUL_FIT else "fine"
        headline = (
            f"This model follows the plant {manner}{', but read the warnings' * bool(cautions)}."
        )
    horizon = assessment.horizon
    way = f"predicting {horizon} samples ahead" if horizon else "running on the inputs alone"
    linear = f"is off by {figure(100 - baseline_fit, 2)}%" if baseline_fit > -900 else "diverges"
    evidence = (
        f"{_PLACES[name]}, and {way}, it is off by {figure(100 - fit, 2)}% of the output's "
        f"usual swing. A plain linear model {linear}."
    )
    return Verdict(kind, headline, evidence)
