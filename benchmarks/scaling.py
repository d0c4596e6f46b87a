"""Whole commands, as ratios: workers, tracking, trials and samples."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from narxsearch.data.benchmarks import BENCHMARKS
from narxsearch.pipeline import run_search, set_up
from narxsearch.refine.settings import Refine, Settings
from narxsearch.runtime.journal import Journal
from narxsearch.search.settings import Search
from narxsearch.training.settings import Training

PAPER_WH = ("experiment=paper_wh", "search.restarts=24")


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


def workers_and_tracking(folder: Path) -> None:
    one, _ = command(folder, "one", *PAPER_WH, "n_jobs=1", "tracking=none")
    two, _ = command(folder, "two", *PAPER_WH, "n_jobs=2", "tracking=none")
    tracked, _ = command(folder, "tracked", *PAPER_WH, "n_jobs=2")
    results = {(folder / name / "trials.csv").read_bytes() for name in ("one", "two", "tracked")}
    print(
        f"two workers: {one / two:.2f} times as fast ({one:.0f} s, {two:.0f} s); "
        f"same result: {len(results) == 1}"
    )
    print(
        f"every trial in a new MLflow store: {tracked / two:.2f} times the time ({tracked:.0f} s)"
    )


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


def coordinator(folder: Path) -> None:
    settings = Settings(
        search=Search(restarts=8),
        training=Training(noise_bound=0.005),
        refine=Refine(enabled=False),
    )
    dataset, before = BENCHMARKS["wh_paper"](), os.times()
    count = len(
        run_search(
            set_up(dataset, settings), n_jobs=2, journal=Journal(folder / "sdrr.log")
        ).classes.trials
    )
    user, system, worker_user, worker_system, _ = np.subtract(os.times(), before) * 1e3 / count
    print(
        f"CPU for an SDRR trial: coordinator {user + system:.1f} ms, "
        f"worker {worker_user + worker_system:.1f} ms"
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
        for part in (workers_and_tracking, candidates, trials, coordinator, samples)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    for name in parser.parse_args().only:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch))
