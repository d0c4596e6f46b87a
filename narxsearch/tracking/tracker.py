"""Tracking behind the search: a process of its own writes, and the search never waits for it."""

import logging
import math
import threading
import time
from collections import Counter
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from narxsearch.errors import NarxError
from narxsearch.model.model import Model
from narxsearch.model.model_file import model_digest
from narxsearch.problem.training_data import TrainingData
from narxsearch.refine.records import Candidate, Listener, Stage
from narxsearch.report.formats import from_csv
from narxsearch.report.tables import group_name
from narxsearch.result import SearchResult
from narxsearch.runtime.workers import background
from narxsearch.search.records import Iteration, Trial
from narxsearch.tracking.failures import LastingFailure, TrackingFailure, describe_failure
from narxsearch.tracking.provenance import search_run
from narxsearch.tracking.runs import as_text, class_params, parameter_metrics
from narxsearch.tracking.schema import surely_works
from narxsearch.tracking.settings import Tracking
from narxsearch.tracking.writer import Closing, Item, Writer
from narxsearch.training.bounds import ASSUMPTION

# One batch is on its way at a time. The rest waits as references to trials that are kept anyway.
BATCH = 500
_SECONDS_BETWEEN_BATCHES = 2.0
_SECONDS_BEFORE_RETRY = 10.0
_SECONDS_AFTER_STOP = 20.0
# Before each try. Closing is safe to repeat.
_SECONDS_BEFORE_CLOSING = (0, 1, 3, 8)

log = logging.getLogger(__name__)


