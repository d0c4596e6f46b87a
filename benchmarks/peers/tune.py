"""Tune one peer on one case's validation data: cheap settings first, until the time is up.

python -m benchmarks.peers.tune PEER CASE.npz SECONDS OUT.json
"""

import contextlib
import json
import signal
import sys
import time
import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.peers import PEERS, Case, Peer, Recording, Simulate

_MOST_VALIDATION_SAMPLES, _CURVE_POINTS = 5000, 8


class OutOfTime(BaseException):
    pass


def percent_error(simulate: Simulate, part: list[Recording], washout: int) -> float:
    runs = [simulate(u, y * (np.arange(len(y)) < washout)[:, None]) for u, y in part]
    measured = np.vstack([y[washout:] for _, y in part])
    errors = np.vstack([run[washout:] for run in runs]) - measured
    shares = np.sqrt(np.mean(errors**2, axis=0)) / measured.std(axis=0)
    return float(np.fmin(100 * shares.mean(), np.inf))


def tune(
    peer: Peer, parts: dict[str, list[Recording]], washout: int, seconds: float
) -> dict[str, Any]:
    def expire(*_: Any) -> None:
        raise OutOfTime

    validation = Case(parts["validation"], washout).head(_MOST_VALIDATION_SAMPLES)
    settings = peer(Case(parts["train"], washout))
    bests, least, tried, started = [], np.inf, 0, time.time()
    signal.signal(signal.SIGALRM, expire)
    # The alarm repeats, because compiled code may swallow it.
    signal.setitimer(signal.ITIMER_REAL, seconds, 0.25)
    with contextlib.suppress(OutOfTime):
        for setting in settings:
            if time.time() - started > seconds:
                break
            # Some settings ask for more terms than there are, or more memory.
            with contextlib.suppress(ValueError, RuntimeError, LookupError, MemoryError):
                simulate = setting()
                error, tried = percent_error(simulate, validation, washout), tried + 1
                if error < least:
                    bests.append((time.time() - started, simulate))
                    least = error
    signal.setitimer(signal.ITIMER_REAL, 0)
    spent = time.time() - started
    # Of a long run of gains, a few show its course.
    shown = bests[:: -max(len(bests) // _CURVE_POINTS, 1)][::-1]
    curve = [(then, percent_error(best, parts["test"], washout)) for then, best in shown]
    percent = curve[-1][1] if curve else np.inf
    curve += [(spent, percent)] * bool(curve)
    return {"percent": percent, "seconds": spent, "settings_tried": tried, "curve": curve}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sys.unraisablehook = lambda _: None
    name, case, budget, out = sys.argv[1:]
    arrays, (module, function) = np.load(case), PEERS[name].split(".")
    split = {
        part: [
            (arrays[key], arrays[f"y{key[1:]}"]) for key in arrays if key.startswith(f"u {part}")
        ]
        for part in ("train", "validation", "test")
    }
    chosen = getattr(import_module(f"benchmarks.peers.{module}"), function)
    Path(out).write_text(json.dumps(tune(chosen, split, int(arrays["washout"]), float(budget))))
