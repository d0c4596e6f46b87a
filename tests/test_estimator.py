import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import plant, tracked_runs

from narxsearch import ModelClass, NarxError, NarxSearch, load_model, pipeline
from narxsearch.data.record import Recording, Signals
from narxsearch.diagnosis.preparation import Parts, prepare
from narxsearch.problem.settings import Training
from narxsearch.refine.checkpoint import Fitting
from narxsearch.refine.finish import last_fit
from narxsearch.refine.starts.classes import ClassStart
from narxsearch.refine.tournament import steps as refinement
from narxsearch.search import study
from narxsearch.search.settings import AUTOMATIC_SEARCH
from narxsearch.settings import Refine, Settings
from narxsearch.setup import set_up

pytestmark = pytest.mark.slow
U, Y = plant(400)
NEW_U, NEW_Y = plant(1000, seed=9)


def quick(**options):
    return NarxSearch(
        **{"output_lags": 3, "input_lags": 3, "restarts": 1, "effort": 0.05, "n_jobs": 1} | options
    )


def noise_share(model, u=NEW_U, y=NEW_Y):
    """The free-run RMSE as a multiple of the noise's."""
    return np.sqrt(np.mean((model.simulate(u, y[:50]) - y)[50:] ** 2)) / (0.01 / np.sqrt(3))


@pytest.fixture(scope="module")
def fitted():
    return quick(effort=0.2).fit(U, Y[:, 0])


def test_refinement_reaches_the_noise_and_beats_the_class_search(fitted):
    model = fitted.model_
    assert noise_share(model) < 1.3 < noise_share(quick(refine=False).fit(U, Y).model_)
    assert np.abs(model.predict(U, Y) - Y)[model.washout :].max() <= model.error_bound + 1e-9
    assert ", ".join(model.model_class.regressors) in set(fitted.candidates_.regressors)
    low, high = model.simulate_band(NEW_U, NEW_Y[:50])
    assert np.mean((low <= NEW_Y) & (high >= NEW_Y)) > 0.85


def test_scikit_learn_conventions(fitted):
    with pytest.raises(NotFittedError):
        clone(fitted).predict(U)
    assert clone(fitted).get_params() == fitted.get_params()
    assert fitted.predict(NEW_U).shape == (1000,)
    assert fitted.score(NEW_U, NEW_Y) > 0.999
    assert len(fitted.study_.trials) == len(fitted.trials_)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fitted)).predict(U), fitted.predict(U))
    steps = make_pipeline(StandardScaler(), quick(refine=False, n_trials=20))
    assert (cross_val_score(steps, U, Y, cv=TimeSeriesSplit(2)) > 0.7).all()
    assert list(Path().iterdir()) == []


@pytest.mark.parametrize("options", [{}, {"search": "tpe", "n_trials": 20, "refine": False}])
def test_the_result_is_the_same_on_any_number_of_workers(options):
    one, two = (quick(n_jobs=n_jobs, **options).fit(U, Y) for n_jobs in (1, 2))
    pd.testing.assert_frame_equal(one.trials_, two.trials_, check_exact=True)
    np.testing.assert_array_equal(one.model_.network.weights, two.model_.network.weights)


# Without noise, larger classes are exact too, and rounding favours one for some seeds.
@pytest.mark.parametrize(("noise", "seed"), [(0, 0), (0, 4), (0.05, 0)])
def test_a_linear_plant_comes_back_linear_and_without_a_useless_input(noise, seed):
    u, y = plant(600, seed=seed, noise=noise, linear=True)
    inputs = pd.DataFrame({"valve": u[:, 0], "weather": np.random.default_rng(5).normal(size=600)})
    model = quick().fit(inputs, pd.Series(y[:, 0], name="level")).model_
    assert model.model_class.n_units == 0
    assert model.model_class.regressors == ("level(k)", "level(k-1)", "valve(k)", "valve(k-1)")


def test_an_integrating_plant_is_followed():
    u = U - U.mean()
    y = np.cumsum(u, axis=0) + np.random.default_rng(0).normal(0, 0.01, u.shape)
    assert quick().fit(u, y).score(NEW_U - NEW_U.mean(), np.cumsum(NEW_U - NEW_U.mean())) > 0.99