class Tracker(Listener, ExitStack):
    """Sends a search's progress to MLflow. `key` names the search across resumes.

    All its runs get the `tags`, and only the search's own gets `own_tags`.
    """

    def __init__(
        self,
        settings: Tracking,
        *,
        key: str,
        name: str,
        sampler: str,
        params: dict[str, Any],
        tags: dict[str, str],
        own_tags: dict[str, str] | None = None,
        resuming: bool = False,
    ) -> None:
        ExitStack.__init__(self)
        self.settings = settings
        self.sampler = sampler
        self.run_id: str | None = None
        self.failure: str | None = None
        self.refused_start = False
        self.failure_lasts = False
        self._resuming = resuming
        self._tags = as_text(dict(tags))
        self._search = search_run(key, name, params, own_tags or {})
        self._items: list[Item] = []
        # By label: what has ended but is not chosen, and leaders and their ancestors.
        self._passed_over: dict[str, Trial | Candidate] = {}
        self._wanted: set[str] = set()
        self._n_sent = 0
        self._least = (math.inf, math.inf)
        self._sending: tuple[Future[str], int] | None = None
        self._next_send = 0.0
        self._submit: Any = None

    def on_start(self, data: TrainingData) -> None:
        writer = Writer(self.settings, self._search, self._tags, group_name(self.sampler), data)
        if self.settings.ignores_environment:
            log.warning("MLFLOW_TRACKING_URI names no server or database, so it is not used.")
        must_wait = self._resuming or not surely_works(self.settings)
        self._submit = self.enter_context(background(writer))
        self._send()
        if must_wait:
            self.wait_for_run_id()
        if self.failure_lasts:
            self.refused_start = True
            raise NarxError(
                f"cannot track this search: {str(self.failure).rstrip('.')}. "
                "tracking=none searches without MLflow"
            )

    def on_trial(self, trial: Trial) -> None:
        figures = trial.outcome.value, trial.outcome.validation.rmse
        least = min(figures[0], self._least[0]), min(figures[1], self._least[1])
        # Samplers without steps of their own step to each new best.
        if self.sampler != "sdrr" and least != self._least:
            self._wanted.add(trial.label)
        self._offer(trial)
        self._least = least
        self._send()

    def on_step(self, step: Iteration, trial: Trial) -> None:
        self.on_leader([trial.label])

    def on_stage_start(self, number: int, name: str) -> None:
        self._items.append((number, name))

    def on_leader(self, ancestry: list[str]) -> None:
        self._wanted.update(ancestry)
        self._items += [self._passed_over.pop(n) for n in ancestry if n in self._passed_over]

    def on_candidate(self, candidate: Candidate) -> None:
        self._offer(candidate)

    def on_stage(self, stage: Stage) -> None:
        self._items.append(stage)

    def on_equation_fit(self, fit: Any) -> None:
        self._items.append(fit)

    def on_progress(self, *progress: Any) -> None:
        self._send()

    def prepare_to_finish(self, model_file: Path) -> None:
        """Keep the writer busy while the report, which needs only one core, is drawn."""
        if self._submit is not None and self.failure is None:
            self._next_send = 0
            self._send()
            with suppress(Exception):  # `finish` reports a writer that is gone
                self._submit(Writer.precompile, model_file)

    def wait_for_run_id(self) -> None:
        while self.run_id is None and self._sending is not None:
            time.sleep(0.01)
            self._receive()

    def flush(self, stop: threading.Event) -> None:
        """Send all that is waiting, with one more try after a failure."""
        deadline = math.inf
        tries = 2
        while self._submit and (
            self._sending or self._n_sent < len(self._items) or not self.run_id
        ):
            if stop.is_set():
                deadline = min(deadline, time.time() + _SECONDS_AFTER_STOP)
            if self._sending is None:
                tries -= self.failure is not None
                if tries == 0 or time.time() > deadline:
                    return
                self._next_send = 0
                self._send()
            time.sleep(0.01)
            self._receive()

    def finish(self, result: SearchResult, summary: dict[str, Any], files: list[Path]) -> None:
        if result.stopped:
            self._close(Closing(status="KILLED", tags={"stopped": result.stopped}))
            return
        labels = result.ancestry
        lineage = {"selected": labels[0], "ancestry": " < ".join(labels)} if labels else {}
        intervals = [
            (f"weight.{name}", value, step)
            for file in files
            if file.name == "weight_intervals.csv"
            for name, values in from_csv(file)[["value", "low", "high"]].items()
            for step, value in enumerate(values)
        ]
        returned = next((c.key for c in result.candidates if [c.label] == labels[:1]), None)
        error = summary.get("held_out_rmse")
        best: dict[int, Trial] = {}
        for trial in result.classes.ranked():
            best.setdefault(trial.group, trial)
        self._close(
            Closing(
                status="FINISHED",
                metrics=_search_metrics(summary) + _best_so_far(result.classes.trials) + intervals,
                params=class_params(result.model.model_class),
                tags={
                    "data_hash": summary["data_hash"],
                    "model_digest": model_digest(result.model),
                    **summary["certificates"],
                    "criterion": summary.get("criterion", "free run"),
                    "family": summary.get("family", "esn"),
                    **({"weight_intervals": ASSUMPTION} if intervals else {}),
                    **({"update_winner": result.competition.winner} if result.competition else {}),
                    **lineage,
                },
                best_trials=list(best.values()),
                returned=(returned, error) if returned and error is not None else None,
                files=files,
                dataset=result.dataset,
                has_model=result.has_system,
            )
        )

    def describe_loss(self, resume: str) -> str:
        """Says what is missing, and what will help. `resume` is how the rest can be sent."""
        way = "Once that is mended, " if self.failure_lasts else "Nothing is lost: "
        return f"MLflow is missing part of this search ({self.failure}). {way}{resume}."

    def abandon(self, status: str, reason: str) -> None:
        self._close(Closing(status=status, tags=as_text({"stopped": reason})))

    def _close(self, closing: Closing) -> None:
        if self._submit is None or self.failure is not None:
            return
        if closing.status == "FINISHED" and self._n_sent < len(self._items):
            closing = Closing(status="KILLED")
            self.failure = "stopped before every run was sent"
        earlier = self.failure
        for pause in _SECONDS_BEFORE_CLOSING if closing.status == "FINISHED" else [0]:
            time.sleep(pause)
            try:
                self._submit(Writer.close, closing).result()
            except Exception as error:
                self.failure = describe_failure(error)
                self.failure_lasts = isinstance(error, LastingFailure)
                if self.failure_lasts or not isinstance(error, TrackingFailure):
                    return
            else:
                self.failure = earlier
                return

    def _offer(self, ended: Trial | Candidate) -> None:
        if self.settings.trials == "all" or ended.label in self._wanted:
            self._items.append(ended)
        else:
            self._passed_over[ended.label] = ended

    def _send(self) -> None:
        self._receive()
        waiting = len(self._items) - self._n_sent
        is_due = time.time() >= self._next_send or (waiting >= BATCH and self.failure is None)
        if self._sending is None and is_due and (waiting or not self.run_id):
            batch = self._items[self._n_sent : self._n_sent + BATCH]
            self._next_send = time.time() + _SECONDS_BETWEEN_BATCHES
            try:
                self._sending = self._submit(Writer.write, batch), len(batch)
            except Exception as error:  # the writer's process is gone
                self._fail(error)

    def _receive(self) -> None:
        if self._sending is None or not self._sending[0].done():
            return
        (future, count) = self._sending
        self._sending = None
        try:
            self.run_id = future.result()
            self.failure = None
            self.failure_lasts = False
            self._n_sent += count
        except Exception as error:
            self._fail(error)

    def _fail(self, error: Exception) -> None:
        cause = describe_failure(error)
        self.failure_lasts = isinstance(error, LastingFailure)
        # One that lasts from the very start is an error instead.
        if self.failure is None and (self._items or not self.failure_lasts):
            log.warning(
                "Cannot write to MLflow (%s). The search goes on; it will try again.", cause
            )
        self.failure = cause
        self._next_send = time.time() + _SECONDS_BEFORE_RETRY


