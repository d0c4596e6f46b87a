"""narxsearch beside its peers on 38 public records: `make benchmark`.

Each finished fit is kept in the output folder, so a run that is cut short goes on from there.
"""

import argparse
import hashlib
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.cases import CASES, FIELD, INTEGRATING, MORE, QUICK
from benchmarks.peers import PEERS
from narxsearch.data.record import count_samples
from narxsearch.data.scaling import Scaling
from narxsearch.data.treatments import NOTHING
from narxsearch.files import FileGuard
from narxsearch.report.formats import table_files
from narxsearch.runtime.workers import ONE_THREAD, worker_count

# Short records are more a matter of luck, so they get more seeds.
SEEDS, SHORT_SEEDS, SHORT_RECORD = 3, 5, 3000
PEER_SECONDS, PEER_ERRORS = 20, Path(__file__).with_name("peers") / "errors.csv"
Record = dict[str, Any]


def kept(path: Path, command: list[Any], **environment: str) -> Record:
    if not path.exists():
        print(f"running {path.stem}", flush=True)
        arguments = list(map(str, command))
        done = subprocess.run(
            arguments, env=os.environ | ONE_THREAD | environment, capture_output=True, text=True
        )
        if done.returncode:
            raise SystemExit(f"{path.stem} failed:\n{done.stderr}")
    return json.loads(path.read_text())


def ours(folder: Path, case: str, seed: int, kind: str = "") -> Record:
    path = folder / f"{case}-{seed}{kind}.json"
    return kept(path, [sys.executable, "-m", "benchmarks.fit_case", case, seed, path, kind])


def save_for_peers(folder: Path, case: str) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    dataset = CASES[case].read(NOTHING)
    scaling = Scaling.standardising(dataset.train)
    arrays: dict[str, Any] = {"washout": dataset.washout}
    for part in ("train", "validation", "test"):
        for i, recording in enumerate(dataset.parts[part]):
            arrays[f"u {part} {i}"] = scaling.inputs(recording.u)
            arrays[f"y {part} {i}"] = scaling.outputs(recording.y)
    np.savez(folder / f"{case}.npz", **arrays)
    return folder / f"{case}.npz"


def tune_peers(folder: Path, cases: list[str], python: str) -> None:
    """Writes `PEER_ERRORS`. The peers do not change with our source, so it is kept with it."""
    data = {case: save_for_peers(folder, case) for case in cases}

    def tune(job: tuple[str, str]) -> float:
        (case, peer), command = job, [python, "-m", "benchmarks.peers.tune"]
        path = folder / f"{case}-{peer}.json"
        return kept(path, [*command, peer, data[case], PEER_SECONDS, path])["percent"]

    jobs = [(case, peer) for case in cases for peer in PEERS]
    with ThreadPoolExecutor(worker_count(-1)) as pool:
        errors = np.reshape(list(pool.map(tune, jobs)), (len(cases), -1))
    table = pd.DataFrame(errors, pd.Index(cases, name="case"), list(PEERS))
    table = table.combine_first(pd.read_csv(PEER_ERRORS, index_col="case"))
    table.loc[[c for c in CASES if c in table.index], [*PEERS, "best known"]].astype(float).to_csv(
        PEER_ERRORS, float_format="%.3g"
    )


def percent(record: Record) -> float:
    return record["tests"]["test"]["percent"]


def fit_all(folder: Path, cases: list[str], most_seeds: int) -> dict[str, list[Record]]:
    """Each case's fits, best first. Every case has its first seed before any has its second."""
    datasets = {case: CASES[case].load() for case in cases}
    sizes = {case: count_samples(data.train + data.validation) for case, data in datasets.items()}
    jobs = [
        (case, seed)
        for seed in range(most_seeds)
        for case in cases
        if seed < (SHORT_SEEDS if sizes[case] < SHORT_RECORD else SEEDS)
    ]
    with ThreadPoolExecutor(worker_count(-1)) as pool:
        done = dict(zip(jobs, pool.map(lambda job: ours(folder, *job), jobs), strict=True))
    return {
        case: sorted((done[job] for job in jobs if job[0] == case), key=percent) for case in cases
    }


