"""Tune one peer on one case's validation data, in the peers' own environment.

python benchmarks/peers.py PEER CASE.npz SECONDS OUT.json

Each peer sees standardised data and tries settings, cheap ones first, until its time is up.
"""

import contextlib
import itertools
import json
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

Recording = tuple[np.ndarray, np.ndarray]
# simulate(u, y, washout), which may use y's first `washout` rows; and the number of parameters.
Fitted = tuple[Callable[..., np.ndarray], int]
Setting = Callable[[list[Recording]], Fitted]
# On longer records the slow peers train on this many samples, to get through more settings.
MOST_SAMPLES = 20_000


class OutOfTime(BaseException):
    pass


def arx(order: int, data: list[Recording]) -> Fitted:
    def row(u: np.ndarray, y: np.ndarray, k: int) -> np.ndarray:
        return np.concatenate([y[k - order : k].ravel(), u[k - order : k + 1].ravel(), [1]])

    rows = [row(u, y, k) for u, y in data for k in range(order, len(y))]
    theta = np.linalg.lstsq(np.array(rows), np.vstack([y[order:] for _, y in data]))[0]

    def simulate(u: np.ndarray, y: np.ndarray, washout: int) -> np.ndarray:
        z = y.copy()
        for k in range(washout, len(z)):
            z[k] = row(u, z, k) @ theta
        return z

    return simulate, theta.size


def frols(lag: int, degree: int, terms: int, data: list[Recording]) -> Fitted:
    from sysidentpy.basis_function import Polynomial
    from sysidentpy.model_structure_selection import FROLS
    from sysidentpy.parameter_estimation import LeastSquares

    inputs, outputs = (np.vstack(signals)[:MOST_SAMPLES] for signals in zip(*data, strict=True))
    lags = list(range(1, lag + 1))
    models = [
        FROLS(
            ylag=lag,
            xlag=lag if inputs.shape[1] == 1 else [lags] * inputs.shape[1],
            order_selection=False,
            n_terms=terms,
            estimator=LeastSquares(),
            basis_function=Polynomial(degree=degree),
        ).fit(X=inputs, y=output[:, None])
        for output in outputs.T
    ]

    def simulate(u: np.ndarray, y: np.ndarray, washout: int) -> np.ndarray:
        start = washout - lag
        runs = [m.predict(X=u[start:], y=y[start:washout, [i]]) for i, m in enumerate(models)]
        return np.vstack([y[:start], np.hstack(runs)])

    return simulate, terms * len(models)


def fastcan(lag: int, degree: int, terms: int, free_run: bool, data: list[Recording]) -> Fitted:
    from fastcan.narx import make_narx

    data = [(u[:MOST_SAMPLES], y[:MOST_SAMPLES]) for u, y in data]
    inputs, outputs = (np.vstack(signals) for signals in zip(*data, strict=True))
    sizes = [len(y) for _, y in data]
    model = make_narx(inputs, outputs, terms, lag, degree, session_sizes=sizes, verbose=0)
    model.fit(
        inputs, outputs, coef_init="one_step_ahead" if free_run else None, session_sizes=sizes
    )

    def simulate(u: np.ndarray, y: np.ndarray, washout: int) -> np.ndarray:
        start = washout - model.max_delay_
        run = model.predict(u[start:], y_init=y[start:washout])
        return np.vstack([y[:start], run.reshape(len(run), -1)])

    return simulate, len(model.coef_) + outputs.shape[1]


def reservoir(seed: int, washout: int, data: list[Recording]) -> Fitted:
    from reservoirpy.nodes import Reservoir, Ridge

    rng = np.random.default_rng(seed)
    leak, scale, bias, ridge = 10 ** rng.uniform([-1.5, -2, -1.5, -9], [0, 0.3, 0.3, 0])
    units = Reservoir(
        300,
        lr=leak,
        sr=rng.uniform(0.3, 1.2),
        input_scaling=scale,
        input_connectivity=1.0,
        bias=rng.uniform(-bias, bias, 300),
        seed=seed,
    )

    def states(u: np.ndarray) -> np.ndarray:
        run = units.run(u)
        units.reset()
        return run

    features = np.vstack([states(u[:MOST_SAMPLES])[washout:] for u, _ in data])
    targets = np.vstack([y[washout:MOST_SAMPLES] for _, y in data])
    readout = Ridge(ridge).fit(features, targets)
    n_weights = units.W.nnz + 300 * (data[0][0].shape[1] + 1) + 301 * targets.shape[1]
    return lambda u, y, washout: readout.run(states(u)), n_weights


