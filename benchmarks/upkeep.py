"""Checks, updates and planned tests, judged on the true plants: `make upkeep`.

Each plant's model is a default fit to 1,000 rows of random steps. Finished fits are kept.
"""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.accuracy import source_digest
from benchmarks.cases import CASES, SHORT
from benchmarks.control import kept
from benchmarks.upkeep_plants import PLANTS, ChangingPlant
from narxsearch import Model, NarxError, NarxSearch, plan_test
from narxsearch.data.record import Array
from narxsearch.data.splits import estimation_data
from narxsearch.report.formats import to_markdown

Row = dict[str, Any]
CHANGES = {
    "gain": lambda plant: replace(plant, gain=1.25),
    "time_constant": lambda plant: replace(plant, slowness=1.7),
    "dead_time": lambda plant: replace(plant, delay=plant.delay + 5),
}


def parent_of(folder: Path, name: str) -> Model:
    plant = PLANTS[name]
    return kept(folder / f"{name}.json", lambda: plant.log(plant.steps(1000, 0), 0), 1.0)


def error(model: Model, u: Array, y: Array) -> float:
    errors = (model.simulate(u, y[: model.washout]) - y)[model.washout :]
    return float(np.mean(np.sqrt(np.nanmean(errors**2, axis=0)) / np.nanstd(y, axis=0)))


def logs_to_check(plant: ChangingPlant, seed: int) -> Iterator[tuple[Any, ...]]:
    """Yields the kind of each log, the change that should be named, and the log."""
    low = np.random.default_rng(seed).uniform(0, 0.75)
    yield "unchanged, narrow", "", *plant.log(plant.steps(500, seed, low, low + 0.25), seed)
    yield "unchanged, short", "", *plant.log(plant.steps(200, seed), seed)
    set_points = np.repeat(plant.steps(200, seed, 0.3, 0.6), 4)
    yield "unchanged, closed loop", "", *plant.log(set_points, seed, closed=True)
    for kind, changed in CHANGES.items():
        yield kind, kind, *changed(plant).log(plant.steps(1000, seed), seed)
    u, y = plant.log(plant.steps(1000, seed), seed)
    yield "offset", "offset", u, y + 0.3 * y.std()
    yield "sensor", "sensor", u, np.where(np.arange(1000) < 300, y, y[300])


def checks(folder: Path, seeds: range) -> pd.DataFrame:
    rows: list[Row] = []
    for name, plant in PLANTS.items():
        model = parent_of(folder, name)
        for log, kind, u, y in (each for seed in seeds for each in logs_to_check(plant, seed)):
            check = model.check(u, y)
            rows.append(
                {"log": log, "right": list(check.changes.kind) == [kind] if kind else check.holds}
            )
    return pd.DataFrame(rows).groupby("log", sort=False).right.agg(["sum", "size"]).reset_index()


def updates(folder: Path, seeds: range) -> pd.DataFrame:
    """The error on the whole range, over the parent's."""
    rows: list[Row] = []
    for (name, plant), seed in product(PLANTS.items(), seeds):
        parent = parent_of(folder, name)
        cases = {"unchanged, narrow": (plant, 500, 0.3), "unchanged, short": (plant, 200, 1.0)}
        cases |= {kind: (changed(plant), 500, 1.0) for kind, changed in CHANGES.items()}
        for case, (own, n, high) in cases.items():
            log = own.log(own.steps(n, seed, 0, high), seed)
            test = own.log(own.steps(3000, 999), None)
            search = NarxSearch(start_from=parent, n_jobs=1).fit(*log)
            ratio = error(search.model_, *test) / error(parent, *test)
            rows.append({"log": case, "winner": search.update_winner_, "over parent": ratio})
    groups = pd.DataFrame(rows).groupby("log", sort=False)
    table = groups["over parent"].agg(["median", "max"]).round(2)
    return table.assign(winners=groups.winner.agg(", ".join)).reset_index()


