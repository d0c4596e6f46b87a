"""The time of a default fit, against the last release's: part of `make speed`.

The two take turns on each record. Finished fits are kept, so a run that is cut short goes on.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.accuracy import SEEDS, Record, kept, source_digest
from benchmarks.cases import CASES, SHORT
from narxsearch.data.record import Recording
from narxsearch.data.splits import estimation_data
from narxsearch.data.treatments import NOTHING
from narxsearch.report.formats import to_markdown
from narxsearch.runtime.workers import worker_count

RELEASE, ROOT = "09bc4be", Path(__file__).parents[1]
_WARM_UP_ROWS = 150


class Timer:
    def __init__(self, folder: Path) -> None:
        self.folder, self.trees = folder, {RELEASE: folder / "tree", source_digest(): ROOT}
        if not self.trees[RELEASE].exists():
            archive = subprocess.check_output(["git", "archive", RELEASE, "narxsearch"], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                # Python before 3.11.4 has no filters.
                files.extraction_filter = getattr(tarfile, "data_filter", None)
                files.extractall(self.trees[RELEASE])

    def save(self, case: str, name: str, rows: int | None = None) -> None:
        dataset = CASES[case].read(NOTHING)
        test: Recording = dataset.tests["test"][0]
        arrays = {"washout": np.array(dataset.washout), "u_test": test.u, "y_test": test.y}
        for number, recording in enumerate(estimation_data(dataset)):
            arrays |= {f"u {number}": recording.u[:rows], f"y {number}": recording.y[:rows]}
        np.savez(self.folder / f"{name}.npz", **arrays)  # type: ignore[arg-type]

    def fit(self, version: str, name: str, n_jobs: int = 1, seed: int = 0) -> Record:
        path = self.folder / f"{name}-{version}-{n_jobs}-{seed}.json"
        script = [sys.executable, Path(__file__).with_name("timed_fit.py")]
        arguments = [self.folder / f"{name}.npz", n_jobs, seed, path]
        return kept(path, script + arguments, PYTHONPATH=os.fspath(self.trees[version].absolute()))


def core_time(timer: Timer, cases: list[str], n_jobs: int) -> None:
    jobs = [(version, case) for case in cases for version in timer.trees]
    with ThreadPoolExecutor(n_jobs) as pool:
        fits = list(pool.map(lambda job: timer.fit(*job), jobs))
    table = pd.DataFrame({"record": cases})
    for figure in ("seconds", "percent"):
        table[f"{figure} then"], table[f"{figure} now"] = np.reshape(
            [f[figure] for f in fits], (-1, 2)
        ).T
    time = np.exp(np.log(table["seconds now"] / table["seconds then"]).mean())
    # A median, since some of the release's models diverge.
    error = (table["percent now"] / table["percent then"].fillna(np.inf)).median()
    print(f"now over then: time {time:.3f} (geometric mean), error {error:.3f} (median)")
    print(to_markdown(table))


def wiener_hammerstein(timer: Timer) -> None:
    turns = [
        [timer.fit(version, "wh", 2, seed) for version in timer.trees] for seed in range(SEEDS)
    ]
    for version, fits in zip(timer.trees, zip(*turns, strict=True), strict=True):
        seconds, rmse = (
            np.median([fit[name] for fit in fits]) for name in ("wall_seconds", "rmse")
        )
        print(f"Wiener–Hammerstein on two cores, {version}: {1e3 * rmse:.3f} mV in {seconds:.0f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("outputs/release", source_digest()))
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=[*SHORT, "wh"])
    parser.add_argument("--jobs", type=int, default=worker_count(-1))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    timer = Timer(options.out)
    for case in options.cases:
        timer.save(case, case)
    # So that no timed fit compiles.
    timer.save("furnace", "warm-up", _WARM_UP_ROWS)
    for version in timer.trees:
        timer.fit(version, "warm-up")
    core_time(timer, [case for case in options.cases if case != "wh"], options.jobs)
    if "wh" in options.cases:
        wiener_hammerstein(timer)


if __name__ == "__main__":
    main()
