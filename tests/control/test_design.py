from dataclasses import replace

import control
import numpy as np
import pytest
from loops import Known, S, closed_loop, linear_model, model_of, sampled

from narxsearch import NarxError, NarxSearch, tune
from narxsearch.control import design, network
from narxsearch.model.uncertainty import BANDS, Uncertainty, excitation_of
from narxsearch.symbols import function, root

Z = control.tf([1, 0], [1], 0.5)
PLANTS = {
    "lag and delay": sampled(2 / (1 + 10 * S), 4),
    "negative gain": sampled(-1.5 / (1 + 4 * S) ** 2, 1),
    "integrating": sampled(0.1 / S / (1 + S), 2),
    "unstable": sampled(1 / (20 * S - 1), 1),
    "resonant": sampled(1 / (S**2 + 0.2 * S + 1)),
    "inverse response": sampled((1 - 3 * S) / (1 + 4 * S) ** 2),
}
ANGLES = np.geomspace(1e-4, np.pi, 4000)


def pid_of(gain, integral_time, derivative_time):
    pole = derivative_time / (derivative_time + 5)
    slope = (1 - pole) * (Z - 1) / (Z - pole) / 0.5
    return gain * (1 + 0.5 / integral_time * Z / (Z - 1) + derivative_time * slope)


def loop_of(plant, controller):
    return plant * pid_of(*controller.gains.iloc[0][["gain", "integral_time", "derivative_time"]])


def peak_of(loop):
    if np.abs(control.feedback(loop).poles()).max() >= 1:
        return np.inf
    return 1 / np.abs(1 + loop(np.exp(1j * ANGLES))).min()


@pytest.mark.parametrize("kind", ["pi", "pid"])
@pytest.mark.parametrize("name", PLANTS)
def test_the_limit_is_kept_and_the_margins_are_python_controls(name, kind):
    controller = tune(linear_model([[PLANTS[name]]]), kind, max_noise=10)
    loop = loop_of(PLANTS[name], controller)
    assert peak_of(loop) == pytest.approx(1.6, abs=0.02)
    response = control.frd(loop(np.exp(1j * ANGLES)), ANGLES / 0.5, smooth=True)
    gains, phases = control.stability_margins(response, returnall=True)[:2]
    row = controller.margins().iloc[2]
    assert row.peak_sensitivity == pytest.approx(peak_of(loop), rel=0.01)
    assert row.gain_margin == pytest.approx(np.exp(np.abs(np.log(gains)).min()), rel=0.03)
    assert row.phase_margin == pytest.approx(np.abs(phases).min(), abs=1)
    assert controller.gains.action[0] == ("direct" if name == "negative gain" else "reverse")


def test_no_pi_within_the_limit_has_less_error_after_a_load():
    plant = PLANTS["lag and delay"]

    def error(pid):
        load = control.step_response(control.feedback(plant, pid), np.arange(0, 300, 0.5))
        return np.abs(load.outputs).sum()

    row = tune(linear_model([[plant]])).gains.iloc[0]
    others = [
        pid_of(row.gain * a, row.integral_time * b, 0)
        for a in (0.8, 0.95, 1.05)
        for b in (0.7, 1, 1.3)
    ]
    allowed = [error(pid) for pid in others if peak_of(plant * pid) <= 1.6]
    assert len(allowed) > 2
    assert error(pid_of(row.gain, row.integral_time, 0)) < min(allowed)


def test_the_three_forms_are_one_controller():
    row = tune(linear_model([[PLANTS["lag and delay"]]]), "pid").gains.iloc[0]
    s = 0.3j
    standard = row.gain * (1 + 1 / (row.integral_time * s) + row.derivative_time * s)
    series = (1 + 1 / (row.series_integral_time * s)) * (1 + row.series_derivative_time * s)
    assert standard == pytest.approx(row.series_gain * series)
    assert standard == pytest.approx(row.kp + row.ki / s + row.kd * s)


@pytest.mark.parametrize("kind", ["pi", "pid", "mpc"])
@pytest.mark.parametrize("name", ["lag and delay", "integrating", "unstable"])
def test_no_bump_no_offset_no_windup_and_nan_holds(name, kind):
    model = linear_model([[PLANTS[name]]])
    controller = tune(model, kind, max_sensitivity=2)
    far = 0.6 if name == "unstable" else 9
    set_points = np.repeat([0, far, 0.3], [10, 300, 700])
    u, y = closed_loop(
        model, controller, set_points, 0.1 * (np.arange(1010) > 500), faults=(14, 15)
    )
    assert np.abs(u[:10]).max() < 1e-9
    assert u[13] == u[14] == u[15] != 0
    assert np.abs(u).max() <= 1
    assert u[311] < u[309]
    assert y[-1] == pytest.approx(0.3, abs=1e-4)


def curved(bend):
    """A valve with this characteristic, before a lag and two samples of delay."""
    return model_of(
        Known(lambda x, u: ([bend(u[0]), x[0], 0.9 * x[2] + 0.1 * x[1]], [x[2]]), 3), reach=5
    )


