import re
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter
from support import plant, result_in

from narxsearch import NarxError, NarxSearch, certify, to_c, to_matlab

pytestmark = pytest.mark.long
U, Y = plant(700, noise=0.03)
QUICK = {"n_trials": 30, "effort": 0.1, "n_jobs": 1}


def error(model):
    u, y = plant(700, seed=9, noise=0.03)
    return np.std((model.simulate(u, y[:50]) - y)[50:])


def bilinear(strength, seed=0):
    rng = np.random.default_rng(seed)
    u, z = rng.uniform(-1, 1, 600), np.zeros(600)
    for k in range(1, 599):
        z[k + 1] = 0.5 * z[k] + u[k - 1] + strength * z[k] * u[k]
    return u, z + rng.normal(0, 0.01 * z.std(), 600)


@pytest.fixture(scope="module")
def search():
    return NarxSearch(**QUICK).fit(U, Y)


def test_pruning_leaves_a_fraction_of_the_weights_and_the_error(search):
    small, large = search.model_, search.front_.model.iloc[-1]
    assert small.n_parameters < 0.7 * large.n_parameters
    assert error(small) < 1.08 * error(large)
    pruned = search.candidates_.query("start == 'pruning' and state == 'complete'")
    assert set(pruned[pruned.n_parameters == small.n_parameters].stress_test) == {"passed"}
    unpruned = NarxSearch(size_tolerance=0, **QUICK).fit(U, Y).model_
    np.testing.assert_array_equal(unpruned.network.weights, large.network.weights)


def test_the_front_is_finished_models_whose_errors_are_as_it_says(search):
    front = search.front_
    assert front.n_parameters.iloc[0] <= 6
    assert (front.n_parameters.diff()[1:] > 0).all()
    assert (front.held_out_rmse.diff()[1:] <= 0).all()
    assert search.model_ in list(front.model)
    for row in front.itertuples():
        assert row.model.n_parameters == row.n_parameters
        assert None not in (row.model.gains, row.model.uncertainty)
        assert row.model.gains.bands is not None
        assert error(row.model) == pytest.approx(row.held_out_rmse, rel=0.35)


def test_zero_weights_cost_nothing_in_the_equations_and_the_code(search):
    model = search.model_
    assert model.n_parameters < model.network.n_weights
    number = r"(?<![\w(^+\[-])\d[\d.]*(?:e[+-]\d+)?"
    assert len(re.findall(number, model.equation())) == model.n_parameters
    to_c(model, "small.c")
    step = Path("small.c").read_text().split("static void step(")[1].split("\n}")[0]
    # Each of the two signals also has an offset and a scale.
    assert len(re.findall(number, step)) == model.n_parameters + 4
    assert not re.search(r"\b0\.0\b", to_matlab(model, "small.m").read_text())


def test_an_update_keeps_the_zeros(search, monkeypatch):
    monkeypatch.setattr("narxsearch.pipeline.winner_of", lambda setup, update, *_: update)
    u, y = plant(500, seed=3, noise=0.03)
    update = NarxSearch(start_from=search.model_, effort=0.01, n_trials=12, n_jobs=1)
    updated = update.fit(u, 1.3 * y + 0.2 * y**2).model_
    assert not np.array_equal(updated.network.weights, search.model_.network.weights)
    np.testing.assert_array_equal(updated.network.weights == 0, search.model_.network.weights == 0)


def test_a_limit_takes_the_best_within_it(search):
    limited = NarxSearch(max_parameters=14, **QUICK).fit(U, Y)
    within = limited.front_.query("n_parameters <= 14")
    assert limited.model_ is within.model.iloc[-1]
    assert not limited.model_.system.is_linear
    assert error(limited.model_) < 0.5 * error(search.front_.model.iloc[0])


def test_a_lag_with_dead_time_comes_back_as_one():
    rng, pole = np.random.default_rng(0), np.exp(-1 / 20)
    u = np.repeat(rng.uniform(0, 1, 40), 25)
    y = lfilter([0] * 14 + [3 * (1 - pole)], [1, -pole], u)
    model = NarxSearch(effort=0.2, n_jobs=1).fit(u, y + rng.normal(0, 0.02 * y.std(), 1000)).model_
    row = model.process_model().iloc[0]
    assert model.n_parameters <= 6
    assert (row.gain, row.time_constant) == pytest.approx((3, 20), rel=0.05)
    assert row.dead_time == pytest.approx(13, abs=1)


def test_the_polynomial_family_finds_the_exact_terms():
    table = NarxSearch(family="polynomial", n_jobs=1).fit(*bilinear(0.4)).model_.coefficients()
    truth = {"z(k)": 0.5, "u(k-1)": 1, "z(k)*u(k)": 0.4, "1": 0}
    assert dict(zip(table.term, table.value, strict=True)) == pytest.approx(truth, abs=0.01)


def test_a_term_that_can_blow_up_is_not_chosen_on_a_small_gain():
    search = NarxSearch(family="polynomial", degree=2, n_jobs=1).fit(*bilinear(0.01))
    errors = search.candidates_.query("fold == 3").groupby(
        search.candidates_.regressors.str.contains("z(k)*u(k)", regex=False)
    )
    assert 1.04 < errors.rmse.min()[False] / errors.rmse.min()[True] < 1.25
    assert not search.model_.network.can_blow_up


def test_by_default_terms_compete_with_units():
    u = np.random.default_rng(0).uniform(-1, 1, 500)
    y = lfilter([0, 1], [1, -0.5], u * np.roll(u, 3)) + np.random.default_rng(1).normal(
        0, 0.01, 500
    )
    table = NarxSearch(**QUICK).fit(u, y).model_.coefficients()
    assert list(table.term) == ["z(k)", "u(k)*u(k-3)", "1"]


def test_a_certified_search_is_offered_no_term_that_is_fed_back():
    search = NarxSearch(family="polynomial", certified=True, **QUICK).fit(*bilinear(0.6))
    assert certify(search.model_)


def test_terms_are_typed_on_the_command_line_as_they_are_written(narxsearch):
    u = np.random.default_rng(0).uniform(-1, 1, 400)
    rows = np.c_[u, lfilter([0, 1], [1, -0.7], np.sign(u) + np.abs(u))]
    np.savetxt("rig.csv", rows, delimiter=",", header="valve,level", comments="")
    job = "fit rig.csv --inputs valve --outputs level family=polynomial tracking=none n_jobs=1"
    terms = "search.terms=[sign(valve(k)),abs(u(k)),level(k)^2]"
    assert narxsearch(*job.split(), terms, "search.degree=1", "output_dir=out")[0] == 0
    found = result_in("out")["model_class"]["regressors"]
    assert found == ["level(k)", "abs(valve(k))", "sign(valve(k))"]
    code, output = narxsearch(*job.split(), "search.terms=exp(valve(k))")
    assert (code, "function that is not known" in output) == (1, True)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"terms": "u(k)^2"}, "must be a list"),
        ({"degree": 0}, "search.degree"),
        ({"family": "tree"}, "family must be"),
        ({"size_tolerance": -1}, "size_tolerance"),
    ],
)
def test_bad_settings_are_named(bad, message):
    with pytest.raises(NarxError, match=message):
        NarxSearch(**bad).fit(U, Y)
