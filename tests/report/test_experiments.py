import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import COMMAND, ROOT, SMALL, result_in, tracked_runs

from narxsearch.report.formats import from_csv
from narxsearch.report.paper.recorded import reference

pytestmark = pytest.mark.usefixtures("undrawn")

SMALL_GRID = [
    "search.grid.n_units=[3,5]",
    "search.grid.spectral_radius=[0.25]",
    "search.grid.feedback_gain=[0.6,1.0]",
    "search.output_lags=3",
    "search.input_lags=3",
]


@pytest.fixture
def rebuilt(monkeypatch):
    """Checks that a script in experiments/ gives, from MLflow, the files that the run wrote."""

    def check(script, run_id):
        monkeypatch.setattr(sys, "argv", [script, run_id, "--out", "again"])
        runpy.run_path(str(ROOT / f"experiments/{script}.py"), run_name="__main__")
        files = list(Path("again").glob("[!.]*"))
        assert len(files) > 1
        for path in files:
            assert path.read_bytes() == Path("out", path.name).read_bytes()

    return check


def test_table_1_recovers_the_synthetic_system(narxsearch, store, rebuilt):
    assert (
        narxsearch(
            "experiment=paper_table1",
            "search.restarts=8",
            "training.n_scenarios=129",
            "data.n_samples=1000",
            "output_dir=out",
        )[0]
        == 0
    )
    classes, steps = from_csv("out/classes.csv", index_col=0), from_csv("out/table1.csv")
    truth, found = classes.loc["true system"], classes.loc["identified"]
    assert (found.regressors, found.n_units, found.n_nonlinear) == (truth.regressors, 6, 3)
    assert found.fit == pytest.approx(truth.fit, abs=0.15)
    assert 90 < classes.fit["identified, reservoir unknown"] < found.fit
    assert steps.iteration.tolist() == list(range(1, len(steps) + 1))
    assert steps.set_distance.min() < 1e-3 * steps.set_distance[0]
    readout = from_csv("out/readout.csv", index_col=0)
    assert readout.identified["u(k)"] == pytest.approx(readout.true["u(k)"], abs=0.01)
    rebuilt("paper_table1", result_in("out")["run_id"])


def test_wiener_hammerstein_beats_the_papers_grid(narxsearch, records, store, rebuilt):
    assert (
        narxsearch(
            "experiment=paper_wh",
            "search.restarts=2",
            "search.stopping.max_iterations=10",
            "output_dir=out",
        )[0]
        == 0
    )
    classes, metrics = from_csv("out/classes.csv", index_col=0), result_in("out")["metrics"]
    assert classes.rmse_mv["identified"] == pytest.approx(1e3 * metrics["validation"]["rmse"])
    assert classes.rmse_mv["identified"] < 27.93
    assert classes.test_rmse_mv["identified"] == pytest.approx(1e3 * metrics["test"]["rmse"])
    rebuilt("paper_wh", result_in("out")["run_id"])


def test_table_2_holds_each_orders_least_validation_error(narxsearch, records, store, rebuilt):
    assert narxsearch("experiment=paper_table2", *SMALL_GRID, "n_jobs=1", "output_dir=out")[0] == 0
    table, trials = from_csv("out/table2.csv"), from_csv("out/trials.csv")
    assert table.classes.tolist() == [6, 6, 6]
    np.testing.assert_allclose(
        table.rmse_mv, 1e3 * trials.rmse.to_numpy().reshape(3, 6).min(axis=1)
    )
    assert table.paper_rmse_mv.tolist() == [row[-1] for row in reference()["table2"]["data"][:3]]
    assert result_in("out")["metrics"]["validation"]["rmse"] == pytest.approx(trials.rmse.min())
    assert len(tracked_runs(store)[1]["order"]) == 3
    rebuilt("paper_table2", result_in("out")["run_id"])


def test_histograms_account_for_every_class(narxsearch, records, store, rebuilt):
    assert (
        narxsearch("experiment=paper_histograms", *SMALL_GRID, "n_jobs=1", "output_dir=out")[0] == 0
    )
    table, trials = from_csv("out/comparison.csv", index_col=0), from_csv("out/trials.csv")
    assert (table.compared + table.filter(like="diverged").sum(axis=1)).tolist() == [18] * 3
    ran = trials[(trials.fit > 0) & (trials["least_squares.fit"] > 0)]
    plain, row = ran["least_squares.rmse"], table.loc["set membership"]
    assert row.share_won == pytest.approx((ran.rmse < plain).mean())
    assert row.mean_gain == pytest.approx(1 - ran.rmse.mean() / plain.mean())
    assert table.mean_gain["set membership, scenario picked on the validation data"] > row.mean_gain
    assert {"least_squares.rmse", "gauss_newton.fit"} <= tracked_runs(store)[1]["trial"][
        0
    ].data.metrics.keys()
    rebuilt("paper_histograms", result_in("out")["run_id"])


def test_samplers_are_compared_at_equal_trials(narxsearch, records, store, rebuilt):
    overrides = [
        "experiment=samplers",
        "search=sdrr,random",
        "seed=0",
        "data=wh_paper",
        "search.n_trials=30",
        "n_jobs=1",
    ]
    assert narxsearch("-m", *overrides, "output_dir=out")[0] == 0
    table = from_csv("out/comparison.csv", index_col="variant")
    for job, variant in enumerate(["search=sdrr", "search=random"]):
        row, test = table.loc[variant], result_in(f"out/{job}")["metrics"]["test"]
        assert (row.data, row.n_trials, row.median_test_rmse) == ("wh_paper", 30, test["rmse"])
    rebuilt("samplers", tracked_runs(store)[1]["sweep"][0].info.run_id)


@pytest.mark.long
def test_parallel_jobs_share_a_new_store_and_outlive_a_failed_one():
    sweep = ["-m", *SMALL[:-1], "search.restarts=1,2,0", "hydra/launcher=joblib", "output_dir=out"]
    finished = subprocess.run([*COMMAND, *sweep], capture_output=True, text=True)
    assert finished.returncode == 1
    assert "1 of 3 jobs failed" in finished.stderr
    assert "warning" not in finished.stderr
    assert "search.restarts=2" in finished.stdout
    assert from_csv("out/summary.csv").status.tolist() == ["finished", "finished", "failed"]
    assert "n_jobs: 1\n" in Path("out/0/config.yaml").read_text()
    runs = tracked_runs(f"sqlite:///{Path('mlruns/mlflow.db').absolute()}")[1]
    searches = sorted(runs["search"], key=lambda run: run.data.tags["job"])
    assert [run.info.status for run in searches] == ["FINISHED", "FINISHED", "FAILED"]
    assert "search.restarts=2" in searches[1].data.tags["overrides"]
    assert {run.data.tags["sweep"] for some in runs.values() for run in some} == {"out"}
    assert len(runs["trial"]) == sum(result_in(f"out/{job}")["n_trials"] for job in (0, 1))


@pytest.mark.long
def test_the_slurm_launcher_runs_a_sweep_locally():
    sweep = ["-m", *SMALL, "seed=0,1", "cluster=local", "tracking=none", "output_dir=out"]
    subprocess.run([*COMMAND, *sweep], check=True)
    assert [result_in(f"out/{job}")["seed"] for job in (0, 1)] == [0, 1]
    assert len(from_csv("out/summary.csv")) == 2
