import errno
import os
import re
import signal
import subprocess
from pathlib import Path

import optuna
import pandas as pd
import pytest
from optuna.storages.journal import JournalFileBackend, JournalStorage
from support import (
    COMMAND,
    SMALL,
    free_port,
    journal_lines,
    mlflow_server,
    result_in,
    running,
    tracked_runs,
    wait_until,
)

from narxsearch import load_model
from narxsearch.report.formats import from_csv
from narxsearch.runtime.journal import Journal

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("undrawn")]


def assert_same_result(folder, other):
    def texts(place):
        return {path.name: path.read_text() for path in Path(place).glob("*.csv")}

    assert texts(folder) == texts(other) != {}
    assert Path(folder, "model.json").read_text() == Path(other, "model.json").read_text()


@pytest.mark.parametrize("sampler", ["sdrr", "tpe"])
def test_a_journal_torn_anywhere_resumes_to_the_same_result(narxsearch, rig, work, sampler):
    job = [*rig, "tracking=none", f"search={sampler}", "search.n_trials=20", "resume=true"]
    # Folds are the same under either sampler, and take most of the time.
    job += [f"refine.last_fit={sampler == 'sdrr'}"]
    assert narxsearch(*job, "output_dir=whole")[0] == 0
    journal, total = Path("whole/study.log").read_bytes(), len(work)
    ends = [match.end() for match in re.finditer(b"\n", journal)]
    for size in [10, ends[11] - 5, ends[27], ends[len(ends) * 2 // 3] + 5, ends[-4], ends[-1]]:
        Path(f"cut{size}").mkdir()
        Path(f"cut{size}/study.log").write_bytes(journal[:size])
        work.clear()
        assert narxsearch(*job, f"output_dir=cut{size}")[0] == 0
        assert_same_result("whole", f"cut{size}")
        kept = journal[:size].rpartition(b"\n")[0]
        n_kept = kept.count(b'"op_code":4,"worker_id":"narxsearch","study_id":0')
        assert len(work) == total - n_kept - kept.count(b'{"result of ')
        assert Path(f"cut{size}/study.log").read_bytes().count(b"\n") == len(ends)


def test_a_damaged_model_is_rebuilt_from_the_journal(narxsearch, rig, work):
    job = [*rig, "tracking=none", "resume=true", "output_dir=out"]
    assert narxsearch(*job)[0] == 0
    whole = Path("out/model.json").read_text()
    Path("out/model.json").write_text(whole[:100])
    work.clear()
    assert (narxsearch(*job)[0], work, Path("out/model.json").read_text()) == (0, [], whole)


def test_real_kills_at_many_points_lose_and_double_nothing(narxsearch, rig, store):
    job = [*rig, "search.n_trials=200", "refine.effort=0.05", "resume=true"]
    assert narxsearch(*job, "tracking=none", "output_dir=whole", "n_jobs=2")[0] == 0
    n_trials, n_lines = result_in("whole")["n_trials"], journal_lines("whole")

    def reaches(count):
        return lambda: journal_lines("out") >= count

    kills = [
        (signal.SIGKILL, reaches(20)),
        (signal.SIGINT, reaches(n_trials // 2)),
        (signal.SIGKILL, reaches(n_trials + 20)),
        (signal.SIGTERM, reaches((n_trials + n_lines) // 2)),
        (signal.SIGKILL, Path("out/report.html").exists),
    ]
    for number, moment in kills:
        Path("out/model.json").unlink(missing_ok=True)
        with running([*COMMAND, *job, "output_dir=out"], stderr=subprocess.PIPE) as search:
            wait_until(moment, search)
            # Ctrl-C reaches the whole group; the others only the coordinator.
            (os.killpg if number == signal.SIGINT else os.kill)(search.pid, number)
            # This returns only once no helper process holds the pipe.
            errors = search.communicate(timeout=120)[1].decode()
        if number != signal.SIGKILL:
            assert (search.returncode, result_in("out")["status"]) == (128 + number, "interrupted")
            assert load_model("out/model.json").signals.outputs == ("level",)
            assert "Traceback" not in errors
    assert narxsearch(*job, "output_dir=out")[0] == 0
    assert_same_result("whole", "out")
    runs = tracked_runs(store)[1]
    names = [run.info.run_name for some in runs.values() for run in some]
    assert len(names) == len(set(names))
    assert len(runs["trial"]) == n_trials
    assert len(runs["candidate"]) == result_in("out")["n_candidates"]
    assert len(runs["refinement"]) == len(result_in("out")["stages"]) - 1
    assert {run.info.status for some in runs.values() for run in some} == {"FINISHED"}


def test_another_search_neither_overwrites_nor_resumes(narxsearch):
    job = [*SMALL, "tracking=none", "output_dir=out"]
    assert narxsearch(*job)[0] == 0
    before = {path: path.read_bytes() for path in Path("out").rglob("*.*")}
    for overrides, message in [
        ([], "already holds a search"),
        (["resume=true", "search.restarts=3"], "search.restarts was 2 and is 3"),
        (["resume=true", "data.n_samples=301"], "the data's hash was"),
    ]:
        code, output = narxsearch(*job, *overrides)
        assert code == 1
        assert message in output
    assert {path: path.read_bytes() for path in Path("out").rglob("*.*")} == before


def test_a_full_disk_costs_no_finished_work(narxsearch, monkeypatch, tmp_path, work):
    job, flush = [*SMALL, "tracking=none"], Journal.flush

    def flush_until_full(journal):
        if len(work) > 10:
            raise OSError(errno.ENOSPC, "No space left on device")
        flush(journal)

    with monkeypatch.context() as patch:
        patch.setattr(Journal, "flush", flush_until_full)
        patch.setattr("tempfile.tempdir", str(tmp_path))
        code, output = narxsearch(*job, "output_dir=full")
    assert code == 1
    assert "No space left" in output
    assert "keeps its results in memory" in " ".join(output.split())
    (rescue,) = tmp_path.glob("narxsearch-*")
    work.clear()
    assert narxsearch(*job, f"output_dir={rescue}", "resume=true")[0] == 0
    assert work == []
    assert_same_result("full", rescue)


def test_plain_optuna_and_its_dashboard_open_the_study(narxsearch):
    assert narxsearch(*SMALL, "tracking=none", "output_dir=out")[0] == 0
    study = optuna.load_study(
        study_name=None, storage=JournalStorage(JournalFileBackend("out/study.log"))
    )
    trials = from_csv("out/trials.csv")
    assert [trial.value for trial in study.trials] == trials.set_distance.tolist()
    assert [trial.params["n_units"] for trial in study.trials] == trials.n_units.tolist()
    port = free_port()
    with running(
        ["optuna-dashboard", "out/study.log", "--host", "127.0.0.1", "--port", port], port
    ):
        shown = pd.read_json(f"http://127.0.0.1:{port}/api/studies/0", typ="series")
    assert len(shown["trials"]) == len(trials)


def test_a_cluster_that_loses_a_worker_gives_the_local_result(narxsearch, rig, store):
    job = [*rig, "search.n_trials=200", "tracking.trials=steps"]
    assert narxsearch(*job, "tracking=none", "output_dir=local")[0] == 0
    port, server = free_port(), free_port()
    address, local = (
        f"tcp://127.0.0.1:{port}",
        ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    worker = ["dask", "worker", address, "--nthreads", 1, "--no-nanny", *local]
    remote = [
        f"scheduler={address}",
        f"tracking.uri=http://127.0.0.1:{server}",
        "output_dir=remote",
    ]
    with (
        running(["dask", "scheduler", "--port", port, *local], port),
        running(worker) as doomed,
        running(worker),
        mlflow_server(store, server),
        running([*COMMAND, *job, *remote]) as search,
    ):
        wait_until(lambda: journal_lines("remote") > 60, search)
        doomed.kill()
        assert search.wait(240) == 0
        assert tracked_runs(f"http://127.0.0.1:{server}")[1]["search"][0].info.status == "FINISHED"
    assert_same_result("local", "remote")
