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


def judge(log: OperatingLog, seed: int) -> list[tuple[float, ...]]:
    """For each input: its error and half-width as shares of the truth, whether it is marked
    determined, and whether the interval holds the truth at each level. Empty if the log is refused.
    """
    with warnings.catch_warnings(action="ignore"):
        try:
            model = NarxSearch(random_state=seed, n_jobs=1).fit(log.u, log.y).model_
        except NarxError:
            return []
    curves, table, found = model.step_response().to_pandas(), model.dynamics(), []
    for name, truth in zip(model.signals.inputs, log.effects, strict=True):
        own = curves[curves.input == name].groupby("point", sort=False)
        points = [curve.iloc[min(log.horizon, len(curve) - 1)] for _, curve in own]
        middle = points[1]
        shares = abs(middle.response / truth - 1), (middle.high - middle.low) / 2 / abs(truth)
        determined = table[table.input == name].determined.iloc[1]
        found.append((*shares, determined, *(p.low <= truth <= p.high for p in points)))
    return found


def describe(title: str, results: list[list[tuple[float, ...]]]) -> str:
    cells = [title, f"{results.count([])} of {len(results)}"]
    if rows := [row for result in results for row in result]:
        errors, widths, determined, *holds = np.transpose(rows)
        shares = np.median(errors), np.median(widths), *np.mean(holds, axis=1), determined.mean()
        cells += [f"{share:.0%}" for share in (*shares, np.mean(determined * (errors > _WRONG)))]
    return f"| {' | '.join(cells)} |"


def main(n_seeds: int) -> None:
    kinds = {name: partial(draw, controller=name) for name in CONTROLLERS}
    kinds |= {
        f"{name}, still set point": partial(draw, controller=name, set_point_moves=False)
        for name in CONTROLLERS[1:]
    }
    print(
        "| control | refused | error | half-width | low | middle | high | determined | and wrong |"
    )
    print("|---" * 9 + "|")
    for title, make in kinds.items():
        # The first twenty were looked at while the method was designed.
        seeds = range(100, 100 + n_seeds)
        print(describe(title, Parallel(-1)(delayed(judge)(make(s), s) for s in seeds)), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10)