def test_a_schedule_follows_the_gain_and_is_given_only_if_it_gains():
    model = curved(lambda u: function("exp", 1.5 * u) - 1)
    table = tune(model, "scheduled").gains
    np.testing.assert_allclose(table.gain * np.exp(1.5 * table.level), table.gain[2], rtol=0.02)
    # Fixed gains must also suit the very end of the range, which lies beyond the last level.
    assert 0.9 * table.gain.min() < tune(model).gains.gain[0] < table.gain.min()
    linear = tune(curved(lambda u: u), "scheduled")
    assert len(linear.gains) == 1
    assert "no_schedule" in [note.code for note in linear.notes]


@pytest.mark.slow
def test_a_network_beats_the_schedule_and_leaves_no_offset():
    model = curved(lambda u: function("exp", 1.5 * u) - 1)
    levels = np.array([-0.4, -0.6, -0.2, 0.4, 0.6, 0.2, -0.5, 0.5])
    set_points = np.repeat(np.exp(1.5 * levels) - 1, 120)
    runs = [
        closed_loop(model, tune(model, kind), set_points, 0.03)[1]
        for kind in ("scheduled", "network")
    ]
    scheduled, network = (np.abs(y[:, 0] - set_points).mean() for y in runs)
    assert network < 0.95 * scheduled
    assert runs[1][-1] == pytest.approx(set_points[-1], abs=1e-3)


def test_a_gain_that_changes_sign_is_refused_unless_the_limits_keep_to_one_side():
    model = curved(lambda u: u * u)
    with pytest.raises(NarxError, match=r"changes its sign.*Give limits"):
        tune(model)
    assert tune(model, limits=(-1, -0.3)).gains.action[0] == "direct"


def uncertain(model, error, excitation=1e3):
    times = np.array([0.0, 20, 2000])
    errors = np.broadcast_to(error * np.array([0, 1, 1])[:, None, None], (3, 3, 1, 1))
    own = Uncertainty(times, errors, errors[:1], np.zeros(1), np.ones((len(BANDS), 1)) * excitation)
    return replace(model, uncertainty=own)


def test_what_the_log_leaves_open_makes_the_gains_cautious_or_refuses_them():
    model = linear_model([[PLANTS["lag and delay"]]])
    exact = tune(model).gains.ki[0]
    assert tune(uncertain(model, 0.001)).gains.ki[0] == pytest.approx(exact, rel=0.01)
    vague = tune(uncertain(model, 0.2))
    assert vague.gains.ki[0] < 0.8 * exact
    row = vague.margins().iloc[2]
    assert row.peak_sensitivity_low < row.peak_sensitivity < 1.6 < row.peak_sensitivity_high
    only_slow = np.where(BANDS < 0.05, 10, 1e-3)[:, None]
    assert tune(uncertain(model, 0.001, only_slow)).gains.ki[0] < 0.5 * exact
    with pytest.raises(NarxError, match="does not determine the effect of 'u' on 'y'"):
        tune(uncertain(model, 1.0))


def test_a_level_whose_static_gain_is_vague_does_not_pass_for_exact_at_the_crossover():
    model = linear_model([[PLANTS["lag and delay"]]])
    known = uncertain(model, 0.2)
    errors = known.uncertainty.errors.copy()
    errors[2, -1] = 3.0
    vague = replace(known, uncertainty=replace(known.uncertainty, errors=errors))
    row = tune(vague).margins().iloc[-1]
    assert row.peak_sensitivity_high > row.peak_sensitivity_low + 0.1
    assert tune(vague).gains.ki[0] <= tune(known).gains.ki[0]


def test_the_excitation_of_a_sine_lies_in_its_own_octave():
    found = excitation_of([np.sin(BANDS[7] * np.arange(4000))[:, None]])[:, 0]
    assert found[7] == pytest.approx(2000**0.5, rel=0.02)
    assert found[9:].max() < 0.01 * found[7]


@pytest.mark.parametrize("kind", ["pi", "mpc"])
def test_a_measured_disturbance_is_fed_forward(kind):
    rows = [[sampled(1 / (1 + 5 * S), 2), sampled(0.6 / (1 + 8 * S), 6)]]
    model = linear_model(rows, inputs=("u", "d"))
    step = np.repeat([0.0, 0.5], [5, 200])
    errors = [
        np.abs(
            closed_loop(model, tune(model, kind, input="u", feedforward=own), 0 * step, 0, step)[1]
        ).sum()
        for own in (None, "d")
    ]
    assert errors[1] < 0.3 * errors[0]


def test_the_relative_gains_choose_the_pairs():
    weak, strong = sampled(0.3 / (1 + 6 * S), 1), sampled(1 / (1 + 4 * S), 1)
    model = linear_model([[weak, strong], [-strong, weak]], inputs="ab", outputs="yz")
    controller = tune(model)
    assert (controller.inputs, controller.outputs) == (("b", "a"), ("y", "z"))
    assert controller.notes[-1].code == "pairing"
    assert "relative gain 0.92" in controller.notes[-1]
    assert controller.margins().peak_sensitivity.max() < 1.65
    y = closed_loop(model, controller, np.tile([0.3, -0.2], (300, 1)))[1]
    np.testing.assert_allclose(y[-1], [0.3, -0.2], atol=1e-5)