def parent_tags(parent: Model | None) -> dict[str, str]:
    """Returns the tags of an update. The writer finds the parent's run by its `model_digest`."""
    return {} if parent is None else {"parent_model": model_digest(parent)}


def _search_metrics(summary: dict[str, Any]) -> list[tuple[str, float, int]]:
    parts = summary["metrics"]
    metrics = {f"{part}.{name}": value for part in parts for name, value in parts[part].items()}
    metrics |= {name: parts["train"].get(name) for name in ("set_distance", "metric")}
    metrics |= {name: parts["validation"][name] for name in ("fit", "rmse")}
    counts = ("n_trials", "n_diverged", "n_candidates", "n_parameters")
    metrics |= {name: summary.get(name) for name in counts}
    if responses := summary.get("responses"):
        metrics["n_undetermined"] = sum(not row["determined"] for row in responses)
    metrics |= parameter_metrics(
        {row["name"]: row["value"] for row in summary.get("parameters", ())}
    )
    metrics["black_box.held_out_rmse"] = (summary.get("black_box") or {}).get("rmse")
    metrics["held_out_rmse"] = summary["held_out_rmse"] if "parameters" in summary else None
    per_output = summary["feasible_set"] | {"noise_bound_estimate": summary["noise_bound_estimate"]}
    steps = [
        (name, value, step)
        for name, values in per_output.items()
        for step, value in enumerate(np.ravel(values))
    ]
    seen: Counter[str] = Counter()
    for row in summary.get("comparisons", ()):
        name = row["proposal"]
        figures = {"without": row["without"], "with": row["with_it"], "kept": float(row["kept"])}
        steps += [(f"{name}.{key}", value, seen[name]) for key, value in figures.items()]
        seen[name] += 1
    # A summary that was read from its file has None for what is not finite, or newer than it.
    points = [(name, value, 0) for name, value in metrics.items()] + steps
    return [point for point in points if point[1] is not None]


def _best_so_far(trials: list[Trial]) -> list[tuple[str, float, int]]:
    curve = []
    for name in ("set_distance", "rmse"):
        best = math.inf
        for trial in trials:
            value = trial.metrics()[name]
            if value < best or (trial is trials[-1] and best < math.inf):
                best = min(best, value)
                curve.append((f"best_{name}", best, trial.number))
    return curve
