"""narxsearch beside its peers on nine public cases: `make benchmark`.

Each finished fit is kept in the output folder, so a run that is cut short goes on from there.
"""

import argparse
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.cases import CASES, OTHER_TUNING
from narxsearch.data.scaling import Scaling
from narxsearch.report.figures import MODEL, legend_above, new_figure, to_png
from narxsearch.report.formats import table_files
from narxsearch.report.outputs import write_files
from narxsearch.runtime.workers import ONE_THREAD, worker_count

PEERS = ("ARX", "SysIdentPy", "fastcan", "ReservoirPy")
SEEDS = (0, 1, 2)
WH_TIMEOUTS = (10, 30, 900)
Record = dict[str, Any]


def kept(path: Path, command: list[Any], **environment: str) -> Record:
    if not path.exists():
        print(f"running {path.stem}", flush=True)
        subprocess.run(list(map(str, command)), check=True, env=os.environ | environment)
    return json.loads(path.read_text())


def ours(folder: Path, case: str, seed: int, *timeout: int) -> Record:
    path = folder / f"{'-'.join(map(str, (case, seed, *timeout)))}.json"
    return kept(path, [sys.executable, "-m", "benchmarks.fit_case", case, seed, path, *timeout])


def peers(folder: Path, python: str, seconds: dict[str, float]) -> dict[tuple[str, str], Record]:
    """One core each, for as long as our fit took."""
    for case in seconds:
        dataset = CASES[case].load()
        scaling = Scaling.standardising(dataset.train)
        arrays: dict[str, Any] = {"washout": dataset.washout}
        for part in ("train", "validation", "test"):
            for i, recording in enumerate(dataset.parts[part]):
                arrays[f"u {part} {i}"] = scaling.inputs(recording.u)
                arrays[f"y {part} {i}"] = scaling.outputs(recording.y)
        np.savez(folder / f"{case}.npz", **arrays)

    def tune(job: tuple[str, str]) -> Record:
        (case, peer), script = job, Path(__file__).with_name("peers.py")
        path = folder / f"{case}-{peer}.json"
        return kept(
            path, [python, script, peer, folder / f"{case}.npz", seconds[case], path], **ONE_THREAD
        )

    jobs = [(case, peer) for case in seconds for peer in PEERS]
    with ThreadPoolExecutor(worker_count(-1)) as pool:
        return dict(zip(jobs, pool.map(tune, jobs), strict=True))


def accuracy_table(
    fits: dict[str, list[Record]], tuned: dict[tuple[str, str], Record]
) -> pd.DataFrame:
    def cell(percent: float, record: Record) -> str:
        error = f"{percent:.3g}" if percent < 1e3 else "diverged"
        return f"{error} ({record['seconds']:.0f} s, {record['n_parameters']:,})"

    rows = []
    for case, records in fits.items():
        errors = [record["tests"]["test"]["percent"] for record in records]
        row: Record = {"case": CASES[case].title, "narxsearch": cell(errors[1], records[1])}
        row["worst seed"] = f"{errors[-1]:.3g}"
        row |= {peer: cell(tuned[case, peer]["percent"], tuned[case, peer]) for peer in PEERS}
        other_peer, other_error = OTHER_TUNING[case]
        row["other tuning"] = f"{other_error:g} ({other_peer})"
        best_peer = min(other_error, *(tuned[case, peer]["percent"] for peer in PEERS))
        rows.append(row | {"ratio": errors[1] / best_peer})
    mean = np.exp(np.mean([np.log(row["ratio"]) for row in rows]))
    return pd.DataFrame([*rows, {"case": "geometric mean", "ratio": mean}]).round(2)


def detail_table(fits: dict[str, list[Record]]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "case": case,
            "part": part,
            "median RMSE": np.median([record["tests"][part]["rmse"] for record in records]),
            "worst RMSE": max(record["tests"][part]["rmse"] for record in records),
            "90% band covers": f"{figures.get('coverage', np.nan):.1%}",
            "band width / RMSE": round(figures.get("width_in_rmse", np.nan), 1),
            "peak MB": round(max(record["megabytes"] for record in records)),
            "contraction": records[1]["contraction"],
        }
        for case, records in fits.items()
        for part, figures in records[1]["tests"].items()
    )


def stage_table(fits: dict[str, list[Record]]) -> pd.DataFrame:
    rows = []
    for case, (_, median, _) in fits.items():
        search, *later = (f"{stage['percent']:.3g}" for stage in median["stages"])
        n_refinements = sum(stage["name"].startswith("refinement") for stage in median["stages"])
        later, last = later[:n_refinements], " → ".join(later[n_refinements:])
        rows.append(
            {
                "case": CASES[case].title,
                "class search": search,
                "refinement": " → ".join(later),
                "last fit or ensemble, offset units": last,
            }
        )
    return pd.DataFrame(rows)


def time_figure(runs: list[Record], tuned: dict[tuple[str, str], Record]) -> bytes:
    figure, (axis,) = new_figure(height=4.2)
    runs = sorted(runs, key=lambda run: run["seconds"])
    test = runs[0]["tests"]["test"]
    millivolts = 1e3 * test["rmse"] / test["percent"]
    errors = [1e3 * run["tests"]["test"]["rmse"] for run in runs]
    axis.plot([run["seconds"] for run in runs], errors, "o-", color=MODEL, label="narxsearch")
    for peer, colour in zip(PEERS, ("0.4", "#e69f00", "#009e73", "#cc79a7"), strict=True):
        record = tuned["wh", peer]
        seconds, percent = np.array([*record["curve"], (record["seconds"], record["percent"])]).T
        axis.plot(
            seconds, percent * millivolts, ".-", color=colour, drawstyle="steps-post", label=peer
        )
    axis.set(
        xscale="log", yscale="log", xlabel="seconds", ylabel="Wiener–Hammerstein test RMSE (mV)"
    )
    legend_above(axis)
    return to_png(figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("outputs/benchmark"))
    parser.add_argument("--peers-python", default=".venv-peers/bin/python")
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    options = parser.parse_args()
    folder = options.out
    folder.mkdir(parents=True, exist_ok=True)
    fits = {
        case: sorted(
            (ours(folder, case, seed) for seed in SEEDS),
            key=lambda r: r["tests"]["test"]["percent"],
        )
        for case in options.cases
    }
    tuned = peers(folder, options.peers_python, {case: fits[case][1]["seconds"] for case in fits})
    tables = {
        "accuracy": accuracy_table(fits, tuned),
        "details": detail_table(fits),
        "stages": stage_table(fits),
    }
    for name, table in tables.items():
        write_files(folder, table_files(name, table))
        print((folder / f"{name}.md").read_text())
    if "wh" in fits:
        timed = [ours(folder, "wh", 0, timeout) for timeout in WH_TIMEOUTS]
        for timeout, run in zip(WH_TIMEOUTS, timed, strict=True):
            print(
                f"wh, timeout={timeout}: {1e3 * run['tests']['test']['rmse']:.3f} mV "
                f"in {run['seconds']:.0f} s"
            )
        write_files(
            folder,
            {"accuracy_against_time.png": time_figure([*timed, ours(folder, "wh", 0)], tuned)},
        )


if __name__ == "__main__":
    main()
