"""Training candidates on the workers, and keeping the record of them."""

import hashlib
import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace

from narxsearch.optimize.costs import default_work
from narxsearch.problem.training_data import JOINED, Split, TrainingData
from narxsearch.refine.checkpoint import Checkpoint
from narxsearch.refine.records import Candidate, Listener, Stage, ancestry
from narxsearch.refine.tournament.study import CandidateStudy
from narxsearch.refine.tournament.tasks import Task, run_task
from narxsearch.runtime.session import Session

# The share of a timeout at which all training has ended.
TRAINING_ENDS = 0.96
# As a multiple of the work that is done without one.
_LONG_TIMEOUT = 8


class CandidateTrainer:
    """Runs tasks on the workers, numbers the candidates and stages, and tells the listeners.

    Stages are numbered on from `last_stage`, and candidates from those that have `ended`.
    If `certified`, every candidate contracts.
    """

    def __init__(
        self,
        session: Session,
        data: TrainingData,
        listeners: Sequence[Listener],
        last_stage: int,
        certified: bool = False,
        ended: Sequence[Candidate] = (),
    ) -> None:
        self.certified = certified
        self.session = session
        self.data = data
        self._listeners = listeners
        self.candidates = list(ended)
        self.stages: list[Stage] = []
        self._study = CandidateStudy(session.journal)
        self._stage = last_stage
        self._stage_name = ""

    def deadline(self, share: float) -> float:
        """The seconds at which to end a step that may go on until `share` of the timeout.

        What is left is for the later steps. Of a long timeout, they need only half as much.
        """
        timeout = self.session.timeout
        is_long = timeout > _LONG_TIMEOUT * default_work(self.data.n_samples)
        return timeout * ((1 + share) / 2 if is_long else share)

    def begin_stage(self, name: str) -> None:
        self.drop(self.candidates)
        self._stage = self._stage + 1
        self._stage_name = name
        for listener in self._listeners:
            listener.on_stage_start(self._stage, name)

    def fit(self, tasks: list[Task], start: str, parent: str) -> list[Candidate]:
        """Trains the tasks, and puts on record those that succeed, under the label `parent`."""
        results = zip(tasks, self.train(tasks), strict=True)
        return [self.add(start, parent, task.split, result) for task, result in results if result]

    def train(self, tasks: list[Task], until: float = math.inf) -> list[Checkpoint | None]:
        """Each task's result, or None if it failed. Tasks end early at `until` seconds."""
        until = min(until, self.deadline(TRAINING_ENDS))
        tasks = [replace(task, certified=task.certified or self.certified) for task in tasks]
        keyed = [(task.digest(self.data), task) for task in tasks]
        # The longest first, so that the workers end together.
        order = sorted(range(len(tasks)), key=lambda index: -tasks[index].size(self.data))
        results = dict(
            zip(order, self.session.run(run_task, [keyed[i] for i in order], until), strict=True)
        )
        own = self.data.dataset.signals, self.data.own_split.scaling
        return [results[i] and Checkpoint.from_json(results[i], *own) for i in sorted(order)]

    def add(self, start: str, parent: str, split: Split, checkpoint: Checkpoint) -> Candidate:
        number = self.candidates[-1].number + 1 if self.candidates else 0
        network = checkpoint.network
        if split == JOINED:
            # Scored as the stages are, and never on surrogate data.
            train, validation = self.data.own_split.scores(network)
            checkpoint = replace(checkpoint, train=train, validation=validation)
        candidate = Candidate(
            number=number,
            key=f"candidate {number} {hashlib.sha256(network.weights.tobytes()).hexdigest()[:12]}",
            stage=self._stage,
            split=split,
            start=start,
            parent=parent,
            checkpoint=checkpoint,
            curve=list(checkpoint.curve),
            timestamp=time.time(),
        )
        self.candidates.append(candidate)
        return candidate

    def drop(self, candidates: Iterable[Candidate]) -> None:
        self._close(candidates, complete=())

    def report_leader(self, best: Candidate, done: float) -> None:
        labels = ancestry(best.label, self.candidates)
        for listener in self._listeners:
            listener.on_leader(labels)
            listener.on_progress("refining", done, best.checkpoint.validation)

    def end_stage(self, best: Candidate, kept: Sequence[Candidate] = ()) -> None:
        """Ends a stage. `best` and those `kept` are complete, and the rest dropped."""
        session = self.session
        number = self._stage
        labels = ancestry(best.label, self.candidates)
        self._close(self.candidates, complete=[best, *kept])
        seconds = session.remember(f"end of stage {number}", lambda: session.seconds)
        scores = self.data.own_split.scores(best.checkpoint.network)
        self.stages.append(Stage(number, self._stage_name, best.model(self.data), *scores, seconds))
        for listener in self._listeners:
            listener.on_leader(labels)
            listener.on_stage(self.stages[-1])

    def _close(self, candidates: Iterable[Candidate], complete: Sequence[Candidate]) -> None:
        for candidate in candidates:
            if candidate.state == "running":
                candidate.state = "complete" if candidate in complete else "pruned"
                self._study.add(candidate)
                for listener in self._listeners:
                    listener.on_candidate(candidate)