def real_updates(folder: Path) -> pd.DataFrame:
    """The parent sees the first 50% or 70% of the training rows, and the update the next 30%."""
    rows: list[Row] = []
    for case, share in product(SHORT, (0.5, 0.7)):
        dataset = CASES[case].load()
        whole, test = max(estimation_data(dataset), key=len), dataset.tests["test"][0]
        first, window = whole[: int(share * len(whole))], whole[int(share * len(whole)) :]
        window = window[: int(0.3 * len(whole)) + 1]
        try:
            parent = kept(folder / f"{case} {share}.json", lambda own=first: (own.u, own.y), 1.0)  # type: ignore[misc]
            search = NarxSearch(start_from=parent, n_jobs=1).fit(window.u, window.y)
        except NarxError as refusal:
            print(f"{case}: {refusal}")
            continue
        ratio = error(search.model_, test.u, test.y) / error(parent, test.u, test.y)
        rows.append(
            {"record": f"{case} {share}", "winner": search.update_winner_, "over parent": ratio}
        )
    mean = np.exp(np.mean([np.log(row["over parent"]) for row in rows]))
    return pd.DataFrame([*rows, {"record": "geometric mean", "over parent": mean}]).round(2)


def gain_widths(u: Array, y: Array) -> Array:
    table = NarxSearch(n_jobs=1).fit(u, y).model_.dynamics()
    return np.array(table.gain_high - table.gain_low) / 2


def plans(folder: Path, seeds: range) -> pd.DataFrame:
    rows: list[Row] = []
    for (name, plant), seed in product(PLANTS.items(), seeds):
        model = parent_of(folder, name)
        low, high = (plant.log(np.full(2, level), None)[1][0] for level in (0.2, 0.75))
        limits = {"u": (0, 1), "z": (low, high)}
        u = plan_test(model, limits=limits, n_samples=600, random_state=seed).u.to_numpy()
        y = plant.log(u, None)[1]
        beyond = max(y.max() - high, low - y.min(), 0) / (high - low)
        test = plan_test(model, limits={"u": (0, 1)}, n_samples=600, random_state=seed)
        widths = gain_widths(*plant.log(test.u.to_numpy(), seed))
        random = gain_widths(*plant.log(plant.steps(600, seed), seed))
        loop = ("u", "z", *plant.gains)
        closed = plan_test(model, limits=limits, n_samples=600, loop=loop, random_state=seed)
        in_loop = gain_widths(*plant.log(closed["z set point"].to_numpy(), seed, closed=True))
        rows += [
            {
                "share beyond the limits": beyond,
                "share of the span covered": np.ptp(y.clip(low, high)) / (high - low),
                "interval over that of random steps": widths[level] / random[level],
                "predicted over found": test.attrs["intervals"][level]["test"] / widths[level],
                "the same in closed loop": closed.attrs["intervals"][level]["test"]
                / in_loop[level],
            }
            for level in range(len(widths))
        ]
    predictions = pd.DataFrame(rows).iloc[:, -2:]
    print(
        "Right to a factor of two:", (np.abs(np.log2(predictions)) <= 1).mean().round(2).to_dict()
    )
    table = pd.DataFrame(rows).quantile([0, 0.25, 0.5, 0.75, 1]).T.round(2)
    return table.reset_index(names="measure")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("outputs/upkeep", source_digest()))
    parser.add_argument("--only", nargs="+", choices=("checks", "updates", "real", "plans"))
    options = parser.parse_args()
    folder = options.out
    folder.mkdir(parents=True, exist_ok=True)
    tables = {
        "checks": lambda: checks(folder, range(1, 11)),
        "updates": lambda: updates(folder, range(1, 3)),
        "real": lambda: real_updates(folder),
        "plans": lambda: plans(folder, range(1, 4)),
    }
    with warnings.catch_warnings(action="ignore"):
        for name in options.only or tables:
            print(to_markdown(tables[name]()), flush=True)


if __name__ == "__main__":
    main()
