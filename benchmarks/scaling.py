"""Whole commands, as ratios: workers, tracking, trials and samples."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from narxsearch.io.benchmarks import BENCHMARKS
from narxsearch.pipeline import run_search
from narxsearch.problem.settings import Training
from narxsearch.refine.records import Listener
from narxsearch.runtime.journal import Journal
from narxsearch.search.records import Trial
from narxsearch.search.settings import Search
from narxsearch.search.study import train_classes
from narxsearch.settings import Refine, Settings
from narxsearch.setup import set_up

PAPER_WH = ("experiment=paper_wh", "search.restarts=24")
TURNS = 3


def command(folder: Path, name: str, *overrides: str) -> tuple[float, float]:
    """Seconds, and the largest process's peak megabytes."""
    started = time.time()
    arguments = [sys.executable, "-m", "narxsearch", *overrides, f"output_dir={name}"]
    process = subprocess.Popen(
        arguments, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"failed: {' '.join(arguments)}")
    return time.time() - started, usage.ru_maxrss / 1024


def one_and_two_workers(folder: Path, title: str, *keys: str) -> float:
    """Gives the seconds on two. They take turns, since the machine's speed drifts."""

    def run(name: str, n_jobs: int) -> tuple[float, float]:
        """The seconds of the search, and of the whole command."""
        whole, _ = command(folder, name, *keys, "tracking=none", f"n_jobs={n_jobs}")
        return json.loads((folder / name / "result.json").read_text())["seconds"], whole

    times = np.array([[run(f"{n}-{turn}", n) for n in (1, 2)] for turn in range(TURNS)])
    search, everything = (times[:, 0] / times[:, 1]).T
    # Busy cores slow each other, so searches that share nothing show what the machine allows.
    with ThreadPoolExecutor(2) as pool:
        apart = np.mean([own for own, _ in pool.map(run, ("left", "right"), (1, 1))])
    results = {path.read_bytes() for path in folder.glob("*/model.json")}
    seconds = float(np.median(times[:, 1, 1]))
    print(
        f"{title} on two workers: the search {np.median(search):.2f} times as fast "
        f"({search.min():.2f} to {search.max():.2f}), the command {np.median(everything):.2f} "
        f"({seconds:.0f} s); two separate searches {2 * np.median(times[:, 0, 0]) / apart:.2f}; "
        f"same result: {len(results) == 1}"
    )
    return seconds


def workers_and_tracking(folder: Path) -> None:
    untracked = one_and_two_workers(folder, "the paper's search", *PAPER_WH)
    tracked, _ = command(folder, "tracked", *PAPER_WH, "n_jobs=2")
    same = {(folder / name / "trials.csv").read_bytes() for name in ("1-0", "2-0", "tracked")}
    print(
        f"every trial in a new MLflow store: {tracked / untracked:.2f} times the time "
        f"({tracked:.0f} s); same trials: {len(same) == 1}"
    )


def refining_workers(folder: Path) -> None:
    for name in ("wh_paper", "wh"):
        (folder / name).mkdir()
        one_and_two_workers(folder / name, f"refining {name}", f"data={name}", "pipeline=refined")


def candidates(folder: Path) -> None:
    """Tracked runs alternate with untracked ones, since the machine's speed drifts."""
    times = [
        command(folder, str(number), "data=tanks", f"tracking={choice}")[0]
        for number, choice in enumerate(("none", "mlflow", "none", "mlflow", "none"))
    ]
    for store, index in (("a new", 1), ("an existing", 3)):
        ratio = 2 * times[index] / (times[index - 1] + times[index + 1])
        print(
            f"data=tanks in {store} MLflow store: {ratio:.2f} times the time ({times[index]:.0f} s)"
        )


def trials(folder: Path) -> None:
    """Random search costs the same for each trial, so any growth is the coordinator's."""
    dataset, costs = BENCHMARKS["wh_paper"](), []
    for count in (500, 5000):
        search = Search(sampler="random", n_trials=count)
        settings = Settings(
            search=search, training=Training(noise_bound=0.005), refine=Refine(enabled=False)
        )
        started = time.process_time()
        run_search(set_up(dataset, settings), journal=Journal(folder / f"{count}.log"))
        costs.append(time.process_time() - started)
    print(f"ten times the trials: {costs[1] / costs[0]:.1f} times the CPU time")


class _Clock(Listener):
    def __init__(self) -> None:
        self.trials: list[Any] = []
        self.times: list[Any] = []

    def on_trial(self, trial: Trial) -> None:
        self.trials.append(trial)
        self.times.append(time.process_time())


def coordinator(folder: Path) -> None:
    settings = Settings(
        search=Search(restarts=24),
        training=Training(noise_bound=0.005),
        refine=Refine(enabled=False),
    )
    setup, clock = set_up(BENCHMARKS["wh_paper"](), settings), _Clock()
    run_search(setup, n_jobs=2, journal=Journal(folder / "sdrr.log"), listeners=[clock])
    # The first trials are the coordinator's own, while the workers start.
    trials, times = (values[len(values) // 4 :] for values in (clock.trials, clock.times))
    own, started = (times[-1] - times[0]) / len(trials), time.process_time()
    with threadpool_limits(1):
        train_classes(setup.data, [trial.model_class for trial in trials[::10]], setup.space)
    workers = (time.process_time() - started) / len(trials[::10])
    print(
        f"CPU for an SDRR trial: coordinator {1e3 * own:.2f} ms, "
        f"worker {1e3 * workers:.1f} ms, so it feeds {workers / own:.0f}"
    )


def samples(folder: Path) -> None:
    record, times = BENCHMARKS["wh"]().train[0], []
    for count in (100_000, 1_000_000):
        columns = {"u": np.resize(record.u, count), "y": np.resize(record.y, count)}
        pd.DataFrame(columns).to_csv(folder / "long.csv", index=False)
        data = ("data=file", "data.path=long.csv", "data.inputs=[u]", "data.outputs=[y]")
        seconds, megabytes = command(
            folder, str(count), *data, "tracking=none", "refine.effort=0.1"
        )
        fit = json.loads((folder / str(count) / "result.json").read_text())["metrics"]["test"][
            "fit"
        ]
        print(
            f"{count:,} rows, file to report: {seconds:.0f} s, {megabytes:.0f} MB, FIT {fit:.2f}%"
        )
        times.append(seconds)
    print(f"ten times the rows: {times[1] / times[0]:.1f} times the time")


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (
            workers_and_tracking,
            refining_workers,
            candidates,
            trials,
            coordinator,
            samples,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    for name in parser.parse_args().only:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch))
