"""The criteria that may take the place of the free run, once it has been fitted."""

from typing import Protocol

from narxsearch.refine.evidence.evidence import Evidence
from narxsearch.refine.finish.prediction_error import by_prediction_error
from narxsearch.refine.records import Selection
from narxsearch.refine.starts.space import StartSpace
from narxsearch.refine.tournament.trainer import CandidateTrainer


class Challenge(Protocol):
    """Fits by another `Criterion`, and decides on evidence which fit to keep."""

    def __call__(
        self,
        trainer: CandidateTrainer,
        selection: Selection,
        evidence: Evidence,
        starts: StartSpace,
    ) -> Selection:
        """`selection` itself, or one whose `criterion` is the new one.

        It trains with `trainer.fit([Task(criterion=…)], …)`, between `trainer.begin_stage` and
        `trainer.end_stage`.
        """


# Each is given what the one before it returned.
CRITERIA: list[Challenge] = [by_prediction_error]
