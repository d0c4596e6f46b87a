"""Workers on a Dask cluster."""

import contextlib
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

from threadpoolctl import threadpool_limits

from narxsearch.errors import NarxError

try:
    from distributed import Client, KilledWorker, WorkerPlugin, get_worker
except ImportError:
    raise NarxError("scheduler= needs Dask: pip install 'narxsearch[cluster]'") from None

LOSSES = (KilledWorker, CancelledError)
_CONNECT_SECONDS = 10
_FIRST_WORKER_SECONDS = 120


class _Holder(WorkerPlugin):
    """A plugin that holds the data. The scheduler hands it to every worker, late ones too."""

    def __init__(self, held: object) -> None:
        self.held = held

    def setup(self, worker: Any) -> None:
        threadpool_limits(1)


@contextlib.contextmanager
def cluster_workers(
    held: object, address: str
) -> Iterator[tuple[int, Callable[..., Any], Callable[[], bool]]]:
    """Gives the number of threads, submit(task, *arguments), and whether any worker is left."""
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise NarxError(f"cannot reach the Dask scheduler {address}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_FIRST_WORKER_SECONDS)
        except TimeoutError:
            raise NarxError(
                f"the Dask scheduler {address} has no workers; start some with dask worker"
            ) from None
        name = f"narxsearch-{uuid.uuid4().hex}"
        client.register_plugin(_Holder(held), name=name)
        try:
            size = max(sum(client.nthreads().values()), 2)
            yield (
                size,
                lambda *call: client.submit(_run_task, name, *call, pure=False),
                partial(_any_left, client),
            )
        finally:
            with contextlib.suppress(Exception):  # the cluster may be gone by now
                client.unregister_worker_plugin(name)


def _any_left(client: Client) -> bool:
    try:
        return client.status == "running" and bool(
            client.nthreads(callback_timeout=_CONNECT_SECONDS)
        )
    except Exception:  # the scheduler is gone too
        return False


def _run_task(name: str, task: Callable[..., Any], *arguments: Any) -> Any:
    holder: Any = get_worker().plugins[name]
    return task(holder.held, *arguments)
