"""Starts, the loss for disturbances and the stress test, each against a known system."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from support import plant

from narxsearch import ModelClass
from narxsearch.data.record import Recording, Signals
from narxsearch.data.scaling import Scaling
from narxsearch.model.names import resolve
from narxsearch.model.network import Network
from narxsearch.model.stability import without_growth
from narxsearch.problem.disturbance import WHITE, Disturbance
from narxsearch.problem.recovery import Excursions
from narxsearch.problem.settings import Training
from narxsearch.problem.stress import StressTest
from narxsearch.problem.training_set import TrainingSet
from narxsearch.refine.checkpoint import Fitting
from narxsearch.refine.starts.banks import BankStart
from narxsearch.refine.starts.classes import ClassStart
from narxsearch.refine.starts.filter_bank import Bank
from narxsearch.refine.tournament import steps as refinement

SIGNALS = Signals.unnamed(1, 1)


def problem_of(train, validation=(), **options):
    parts = [[Recording(*pair) for pair in part] for part in (train, validation)]
    signals = Signals.unnamed(*(values.shape[1] for values in train[0]))
    return TrainingSet(signals, *parts, Training(washout=20), 4, **options)


def linear(*regressors, n_units=0):
    return ModelClass(regressors=regressors, n_units=n_units, n_nonlinear=0)


@given(st.floats(1, 500), st.floats(0.01, 0.999))
def test_whitening_inverts_the_disturbances_covariance(time_constant, share):
    batch = problem_of([plant(80), plant(45)]).train
    errors, disturbance = (
        np.random.default_rng(0).normal(size=(85, 1)),
        Disturbance(time_constant, share),
    )
    expected = []
    for part in batch.by_span(errors):
        slow = toeplitz(np.exp(-np.arange(len(part)) / time_constant))
        expected.append(np.linalg.solve(share * slow + (1 - share) * np.eye(len(part)), part))
    squares = np.sum(disturbance.whitened(errors, batch) ** 2)
    assert squares == pytest.approx(np.sum(errors * np.vstack(expected)))


def test_a_slow_disturbance_is_not_fitted_as_dynamics():
    errors = {WHITE: [], Disturbance(300, 0.999): []}
    for seed in range(8):
        rng = np.random.default_rng(seed)
        u = np.repeat(rng.normal(size=(60, 1)), 10, axis=0)
        drift = np.cumsum(rng.normal(0, 0.05, u.shape), axis=0)
        data = [(u, lfilter([0, 0.2], [1, -0.8], u, axis=0) + drift)]
        training_set = problem_of(data, scaling=Scaling.identity(1, 1))
        for disturbance, found in errors.items():
            fitting = Fitting(disturbance=disturbance)
            start = refinement.started(training_set, ClassStart(linear("z(k)", "u(k)")), fitting)
            # Steps are kept by the plain error, so the loss is followed to its own end here.
            *_, last = refinement.descend(
                start.network, refinement.loss_for(training_set, start), 0.1
            )
            pole, weight, _ = last.network.readout[0]
            found.append(abs(weight / (1 - pole) - 1))
    plain, whitened = map(np.mean, errors.values())
    assert whitened < min(0.05, plain / 2)


def resonant(u):
    poles = 0.97 * np.exp(1j * np.linspace(0.3, 2.7, 7))
    return lfilter([0, 1], np.poly([*poles, *poles.conj()]).real, u, axis=0)


def two_speeds(u):
    return lfilter([0, 0.5], [1, -0.5], u, axis=0) + lfilter([0, 0.01], [1, -0.99], u, axis=0)


def integrating(u):
    return lfilter([0, 0.02], [1, -1], u + 0.1, axis=0) + lfilter([0, 0.5], [1, -0.5], u, axis=0)


@pytest.mark.parametrize(
    ("system", "bank", "order"),
    [
        (resonant, Bank(30, 0, feedback=True), 14),
        (two_speeds, Bank(8, 1 / 8), 3),
        (integrating, Bank(10, 1 / 30, feedback=True), 2),
    ],
)
def test_a_bank_finds_what_a_few_lags_cannot(system, bank, order):
    rng = np.random.default_rng(0)
    u = rng.normal(size=(4000, 1)) + np.repeat(rng.normal(size=(40, 1)), 100, axis=0)
    y = system(u)
    y += rng.normal(0, 0.003 * y.std(), y.shape)
    training_set = problem_of([(u[:3000], y[:3000])], [(u[3000:], y[3000:])])
    start = BankStart(linear("u(k+1)", n_units=order), bank)
    first = refinement.started(training_set, start, Fitting())
    result = refinement.refined(training_set, first, 15, np.inf)
    arx = ClassStart(linear("z(k)", "z(k-1)", "u(k)", "u(k-1)"), "least_squares")
    errors = [
        training_set.scores(n)[1].relative_error
        for n in (result.network, arx.network(training_set, WHITE))
    ]
    assert result.network.n_units == order
    assert errors[0] < min(0.02, errors[1] / 3)


def network_of(regressors, n_nonlinear, *rows):
    return Network(resolve(regressors, SIGNALS), 1, n_nonlinear, np.array(rows, dtype=float))


def stress_test_on(system):
    u = np.repeat(np.random.default_rng(1).uniform(-1, 1, (200, 1)), 10, axis=0)
    blank = problem_of([(u, u**2)], scaling=Scaling.identity(1, 1))
    y = replace(blank.model(linear("u(k)"), system, np.zeros(1)), domain=None).simulate(u)
    return StressTest(problem_of([(u, y)], scaling=Scaling.identity(1, 1)))


LAG = network_of(["z(k)", "u(k)"], 0, [0.9, 0.1, 0, 0])
INTEGRATOR = network_of(["z(k)", "u(k)"], 0, [1, 0.1, 0, 0])
# A relay that remembers which way the input last pushed it.
HYSTERESIS = network_of(["u(k)"], 1, [0, 1.5, 0, 2], [1, 0, 0, 0])


@pytest.mark.parametrize("system", [LAG, INTEGRATOR, HYSTERESIS])
def test_a_true_model_passes_the_stress_test(system):
    assert stress_test_on(system).fault(system) == ""


@given(st.floats(20, 400), st.integers(0, 99))
def test_a_true_mass_passes_it_however_far_it_coasts(time_constant, seed):
    rng, pole = np.random.default_rng(seed), np.exp(-1 / time_constant)
    angles = np.arange(8000)[:, None] * 2 * np.pi / rng.uniform(1500, 5000, 3)
    y = np.sin(angles + rng.uniform(0, 6, 3)).sum(axis=1, keepdims=True)
    force = y[2:] - (1 + pole) * y[1:-1] + pole * y[:-2]
    mass = network_of(["z(k)", "z(k-1)", "u(k)"], 0, [1 + pole, -pole, force.std(), 0, 0])
    training_set = problem_of([(force / force.std(), y[1:-1])], scaling=Scaling.identity(1, 1))
    assert StressTest(training_set).fault(mass) == ""


def test_a_model_that_the_washout_cannot_set_fails_it():
    deaf = network_of(["u(k)"], 1, [2, 1.5, 0, 0], [1, 0, 0, 0])
    assert stress_test_on(HYSTERESIS).fault(deaf) == "loses its state in the washout"


def test_a_false_state_that_only_an_unusual_start_reaches_fails_it():
    stress = stress_test_on(LAG)
    # The unit rests at 1, where the model is exact. A low output with a high input tips it.
    trap = network_of(["z(k)", "u(k)"], 1, [9, 0.3, -1, 1.15, 0], [0.2, 0.9, 0.1, -0.2, 0])
    np.testing.assert_allclose(stress._real.free_run(trap), stress._real.targets, atol=1e-3)
    assert stress.fault(trap) == "loses its state in the washout"


def test_a_false_state_that_only_a_long_hold_reaches_fails_it():
    stress = stress_test_on(LAG)
    # A slow unit averages the input. Once that is low, a second one tips and holds itself there.
    tipping, slow = [6, 12, 0, 0, 1, 0], [0, 0.995, 0, 0.005, 0, 0]
    trap = network_of(["z(k)", "u(k)"], 1, tipping, slow, [0.2, 0, 0.9, 0.1, -0.2, 0])
    np.testing.assert_allclose(stress._real.free_run(trap), stress._real.targets, atol=0.05)
    assert stress.fault(trap) == "latches or drifts"


def test_a_false_state_that_only_inputs_beyond_their_range_reach_is_found():
    u = np.repeat(np.random.default_rng(1).uniform(-1, 1, (200, 1)), 10, axis=0)
    u[:20] = -0.5
    y = lfilter([0, 0.1], [1, -0.9], u, axis=0)
    training_set = problem_of([(u, y)], scaling=Scaling.identity(1, 1))
    # An input over 1.25 tips the unit, which then holds itself unless the input is under -1.15.
    trap = network_of(["z(k)", "u(k)"], 1, [48, 0, 40, -2, 0], [0.2, 0.9, 0.1, 0.2, 0])
    np.testing.assert_allclose(
        training_set.train.free_run(trap), training_set.train.targets, atol=0.02
    )
    excursions = Excursions(training_set)
    assert excursions.lasting_change(LAG) == pytest.approx(0, abs=1e-6)
    # Tipped, the unit adds 2 * 0.2 to a lag whose gain is 10.
    assert excursions.lasting_change(trap) == pytest.approx(4 / training_set.spread[0], rel=0.01)
    assert not excursions.recovers_like(trap, LAG)
    assert excursions.recovers_like(INTEGRATOR, INTEGRATOR)


def test_a_second_attractor_a_slow_instability_and_a_limit_cycle_fail_it():
    stress = stress_test_on(LAG)
    # The washout tips a unit for good. One way the model is exact, and the other way it is not.
    tipped = [
        network_of(["z(k)", "u(k)"], 1, [3, 0, 0, 0, 0.2], [0.05, 0.9, 0.1, c, 0])
        for c in (-0.05, 0.05)
    ]
    latching = min(
        tipped, key=lambda n: np.abs(stress._real.free_run(n) - stress._real.targets).mean()
    )
    assert stress.fault(latching) == "latches or drifts"
    growing = network_of(["z(k)", "u(k)"], 0, [1.0003, 0.1, 0, 0])
    assert stress_test_on(growing).fault(growing) == "runs away"
    cycling = network_of(["z(k)", "u(k)"], 1, [-3, 0, 0, 0.1, 0], [0.7, 0.9, 0.1, 0, 0])
    assert stress.fault(cycling) == "oscillates"


def test_a_bounded_model_stays_so_even_where_growth_would_fit_better():
    u = np.repeat(np.random.default_rng(0).normal(size=(50, 1)), 10, axis=0)
    y = lfilter([0, 0.1], [1, -1.006], np.tanh(u), axis=0)
    training_set = problem_of([(u, y)])
    start = refinement.started(training_set, ClassStart(linear("z(k)", "u(k)")), Fitting())
    weights = np.array([[0.95, 0.01, 0, 0]])
    start = replace(start, network=start.network.with_weights(weights), anchor=weights)
    start = refinement.grown(
        training_set, start, replace(start.model_class, n_units=1, n_nonlinear=1), seed=0
    )
    with np.errstate(all="ignore"):
        free, held = (
            refinement.refined(training_set, start, 30, np.inf, bounded=bounded).network
            for bounded in (False, True)
        )
    # With its tanh unit saturated, the loop is the weight on z(k) alone.
    assert held.readout[0, 1] <= 1 + 1 / 480 < free.readout[0, 1]
    assert refinement.is_bounded(held, training_set)
    assert not refinement.is_bounded(free, training_set)


@given(st.integers(0, 2**31), st.floats(0.05, 1.5))
def test_taking_growth_away_shrinks_every_pole_alike_and_only_if_one_grows(seed, size):
    weights = np.random.default_rng(seed).normal(0, size, (3, 7))
    weights[2, -1] = 0
    network = network_of(["z(k)", "z(k-2)", "u(k)"], 1, *weights)

    def poles(network):
        """Of [the linear unit, z(k), z(k-1), z(k-2)], written out."""
        unit, readout = ([w[1], w[2], 0, w[3]] for w in network.weights[1:])
        unit = np.array(unit) + network.weights[1, -1] * np.array(readout)
        return np.sort(np.abs(np.linalg.eigvals([unit, readout, [0, 1, 0, 0], [0, 0, 1, 0]])))

    before, calm = poles(network), without_growth(network)
    np.testing.assert_allclose(poles(calm), before / max(before[-1], 1), atol=1e-7)
    np.testing.assert_array_equal(calm.weights[:, 4:], weights[:, 4:])
