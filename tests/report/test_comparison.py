import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import SMALL, result_in

from narxsearch.report.formats import from_csv
from narxsearch.report.sweep.files import comparison_files
from narxsearch.report.sweep.jobs import Job
from narxsearch.report.sweep.statistics import compare, median_interval, remarks

PROGRESS = pd.DataFrame({"trials": [1, 5], "seconds": [0.1, 0.4], "best_rmse": [np.inf, 1.0]})


def jobs(data, variant, errors, n_trials=50):
    return [
        Job(data, variant, f"seed={seed}", error, True, 10, n_trials, 1.0, PROGRESS)
        for seed, error in enumerate(errors)
    ]


def test_variants_are_paired_by_seed_within_each_data_set():
    rng = np.random.default_rng(0)
    base = rng.uniform(1, 9, 10)
    worse, alike = base + rng.uniform(0.01, 0.02, 10), base + rng.normal(0, 0.01, 10)
    found = [*jobs("a", "x", base), *jobs("a", "y", worse)[::-1]]
    found += [*jobs("b", "x", 100 * base), *jobs("b", "y", 100 * alike, n_trials=80)]
    table = compare(found).set_index(["data", "variant"])
    assert table.median_test_rmse["a", "x"] == np.median(base)
    assert table.p_value["a", "y"] == stats.wilcoxon(base, worse).pvalue
    assert set(table.verdict["a"]) == {"best median", "worse"}
    assert set(table.verdict["b"]) == {"best median", "no clear difference"}
    assert table.mean_rank["a", "x"] == (1 if np.median(base) < np.median(alike) else 1.5)
    (remark,) = remarks(table.reset_index(), found)
    assert remark.startswith("b: budgets differ")


def test_a_variant_whose_hardest_seeds_failed_is_not_the_best_for_that():
    hard = np.arange(1.0, 11)
    table = compare([*jobs("a", "A", hard[:8] + 0.1), *jobs("a", "B", hard)]).set_index("variant")
    assert table.verdict.to_dict() == {"B": "best in pairs", "A": "worse"}


def test_a_sweep_without_test_data_says_what_to_do():
    found = [Job("a", v, "seed=0", 1.0, False, 10, 50, 1.0, PROGRESS) for v in "xy"]
    *_, remark = remarks(compare(found), found)
    assert remark.startswith("a: there is no test part")
    assert remark.endswith("Set data.test for a fair comparison.")


def test_ties_are_no_pairs():
    base = np.arange(1.0, 15)
    table = compare([*jobs("a", "x", base), *jobs("a", "y", base * (1 + 0.1 * (base > 9)))])
    assert table.p_value[1] == 0.0625
    assert table.verdict[1] == "too few runs to tell"


def drawn_sweep(rng, n_variants, advantage):
    """Seeds differ in difficulty. Errors are rounded so that some tie, and some jobs fail."""
    difficulty = np.exp(rng.normal(size=rng.integers(6, 16)))
    errors = np.round(difficulty + rng.normal(0, 0.1, (n_variants, len(difficulty))), 1)
    if advantage:
        errors[0] = errors.min(axis=0) - rng.uniform(0.01, 0.1, len(difficulty))
    found = [job for number, own in enumerate(errors) for job in jobs("a", str(number), own)]
    return [job for job in found if rng.random() > 0.15 * min(job.error, 2)]


@pytest.mark.long
@pytest.mark.parametrize("n_variants", [2, 3])
def test_verdicts_are_right_in_simulated_sweeps(n_variants):
    rng = np.random.default_rng(n_variants)
    equal = [compare(drawn_sweep(rng, n_variants, False)).verdict for _ in range(300)]
    assert np.mean([(verdicts == "worse").any() for verdicts in equal]) <= 0.05
    unequal = pd.concat([compare(drawn_sweep(rng, n_variants, True)) for _ in range(100)])
    assert set(unequal.variant[unequal.verdict == "worse"]) == set("12"[: n_variants - 1])


def test_few_runs_and_diverged_ones_are_told_and_names_stay_text():
    hostile = r"=\input{x} $a^ [b](c) <i>"
    found = [*jobs("a_b", hostile, [1, 2, np.inf]), *jobs("a_b", "y", [2, 3, np.inf])]
    files = comparison_files(found)
    assert "too few runs to tell the variants apart" in files["comparison.md"]
    assert r"\[b\](c) \<i\>" in files["comparison.md"]
    assert r"{}a\_b & =\textbackslash{}input\{x\} \$a" in files["comparison.tex"]
    assert f"'{hostile}" in files["comparison.csv"]
    assert files["comparison.pdf"].startswith(b"%PDF")


@given(st.integers(2, 60))
def test_the_interval_is_the_narrowest_that_holds_the_median(count):
    low, high, coverage = median_interval(range(count))
    assert coverage == pytest.approx(1 - 2 * stats.binom.cdf(low, count, 0.5))
    assert low + high == count - 1
    assert coverage >= 0.95 or (low == 0 and count < 6)
    assert 1 - 2 * stats.binom.cdf(low + 1, count, 0.5) < 0.95


def test_a_sweep_keeps_data_sets_apart_and_the_data_seed_is_its_own(narxsearch, undrawn):
    sweep = ["-m", *SMALL[:2], "n_jobs=1", "search.n_trials=6", "tracking=none", "output_dir=out"]
    assert narxsearch(*sweep, "data.n_samples=200,300", "seed=1,2", "data.seed=1")[0] == 0
    results, table = [result_in(f"out/{job}") for job in range(4)], from_csv("out/comparison.csv")
    assert list(table.data) == ["synthetic n_samples=200", "synthetic n_samples=300"]
    errors = np.reshape([result["metrics"]["test"]["rmse"] for result in results], (2, 2))
    np.testing.assert_allclose(table.median_test_rmse, errors.mean(axis=1))
    assert results[0]["data_hash"] == results[1]["data_hash"]
    assert pd.read_json("out/0/progress.json").trials.iloc[-1] == 6
