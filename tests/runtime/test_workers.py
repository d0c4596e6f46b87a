"""Processes that are begun before what they will hold is known."""

import os
import sys
import time
from contextlib import nullcontext

import pytest

from narxsearch.cli import command
from narxsearch.runtime import workers
from narxsearch.runtime.workers import head_start, process_pool


def report(held):
    return held, "colorsys" in sys.modules, os.getcwd(), os.environ.get("SET_LATER")


@pytest.mark.parametrize(("begun", "is_used"), [(2, True), (1, False)])
def test_a_pool_takes_over_begun_processes_if_they_are_as_many(
    begun, is_used, tmp_path, monkeypatch
):
    with head_start("workers", begun, "colorsys", "no_such_module"):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setenv("SET_LATER", "yes")
        with process_pool(2, [1, 2]) as submit:
            for future in [submit(report) for _ in range(4)]:
                assert future.result() == ([1, 2], is_used, str(tmp_path), "yes")


@pytest.mark.parametrize(
    ("key", "begun"),
    [("seed=1", ["workers"]), ("timeout=5", []), ("start_from=a.json", []), ("scheduler=a", [])],
)
def test_the_command_begins_only_workers_that_it_is_sure_to_use(key, begun, monkeypatch):
    roles = []
    monkeypatch.setattr(workers, "head_start", lambda role, *_: nullcontext(roles.append(role)))
    monkeypatch.setattr("narxsearch.cli.launch.launch", lambda arguments: None)
    monkeypatch.setattr(sys, "argv", ["narxsearch", "n_jobs=2", "tracking=none", key])
    command.main()
    assert roles == begun


def grow(held):
    """By more than the limit at which loky retires a process, which it looks at each second."""
    from joblib.externals.loky import process_executor

    process_executor._MAX_MEMORY_LEAK_SIZE = 20e6
    held.append(b"x" * 40_000_000)
    time.sleep(1.2)
    return os.getpid(), len(held)


@pytest.mark.long
def test_a_worker_that_grows_stays_and_keeps_what_it_holds():
    with process_pool(1, []) as submit:
        found = [submit(grow).result(timeout=60) for _ in range(3)]
    assert found == [(found[0][0], count) for count in (1, 2, 3)]