def accuracy_table(fits: dict[str, list[Record]]) -> pd.DataFrame:
    rows, peers = {}, pd.read_csv(PEER_ERRORS, index_col="case")
    for case, records in fits.items():
        median = records[len(records) // 2]
        test = median["tests"]["test"]
        # `make benchmark-peers` adds a record that the peers have not been tuned on.
        # Where only the best peer's error is known, it is in the column "best known".
        others = peers.loc[case] if case in peers.index else pd.Series({"": np.nan})
        peer, least = others.fillna(np.inf).idxmin(), others.min()
        rows[case] = {
            "record": CASES[case].title,
            "error": float(f"{percent(median):.3g}"),
            "worst seed": float(f"{percent(records[-1]):.3g}"),
            "best peer": peer and f"{least:.3g} ({peer})",
            "ratio": round(percent(median) / least, 3),
            "weights": median["n_parameters"],
            "seconds": round(median["seconds"]),
            "band covers %": round(100 * test.get("coverage", 0)),
            "width": round(test.get("width_in_rmse", np.nan), 1),
            "warned": "yes" * bool(median["warnings"]),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def summary_table(table: pd.DataFrame) -> pd.DataFrame:
    def figures(rows: pd.DataFrame) -> Record:
        return {
            "records": len(rows),
            "geometric mean of the ratio": f"{np.exp(np.log(rows.ratio).mean()):.2f}",
            "ahead on": (rows.ratio < 1).sum(),
            "ratio over 1.25": (rows.ratio > 1.25).sum(),
            "worst ratio": f"{rows.ratio.max():.2f}",
            "worst seed over the median seed": f"{(rows['worst seed'] / rows.error).max():.2f}",
            "band covers at least 80%": (rows["band covers %"] >= 80).sum(),
            "median width": f"{rows.width.median():.1f}",
            "worse than a constant, unwarned": ((rows.error > 100) & (rows.warned == "")).sum(),
            "median seconds": f"{rows.seconds.median():.0f}",
        }

    table = table.dropna(subset="ratio")
    groups = {
        "field records": table[table.index.isin(FIELD)],
        "further records": table[table.index.isin(MORE)],
        "all": table,
    }
    columns = {name: figures(rows) for name, rows in groups.items() if len(rows)}
    return pd.DataFrame(columns).reset_index(names="measure")


def detail_table(fits: dict[str, list[Record]]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "case": case,
            "part": part,
            "median RMSE": np.median([record["tests"][part]["rmse"] for record in records]),
            "worst RMSE": max(record["tests"][part]["rmse"] for record in records),
            "estimated RMSE": np.median([record["held_out_rmse"] for record in records]),
            "peak MB": round(max(record["megabytes"] for record in records)),
            "certified seeds": sum(record["contraction"] == "certified" for record in records),
            "percent by stage": " → ".join(
                f"{stage['percent']:.3g}" for stage in records[len(records) // 2]["stages"]
            )
            * (part == "test"),
        }
        for case, records in fits.items()
        for part in records[0]["tests"]
    )


def size_table(fits: dict[str, list[Record]]) -> pd.DataFrame:
    """Each record's medians, beside those of the most accurate model on its front."""
    medians = {
        case: pd.DataFrame(
            {
                "weights": record["n_parameters"],
                "unpruned weights": record["front"][-1]["n_parameters"],
                "error": percent(record),
                "unpruned error": record["front"][-1]["percent"],
            }
            for record in records
        ).median()
        for case, records in fits.items()
    }
    table = pd.DataFrame(medians).T
    table["error ratio"] = table["error"] / table["unpruned error"]
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    return table.round(3).reset_index(names="case")


def prediction_table(fits: dict[str, list[Record]]) -> pd.DataFrame:
    """Medians over the seeds, and their geometric mean over the field records."""
    medians = {c: pd.DataFrame(r["predictions"] for r in rs).median() for c, rs in fits.items()}
    table = pd.DataFrame(medians).T
    table.loc["field records"] = np.exp(np.log(table[table.index.isin(FIELD)]).mean())
    return table.round(3).reset_index(names="case")


def certified_table(folder: Path, fits: dict[str, list[Record]]) -> pd.DataFrame:
    """One seed with `certified=true` on each stable plant, against the median without it."""
    cases = [case for case in fits if case not in INTEGRATING]
    with ThreadPoolExecutor(worker_count(-1)) as pool:
        certified = list(pool.map(lambda case: ours(folder, case, 0, "-certified"), cases))
    table = pd.DataFrame({"case": cases, "error": map(percent, certified)})
    table["RMSE"] = [record["tests"]["test"]["rmse"] for record in certified]
    table["ratio"] = table.error / [np.median(list(map(percent, fits[case]))) for case in cases]
    table["contraction"] = [record["contraction"] for record in certified]
    table.loc[len(table), ["case", "ratio"]] = "geometric mean", np.exp(np.log(table.ratio).mean())
    return table


def source_digest() -> str:
    sources = sorted(Path(__file__).parents[1].glob("narxsearch/**/*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("outputs/benchmark", source_digest()))
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--seeds", type=int, default=SHORT_SEEDS, help="at most this many")
    parser.add_argument("--quick", action="store_true", help="one seed on six short records")
    parser.add_argument("--certified", action="store_true", help="also with certified=true")
    parser.add_argument("--peers-python", help="tune the peers instead, with this interpreter")
    options = parser.parse_args()
    if options.peers_python:
        tune_peers(Path("outputs/peers"), options.cases, options.peers_python)
        return
    folder = options.out
    folder.mkdir(parents=True, exist_ok=True)
    fits = fit_all(folder, *((list(QUICK), 1) if options.quick else (options.cases, options.seeds)))
    table = accuracy_table(fits)
    tables = {"accuracy": table, "summary": summary_table(table), "details": detail_table(fits)}
    tables["size"] = size_table(fits)
    tables["predictions"] = prediction_table(fits)
    if options.certified:
        tables["certified"] = certified_table(folder, fits)
    for name, content in tables.items():
        FileGuard("benchmark", force=True).write_all(folder, table_files(name, content))
        print((folder / f"{name}.md").read_text())


if __name__ == "__main__":
    main()
