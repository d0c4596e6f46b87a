"""Comparing a sweep's variants within each data set, paired by seed."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np
import pandas as pd

from narxsearch.report.sweep.jobs import Job

LEVEL = 0.05
# With fewer pairs, even a clean sweep has a chance of over 5%.
FEWEST_PAIRS = 6
# Budgets differ if one variant has this many times the trials of another.
_UNEQUAL = 1.1


def compare(jobs: Sequence[Job]) -> pd.DataFrame:
    """A row for each data set and variant, with the best first."""
    runs = pd.DataFrame(jobs).drop(columns="progress")
    table = pd.DataFrame(
        row for data, own in runs.groupby("data", sort=False) for row in _rows(str(data), own)
    )
    ranks = table.pivot(index="data", columns="variant", values="median_test_rmse")
    ranks = ranks.dropna(axis=1).rank(axis=1).mean()
    table.insert(len(table.columns) - 1, "mean_rank", table.variant.map(ranks))
    return table


def remarks(table: pd.DataFrame, jobs: Sequence[Job]) -> Iterator[str]:
    """Yields what a reader must know before believing the table."""
    for data, rows in table.groupby("data", sort=False):
        if (rows.verdict == "too few runs to tell").any():
            yield (
                f"{data}: too few runs to tell the variants apart. A paired test needs at least "
                f"{FEWEST_PAIRS} seeds on which they differ, and more with many variants."
            )
        if rows.n_trials.max() > _UNEQUAL * rows.n_trials.min():
            fewest = rows.loc[rows.n_trials.idxmin()]
            most = rows.loc[rows.n_trials.idxmax()]
            yield (
                f"{data}: budgets differ. {fewest.variant} had {fewest.n_trials:.0f} trials, and "
                f"{most.variant} had {most.n_trials:.0f}."
            )
        if not all(job.has_test for job in jobs if job.data == data):
            yield (
                f"{data}: there is no test part, so the errors are held-out ones, which are too "
                "low for each variant. Set data.test for a fair comparison."
            )


def median_interval(values: Sequence[float]) -> tuple[float, float, float]:
    """Returns a distribution-free interval for the median, and the chance that it holds it.

    The chance is at least 95% from six values on. With fewer, the interval is their range.
    """
    count = len(values)
    ordered = sorted(values)
    if count < 2:
        return math.nan, math.nan, math.nan
    # Leaving out k values at each end misses the median if at most k lie on one side of it.
    misses = np.cumsum([2 * math.comb(count, k) / 2**count for k in range(count // 2)])
    k = max(int(np.sum(misses <= LEVEL)) - 1, 0)
    return ordered[k], ordered[-1 - k], 1 - misses[k]


def _rows(data: str, runs: pd.DataFrame) -> Iterator[dict[str, object]]:
    groups = dict(sorted(runs.groupby("variant", sort=False), key=lambda g: g[1].error.median()))
    least_median = next(iter(groups))
    errors = {name: own.groupby("pair").error.median() for name, own in groups.items()}
    tests = {pair: _paired(*(errors[name] for name in pair)) for pair in permutations(groups, 2)}
    # Medians over different seeds cannot be compared, so the variants are ranked by the pairs.
    wins = {
        name: sum(test.lead > 0 for pair, test in tests.items() if pair[0] == name)
        for name in groups
    }
    groups = dict(sorted(groups.items(), key=lambda group: -wins[group[0]]))
    best = next(iter(groups))
    # The best is chosen by these same runs, so all pairs of variants count as tested.
    adjusted = _holm({pair: tests[pair].p_value for pair in combinations(groups, 2)})
    for variant, own in groups.items():
        low, high, coverage = median_interval(own.error.tolist())
        n_pairs, lead, p_value = tests.get((best, variant), _Test(0, 0, math.nan))
        p_holm = adjusted.get((best, variant), math.nan)
        if variant == best:
            verdict = ("best median" if best == least_median else "best in pairs") * (
                len(groups) > 1
            )
        elif 2 / 2**n_pairs * len(tests) / 2 > LEVEL:
            verdict = "too few runs to tell"
        else:
            verdict = "worse" if p_holm < LEVEL and lead > 0 else "no clear difference"
        yield {
            "data": data,
            "variant": variant,
            "n_runs": len(own),
            "median_test_rmse": own.error.median(),
            **{"low": low, "high": high, "coverage": coverage},
            **{name: own[name].median() for name in ("n_parameters", "n_trials", "seconds")},
            **{"p_value": p_value, "p_holm": p_holm, "verdict": verdict},
        }


class _Test(NamedTuple):
    # Without ties, unless there is nothing else.
    n_pairs: int
    # Positive if the first variant has the smaller errors.
    lead: float
    p_value: float


def _paired(first: pd.Series, second: pd.Series) -> _Test:
    """Wilcoxon's signed-rank test on the shared seeds, with its exact two-sided p-value."""
    # A model that diverged is worse than any that did not.
    shared = (second.clip(upper=1e300) - first.clip(upper=1e300)).dropna()
    differences = shared[shared != 0]
    # Doubled, the mean ranks of equal differences are whole numbers too.
    ranks = (2 * differences.abs().rank()).astype(int)
    gained, lost = int(ranks[differences > 0].sum()), int(ranks[differences < 0].sum())
    chances = np.ones(1)
    for rank in ranks:
        chances = (np.pad(chances, (0, rank)) + np.pad(chances, (rank, 0))) / 2
    p_value = min(2 * chances[: min(gained, lost) + 1].sum(), 1.0) if len(shared) > 1 else math.nan
    return _Test(len(differences) or len(shared), gained - lost, float(p_value))


def _holm(p_values: dict[tuple[str, str], float]) -> dict[tuple[str, str], float]:
    """Holm's correction for making several tests."""
    ordered = sorted((p, pair) for pair, p in p_values.items() if not math.isnan(p))
    raised = np.maximum.accumulate([p * (len(ordered) - i) for i, (p, _) in enumerate(ordered)])
    return {pair: min(float(p), 1.0) for (_, pair), p in zip(ordered, raised, strict=True)}
