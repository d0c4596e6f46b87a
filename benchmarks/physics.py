"""Fits of physical equations: on simulated plants, against SciPy, and in time. `make physics`.

With --equations FOLDER, the files there are also fitted to the public records of the same names.
"""

import argparse
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from benchmarks.cases import CASES
from benchmarks.physical_plants import PLANTS
from narxsearch import Model, NarxSearch
from narxsearch.data.gaps import rms_of
from narxsearch.data.record import Array
from narxsearch.data.splits import estimation_data
from narxsearch.data.treatments import NOTHING
from narxsearch.report.formats import to_markdown
from narxsearch.runtime.workers import worker_count

_STEPS = {"tanks": "4s", "emps": "1ms", "herg_channel": "1ms", "unbalanced_disk": "25ms"}
_PARTS = ("plants", "intervals", "motor", "time", "records")


def fitted(equations: Any, u: Any, y: Any, **options: Any) -> tuple[NarxSearch, float]:
    """Returns a search without the black box, and its core-seconds."""
    started = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        search = NarxSearch(physics=equations, black_box=False, n_jobs=1, **options).fit(u, y)
    return search, time.process_time() - started


def from_the_truth(name: str, seed: int) -> pd.DataFrame:
    """Returns the parameters that are fitted to one log from their true values."""
    plant = PLANTS[name]
    log = plant.log(seed)
    equations = plant.equations(np.random.default_rng(seed), off_by=1.0)
    options = {"sample_time": plant.step, "random_state": seed, "effort": 0.1}
    return fitted(equations, log.u, log.y, **options)[0].model_.parameters()


def draw(name: str, seed: int) -> dict[str, Any]:
    """Fits one log from random guesses. Its minimum is the best if the truth leads to no better."""
    plant = PLANTS[name]
    log = plant.log(seed)
    equations = plant.equations(np.random.default_rng([seed, 1]))
    search, seconds = fitted(equations, log.u, log.y, sample_time=plant.step, random_state=seed)
    table, other = search.model_.parameters(), from_the_truth(name, seed)
    return {
        "plant": name,
        "best minimum": ((table.value - other.value).abs() <= (other.high - other.low) / 4).all(),
        "determined": table.determined.mean(),
        "worst error": (table.value / table.name.map(plant.truth) - 1).abs().max(),
        "by prediction error": search.fits_.criterion.iloc[-1] != "free run",
        "seconds": seconds,
    }


def coverage(name: str, seed: int) -> dict[str, Any]:
    table = from_the_truth(name, seed)
    truth = table.name.map(PLANTS[name].truth)
    return {"plant": name, "intervals hold": truth.between(table.low, table.high).mean()}


def motor_beyond_its_log(seed: int) -> float:
    """Returns the error at ±12 V of a fit at ±8 V, over that of SciPy's on the true equations."""
    plant = PLANTS["stiff motor"]
    log, test = plant.log(seed, 600), plant.log(seed + 100, 600, stretch=1.5)

    def run(values: Array, inputs: Any) -> Array:
        states = [np.zeros(2)]
        for u in inputs[:-1]:
            states.append(plant.advanced(states[-1], u, values))
        return np.array(states)[:, 1]

    truth = list(plant.truth.values())
    peer = least_squares(
        lambda v: run(v, log.u) - log.y, truth, x_scale=truth, diff_step=1e-4, max_nfev=4
    )
    equations = plant.equations(np.random.default_rng(seed))
    model = fitted(equations, log.u, log.y, sample_time=plant.step)[0].model_
    with warnings.catch_warnings(action="ignore"):
        own = model.simulate(test.u, test.y[:50])
    return float(
        rms_of((own - test.y)[50:].to_numpy())
        / rms_of((run(peer.x, test.u) - test.y)[50:].to_numpy())
    )


def cost(n_rows: int) -> str:
    """Times a chain of three tanks with ten parameters, and measures the arrays that it holds."""
    names = ["a", "b", "c"]
    rates = ["p0 * u + p1 * u**2 - p2 * sqrt(a)", "p3 * sqrt(a) - p4 * sqrt(b) - p5 * b"]
    rates.append("p6 * sqrt(b) + p7 * u - p8 * sqrt(c) - p9 * c")
    truth = np.array([0.3, 0.1, 0.2, 0.25, 0.1, 0.04, 0.2, 0.05, 0.1, 0.05])
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(0.2, 1.2, n_rows // 25), 25)
    x, p = np.ones((n_rows, 3)), truth
    for k, now in enumerate(u[:-1]):
        a, b, c = x[k] ** 0.5
        inflows = p[0] * now + p[1] * now**2, p[3] * a, p[6] * b + p[7] * now
        x[k + 1] = x[k] + inflows - p[[2, 4, 8]] * [a, b, c] - [0, p[5], p[9]] * x[k]
    guesses = truth * 5 ** rng.uniform(-1, 1, 10)
    equations = {
        "states": {name: {"rate": rate} for name, rate in zip(names, rates, strict=True)},
        "outputs": {"first": "a", "last": "c"},
        "parameters": {f"p{i}": {"guess": guess, "low": 0} for i, guess in enumerate(guesses)},
    }
    y = x[:, [0, 2]] + rng.normal(0, 0.02, (n_rows, 2))
    seconds = fitted(equations, u, y)[1]
    tracemalloc.start()
    fitted(equations, u, y, effort=0.1)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return f"{n_rows:,} rows and 10 parameters: {seconds:.1f} core-seconds, {peak:.0f} MB of arrays"


def record(file: Path, seed: int) -> dict[str, Any]:
    dataset = CASES[file.stem].read(NOTHING)
    (train,), (test,) = estimation_data(dataset), dataset.tests["test"]
    washout = dataset.washout
    options = {"sample_time": _STEPS[file.stem], "washout": washout, "random_state": seed}
    search, seconds = fitted(file, train.u, train.y, **options)
    model: Model = search.model_
    with warnings.catch_warnings(action="ignore"):
        error = rms_of((model.simulate(test.u, test.y[:washout]) - test.y)[washout:])[0]
    values = ", ".join(f"{row.name} {row.value:.4g}" for row in model.parameters().itertuples())
    percent = 100 * error / test.y[washout:].std()
    return {"record": file.stem, "RMSE": error, "%": percent, "seconds": seconds, "values": values}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument("--only", choices=_PARTS, nargs="+")
    parser.add_argument("--equations", type=Path, metavar="FOLDER")
    options = parser.parse_args()
    parts = options.only or _PARTS
    with ProcessPoolExecutor(worker_count(-1)) as pool:
        # The intervals of one log tend to miss together, so they need more logs.
        for part, job, count in (("plants", draw, 1), ("intervals", coverage, 4)):
            if part in parts:
                jobs = [(name, seed) for name in PLANTS for seed in range(count * options.draws)]
                table = pd.DataFrame(pool.map(job, *zip(*jobs, strict=True)))
                print(to_markdown(table.groupby("plant", sort=False).mean().reset_index()))
        if "motor" in parts:
            print(
                "the motor's error over SciPy's:",
                np.round([*pool.map(motor_beyond_its_log, range(4))], 3),
            )
        if "time" in parts:
            print(*pool.map(cost, (2000, 20_000)), sep="\n")
        if "records" in parts and options.equations:
            files = [file for file in sorted(options.equations.iterdir()) if file.stem in _STEPS]
            seeds = [(file, s) for file in files for s in range(5 if file.stem == "tanks" else 1)]
            print(to_markdown(pd.DataFrame(pool.map(record, *zip(*seeds, strict=True)))))


if __name__ == "__main__":
    main()
