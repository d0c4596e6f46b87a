"""What every start, penalty, check and file format in the package's lists must do."""

import importlib
import json
from dataclasses import replace

import numpy as np
import pytest
from support import plant

from narxsearch.data.record import Recording, Signals
from narxsearch.diagnosis.preparation import Parts, prepare
from narxsearch.io.known import Known
from narxsearch.io.reading.formats import FORMATS
from narxsearch.model.names import resolve
from narxsearch.model.network import Network
from narxsearch.model.regressors import Regressor
from narxsearch.optimize.penalties import PENALTIES
from narxsearch.pipeline import run_search
from narxsearch.problem.checks import CHECKS, against_knowledge, first_fault
from narxsearch.problem.disturbance import WHITE
from narxsearch.problem.settings import Training
from narxsearch.refine.starts.base import StartContext
from narxsearch.refine.starts.space import PROPOSERS
from narxsearch.search.settings import AUTOMATIC_SEARCH
from narxsearch.settings import Refine, Settings
from narxsearch.setup import set_up


def name_of(part):
    return part.__name__


def lag(pole, gain=0.3):
    """z(k+1) = pole z(k) + gain u(k), in scaled units."""
    return Network((Regressor(0, 1), Regressor(1, 1)), 1, 0, np.array([[pole, gain, 0.0, 0.0]]))


@pytest.fixture(scope="module")
def setup():
    data = prepare(Signals.unnamed(1, 1), Parts([Recording(*plant(600, linear=True))]))
    search = replace(AUTOMATIC_SEARCH, n_trials=10)
    training = Training(method="gauss_newton")
    return set_up(data, Settings(search=search, training=training, refine=Refine(effort=0.01)))


@pytest.fixture(scope="module")
def context(setup):
    training_set = setup.data.own_split
    return StartContext(training_set, resolve(setup.space.candidates, training_set.signals), [0, 0])


@pytest.mark.parametrize("propose", PROPOSERS, ids=name_of)
def test_a_start_is_repeatable_and_of_its_class_and_beats_a_constant(propose, context):
    training_set, errors = context.training_set, []
    for start in propose(context):
        network = start.network(training_set, WHITE)
        np.testing.assert_array_equal(network.weights, start.network(training_set, WHITE).weights)
        assert network.regressor_names(training_set.signals) == list(start.model_class.regressors)
        assert network.n_units <= start.model_class.n_units
        errors.append(training_set.score(network, training_set.validation).relative_error)
    assert min(errors) < 0.9


def test_no_two_starts_name_the_same_task(context):
    starts = [start for propose in PROPOSERS for start in propose(context)]
    texts = {json.dumps(start, default=lambda value: value.to_dict()) for start in starts}
    assert len(texts) == len(starts)


@pytest.mark.parametrize("penalty", PENALTIES, ids=name_of)
def test_a_penalty_is_modest_and_never_rewards_a_fault(penalty, context):
    sound, faulty = (penalty(lag(0.5), context.training_set, fault) for fault in ("", "oscillates"))
    assert 1 <= sound < 1.1
    assert sound <= faulty


@pytest.mark.parametrize("check", CHECKS, ids=name_of)
def test_a_check_passes_a_stable_lag(check, setup):
    assert check(setup.data, lag(0.5)) == ""


@pytest.mark.parametrize(("bounds", "allowed"), [([None, 9], False), ([0.1, None], True)])
def test_a_slow_ramp_does_not_pass_for_a_bounded_gain(setup, bounds, allowed):
    known = Known(gains={"z": {"u": bounds}})
    data = set_up(setup.dataset, replace(setup.settings, known=known)).data
    assert against_knowledge(data, lag(0.5)) == ""
    assert (against_knowledge(data, lag(1.0, gain=0.001)) == "") == allowed


def test_the_checks_together_refuse_an_unstable_lag(setup):
    with np.errstate(all="ignore"):
        assert first_fault(setup.data, lag(1.05)) != ""


def test_the_prediction_error_leaves_a_clean_open_loop_its_accuracy(setup):
    u, y = plant(600, seed=1, linear=True)
    run = run_search(setup).model.simulate(u, y[:50])
    assert np.std(run - y) < 0.007, "the noise alone is 0.006"


@pytest.mark.parametrize("each", FORMATS, ids=lambda each: each.module)
def test_a_format_has_a_reader_and_suffixes_of_its_own(each):
    assert callable(importlib.import_module(f"narxsearch.io.reading.{each.module}").read)
    others = {suffix for other in FORMATS if other != each for suffix in other.suffixes.split()}
    assert set(each.suffixes.split()) - others == set(each.suffixes.lower().split()) != set()
