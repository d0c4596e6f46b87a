"""How right and how sure the responses are, on operating logs that are drawn at random.

python -m benchmarks.responses [SEEDS]
"""

import sys
import warnings
from functools import partial

import numpy as np
from joblib import Parallel, delayed

from benchmarks.random_loops import CONTROLLERS, OperatingLog, draw
from narxsearch import NarxError, NarxSearch

# An effect that is further from the truth than this share is wrong.
_WRONG = 0.3


def judge(log: OperatingLog, seed: int) -> list[tuple[float, float, bool, bool]]:
    """For each input: its error and half-width as shares of the truth, whether the interval holds
    that, and whether it is marked determined. Empty if the log is refused.
    """
    with warnings.catch_warnings(action="ignore"):
        try:
            model = NarxSearch(random_state=seed, n_jobs=1).fit(log.u, log.y).model_
        except NarxError:
            return []
    curves, table, found = model.step_response().to_pandas(), model.dynamics(), []
    for name, truth in zip(model.signals.inputs, log.effects, strict=True):
        curve, row = (t[(t.input == name) & (t.point == "middle")] for t in (curves, table))
        point = curve.iloc[min(log.horizon, len(curve) - 1)]
        shares = abs(point.response / truth - 1), (point.high - point.low) / 2 / abs(truth)
        found.append((*shares, point.low <= truth <= point.high, row.determined.iloc[0]))
    return found


def describe(title: str, results: list[list[tuple[float, float, bool, bool]]]) -> str:
    cells = [title, f"{results.count([])} of {len(results)}"]
    if rows := [row for result in results for row in result]:
        errors, widths, holds, determined = np.transpose(rows)
        shares = np.median(errors), np.median(widths), holds.mean(), determined.mean()
        cells += [f"{share:.0%}" for share in (*shares, np.mean(determined * (errors > _WRONG)))]
    return f"| {' | '.join(cells)} |"


def main(n_seeds: int) -> None:
    kinds = {name: partial(draw, controller=name) for name in CONTROLLERS}
    kinds |= {
        f"{name}, still set point": partial(draw, controller=name, set_point_moves=False)
        for name in CONTROLLERS[1:]
    }
    print("| control | refused | error | half-width | holds | determined | and wrong |")
    print("|---" * 7 + "|")
    for title, make in kinds.items():
        # The first twenty were looked at while the method was designed.
        seeds = range(100, 100 + n_seeds)
        print(describe(title, Parallel(-1)(delayed(judge)(make(s), s) for s in seeds)), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10)
