import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import optuna
import pytest
from sklearn.base import clone
from support import plant

from narxsearch import IncrementalGridSampler, NarxError, NarxSearch, SDRRSampler
from narxsearch.data.record import Signals
from narxsearch.model.regressors import candidates
from narxsearch.search.settings import Grid, Stopping
from narxsearch.search.space import SearchSpace

optuna.logging.set_verbosity(optuna.logging.ERROR)
SPACE = SearchSpace(candidates(Signals.unnamed(1, 1), 3, 3))
SMALL_GRID = Grid(n_units=(2, 3), n_nonlinear=(1, 3), spectral_radius=(0.3,), feedback_gain=(1.0,))
PLANNED = {
    "sdrr": lambda space: SDRRSampler(space, 2, 1, Stopping(max_iterations=3)),
    "grid": lambda space: IncrementalGridSampler(space, SMALL_GRID),
}
ALL = PLANNED | {
    "tpe": lambda space: optuna.samplers.TPESampler(seed=0),
    "random": lambda space: optuna.samplers.RandomSampler(seed=0),
}


def bowl(trial):
    """Least at z(k), u(k-1), ν = 6, n_nl = 3, ρ = 0.4 and k_z = 1.1."""
    eta = SPACE.suggest(trial)
    wrong = len(set(eta.regressors) ^ {"z(k)", "u(k-1)"})
    sizes = abs(eta.n_units - 6) + abs(eta.n_nonlinear - 3) / 2
    return 1 + wrong + sizes + (eta.spectral_radius - 0.4) ** 2 + (eta.feedback_gain - 1.1) ** 2


def classes(study):
    return [SPACE.decode(trial.params) for trial in study.trials]


def optimised(sampler, objective=bowl, **options):
    study = optuna.create_study(sampler=sampler)
    study.optimize(objective, **options)
    return study


@pytest.mark.parametrize("name", ALL)
def test_every_sampler_runs_the_objective_under_plain_optuna(name):
    objective = NarxSearch(output_lags=2, input_lags=2).objective(*plant(300))
    study = optimised(ALL[name](objective.space), objective, n_trials=25)
    assert study.best_trial.user_attrs["fit"] > 60
    assert objective.model(study.best_trial).model_class == objective.space.decode(
        study.best_params
    )


@pytest.mark.parametrize("name", PLANNED)
def test_a_planned_sampler_ends_its_study_and_repeats_no_class(name):
    tried = classes(optimised(PLANNED[name](SPACE)))
    assert len(tried) == len(set(tried)) > 5


@pytest.mark.parametrize("name", PLANNED)
def test_a_new_sampler_goes_on_from_stored_trials(name):
    study = optimised(PLANNED[name](SPACE), n_trials=7)
    study.sampler = PLANNED[name](SPACE)
    study.optimize(bowl)
    assert classes(study) == classes(optimised(PLANNED[name](SPACE)))


@pytest.mark.parametrize("name", PLANNED)
def test_threads_and_enqueued_trials_lose_no_class(name):
    study = optuna.create_study(sampler=PLANNED[name](SPACE))
    study.enqueue_trial({"n_units": 15, "n_nonlinear": 15})
    study.optimize(bowl, n_jobs=3)
    assert set(classes(study)) >= set(classes(optimised(PLANNED[name](SPACE))))


def test_sdrr_finds_a_known_optimum_and_stops_at_a_repeated_state():
    sampler = SDRRSampler(SPACE, restarts=1, stopping=Stopping(max_iterations=50))
    best = SPACE.decode(optimised(sampler).best_params)
    assert (best.regressors, best.n_units, best.n_nonlinear) == (("z(k)", "u(k-1)"), 6, 3)
    assert (best.spectral_radius, best.feedback_gain) == pytest.approx((0.4, 1.1), abs=1e-4)
    assert len(sampler.steps) < 20
    assert sampler.steps[-1].pruned == (sampler.steps[-1].added,)


def test_newton_goes_downhill_and_stays_in_range_without_curvature():
    def dome(trial):
        eta = SPACE.suggest(trial)
        return 9 - eta.spectral_radius**2 + eta.feedback_gain

    best = optimised(SDRRSampler(SPACE, 1), dome).best_params
    assert (best["spectral_radius"], best["feedback_gain"]) == (0.99, 0.5)


