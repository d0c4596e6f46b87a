"""What refinement yields."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from narxsearch.data.notes import Comparison
from narxsearch.data.record import Array
from narxsearch.model.model import Model
from narxsearch.problem.criterion import FREE_RUN, Criterion
from narxsearch.problem.metrics import Scores
from narxsearch.problem.training_data import JOINED, Split, TrainingData
from narxsearch.refine.checkpoint import Checkpoint
from narxsearch.search.records import SearchListener, headline_metrics

# How a candidate can begin. docs/tracking.md describes each.
STARTS = (
    *("class", "arx", "long arx", "filter bank", "added units", "growth"),
    *("more data", "refit", "student", "stored", "update", "box-jenkins", "pruning"),
)


@dataclass(eq=False, kw_only=True)
class Candidate:
    """One model in refinement. Growing it, or moving it to other data, makes another."""

    number: int
    # Names it by its first weights, so that a resume can tell what is on record already.
    key: str
    stage: int
    split: Split
    start: str
    # The label of the trial or candidate that it came from.
    parent: str
    checkpoint: Checkpoint
    # Its checkpoint's RMSE after each step: on the held-out data, or else on the training data.
    curve: list[float]
    state: Literal["running", "complete", "pruned"] = "running"
    # Seconds since the epoch.
    timestamp: float = 0.0

    @property
    def label(self) -> str:
        return f"candidate {self.number}"

    @property
    def penalised_error(self) -> float:
        return self.checkpoint.penalised_error

    @property
    def held_out(self) -> bool:
        """Whether it was judged on held-out data, as no model of the last fit is."""
        return self.split != JOINED

    @property
    def stress_test(self) -> str:
        return "not run" if self.checkpoint.fault is None else self.checkpoint.fault or "passed"

    def metrics(self) -> dict[str, float]:
        checkpoint = self.checkpoint
        metrics = headline_metrics(checkpoint.train, checkpoint.validation)
        return metrics | {"n_parameters": checkpoint.network.n_nonzero}

    def settings(self) -> dict[str, Any]:
        """Returns the candidate's settings beside its class."""
        fold = {"fold": self.split.fold} if self.held_out else {}
        fitting = self.checkpoint.fitting
        return {
            "stage": self.stage,
            **fold,
            "start": self.start,
            "shrinkage": fitting.shrinkage,
            "disturbance_share": fitting.disturbance.share,
            "disturbance_time": fitting.disturbance.time_constant,
        }

    def model(self, data: TrainingData) -> Model:
        return self.checkpoint.model(data[self.split])


def ancestry(label: str, candidates: list[Candidate]) -> list[str]:
    """Labels from this one back to a trial of the class search."""
    parents = {c.label: c.parent for c in candidates}
    labels = [label]
    while labels[-1] in parents:
        labels.append(parents[labels[-1]])
    return labels


class Alternative(NamedTuple):
    """A model that could be returned, and what to expect of it on new data, in scaled units."""

    candidate: Candidate
    held_out_errors: Array


@dataclass(frozen=True)
class Selection:
    """The model to return if refinement ended now, and the evidence for it."""

    best: Candidate
    # The chosen candidates of every fold. The last is the best on the data set's own split.
    members: list[Candidate]
    # Other candidates on that split, best first, for when `best` fails a further test.
    runners_up: list[Candidate]
    # What to expect on new data, in scaled units, once the members are final.
    held_out_errors: Array | None = None
    # What `best` was fitted by, and the comparison that decided it.
    criterion: Criterion = FREE_RUN
    comparisons: tuple[Comparison, ...] = ()
    # The best of each size, smallest first, once it has been pruned. `best` is among them.
    front: tuple[Alternative, ...] = ()
    # For each output, the weight that the evidence gave to the Box–Jenkins model, if any.
    shares: tuple[float, ...] = ()


@dataclass(frozen=True)
class Stage:
    """The best model at the end of a stage of the pipeline. The class search is stage 0."""

    number: int
    name: str
    model: Model
    train: Scores
    validation: Scores
    seconds: float


@dataclass(frozen=True)
class Refinement:
    """All that refinement did: its selection, its stages and every candidate."""

    selection: Selection | None = None
    stages: list[Stage] = field(default_factory=list)
    candidates: list[Candidate] = field(default_factory=list)
    # Why it ended early, if it did.
    stopped: str | None = None
    # The finished model, where a journal gives it whole but none of the candidates.
    stored_model: Model | None = None


class Listener(SearchListener):
    """A listener to a search's progress, such as the console or the MLflow tracker."""

    def on_start(self, data: TrainingData) -> None: ...

    def on_stage_start(self, number: int, name: str) -> None: ...

    def on_leader(self, ancestry: list[str]) -> None: ...

    def on_candidate(self, candidate: Candidate) -> None:
        """Hears of a candidate that is complete or dropped, and changes no more."""

    def on_stage(self, stage: Stage) -> None: ...

    def on_equation_fit(self, fit: Any) -> None:
        """Hears of each `EquationFit` of the user's own equations."""
