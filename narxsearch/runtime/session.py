"""What the steps of one search share: workers, the journal, the clock and the stop flag."""

import hashlib
import logging
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from narxsearch.runtime.journal import Journal
from narxsearch.runtime.workers import Workers

Value = TypeVar("Value")
_POLL_SECONDS = 0.2
_SECONDS_BETWEEN_LOOKS = 2.0
# The seconds that a cluster has to replace its last worker.
PATIENCE = 60.0
_RESULT = "result of "

log = logging.getLogger(__name__)


class Stopped(Exception):
    """The search was told to stop, or lost its workers. What has finished is in the journal."""


class Budget(NamedTuple):
    # Nominal core-seconds, which unlike the clock's are the same on every machine.
    work: float
    # Seconds since the search began.
    until: float


class Session:
    def __init__(
        self,
        workers: Workers,
        journal: Journal,
        stop: threading.Event,
        timeout: float,
        started: float,
    ) -> None:
        self.workers = workers
        self.journal = journal
        self.stop = stop
        self.timeout = timeout
        results = [note for key, note in journal.notes.items() if key.startswith(_RESULT)]
        # A resumed search has already spent part of its time.
        self._started = started - max(
            (entry["seconds"] for entry in [*journal.records()[-1:], *results]), default=0
        )
        # A digest of every task so far: where in the search a decision is made.
        self._history = hashlib.sha256()

    @property
    def seconds(self) -> float:
        return time.time() - self._started

    def remember(self, key: str, decide: Callable[[], Value]) -> Value:
        """Decides once. After the same tasks, a resumed search follows what the clock decided."""
        key += f" after {self._history.hexdigest()[:16]}"
        if key not in self.journal.notes:
            self.journal.note(key, decide())
        return self.journal.notes[key]

    def wait(self, future: Any) -> Any:
        next_look = time.time() + _SECONDS_BETWEEN_LOOKS
        last_seen = time.time()
        has_warned = False
        while not self.stop.is_set():
            try:
                return future.result(timeout=_POLL_SECONDS)
            except TimeoutError:
                pass
            except self.workers.losses as error:
                raise Stopped(f"its workers were lost ({type(error).__name__})") from None
            if (now := time.time()) < next_look:
                continue
            next_look = now + _SECONDS_BETWEEN_LOOKS
            if self.workers.any_left():
                last_seen = now
                has_warned = False
            elif now - last_seen > PATIENCE or self.seconds > self.timeout:
                raise Stopped("all its workers have left")
            elif not has_warned:
                log.warning("All workers have left. Waiting up to %.0f s for new ones.", PATIENCE)
                has_warned = True
        raise Stopped("it was interrupted")

    def run(
        self, function: Callable[..., Any], tasks: Sequence[tuple[str, Any]], until: float
    ) -> list[Any]:
        """Runs `function(held, task, deadline)` for each pair of a digest and a task.

        A result is stored under its task's digest, so it can never answer another task.
        """
        notes = self.journal.notes
        keyed = {_RESULT + digest: task for digest, task in tasks}
        futures = {
            key: self.workers.submit(function, task, self._started + until)
            for key, task in keyed.items()
            if key not in notes
        }
        for key, future in futures.items():
            self.journal.note(key, {"result": self.wait(future), "seconds": self.seconds})
        self._history.update("".join(keyed).encode())
        return [notes[_RESULT + digest]["result"] for digest, _ in tasks]
