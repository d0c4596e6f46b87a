"""Controllers from default fits, judged on the true plants: `make control`.

The processes are of the test batch of Åström and Hägglund. Finished fits are kept.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any

import control
import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks.accuracy import source_digest
from narxsearch import Model, NarxError, NarxSearch, load_model, tune
from narxsearch.data.record import Array
from narxsearch.runtime.workers import worker_count

_ANGLES = np.geomspace(1e-5, np.pi, 3000)
_s = control.tf("s")


def batch() -> dict[str, tuple[Any, float]]:
    """Returns the rational part and the delay of 50 processes, spread over the nine families."""
    s = _s
    found = {f"P1 {t}": (1 / (1 + s * t), 1.0) for t in (0.02, 0.1, 0.5, 1, 2, 6, 20, 100)}
    found |= {f"P2 {t}": (1 / (1 + s * t) ** 2, 1.0) for t in (0.05, 0.2, 0.7, 1.5, 4, 10, 50)}
    found |= {f"P3 {t}": (1 / (s + 1) / (1 + s * t) ** 2, 0.0) for t in (0.02, 0.1, 0.5, 2, 10)}
    found |= {f"P4 {n}": (1 / (s + 1) ** n, 0.0) for n in (3, 4, 6, 8)}
    found |= {
        f"P5 {a}": (np.prod([1 / (1 + a**k * s) for k in range(4)]), 0.0)
        for a in (0.2, 0.4, 0.7, 0.9)
    }
    found |= {f"P6 {d}": (1 / s / (1 + s * (1 - d)), d) for d in (0.02, 0.1, 0.5, 0.9)}
    pairs = [(t, d) for t in (1, 2, 5, 10) for d in (0.05, 0.3, 0.9)][:10]
    found |= {f"P7 {t} {d}": (t / (1 + s * t) / (1 + s * (1 - d)), d) for t, d in pairs}
    found |= {f"P8 {a}": ((1 - a * s) / (s + 1) ** 3, 0.0) for a in (0.1, 0.4, 0.7, 1.1)}
    return found | {
        f"P9 {t}": (1 / (s + 1) / ((s * t) ** 2 + 1.4 * s * t + 1), 0.0) for t in (0.1, 0.4, 0.7, 1)
    }


def sampled(name: str) -> tuple[Array, Array, tuple[float, float, float]]:
    """Returns a process as a filter in 1/z, and its gain, lag and dead time in samples.

    Those are from the steepest tangent and the time to 63%, as AMIGO takes them.
    """
    rational, delay = batch()[name]
    is_ramp = name.startswith("P6")
    span = 10 * (sum(1 / abs(pole) for pole in rational.poles() if pole) + 0.01)
    times = np.linspace(0, span, 20_000)
    response = control.step_response(rational, times).outputs
    slopes = np.gradient(response, times)
    steepest = -1 if is_ramp else slopes.argmax()
    apparent = times[steepest] - response[steepest] / slopes[steepest]
    lag = 1e6 if is_ramp else times[np.argmax(response >= 0.632 * response[-1])] - apparent
    gain = slopes[-1] * lag if is_ramp else response[-1]
    step = (apparent + delay) / 6
    whole = round(delay / step)
    step = delay / whole if whole else step
    discrete = control.c2d(rational, step)
    numerator, denominator = discrete.num[0][0], discrete.den[0][0]
    numerator = np.r_[np.zeros(whole + len(denominator) - len(numerator)), numerator]
    return numerator, denominator, (gain, lag / step, apparent / step + whole + 0.5)


def judged(
    b: Array, a: Array, gain: float, integral: float, derivative: float
) -> tuple[float, float]:
    """Returns the true peak sensitivity of a PID loop, and its integrated error after a load."""
    pole = derivative / (derivative + 10)
    below = np.convolve([1, -1], [1, -pole])
    above = below + np.r_[1, -pole, 0] / integral + derivative * (1 - pole) * np.array([1, -2, 1])
    add = np.polynomial.polynomial.polyadd
    closed = add(np.convolve(a, below), gain * np.convolve(b, above))
    if np.abs(np.roots(closed)).max() >= 1:
        return np.inf, np.inf
    values = partial(np.polynomial.polynomial.polyval, np.exp(-1j * _ANGLES))
    peak = np.abs(values(np.convolve(a, below)) / values(closed)).max()
    return peak, np.abs(lfilter(np.convolve(b, below), closed, np.ones(20_000))).sum()


def kept(path: Path, log: Callable[[], tuple[Array, Array]], effort: float) -> Model:
    if not path.exists():
        with warnings.catch_warnings(action="ignore"):
            NarxSearch(n_jobs=1, effort=effort).fit(*log()).model_.save(path)
    return load_model(path)


def against_amigo(folder: Path, effort: float, name: str) -> dict[str, Any]:
    """Compares the load error with that of AMIGO, whose gain is scaled to the same true peak."""
    b, a, (gain, lag, dead) = sampled(name)

    def log() -> tuple[Array, Array]:
        rng = np.random.default_rng(0)
        longest = int(np.clip(dead + lag, 20, 80))
        u = np.repeat(rng.uniform(-1, 1, 1000), rng.integers(5, 2 * longest, 1000))[:1000]
        y = lfilter(b, a, u := u - u.mean())
        return u, y + rng.normal(0, 0.02 * y.std() / (1 + 4 * (lag > 1e4)), 1000)

    model = kept(folder / f"{name}.json", log, effort)
    started = time.process_time()
    try:
        row = tune(model, "pid").gains.iloc[0]
    except NarxError as refusal:
        return {"process": name, "refused": str(refusal)[:50]}
    seconds = time.process_time() - started
    peak, error = judged(b, a, row.gain, row.integral_time, row.derivative_time)
    times = (
        dead * (0.4 * dead + 0.8 * lag) / (dead + 0.1 * lag),
        0.5 * dead * lag / (0.3 * dead + lag),
    )
    rivals = [
        judged(b, a, k * (0.2 + 0.45 * lag / dead) / gain, *times)
        for k in np.geomspace(0.05, 4, 90)
    ]
    rival = min((own for own_peak, own in rivals if own_peak <= peak), default=np.nan)
    return {"process": name, "peak": peak, "over AMIGO": error / rival, "seconds": seconds}


def poor_log(folder: Path, effort: float, case: tuple[str, int]) -> dict[str, Any]:
    """Tunes a PID on a short log, one from a loop that hardly moves, or one of a single sine."""
    kind, seed = case
    b, a, (gain, lag, dead) = sampled(["P1 2", "P4 4", "P2 4", "P8 0.7", "P7 5 0.3"][seed % 5])

    def log() -> tuple[Array, Array]:
        rng = np.random.default_rng(seed)
        n = 90 if kind == "short" else 800
        noise = gain * (0.05 * rng.normal(size=n) + lfilter([0.02], [1, -0.98], rng.normal(size=n)))
        u = (
            np.sin(np.arange(n) / (2 * dead))
            if kind == "sine"
            else np.repeat(rng.uniform(-1, 1, n), 22)[:n]
        )
        if kind == "closed":
            above = 0.25 * lag / dead / gain * np.array([1 + 1 / lag, -1])
            closed = np.polynomial.polynomial.polyadd(
                np.convolve(a, [1, -1]), np.convolve(b, above)
            )
            u = lfilter(np.convolve(a, above), closed, 0.3 * gain * (np.arange(n) > n / 2) - noise)
        return u, lfilter(b, a, u) + noise

    try:
        row = tune(kept(folder / f"{kind} {seed}.json", log, effort), "pid").gains.iloc[0]
    except NarxError:
        return {"log": kind, "result": "refused"}
    peak = judged(b, a, row.gain, row.integral_time, row.derivative_time)[0]
    return {"log": kind, "result": "stable" if peak < np.inf else "unstable", "peak": peak}


def quadruple_tank(folder: Path, effort: float) -> str:
    """Runs MPC on four coupled tanks, of which one springs a leak that the log did not have."""
    rng = np.random.default_rng(0)

    def advanced(levels: Array, pumps: Array, leak: float) -> Array:
        out = 0.866 * np.sqrt(levels.clip(0))
        inflows = np.r_[0.6 * pumps + out[2:], 0.4 * pumps[::-1]]
        return levels + 0.6 * (inflows - out * [1 + leak, 1, 1, 1])

    def log() -> tuple[Array, Array]:
        u = np.column_stack([np.repeat(rng.uniform(2, 4, 50), hold)[:1500] for hold in (30, 43)])
        states = accumulate(u[:-1], partial(advanced, leak=0), initial=rest)
        return u, np.array(list(states))[:, :2] + rng.normal(0, 0.03, u.shape)

    levels = rest = np.array([12, 12, 1.92, 1.92])
    model = kept(folder / "quadruple tank.json", log, effort)
    rates = dict.fromkeys(model.signals.inputs, 0.1)
    controller = tune(model, "mpc", rate_limits=rates, output_limits={"z2": (None, 13)})
    controller.start([3, 3], levels[:2])
    rows, seconds = [], []
    for k, target in enumerate(np.repeat([[13, 15], [12.5, 11.5]], 300, axis=0)):
        started = time.perf_counter()
        pumps = controller.step(target, levels[:2] + rng.normal(0, 0.03, 2))
        seconds.append(time.perf_counter() - started)
        levels = advanced(levels, pumps, 0.05 * (k > 150))
        rows.append(np.r_[pumps, levels[:2]])
    u, y = np.hsplit(np.array(rows), 2)
    return (
        f"MPC: offsets {(y[-100:].mean(axis=0) - target).round(3)}; pumps {u.min():.2f} to "
        f"{u.max():.2f} (2 to 4), moves up to {np.abs(np.diff(u, axis=0)).max():.3f} (0.1), "
        f"level up to {y[:, 1].max():.2f} (13); {1e3 * np.mean(seconds):.1f} ms a step, "
        f"and at most {1e3 * max(seconds):.1f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("outputs/control", source_digest()))
    parser.add_argument("--effort", type=float, default=1.0)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    own = options.out, options.effort
    with ProcessPoolExecutor(worker_count(-1)) as pool:
        table = pd.DataFrame(pool.map(partial(against_amigo, *own), batch()))
        print(table.round(2).to_string(index=False))
        ratios = table["over AMIGO"].dropna()
        print(
            f"{np.isinf(table.peak).sum()} unstable, {table.peak.isna().sum()} refused; load error "
            f"{np.exp(np.log(ratios).mean()):.2f} of AMIGO's, and less on {(ratios < 1).sum()}"
        )
        cases = [(kind, seed) for kind in ("short", "closed", "sine") for seed in range(7, 14)]
        print(
            pd.DataFrame(pool.map(partial(poor_log, *own), cases))
            .groupby(["log", "result"])
            .peak.agg(["size", "max"])
        )
    print(quadruple_tank(*own))


if __name__ == "__main__":
    main()
