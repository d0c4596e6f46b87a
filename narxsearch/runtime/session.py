"""What the steps of one search share: workers, the journal, the clock and the stop flag."""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from typing import Any, TypeVar

from narxsearch.runtime.journal import Journal
from narxsearch.runtime.workers import Workers

Value = TypeVar("Value")
_POLL_SECONDS = 0.2


class Stopped(Exception):
    """The search was told to stop, or lost its workers. What has finished is in the journal."""


class Session:
    def __init__(
        self,
        workers: Workers,
        journal: Journal,
        stop: threading.Event,
        timeout: float,
        started: float,
    ) -> None:
        self.workers, self.journal, self.stop, self.timeout = workers, journal, stop, timeout
        notes = [note for note in journal.notes.values() if isinstance(note, dict)]
        # A resumed search has already spent part of its time.
        self._started = started - max(
            (entry.get("seconds", 0) for entry in [*journal.trials[-1:], *notes]), default=0
        )
        self._n_tasks = 0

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

    def run(self, function: Callable[..., Any], tasks: Sequence[Any], until: float) -> list[Any]:
        """`function(held, task, deadline)` of each task, as JSON. The deadline is `until`."""
        keys = [f"leg {self._n_tasks + index}" for index in range(len(tasks))]
        self._n_tasks += len(tasks)
        notes = self.journal.notes
        futures = {
            key: self.workers.submit(function, task, self._started + until)
            for key, task in zip(keys, tasks, strict=True)
            if key not in notes
        }
        for key, future in futures.items():
            self.journal.note(key, {"result": self.wait(future), "seconds": self.seconds})
        return [notes[key]["result"] for key in keys]