def test_a_drifting_level_is_picked_up_during_the_washout():
    u, y = plant(1100, linear=True)
    y += np.linspace(0, 0.5, 1100)[:, None]
    model = quick().fit(u[:800], y[:800]).model_
    errors = (model.simulate(u[850:], y[850:900]) - y[850:])[50:]
    # Without the offset, the error would be the 0.27 by which the level has left its mean.
    assert abs(errors.mean()) < 0.12


def test_the_estimated_error_is_that_of_new_data_on_a_short_noisy_record():
    ratios = []
    for seed in range(3):
        record = Recording(*plant(200, seed=seed, noise=0.4))
        result = searched(prepare(Signals.unnamed(1, 1), Parts([record])), SETTINGS)
        u, y = plant(3000, seed=9, noise=0.4)
        errors = (result.model.simulate(u, y[:20]) - y)[20:]
        ratios.append(np.sqrt(np.mean(result.held_out_errors**2) / np.mean(errors**2)))
    assert 0.9 < np.mean(ratios) < 1.2


@pytest.mark.parametrize("moves", [{440: 1}, {200: 1, 201: -2, 202: 1}])
def test_folds_in_which_nothing_moves_do_no_harm(moves):
    u = np.cumsum([moves.get(k, 0.0) for k in range(500)])
    y = np.append(0, 2 * u[:-1])
    assert quick(n_trials=20, effort=0.02, validation_fraction=0.05).fit(u, y).score(u, y) > 0.99


def test_units_and_integer_types_do_not_change_the_quality():
    u, y = plant(400, 2, 2)
    options = {"refine": False, "n_trials": 60}
    plain = quick(**options).fit(u, y).score(u, y)
    counts, tiny = (u * 1e6).round().astype(np.int32), y * [1e-6, 1e6]
    assert quick(**options).fit(counts, tiny).score(counts, tiny) == pytest.approx(plain, abs=1e-4)


def test_recordings_with_gaps_are_split_and_the_user_is_told():
    u = U.copy()
    u[200:209] = np.nan
    with pytest.warns(UserWarning, match=r"Left out 9 sample.*200-208"):
        search = quick(effort=0.3).fit([u, NEW_U[:150]], [Y, NEW_Y[:150]])
    assert search.score(NEW_U, NEW_Y) > 0.99


def test_a_very_short_record_shrinks_the_lags_and_the_washout():
    with pytest.warns(UserWarning, match="lags reach back"):
        model = NarxSearch(effort=0.05, n_jobs=1).fit(U[:45], Y[:45]).model_
    assert max(model.washout, model.network.memory) <= 4


def test_a_wide_noise_bound_is_warned_of_and_an_unknown_one_estimated(fitted):
    with pytest.warns(UserWarning, match="so wide"):
        quick(noise_bound=5, refine=False).fit(U, Y)
    assert 0.009 < fitted.noise_bound_estimate_ < 0.025


def changed(values, row, value):
    values = values.astype(object if isinstance(value, str) else float)
    values[row] = value
    return values


@pytest.mark.parametrize(
    ("u", "y", "message"),
    [
        (U[:-1], Y, "unequal lengths: 'u' has 399 rows and 'z' has 400"),
        (changed(U, 7, np.inf), Y, "'u' has an infinite value in row 7"),
        (U, changed(Y, 9, "off"), "'z' has the text 'off' in row 9"),
        (np.hstack([U, 0 * U]), Y, "'u2' is constant"),
        (np.hstack([U, 2 * U + 1]), Y, "'u2' duplicates 'u1'"),
        (U[:20], Y[:20], "too few samples"),
        (U.T, Y.T, "over the limit"),
        ([U, U], [Y], "2 recording"),
    ],
)
def test_bad_data_names_the_column_and_row(u, y, message):
    with pytest.raises(NarxError, match=message):
        quick().fit(u, y)


def dataset(n_samples, test=0.0):
    return prepare(Signals.unnamed(1, 1), Parts([Recording(*plant(n_samples))], test=test))


SETTINGS = Settings(
    search=replace(AUTOMATIC_SEARCH, n_trials=30),
    training=Training(method="gauss_newton"),
    refine=Refine(effort=0.02),
)


def searched(data, settings):
    return pipeline.run_search(set_up(data, settings))


def test_test_data_changes_no_choice():
    data = dataset(400, test=0.2)
    other = replace(data, tests={"test": [Recording(NEW_U, -NEW_Y)]})
    first, second = (searched(d, SETTINGS).model for d in (data, other))
    np.testing.assert_array_equal(first.network.weights, second.network.weights)
    np.testing.assert_array_equal(first.band, second.band)


