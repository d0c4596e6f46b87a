"""What a user waits for: compilation, the first model, and many signals."""

import json
import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from narxsearch import Model, NarxSearch
from narxsearch.data.record import Array
from narxsearch.optimize.costs import default_work

ROWS, PATIENCE = 5000, 3.0
FIT = [sys.executable, "-m", "narxsearch", "fit", "rig.csv", "--inputs", "u", "--outputs", "y"]


def many_signals(n_inputs: int, n_outputs: int, seed: int) -> tuple[Array, Array]:
    """Each output is a lag on a saturating mix of a few inputs."""
    own, rng = np.random.default_rng(0), np.random.default_rng(seed)
    shape = n_inputs, n_outputs
    mix = own.normal(size=shape) * (own.random(shape) < 3 / n_inputs) + np.eye(*shape)
    u = np.repeat(rng.uniform(-1, 1, (ROWS // 5, n_inputs)), 5, axis=0)
    drives = zip(own.uniform(0.6, 0.95, n_outputs), np.tanh(0.7 * u @ mix).T, strict=True)
    y = np.column_stack([lfilter([0, 1 - pole], [1, -pole], drive) for pole, drive in drives])
    return u, y + rng.normal(0, 0.005, y.shape)


def timed(u: Array, y: Array, **options: Any) -> tuple[Model, float]:
    started = time.process_time()
    return NarxSearch(n_jobs=1, **options).fit(u, y).model_, time.process_time() - started


def percent(model: Model, u: Array, y: Array) -> float:
    errors = (model.simulate(u, y[: model.washout]) - y)[model.washout :]
    return 100 * np.mean(np.sqrt(np.mean(errors**2, axis=0)) / y.std(axis=0))


def compilation(folder: Path, n_jobs: int) -> None:
    times, empty = [], os.environ | {"NUMBA_CACHE_DIR": str(folder / f"kernels{n_jobs}")}
    keys = ["tracking=none", "refine.effort=0.02", f"n_jobs={n_jobs}"]
    for name in ("first", "second"):
        started, command = time.time(), [*FIT, *keys, f"output_dir={name}{n_jobs}"]
        subprocess.run(command, cwd=folder, env=empty, check=True, capture_output=True)
        times.append(time.time() - started)
    print(f"compiling, n_jobs={n_jobs}: {times[0] - times[1]:.1f} s more than {times[1]:.1f} s")


def first_model(folder: Path) -> None:
    with subprocess.Popen(
        [*FIT, "output_dir=cut"],
        cwd=folder,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        assert process.stderr is not None
        next(line for line in process.stderr if line.startswith("Read "))
        time.sleep(PATIENCE)
        process.send_signal(signal.SIGINT)
        process.communicate()
    result = json.loads((folder / "cut" / "result.json").read_text())
    print(
        f"Ctrl-C {PATIENCE:.0f} s after reading {ROWS:,} rows: "
        f"FIT {result['metrics']['test']['fit']:.0f}%, of {result['n_trials']} classes"
    )


def signals() -> None:
    for shape in ((2, 1), (20, 10)):
        model, seconds = timed(*many_signals(*shape, 1))
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"{shape[0]} inputs and {shape[1]} output(s): "
            f"{seconds:.0f} s on a budget of {default_work(ROWS):.0f}, "
            f"{megabytes:.0f} MB, error {percent(model, *many_signals(*shape, 2)):.1f}%"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        table = pd.DataFrame(np.hstack(many_signals(1, 1, 0)), columns=["u", "y"])
        table.to_csv(Path(scratch, "rig.csv"), index=False)
        for n_jobs in (1, 2):
            compilation(Path(scratch), n_jobs)
        first_model(Path(scratch))
    signals()