def test_sdrr_goes_on_past_diverged_classes():
    def partly_diverged(trial):
        value = bowl(trial)
        return np.inf if trial.params["z(k-1)"] or trial.params["spectral_radius"] > 0.9 else value

    assert optimised(SDRRSampler(SPACE, restarts=2), partly_diverged).best_value < 1.01


def test_the_papers_grid_has_575_classes_an_order():
    space = replace(SPACE, candidates=candidates(Signals.unnamed(1, 1), 10, 10))
    upcoming = IncrementalGridSampler(space).upcoming(10_000)
    assert [len(eta.regressors) for eta in upcoming] == np.repeat(range(2, 21, 2), 575).tolist()


def test_the_default_grid_stays_in_the_space():
    space = NarxSearch(output_lags=1, input_lags=1).objective(*plant(300)).space
    assert {eta.n_units for eta in IncrementalGridSampler(space).upcoming(999)} == {3, 5, 7}


def test_sdrr_maximises_when_told_to():
    study = optuna.create_study(sampler=SDRRSampler(SPACE, restarts=1), direction="maximize")
    study.optimize(lambda trial: 3 - bowl(trial))
    assert study.best_value > 1.99


@pytest.mark.parametrize("name", PLANNED)
def test_two_workers_on_one_study_share_its_classes(name):
    storage = optuna.storages.InMemoryStorage()
    optuna.create_study(storage=storage, study_name="s")

    def work(_):
        study = optuna.load_study(storage=storage, study_name="s", sampler=PLANNED[name](SPACE))
        study.optimize(lambda trial: time.sleep(0.002) or bowl(trial))

    with ThreadPoolExecutor(2) as workers:
        list(workers.map(work, range(2)))
    tried = classes(optuna.load_study(storage=storage, study_name="s"))
    assert set(tried) == set(classes(optimised(PLANNED[name](SPACE))))
    assert len(tried) - len(set(tried)) <= 2, "a worker learns of the end only within a trial"


@pytest.mark.parametrize("name", PLANNED)
def test_a_trial_may_be_told_after_its_study_is_loaded_again(name):
    study = optuna.create_study(sampler=PLANNED[name](SPACE))
    for _ in range(9):
        value = bowl(trial := study.ask())
        study.sampler = PLANNED[name](SPACE)
        study.tell(trial.number, value)
    assert classes(study) == classes(optimised(PLANNED[name](SPACE), n_trials=9))


def shipped_samplers():
    own = optuna.samplers
    makers = {
        "GridSampler": lambda: own.GridSampler({"z(k)": [True]}),
        "PartialFixedSampler": lambda: own.PartialFixedSampler({"z(k)": True}, own.CmaEsSampler()),
    }
    names = [name for name in own.__all__ if name.endswith("Sampler") and "Base" not in name]
    return {name: makers.get(name, getattr(own, name)) for name in names}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", shipped_samplers())
def test_each_of_optunas_samplers_searches_every_parameter_or_says_why_not(name, monkeypatch):
    refusals = {"BruteForceSampler": "cannot list", "GridSampler": "no values for"}
    refusals |= {} if find_spec("torch") else {"GPSampler": "needs PyTorch"}
    search = NarxSearch(search=shipped_samplers()[name](), n_trials=40, refine=False, n_jobs=1)
    search = clone(search.set_params(output_lags=2, input_lags=2))
    if name in refusals:
        with pytest.raises(NarxError, match=refusals[name]):
            search.fit(*plant(300))
        return
    # These two warn of each parameter that they can only draw at random.
    warned = []
    for sampler in (optuna.samplers.CmaEsSampler, optuna.samplers.QMCSampler):
        monkeypatch.setattr(sampler, "_log_independent_sampling", lambda *a: warned.append(a[2]))
    trials = search.fit(*plant(300)).trials_
    assert min(trials.regressors.nunique(), trials.n_units.nunique()) > 3
    assert warned == []


@pytest.mark.filterwarnings("ignore")
def test_a_failure_in_ones_own_code_keeps_the_finished_trials():
    calls = []

    def failing(simulated, measured):
        calls.append(1)
        return float(np.mean((simulated - measured) ** 2)) / (len(calls) < 40)

    search = NarxSearch(metric=failing, n_jobs=1).fit(*plant(300))
    assert len(search.trials_) > 10
    assert "ZeroDivisionError" in search.warnings_[0]
    assert len(calls) == 40, "nothing calls it once the search has stopped"
    with pytest.raises(NarxError, match="metric gave NaN"):
        NarxSearch(metric=lambda *_: np.nan, n_trials=10, n_jobs=1).fit(*plant(300))