def test_validation_data_of_its_own_gives_an_ensemble_and_is_not_trained_on(monkeypatch):
    own, trained_on, refined = Recording(NEW_U[:300], NEW_Y[:300]), [], refinement.refined

    def watched(training_set, *arguments, **options):
        trained_on.extend(recording.y for recording in training_set.recordings)
        return refined(training_set, *arguments, **options)

    monkeypatch.setattr(refinement, "refined", watched)
    data = prepare(Signals.unnamed(1, 1), Parts([Recording(U, Y)], [own]))
    result = searched(data, replace(SETTINGS, refine=Refine(effort=0.1)))
    (learnt,) = (s.model.network.weights for s in result.stages if s.name == "ensemble")
    students = [c.checkpoint.network.weights for c in result.candidates if c.start == "student"]
    assert any(np.array_equal(learnt, weights) for weights in students)
    assert not result.saw_validation
    assert np.isin(Y, np.vstack(trained_on)).all()
    assert not np.isin(own.y, np.vstack(trained_on)).any()
    assert noise_share(result.model, NEW_U[300:], NEW_Y[300:]) < 1.5


def test_growth_that_the_record_can_barely_show_is_not_left_in_a_student(monkeypatch):
    eta = ModelClass(regressors=["z(k)", "u(k)"], n_units=0, n_nonlinear=0)

    def growing(chosen, whole):
        start = refinement.started(whole, ClassStart(eta), Fitting())
        network = start.network.with_weights(np.array([[1 + 0.5 / len(U), 1e-3, 0, 0]]))
        chosen[0].checkpoint = replace(start, network=network)
        return chosen[:1]

    monkeypatch.setattr(last_fit, "teachers", growing)
    monkeypatch.setattr(last_fit, "steps_within", lambda *_: 0)
    result = searched(dataset(len(U)), replace(SETTINGS, refine=Refine(effort=0.1)))
    (student,) = (c for c in result.candidates if c.start == "student")
    assert student.checkpoint.network.readout[0, 0] == pytest.approx(1, abs=1e-12)


def test_a_long_record_is_searched_in_part_and_refined_whole():
    result = searched(dataset(32_000), SETTINGS)
    assert len(result.data.search.train.targets) < 4000
    assert [stage.name.split()[0] for stage in result.stages] == [
        "search",
        "refinement",
        "refinement",
        "last",
        "pruning",
    ]
    assert len(result.fitted_on.train.targets) == 32_000 - 50
    assert noise_share(result.model) < 1.5


@pytest.mark.long
def test_a_timeout_is_used_and_kept_on_a_clock_that_counts_work(monkeypatch):
    clock, descend, train = [0.0], refinement.descend, study.train_class

    def spend(value):
        clock[0] += 1
        return value

    monkeypatch.setattr("time.time", lambda: clock[0])
    monkeypatch.setattr(refinement, "descend", lambda *a: map(spend, descend(*a)))
    monkeypatch.setattr(study, "train_class", lambda *a: spend(train(*a)))
    for timeout in (50, 2000):
        result = searched(dataset(4000), replace(SETTINGS, timeout=timeout))
        assert 0.85 * timeout <= result.seconds <= timeout


def test_growing_keeps_the_models_behaviour():
    training_set = set_up(dataset(300), SETTINGS).data.own_split
    eta = ModelClass(regressors=["z(k)", "u(k)"], n_units=3, n_nonlinear=1)
    small = refinement.started(training_set, ClassStart(eta), Fitting())
    large = refinement.grown(training_set, small, replace(eta, n_units=7, n_nonlinear=3), seed=4)
    np.testing.assert_allclose(
        *(training_set.train.free_run(c.network) for c in (small, large)), atol=1e-12
    )


def test_tracking_is_there_when_asked_for(store):
    search = quick(n_trials=12, tracking_uri=store).fit(U, Y)
    client, runs = tracked_runs(store)
    assert len(runs["trial"]) == 12
    assert [run.info.run_id for run in runs["search"]] == [search.run_id_]
    assert len(runs["refinement"]) == 3
    logged = load_model(client.download_artifacts(search.run_id_, "model.json"))
    np.testing.assert_array_equal(logged.simulate(U), search.predict(U))
