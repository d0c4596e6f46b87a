"""What the stages of one search share: workers, the journal, the clock and the stop flag."""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from typing import Any, TypeVar

from narxsearch.runtime.journal import Journal
from narxsearch.runtime.workers import Workers
from narxsearch.search.records import Listener
from narxsearch.search.workbench import Leg, Workbench
from narxsearch.training.refinement import Candidate

Value = TypeVar("Value")
_POLL_SECONDS = 0.2


class Stopped(Exception):
    """The search was told to stop, or lost its workers. What has finished is in the journal."""


class Session:
    def __init__(
        self,
        bench: Workbench,
        workers: Workers,
        journal: Journal,
        listeners: Sequence[Listener],
        stop: threading.Event,
        timeout: float,
        started: float,
    ) -> None:
        self.bench, self.workers, self.journal = bench, workers, journal
        self.listeners, self.stop, self.timeout = listeners, stop, timeout
        notes = [note for note in journal.notes.values() if isinstance(note, dict)]
        # A resumed search has already spent part of its time.
        self._started = started - max(
            (entry.get("seconds", 0) for entry in [*journal.trials[-1:], *notes]), default=0
        )
        self._n_legs = 0

    @property
    def seconds(self) -> float:
        return time.time() - self._started

    def remember(self, key: str, decide: Callable[[], Value]) -> Value:
        """Decide once. A resumed search follows what the clock decided the first time."""
        if key not in self.journal.notes:
            self.journal.note(key, decide())
        return self.journal.notes[key]

    def wait(self, future: Any) -> Any:
        while not self.stop.is_set():
            try:
                return future.result(timeout=_POLL_SECONDS)
            except TimeoutError:
                continue
            except (BrokenExecutor, CancelledError) as error:
                raise Stopped(f"its workers were lost ({type(error).__name__})") from None
        raise Stopped("it was interrupted")

    def run_legs(self, legs: list[Leg], until: float) -> list[Candidate | None]:
        """Each leg's result, or None if it failed. Legs end early at `until` seconds."""
        keys = [f"leg {self._n_legs + index}" for index in range(len(legs))]
        self._n_legs += len(legs)
        notes, signals = self.journal.notes, self.bench.dataset.signals
        futures = {
            key: self.workers.submit(Workbench.run_leg, leg, self._started + until)
            for key, leg in zip(keys, legs, strict=True)
            if key not in notes
        }
        for key, future in futures.items():
            result = self.wait(future)
            self.journal.note(key, {"result": result and result.to_json(), "seconds": self.seconds})
        results = (notes[key]["result"] for key in keys)
        return [result and Candidate.from_json(result, signals) for result in results]

    def report_progress(self, *progress: Any) -> None:
        for listener in self.listeners:
            listener.on_progress(*progress)
