"""Each warning about a fit is provoked, from a search that has none of them."""

from dataclasses import replace

import numpy as np
import pytest
from support import plant

from narxsearch.data.record import Recording, Signals
from narxsearch.diagnosis.preparation import Parts, prepare
from narxsearch.pipeline import run_search
from narxsearch.problem.checks import first_fault
from narxsearch.problem.settings import Training
from narxsearch.report.assessment import Assessment
from narxsearch.report.cautions import cautions
from narxsearch.report.responses import _effects
from narxsearch.search.settings import AUTOMATIC_SEARCH
from narxsearch.settings import Refine, Settings
from narxsearch.setup import set_up

U, Y = plant(500, seed=1)


@pytest.fixture(scope="module")
def result():
    data = prepare(Signals.unnamed(1, 1), Parts([Recording(*plant(600))], test=[Recording(U, Y)]))
    search, training = replace(AUTOMATIC_SEARCH, n_trials=20), Training(method="gauss_newton")
    refine = Refine(effort=0.05)
    return run_search(set_up(data, Settings(search=search, training=training, refine=refine)))


def codes(result):
    with np.errstate(all="ignore"):
        return {note.code for note in cautions(Assessment(result))}


def with_test(result, u, y):
    return replace(result, dataset=replace(result.dataset, tests={"test": [Recording(u, y)]}))


def with_network(result, network):
    return replace(result, model=replace(result.model.with_network(network), gains=None))


def test_a_good_fit_has_no_warning(result):
    assert codes(result) <= {"not_determined"}


def test_a_test_error_far_over_the_training_error_is_an_overfit(result):
    noise = np.random.default_rng(0).normal(0, 0.15, Y.shape)
    assert codes(with_test(result, U, Y + noise)) - codes(result) >= {"overfit"}


def test_outputs_that_the_inputs_do_not_explain_are_a_poor_fit(result):
    unrelated = with_test(result, U, plant(500, seed=2)[1])
    vague = replace(unrelated, model=replace(result.model, uncertainty=None))
    assert codes(vague) == {"poor_fit"}, "one cause has one warning"


def test_a_nonlinear_model_that_gains_nothing_is_no_better_than_linear(result):
    assessment = Assessment(result)
    assessment.unseen = assessment.unseen._replace(baseline_fit=assessment.unseen.fit)
    assert "no_better_than_linear" in [note.code for note in cautions(assessment)]


def test_a_poor_fit_whose_responses_are_sure_is_put_down_to_disturbances(result, monkeypatch):
    monkeypatch.setattr(Assessment, "is_well_determined", True)
    disturbed = with_test(result, U, Y + plant(500, seed=2)[1])
    assert codes(disturbed) & {"large_disturbances", "poor_fit"} == {"large_disturbances"}


def test_an_input_that_moves_once_is_little_excited(result):
    u = (np.arange(len(U)) > 100)[:, None] * 1.0
    once = replace(result.dataset, train=[Recording(u, Y)], validation_is_borrowed=False)
    once = replace(once, validation=[Recording(np.ones_like(u), Y)])
    vague = replace(result.model, uncertainty=None)
    assert "little_excited" in codes(replace(result, dataset=once, model=vague))


def test_another_gain_is_missed_dynamics(result):
    assert "missed_dynamics" in codes(with_test(result, U, 1.5 * Y))


def test_larger_inputs_are_out_of_range(result):
    assert "out_of_range" in codes(with_test(result, 2 * U, Y))


@pytest.mark.filterwarnings("ignore")
def test_an_unstable_model_diverges_and_fails_the_stress_test(result):
    network = Assessment(result).baseline
    weights = np.zeros_like(network.weights)
    weights[0, [0, -3]] = 1.2, 0.1
    unstable = with_network(result, network.with_weights(weights))
    with np.errstate(all="ignore"):
        unstable = replace(unstable, fault=first_fault(result.data, unstable.model.network))
    assert {"diverges", "stress_test"} <= codes(unstable)


def test_a_model_without_weights_on_its_input_does_not_use_it(result):
    network = Assessment(result).baseline
    constant = with_network(result, network.with_weights(np.zeros_like(network.weights)))
    assert "unused_input" in codes(constant)


def test_a_warning_names_no_effect_that_is_determined():
    pairs = [("a", "x"), ("b", "x"), ("c", "x"), ("c", "y")]
    assert _effects(pairs) == "of 'a', 'b' on 'x', nor that of 'c' on 'x', 'y'"
