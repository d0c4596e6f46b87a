"""The objective for a study of the user's own, with each of its trials in MLflow."""

import logging
import math
import threading
import time
import uuid
from typing import Any

from narxsearch.errors import NarxError
from narxsearch.model.model_class import ModelClass
from narxsearch.problem.training_data import TrainingData
from narxsearch.search.objective import Objective, OptunaTrial
from narxsearch.search.records import Trial
from narxsearch.search.space import SearchSpace
from narxsearch.tracking.failures import LastingFailure, TrackingFailure
from narxsearch.tracking.provenance import search_run
from narxsearch.tracking.runs import class_params
from narxsearch.tracking.settings import Tracking
from narxsearch.tracking.writer import Writer

log = logging.getLogger(__name__)
_LOCK = threading.Lock()


class TrackedObjective(Objective):
    """An objective that logs each trial. It keeps its run up to date, as no end is announced.

    `run_id` is that run. Its metrics are the best trial's so far.
    """

    def __init__(
        self, data: TrainingData, space: SearchSpace, tracking: Tracking, params: dict[str, Any]
    ) -> None:
        super().__init__(data.search, space, data.ranking)
        name = f"own study: {', '.join(data.dataset.signals.outputs)}"
        run = search_run(uuid.uuid4().hex, name, params, {"data_hash": data.dataset.fingerprint()})
        self._writer = Writer(tracking, run, {}, "restart", data)
        self._waiting: list[Trial] = []
        self._best: Trial | None = None
        self._study_names: list[str] = []
        self._n_trials = 0
        self._has_failed = False
        try:
            self.run_id = self._writer.write([])
        except TrackingFailure as failure:
            raise NarxError(f"cannot track this study: {failure}") from None

    def score(self, trial: OptunaTrial, model_class: ModelClass) -> float:
        value = super().score(trial, model_class)
        with _LOCK:
            # Each study that it serves is filed as a restart, with its trials numbered on.
            if trial.study.study_name not in self._study_names:
                self._study_names.append(trial.study.study_name)
            group = self._study_names.index(trial.study.study_name) + 1
            number = trial.number if group == 1 else trial.number + 1_000_000 * (group - 1)
            own = Trial(number, model_class, group, self.outcome(model_class), 0.0, time.time())
            self._waiting.append(own)
            self._n_trials += 1
            if value < (self._best.outcome.value if self._best else math.inf):
                self._best = own
            self._send()
        return value

    def _send(self) -> None:
        best = self._best
        metrics = {"n_trials": self._n_trials, **(best.metrics() if best else {})}
        tags = {"selected": best.label, **class_params(best.model_class)} if best else {}
        try:
            self._writer.write([*self._waiting])
            self._writer.update(metrics, tags, self._n_trials)
        except TrackingFailure as failure:
            if isinstance(failure, LastingFailure) or not self._has_failed:
                log.warning("Cannot write to MLflow (%s). The next trial will try again.", failure)
            self._has_failed = True
        else:
            self._waiting.clear()
