"""The Box–Jenkins model of a log, and how far the network gives way to it."""

import numpy as np
import pytest
from plants import controlled, lag, noisy, steps

from narxsearch import NarxSearch
from narxsearch.data.record import Recording, Signals
from narxsearch.data.treatments import NOTHING
from narxsearch.diagnosis.box_jenkins import BoxJenkins
from narxsearch.diagnosis.preparation import Parts, prepare
from narxsearch.model.network_system import NetworkSystem
from narxsearch.problem.settings import Training
from narxsearch.refine.evidence.weighing import box_jenkins_weights
from narxsearch.refine.finish.intervals import uncertainty_of
from narxsearch.search.settings import AUTOMATIC_SEARCH
from narxsearch.settings import Settings
from narxsearch.setup import set_up


def evidence_of(u, y):
    log = Recording(np.c_[u].astype(float), np.c_[y].astype(float))
    signals = Signals.unnamed(log.u.shape[1], 1)
    settings = Settings(search=AUTOMATIC_SEARCH, training=Training(method="gauss_newton"))
    return set_up(prepare(signals, Parts([log]), treat=NOTHING), settings).evidence


def evidence_of_record(records, name, rows):
    arrays = np.load(records / f"field/{name}.npz")
    return evidence_of(arrays["u"][rows], arrays["y"][rows])


def scaled(network, factor):
    return network.with_readout(factor * network.readout)


def weight_against(evidence, factor, held_out=1.0):
    """Against a network with `factor` times the gain, and `held_out` times the held-out errors."""
    network = scaled(evidence.linear, factor)
    return box_jenkins_weights(evidence, network, [], held_out * evidence.held_out_errors).item()


def test_the_weight_grows_gradually_with_the_distance_from_an_adequate_model():
    evidence = evidence_of(*controlled(np.random.default_rng(0), 0.9, 0.2, 0.8, 0.05, load=0.03))
    factors = np.geomspace(1.0001, 1.1, 100)
    weights = [weight_against(evidence, factor) for factor in factors]
    assert (weights[0], weights[-1]) == (0, 1)
    assert 0 <= np.diff(weights).min() <= np.diff(weights).max() < 0.3


def test_a_model_that_fails_its_residual_tests_has_no_weight():
    rng = np.random.default_rng(0)
    u = steps(rng, 1500, 5, 30)
    bursts = rng.normal(0, 0.05, 1500) * np.where(np.arange(1500) % 300 < 100, 1, 0.05)
    for y in (noisy(rng, lag(u**3, 8)), lag(u, 8) + bursts):
        assert weight_against(evidence_of(u, y), 2) == 0


def test_a_far_better_free_run_keeps_the_network_unless_the_loop_is_closed():
    rng = np.random.default_rng(0)
    u = steps(rng, 1500, 5, 30)
    open_loop = evidence_of(u, noisy(rng, lag(u, 8)))
    weights = [weight_against(open_loop, 1.5, 1 / ratio) for ratio in (1, 1.5, 2.2, 3)]
    assert weights[:2] == [1, 1]
    assert 0.2 < weights[2] < 0.8
    assert weights[3] == 0
    closed_loop = evidence_of(*controlled(rng, 0.9, 0.2, 0.8, 0.05, load=0.03))
    assert weight_against(closed_loop, 1.5, 1 / 3) == 1


def test_rivals_that_run_away_do_not_widen_the_intervals():
    rng = np.random.default_rng(0)
    u = steps(rng, 800, 5, 30)
    evidence = evidence_of(u, noisy(rng, lag(u, 8)))
    network = evidence.linear
    system = NetworkSystem(network, 1)
    model = evidence.data.own_split.model_of(evidence.linear_class, system, np.ones(1), True)
    unstable = network.with_weights(2 * network.weights)
    alone, beside, other = (
        uncertainty_of(model, evidence, rivals).errors[1, -1].item()
        for rivals in ([], [unstable, unstable, network], [scaled(network, 0.9)])
    )
    assert beside == alone < other / 5


@pytest.mark.parametrize("seed", range(3))
def test_held_out_errors_come_from_fits_without_those_rows(seed):
    rng = np.random.default_rng(seed)
    u = steps(rng, 800, 5, 30)
    # The gain is twice as large in the last quarter, which a fit without it cannot know.
    y = noisy(rng, lag((u - 0.5) * np.where(np.arange(800) > 612, 2, 1), 5))
    evidence = evidence_of(u, y)
    fold = evidence.data.under(evidence.criterion).levels[-1][-1]
    seen = fold.shown_errors(evidence.linear, fold.validation)
    assert np.std(evidence.held_out_errors[-len(seen) :]) > 1.05 * np.std(seen)


@pytest.mark.parametrize(("name", "n_rows"), [("ballbeam", 333), ("hydraulic_actuator", 341)])
def test_the_model_is_as_likely_as_the_best_of_many_random_starts(records, name, n_rows):
    found = evidence_of_record(records, name, slice(n_rows)).box_jenkins.fits[0].full
    shapes = np.random.default_rng(1).normal(size=(20, len(found.shape)))
    shapes[:, 4:] = -np.abs(shapes[:, 4:])
    rivals = [BoxJenkins(found.series, found.form, shape).descended(40) for shape in shapes]
    assert found.cost < min(rival.cost for rival in rivals) + 5


def test_a_washout_does_not_throw_the_model_of_a_noisy_record_off(records):
    evidence = evidence_of_record(records, "leaf_river", slice(0, 660, 2))
    assert evidence.free_run_error(evidence.linear).item() < 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_model_that_runs_far_off_on_held_out_rows_is_not_returned(records):
    arrays = np.load(records / "field/ballbeam.npz")
    u, y = arrays["u"], arrays["y"]
    model = NarxSearch(effort=0.1, n_trials=30, n_jobs=1).fit(u[:333], y[:333]).model_
    errors = (model.simulate(u[333:], y[333:][: model.washout]) - y[333:])[model.washout :]
    assert np.sqrt(np.mean(errors**2)) < 3 * y.std()