def settings(peer: str, washout: int) -> Iterator[Setting]:
    lags = [lag for lag in (1, 2, 3, 4, 6, 8, 10) if lag <= washout]
    shapes = list(itertools.product(lags, (1, 2, 3), (5, 8, 12, 20, 30, 45)))
    # Shuffled with a lean to the cheap, so that a short budget still samples every size.
    noise = np.random.default_rng(0).normal(0, 1.5, len(shapes))
    shapes = [shapes[i] for i in np.argsort([np.log(lag**d * n) for lag, d, n in shapes] + noise)]
    if peer == "ARX":
        yield from (partial(arx, order) for order in (*lags, 15, 20) if order <= washout)
    elif peer == "SysIdentPy":
        yield from (partial(frols, *shape) for shape in shapes)
    elif peer == "fastcan":
        yield from (partial(fastcan, *shape, free) for shape in shapes for free in (False, True))
    else:
        yield from (partial(reservoir, seed, washout) for seed in itertools.count())


def percent_error(fitted: Fitted, part: list[Recording], washout: int) -> float:
    runs = [fitted[0](u, y * (np.arange(len(y)) < washout)[:, None], washout) for u, y in part]
    measured = np.vstack([y[washout:] for _, y in part])
    errors = np.vstack([run[washout:] for run in runs]) - measured
    return float(
        np.fmin(100 * np.mean(np.sqrt(np.mean(errors**2, axis=0)) / measured.std(axis=0)), np.inf)
    )


def tune(
    peer: str, parts: dict[str, list[Recording]], washout: int, seconds: float
) -> dict[str, Any]:
    def expire(*_: Any) -> None:
        raise OutOfTime

    validation = [(u[:MOST_SAMPLES], y[:MOST_SAMPLES]) for u, y in parts["validation"]]
    leaders: list[tuple[float, Fitted]] = []
    least, tried, started = np.inf, 0, time.time()
    signal.signal(signal.SIGALRM, expire)
    # The alarm repeats, because compiled code may swallow it.
    signal.setitimer(signal.ITIMER_REAL, seconds, 0.25)
    with contextlib.suppress(OutOfTime):
        for setting in settings(peer, washout):
            if time.time() - started > seconds:
                break
            # Some settings ask for more terms than there are, or more memory.
            with contextlib.suppress(
                ValueError, RuntimeError, IndexError, MemoryError, OverflowError
            ):
                fitted = setting(parts["train"])
                error, tried = percent_error(fitted, validation, washout), tried + 1
                if error < least and time.time() - started < seconds:
                    least = error
                    leaders.append((time.time() - started, fitted))
    signal.setitimer(signal.ITIMER_REAL, 0)
    spent = time.time() - started
    curve = [(at, percent_error(fitted, parts["test"], washout)) for at, fitted in leaders[-3:]]
    return {
        "percent": curve[-1][1] if curve else np.inf,
        "n_parameters": leaders[-1][1][1] if leaders else 0,
        "seconds": spent,
        "settings_tried": tried,
        "curve": curve,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sys.unraisablehook = lambda _: None
    name, case, budget, out = sys.argv[1:]
    arrays = np.load(case)
    split = {
        part: [
            (arrays[key], arrays[f"y{key[1:]}"]) for key in arrays if key.startswith(f"u {part}")
        ]
        for part in ("train", "validation", "test")
    }
    Path(out).write_text(json.dumps(tune(name, split, int(arrays["washout"]), float(budget))))