def test_mpc_leaves_a_closed_valve_though_the_model_turns_back_there():
    model = curved(lambda u: u * (u + 1.8))
    set_points = np.repeat([-0.9, 0.5], 300)
    y = closed_loop(model, tune(model, "mpc"), set_points, -0.2)[1]
    assert y[299] < -0.7
    assert y[-1] == pytest.approx(0.5, abs=1e-3)


def quadruple_tank(leak=0.0):
    """The levels are deviations from their rest, where both pumps are at 3."""
    rest = np.array([12.0, 12.0, 1.92, 1.92])

    def step(x, u):
        out = [0.866 * root(x[i] + rest[i]) for i in range(4)]
        pumps = [u[0] + 3, u[1] + 3]
        flows = [
            0.6 * pumps[0] + out[2] - leak * out[0],
            0.6 * pumps[1] + out[3],
            0.4 * pumps[1],
            0.4 * pumps[0],
        ]
        return [x[i] + 0.3 * (flows[i] - out[i]) for i in range(4)], x[:2]

    return model_of(Known(step, 4, 2, 2), ("p1", "p2"), ("h1", "h2"), reach=8)


def test_mpc_keeps_its_limits_and_leaves_no_offset_despite_a_leak():
    limits = {"rate_limits": {"p1": 0.2, "p2": 0.2}, "output_limits": {"h2": (None, 1.0)}}
    controller = tune(quadruple_tank(), "mpc", **limits)
    set_points = np.repeat([[0.0, 0.0], [1.0, 3.0], [0.8, -0.5]], [100, 300, 500], axis=0)
    u, y = closed_loop(quadruple_tank(leak=0.05), controller, set_points)
    assert np.abs(u).max() <= 1
    assert np.abs(np.diff(u, axis=0)).max() == pytest.approx(0.1)
    assert y[:, 1].max() == pytest.approx(1.0, abs=0.02)
    np.testing.assert_allclose(y[-1], [0.8, -0.5], atol=2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "lqr"}, "kind must be one of"),
        ({"limits": (1, 0)}, "the low one and then"),
        ({"limits": 5}, "must be a pair"),
        ({"limits": (5, 6)}, "outside its limits"),
        ({"limits": {"v": (0, 1)}}, "must be one of u, not 'v'"),
        ({"max_sensitivity": 1}, "max_sensitivity must be"),
        ({"horizon": 50}, "goes with kind=mpc"),
        ({"feedforward": "u"}, "no input that a controller could set"),
    ],
)
def test_bad_wishes_are_refused(options, message):
    with pytest.raises(NarxError, match=message):
        tune(linear_model([[PLANTS["lag and delay"]]]), **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_fitted_equations_of_an_unstable_plant_give_a_stable_loop():
    from benchmarks.physical_plants import PLANTS

    plant = PLANTS["unstable pendulum"]
    log = plant.log(0, 600)
    equations = plant.equations(np.random.default_rng(0), 2)
    search = NarxSearch(physics=equations, sample_time=plant.step, black_box=False, n_jobs=1)
    controller = tune(search.fit(log.u, log.y).model_, "pid", max_sensitivity=2)
    controller.start(0, 0)
    x = np.zeros(2)
    for _ in range(400):
        x = plant.advanced(x, controller.step(0.05, x[0]), plant.truth.values())
    assert x[0] == pytest.approx(0.05, abs=1e-3)


def codes(*arguments, **options):
    return {note.code for note in tune(*arguments, **options).notes}


def test_a_design_says_what_it_could_not_do():
    plant = PLANTS["lag and delay"]
    assert codes(linear_model([[plant]])) == {"no_intervals"}
    assert "beyond_the_log" in codes(linear_model([[plant]]), limits=(-3, 3))
    assert "too_few_inputs" in codes(linear_model([[plant], [plant / 2]], outputs="yz"), "mpc")
    unstable = linear_model([[PLANTS["unstable"]]])
    assert "sensitivity" in codes(unstable, "mpc", max_sensitivity=1.05)


def test_a_network_that_is_not_safe_gives_way_to_the_pi_gains(monkeypatch):
    monkeypatch.setattr(design, "_NETWORK_ALLOWANCE", 0.5)
    monkeypatch.setattr(network, "_STEPS", (1, 1, 1))
    model = curved(lambda u: u)
    controller = tune(model, "network")
    assert "no_network" in [note.code for note in controller.notes]
    runs = [closed_loop(model, own, np.full(50, 0.3))[0] for own in (controller, tune(model))]
    np.testing.assert_allclose(*runs, atol=1e-9)


def test_to_control_has_the_names_the_step_and_the_slope_at_a_level():
    system = curved(lambda u: function("exp", 1.5 * u)).to_control(at={"u": 0.4})
    assert (system.input_labels, system.output_labels, system.dt) == (["u"], ["y"], 0.5)
    assert system.dcgain() == pytest.approx(1.5 * np.exp(0.6))
