"""The account of a plant that is more than it can say, and when it may replace the free run."""

from types import SimpleNamespace

import numpy as np
import pytest
from plants import controlled

from narxsearch import NarxSearch
from narxsearch.data.record import Recording, Signals
from narxsearch.data.treatments import NOTHING
from narxsearch.diagnosis.box_jenkins import BoxJenkins
from narxsearch.diagnosis.preparation import Parts, prepare
from narxsearch.problem.settings import Training
from narxsearch.refine.finish.prediction_error import _compared
from narxsearch.refine.records import Selection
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


def test_one_model_that_predicts_poorly_does_not_cost_the_free_run_its_place():
    u, y = controlled(np.random.default_rng(0), 0.9, 0.2, 0.8, 0.05, load=0.03, n=800)
    evidence = evidence_of(np.sinh(2 * u), y)
    assert evidence.account.fed_back
    assert not evidence.account.is_whole
    good = evidence.linear
    poor = good.with_readout(3 * good.readout)

    def is_replaced(*networks):
        members = [SimpleNamespace(checkpoint=SimpleNamespace(network=n)) for n in networks]
        selection = Selection(members[0], members, [], np.full((100, 1), 0.1))
        return _compared(evidence, networks[0], selection).kept

    assert is_replaced(poor, poor, poor)
    assert not is_replaced(poor, poor, good)


@pytest.mark.parametrize(("name", "n_rows"), [("ballbeam", 333), ("hydraulic_actuator", 341)])
def test_the_account_is_as_likely_as_the_best_of_many_random_starts(records, name, n_rows):
    found = evidence_of_record(records, name, slice(n_rows)).account.fits[0].full
    shapes = np.random.default_rng(1).normal(size=(20, len(found.shape)))
    shapes[:, 4:] = -np.abs(shapes[:, 4:])
    rivals = [BoxJenkins(found.series, found.form, shape).descended(40) for shape in shapes]
    assert found.cost < min(rival.cost for rival in rivals) + 5


def test_a_washout_does_not_throw_the_account_of_a_noisy_record_off(records):
    evidence = evidence_of_record(records, "leaf_river", slice(0, 660, 2))
    assert evidence.free_run_error(evidence.linear).item() < 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_account_that_runs_far_off_on_held_out_rows_is_not_returned(records):
    arrays = np.load(records / "field/ballbeam.npz")
    u, y = arrays["u"], arrays["y"]
    model = NarxSearch(effort=0.1, n_trials=30, n_jobs=1).fit(u[:333], y[:333]).model_
    errors = (model.simulate(u[333:], y[333:][: model.washout]) - y[333:])[model.washout :]
    assert np.sqrt(np.mean(errors**2)) < 3 * y.std()
