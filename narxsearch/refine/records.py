"""What refinement yields."""

from dataclasses import dataclass

from narxsearch.data.record import Array
from narxsearch.model.model import Model
from narxsearch.search.records import SearchListener
from narxsearch.training.metrics import Scores
from narxsearch.training.refinement import Checkpoint
from narxsearch.training.training_data import Split, TrainingData


@dataclass(eq=False)
class Candidate:
    """One model in refinement. Growing it, or moving it to other data, makes another."""

    split: Split
    checkpoint: Checkpoint

    @property
    def merit(self) -> float:
        return self.checkpoint.merit

    def model(self, data: TrainingData) -> Model:
        return self.checkpoint.model(data[self.split])


@dataclass(frozen=True)
class Selection:
    """The model to return if refinement ended now, and the evidence for it."""

    best: Candidate
    # The chosen candidates of every fold. The last is the best on the data set's own split.
    members: list[Candidate]
    # Other candidates on that split, best first, for when `best` fails a further test.
    runners_up: list[Candidate]
    # The members' errors on the data held out from them, in scaled units, once they are final.
    held_out_errors: Array | None = None


@dataclass(frozen=True)
class Stage:
    """The best model at the end of a stage of the pipeline."""

    name: str
    model: Model
    train: Scores
    validation: Scores
    seconds: float


@dataclass(frozen=True)
class Refinement:
    selection: Selection | None
    stages: list[Stage]
    # Why it ended early, if it did.
    stopped: str | None = None


class Listener(SearchListener):
    def on_start(self, data: TrainingData) -> None: ...

    def on_stage(self, stage: Stage) -> None: ...
