import pytest
from support import result_in, tracked_runs

from narxsearch.model.equation import feature_names
from narxsearch.model.synthetic import true_model
from narxsearch.report.formats import from_csv

pytestmark = pytest.mark.usefixtures("undrawn")
JOB = ["data.n_samples=600", "training.n_scenarios=33", "n_jobs=1", "search.output_lags=3"]
JOB += ["search.input_lags=3"]


def test_a_bound_that_is_far_too_wide_costs_no_accuracy_and_is_named(narxsearch):
    job = [*JOB, "search.restarts=2", "tracking=none"]
    for name, more in {"wide": [], "tied": ["search.break_ties=false"]}.items():
        assert narxsearch(*job, "noise_bound=0.5", *more, f"output_dir={name}")[0] == 0
    _, output = narxsearch(*job, "noise_bound=null", "output_dir=none")
    wide, tied, none = (result_in(n)["metrics"]["test"]["rmse"] for n in ("wide", "tied", "none"))
    assert wide < min(0.8 * tied, 1.15 * none)
    assert "contradicted_noise_bound" in [note["code"] for note in result_in("wide")["notes"]]
    assert "mean square error, since no noise bound is given" in " ".join(output.split())


def test_a_limit_on_trials_buys_finished_restarts(narxsearch):
    assert narxsearch(*JOB, "search.n_trials=400", "tracking=none", "output_dir=out")[0] == 0
    restarts = from_csv("out/trials.csv").restart
    assert restarts.is_monotonic_increasing
    assert 1 < restarts.max() < 8


def test_the_readouts_intervals_are_shown_and_hold_the_truth(narxsearch, store):
    ranges = ["n_units=[6,6]", "spectral_radius=[0.45,0.45]", "feedback_gain=[1,1]"]
    job = [*JOB, "search.restarts=3", *(f"search.ranges.{each}" for each in ranges)]
    assert narxsearch(*job, "tracking.trials=steps", "output_dir=out")[0] == 0
    table, truth = from_csv("out/weight_intervals.csv"), true_model()
    assert list(table.feature) == feature_names(truth.network, truth.signals)[:-1]
    weights = truth.network.readout[0, :-1]
    assert ((table.low < weights) & (weights < table.high)).all()
    assert not result_in("out")["notes"]
    client, runs = tracked_runs(store)
    (search,) = runs["search"]
    lows = client.get_metric_history(search.info.run_id, "weight.low")
    assert [point.value for point in sorted(lows, key=lambda p: p.step)] == list(table.low)
    assert "if the plant is of this class" in search.data.tags["weight_intervals"]
    with open("out/report.html") as page:
        assert "if the plant is of this class" in page.read()
