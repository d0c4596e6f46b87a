"""Default settings against `treat=False`, on windows, thinnings and input subsets of the records.

python -m benchmarks.variants [VARIANTS_OF_EACH]
"""

import sys
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed

from benchmarks.cases import CASES
from benchmarks.fit_case import test_figures
from narxsearch import NarxError, NarxSearch
from narxsearch.data.record import Recording
from narxsearch.data.splits import estimation_data
from narxsearch.data.treatments import NOTHING

_LENGTHS, _STRIDES, _TEST_SHARE = (400, 1500), (1, 1, 2, 5), 1 / 3
_TREATMENTS = {"error_codes", "spikes", "frozen", "held_outputs", "dead_time", "few_moves"}
_TREATMENTS |= {"feedback", "slow_disturbance"}


class Variant(NamedTuple):
    name: str
    train: Recording
    test: Recording


def variants(count: int) -> Iterator[Variant]:
    """They are cut from the estimation parts, so no benchmark's test part is read."""
    for number, (name, case) in enumerate(CASES.items()):
        whole = max(estimation_data(case.read(NOTHING)), key=len)
        for index in range(count):
            rng = np.random.default_rng([number, index])
            stride = rng.choice([s for s in _STRIDES if s == 1 or len(whole) >= s * _LENGTHS[0]])
            thinned = whole[::stride]
            length = min(int(rng.integers(*_LENGTHS)), len(thinned))
            window = thinned[rng.integers(len(thinned) - length + 1) :][:length]
            is_kept = np.asarray(rng.random(window.u.shape[1]) < 0.75)
            window = Recording(window.u[:, is_kept] if is_kept.any() else window.u, window.y)
            cut = round(length * (1 - _TEST_SHARE))
            yield Variant(f"{name} {index}", window[:cut], window[cut:])


def compare(variant: Variant) -> dict[str, float] | None:
    """None if it cannot be fitted. A fit that no treatment changed is not repeated without them."""

    def fitted(treat: bool, seed: int = 0) -> tuple[NarxSearch, dict[str, float]]:
        search = NarxSearch(treat=treat, random_state=seed, n_jobs=1)
        search.fit(variant.train.u, variant.train.y)
        return search, test_figures(search.model_, [variant.test])

    with warnings.catch_warnings(action="ignore"):
        try:
            search, figures = fitted(True)
        except NarxError:
            return None
        is_treated = any(getattr(note, "code", "") in _TREATMENTS for note in search.warnings_)
        untreated = fitted(False)[1] if is_treated else figures
    ratio = figures["percent"] / untreated["percent"]
    return figures | {"ratio": ratio, "is_treated": is_treated, "warned": bool(search.warnings_)}


def main(count: int) -> None:
    rows = list(filter(None, Parallel(-1)(map(delayed(compare), variants(count)))))
    ratios = np.array([row["ratio"] for row in rows])
    banded = [row for row in rows if "coverage" in row]
    figures = {
        "variants": len(rows),
        "treated": sum(row["is_treated"] for row in rows),
        "geometric mean of the ratio": np.exp(np.log(ratios).mean()),
        "ratio over 1.3": np.sum(ratios > 1.3),
        "band covers at least 80%": sum(row["coverage"] >= 0.8 for row in banded),
        "median width": np.median([row["width_in_rmse"] for row in banded]),
        "worse than a constant, unwarned": sum(
            r["percent"] > 100 and not r["warned"] for r in rows
        ),
    }
    for name, value in figures.items():
        print(f"{name}: {value:.3g}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 2)
