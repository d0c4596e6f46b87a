"""Candidates as the trials of a second Optuna study in the search's journal."""

import time

from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.trial import TrialState

from narxsearch.refine.records import STARTS, Candidate
from narxsearch.runtime.journal import Journal, TrialText

CANDIDATE_STUDY = "candidates"
# Nothing samples from these, so the ranges only have to hold every value.
_COUNTS = ("stage", "fold", "n_parameters", "n_units", "n_nonlinear", "n_regressors")
_NUMBERS = ("shrinkage", "leak_rate", "disturbance_share", "disturbance_time")
_DISTRIBUTIONS: dict[str, BaseDistribution] = {
    **dict.fromkeys(_COUNTS, IntDistribution(0, 2**31)),
    **dict.fromkeys(_NUMBERS, FloatDistribution(0, 1e6)),
}


class CandidateStudy:
    """Writes each candidate to the journal, so that Optuna's dashboard shows it."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._written = {record["key"] for record in journal.records(CANDIDATE_STUDY)}

    def add(self, candidate: Candidate) -> None:
        """Writes a candidate as a trial, once, when it ends."""
        if candidate.key in self._written or self._journal.path is None:
            return
        model_class = candidate.checkpoint.model_class
        metrics = candidate.metrics()
        params = candidate.settings() | {
            "n_parameters": metrics.pop("n_parameters"),
            "n_regressors": len(model_class.regressors),
            **{n: getattr(model_class, n) for n in ("n_units", "n_nonlinear", "leak_rate")},
        }
        starts = CategoricalDistribution(tuple(dict.fromkeys([*STARTS, candidate.start])))
        text = TrialText.of(
            {"key": candidate.key},
            state=TrialState.COMPLETE if candidate.state == "complete" else TrialState.PRUNED,
            value=metrics["rmse"],
            params=params,
            distributions={name: _DISTRIBUTIONS.get(name, starts) for name in params},
            user_attrs={
                "candidate": candidate.number,
                "parent": candidate.parent,
                "stress_test": candidate.stress_test,
                "regressors": ", ".join(model_class.regressors),
            },
            intermediate_values=dict(enumerate(candidate.curve)),
        )
        self._journal.add_trial(text, (candidate.timestamp, time.time()), {}, CANDIDATE_STUDY)
