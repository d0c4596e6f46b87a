"""All that a search found: what reports and tracking are made from."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from narxsearch.data.notes import Comparison
from narxsearch.data.record import Array, Dataset
from narxsearch.diagnosis.box_jenkins_models import BoxJenkinsModels
from narxsearch.model.model import Model
from narxsearch.physics.records import BlackBox, FittedEquations
from narxsearch.problem.training_data import TrainingData
from narxsearch.problem.training_set import TrainingSet
from narxsearch.refine.finish.front import FrontPoint
from narxsearch.refine.records import Candidate, Stage
from narxsearch.refine.update.competition import Competition
from narxsearch.search.records import ClassSearch
from narxsearch.settings import Settings


@dataclass(frozen=True)
class SearchResult:
    model: Model
    dataset: Dataset
    settings: Settings
    data: TrainingData
    classes: ClassSearch
    # Labels from the candidate or trial that `model` is, back to its class. Empty if unknown.
    ancestry: list[str]
    # The data that `model` was fitted on, and errors in the data's units on what was held out.
    fitted_on: TrainingSet
    held_out_errors: Array
    notes: list[str]
    seconds: float
    # What only a network has. `fault` is what the stress test finds wrong with it.
    stages: list[Stage] = field(default_factory=list)
    candidates: list[Candidate] = field(default_factory=list)
    front: list[FrontPoint] = field(default_factory=list)
    fault: str = ""
    # Why the search ended early, if it did.
    stopped: str | None = None
    # The evidence on each treatment and on the criterion.
    comparisons: Sequence[Comparison] = ()
    box_jenkins: BoxJenkinsModels | None = None
    # The model that was updated, and how `model` was chosen over its rivals.
    parent: Model | None = None
    competition: Competition | None = None
    # Whether the model was fitted as one of a plant under feedback.
    closed_loop: bool = False
    # If `model` is one of the user's equations: how it was found, and any network beside it.
    equations: FittedEquations | None = None
    black_box: BlackBox | None = None

    @property
    def has_system(self) -> bool:
        """Whether `model` is a `Model`, and not an `OwnModel` that only simulates."""
        return self.classes.space.own is None

    @property
    def is_network(self) -> bool:
        return self.has_system and self.equations is None

    @property
    def dead_times(self) -> dict[str, int | None]:
        """Each input's dead time in samples: the model's own, where it can be stepped."""
        if self.has_system and self.model.signals.inputs:
            return self.model.responses.dead_times()
        return dict(zip(self.model.signals.inputs, self.dataset.dead_times, strict=False))

    @property
    def saw_validation(self) -> bool:
        return self.fitted_on.validation is None and bool(self.data.joined)
