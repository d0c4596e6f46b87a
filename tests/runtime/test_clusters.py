import os
import signal
import subprocess
import threading
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest
from support import COMMAND, SMALL, journal_lines, result_in, running, wait_until

from narxsearch.pipeline import run_search
from narxsearch.runtime import session
from narxsearch.runtime.journal import Journal
from narxsearch.runtime.workers import start_workers

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("undrawn")]


def test_a_preempted_job_resumes():
    job = ["-m", "cluster=local", "tracking=none", "data.n_samples=300", "search.restarts=3"]
    with running([*COMMAND, *job, "output_dir=out"], stderr=subprocess.DEVNULL) as sweep:
        wait_until(lambda: journal_lines("out/0") > 20, sweep)
        begun = Path("out/0/study.log").read_bytes()
        os.kill(int(Path("out/0/.cluster_job").read_text()), signal.SIGUSR2)
        assert sweep.wait(240) == 0
    assert any("preempted" in path.read_text() for path in Path("out/.submitit").rglob("*.out"))
    assert result_in("out/0")["status"] == "finished"
    assert Path("out/0/study.log").read_bytes().startswith(begun)


def test_a_killed_job_is_listed_in_the_sweeps_summary():
    job = ["-m", "seed=0,1", "cluster=local", "tracking=none", *SMALL, "output_dir=out"]
    with running([*COMMAND, *job], stderr=subprocess.PIPE, text=True) as sweep:
        wait_until(Path("out/0/study.log").exists, sweep)
        # The job's id is that of the process that watches over it.
        for task in psutil.Process(int(Path("out/0/.cluster_job").read_text())).children():
            task.kill()
        assert "Traceback" not in sweep.communicate(timeout=240)[1]
    summary = pd.read_csv("out/summary.csv")
    assert (sweep.returncode, summary.status.tolist()) == (1, ["failed", "finished"])


def test_a_job_that_loses_its_workers_does_not_end_the_sweep(narxsearch, undrawn, monkeypatch):
    def search(setup, **options):
        if not lost:
            lost.append(setup)
            raise session.Stopped("a worker died")
        return run_search(setup, **options)

    lost = []
    monkeypatch.setattr("narxsearch.cli.job.run_search", search)
    assert narxsearch("-m", "seed=0,1", "tracking=none", *SMALL, "output_dir=out")[0] == 1
    assert pd.read_csv("out/summary.csv").status.tolist() == ["failed", "finished"]


@pytest.mark.parametrize(
    ("patience", "timeout", "allowed_failures", "words"),
    [(1, 999, 3, "have left"), (999, 1, 3, "have left"), (999, 999, 0, "KilledWorker")],
)
def test_a_search_whose_workers_are_gone_stops(
    monkeypatch, caplog, patience, timeout, allowed_failures, words
):
    from distributed import LocalCluster

    monkeypatch.setattr(session, "PATIENCE", patience)
    monkeypatch.setattr(session, "_SECONDS_BETWEEN_LOOKS", 0.2)
    quiet = {
        "dashboard_address": "127.0.0.1:0",
        "dashboard": False,
        "allowed_failures": allowed_failures,
    }
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", scheduler_kwargs=quiet) as cluster,
        running(
            [
                "dask",
                "worker",
                cluster.scheduler_address,
                "--no-nanny",
                "--no-dashboard",
                "--host",
                "127.0.0.1",
            ]
        ),
        start_workers(9, 1, cluster.scheduler_address) as workers,
    ):
        current = session.Session(workers, Journal(), threading.Event(), timeout, time.time())
        assert workers.any_left()
        with pytest.raises(session.Stopped, match=words):
            current.wait(workers.submit(os._exit))
    assert "Waiting up to 1 s for new ones" in caplog.text or patience > 1
