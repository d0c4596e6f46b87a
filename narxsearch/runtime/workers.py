"""Where tasks run: in this process, in a local pool, or on a Dask cluster.

A task is a function whose first argument is the held object, which each worker receives once.
"""

import multiprocessing
import os
import pickle
import pkgutil
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from typing import Any, Literal, NamedTuple

from threadpoolctl import threadpool_limits

from narxsearch.errors import NarxError

ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
Role = Literal["workers", "background"]


class Workers(NamedTuple):
    size: int
    # submit(task, *arguments) gives a future with `done`, `result` and `cancel`.
    submit: Callable[..., Any]
    # Only a cluster can be without any.
    any_left: Callable[[], bool] = lambda: True
    # What a future raises if its worker is lost.
    losses: tuple[type[BaseException], ...] = (BrokenExecutor, CancelledError)
    # Local processes take seconds to start, in which the coordinator may as well work.
    are_starting: Callable[[], bool] = lambda: False


def worker_count(n_jobs: int | None) -> int:
    """Reads `n_jobs` as scikit-learn does: None is one, -1 every core, -2 all but one."""
    from joblib import cpu_count

    if n_jobs is None:
        return 1
    if isinstance(n_jobs, bool) or not hasattr(n_jobs, "__index__") or not 0 < abs(n_jobs) <= 1024:
        raise NarxError(f"n_jobs must be from 1 to 1024, or -1 for every core, not {n_jobs!r}")
    return n_jobs if n_jobs > 0 else max(cpu_count() + 1 + n_jobs, 1)


@contextmanager
def start_workers(held: object, count: int, scheduler: str | None) -> Iterator[Workers]:
    # Threaded BLAS sums in another order; with one thread, results match on every executor.
    with threadpool_limits(1):
        if scheduler is not None:
            from narxsearch.runtime.cluster import LOSSES, cluster_workers

            with cluster_workers(held, scheduler) as (size, submit, any_left):
                yield Workers(size, submit, any_left, LOSSES)
        # A daemon, such as a worker of multiprocessing.Pool, may not start processes.
        elif count == 1 or multiprocessing.current_process().daemon:
            yield Workers(1, lambda task, *arguments: _Deferred(task, held, *arguments))
        else:
            with process_pool(count, held) as submit:
                first = submit(id)
                yield Workers(count, submit, are_starting=lambda: not first.done())


@contextmanager
def head_start(role: Role, count: int, *names: str) -> Iterator[None]:
    """Begins the processes that `process_pool` will want. They load each "module", and call each
    "module:function".

    A command spends its first seconds on imports, with the other cores idle.
    """
    with closing(_Pool(count, names)) as pool:
        _begun[role] = pool
        try:
            yield
        finally:
            _begun.pop(role, None)


@contextmanager
def background(held: object) -> Iterator[Callable[..., Any]]:
    """Runs tasks in one other process, or in a thread where a process may not start others."""
    if multiprocessing.current_process().daemon:
        with ThreadPoolExecutor(1) as thread:
            yield lambda task, *arguments: thread.submit(task, held, *arguments)
    else:
        with process_pool(1, held, "background") as submit:
            yield submit


@contextmanager
def process_pool(count: int, held: object, role: Role = "workers") -> Iterator[Callable[..., Any]]:
    """Gives submit(method, *arguments), which calls a method of `held` in one of the processes."""
    if role in _begun and _begun[role].count != count:
        _begun.pop(role).close()
    with closing(_begun.pop(role) if role in _begun else _Pool(count)) as pool:
        pool.hand_over(held)
        yield lambda *call: pool.executor.submit(_run_task, *call)


class _Pool:
    """Processes that start at once, and take tasks when they have been handed what they hold."""

    def __init__(self, count: int, names: Sequence[str] = ()) -> None:
        from joblib.externals.loky import ProcessPoolExecutor
        from joblib.externals.loky.backend import get_context

        self.count = count
        self._inbox = get_context().Queue()
        self._inbox.cancel_join_thread()
        self._places = get_context().Semaphore(count)
        arguments = os.getpid(), names, self._inbox, self._places
        self.executor = ProcessPoolExecutor(
            count, initializer=_start_process, initargs=arguments, env=ONE_THREAD
        )
        # The first task starts them.
        self.executor.submit(os.getpid)

    def hand_over(self, held: object) -> None:
        # Unlike pickle, it carries a class or function of a script or a notebook along.
        from cloudpickle import dumps

        parcel = dict(os.environ) | ONE_THREAD, os.getcwd(), sys.path, dumps(held)
        for _ in range(self.count):
            self._inbox.put(parcel)

    def close(self) -> None:
        self.executor.shutdown(kill_workers=True)
        self._inbox.close()


class _Deferred(Future[Any]):
    """Runs its task when the result is first asked for."""

    def __init__(self, *call: Any) -> None:
        super().__init__()
        self._call = call

    def result(self, timeout: float | None = None) -> Any:
        if not self.done():
            self.set_result(self._call[0](*self._call[1:]))
        return super().result()


_held: object
_begun: dict[Role, _Pool] = {}


def _start_process(parent: int, names: Sequence[str], inbox: Any, places: Any) -> None:
    global _held
    from joblib.externals.loky import process_executor

    # Each second loky collects garbage, which costs a tenth of the time, or with psutil retires a
    # process that has grown by 300 MB. It has no option against that, and these processes must
    # last: each is handed its parcel once, and the MLflow writer has a state.
    process_executor._MEMORY_LEAK_CHECK_DELAY = float("inf")
    if not places.acquire(False):
        # This breaks the pool, where waiting for a parcel would hang the search.
        raise RuntimeError("a worker was replaced")
    # Ctrl-C reaches the whole process group; the coordinator decides what happens.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()
    # What fails here fails again in a task, which reports it.
    with suppress(Exception):
        for found in map(pkgutil.resolve_name, names):
            if callable(found):
                found()
    environment, folder, sys.path[:], pickled = inbox.get()
    os.environ.update(environment)
    os.chdir(folder)
    _held = pickle.loads(pickled)


def _exit_with(parent: int) -> None:
    if sys.platform == "win32":  # where a dead parent's id stays
        import _winapi

        _winapi.WaitForSingleObject(
            _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent), _winapi.INFINITE
        )
    else:
        while os.getppid() == parent:
            time.sleep(0.2)
    os._exit(1)


def _run_task(task: Callable[..., Any], *arguments: Any) -> Any:
    return task(_held, *arguments)
