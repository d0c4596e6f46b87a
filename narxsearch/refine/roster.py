"""Training candidates on the workers, and keeping the record of them."""

from collections.abc import Sequence

import numpy as np

from narxsearch.refine.records import Candidate, Listener, Stage
from narxsearch.refine.tasks import Task, run_task
from narxsearch.runtime.session import Session
from narxsearch.training.refinement import Checkpoint
from narxsearch.training.training_data import TrainingData


class Roster:
    def __init__(self, session: Session, data: TrainingData, listeners: Sequence[Listener]) -> None:
        self.session, self.data, self.listeners = session, data, listeners
        self.stages: list[Stage] = []

    def train(self, tasks: list[Task], until: float) -> list[Checkpoint | None]:
        """Each task's result, or None if it failed. Tasks end early at `until` seconds."""
        results, signals = self.session.run(run_task, tasks, until), self.data.dataset.signals
        return [result and Checkpoint.from_json(result, signals) for result in results]

    def report_progress(self, done: float, best: Candidate) -> None:
        for listener in self.listeners:
            listener.on_progress("refining", done, best.checkpoint.validation)

    def end_stage(self, name: str, best: Candidate) -> None:
        session = self.session
        seconds = session.remember(f"end of stage {len(self.stages)}", lambda: session.seconds)
        with np.errstate(all="ignore"):
            scores = self.data.whole.scores(best.checkpoint.network)
            self.stages.append(Stage(name, best.model(self.data), *scores, seconds))
        for listener in self.listeners:
            listener.on_stage(self.stages[-1])
