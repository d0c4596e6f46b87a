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
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from narxsearch.errors import NarxError

ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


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
    """As in scikit-learn: None is one, -1 every core, -2 all but one."""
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
def head_start(function: str) -> Iterator[None]:
    """Begins the process that `background` will want, and has it call "module:function".

    A command spends its first seconds on imports, with the other cores idle.
    """
    with _pool(1, None) as pool:
        pool.submit(_call, function)
        _begun.append(pool)
        try:
            yield
        finally:
            _begun.clear()


@contextmanager
def background(held: object) -> Iterator[Callable[..., Any]]:
    """As one process of a pool; or a thread, where a process may not start others."""
    if _begun:
        pool = _begun.pop()
        pool.submit(_take_over, held, dict(os.environ), os.getcwd())
        yield lambda *call: pool.submit(_run_task, *call)
    elif multiprocessing.current_process().daemon:
        with ThreadPoolExecutor(1) as thread:
            yield lambda task, *arguments: thread.submit(task, held, *arguments)
    else:
        with process_pool(1, held) as submit:
            yield submit


@contextmanager
def process_pool(count: int, held: object) -> Iterator[Callable[..., Any]]:
    """Gives submit(method, *arguments), which calls a method of `held` in one of the processes."""
    with _pool(count, held) as pool:
        yield lambda *call: pool.submit(_run_task, *call)


@contextmanager
def _pool(count: int, held: object) -> Iterator[Any]:
    from joblib.externals.loky import ProcessPoolExecutor

    # A process is waited for until it has read its arguments. Bytes need no imports to be read.
    arguments = pickle.dumps(held), os.getpid()
    pool = ProcessPoolExecutor(
        count, initializer=_start_process, initargs=arguments, env=ONE_THREAD
    )
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)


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
_begun: list[Any] = []


def _start_process(pickled: bytes, parent: int) -> None:
    global _held
    # Ctrl-C reaches the whole process group; the coordinator decides what happens.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()
    _held = pickle.loads(pickled)


def _call(function: str) -> None:
    pkgutil.resolve_name(function)()


def _take_over(held: object, environment: dict[str, str], folder: str) -> None:
    global _held
    _held = held
    os.environ.update(environment)
    os.chdir(folder)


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
