import json
import pickle
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy.signal import lfilter
from support import ROOT, result_in, tracked_runs

from benchmarks.physical_plants import PLANTS
from narxsearch import (
    Model,
    NarxError,
    NarxSearch,
    example_equations,
    example_log,
    load_model,
    to_sympy,
)
from narxsearch.data.record import Signals
from narxsearch.physics.files import given_equations, named_for

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore")]
QUICK = {"black_box": False, "n_jobs": 1, "effort": 0.5}
RNG = np.random.default_rng(0)
U = np.repeat(RNG.uniform(-1, 1, 40), 15)
POLE = np.exp(-1 / 8)
NOISE = RNG.normal(0, 0.02, 600)


def lag(drive):
    """The lag dx/dt = (drive - x) / 8."""
    return lfilter([0, 1 - POLE], [1, -POLE], drive)


def fit(rate, y, parameters, u=U, **options):
    equations = {
        "states": {"x": {"rate": rate}},
        "outputs": {"y": "x"},
        "parameters": {"tau": {"guess": 30, "low": 0}} | parameters,
    }
    return NarxSearch(physics=equations, **QUICK | options).fit(u, y)


def table_of(search):
    return search.model_.parameters(coverage=0.999).set_index("name")


def holds(table, **truth):
    return all(table.low[n] < v < table.high[n] and table.determined[n] for n, v in truth.items())


@pytest.mark.parametrize("name", PLANTS)
def test_a_plant_is_found_from_guesses_that_are_far_off(name):
    plant = PLANTS[name]
    log = plant.log(2, 700)
    equations = plant.equations(np.random.default_rng(2))
    search = NarxSearch(physics=equations, sample_time=plant.step, **QUICK).fit(log.u, log.y)
    table = table_of(search)
    truth = pd.Series(plant.truth)
    assert ((table.low < truth) & (truth < table.high)).all()
    np.testing.assert_allclose(table.value, truth, rtol=0.3 if plant.drift or plant.load else 0.02)
    assert (search.model_.band is None) == (name == "unstable pendulum")


def test_each_recording_has_its_own_first_state_and_values_may_be_missing():
    runs = [lag(2 * U) + first * POLE ** np.arange(600) + NOISE for first in (5, -3)]
    runs[1][RNG.random(600) < 0.6] = np.nan
    table = table_of(fit("(k * u - x) / tau", runs, {"k": {"guess": 0.5}}, u=[U, U]))
    assert holds(table, k=2, tau=8)
    assert table.high["tau"] - table.low["tau"] < 0.3


def test_sdrr_keeps_only_the_optional_parameters_that_are_there():
    optional = {name: {"guess": 0.1, "optional": True} for name in "abc"}
    search = fit("(u + a * u**2 + b * u**3 + c - x) / tau", lag(U + 0.4 * U**2) + NOISE, optional)
    table = table_of(search)
    assert holds(table, a=0.4, tau=8)
    assert list(table.value[["b", "c"]]) == [0, 0]
    assert search.model_.n_parameters == 2
    assert {"a", "b", "c"} <= set(search.fits_.query("purpose == 'structure'").dropped)


def test_a_parameter_that_the_log_cannot_tell_is_marked_with_its_cause():
    parameters = {name: {"guess": 1, "low": 0} for name in ("a", "b", "c", "idle")}
    search = fit("(a * b * u - x + c * u**2) / tau", lag(2 * U - 0.05 * U**2) + NOISE, parameters)
    table = table_of(search)
    assert list(table.determined) == [True, False, False, False, False]
    assert table.value["a"] * table.value["b"] == pytest.approx(2, rel=0.02)
    assert (table.low["a"], table.high["a"]) == (0, np.inf)
    causes = [
        "the log cannot tell it from b",
        "it is at its bound of 0",
        "it has too little effect",
    ]
    assert all(map(str.startswith, table.cause[["a", "c", "idle"]], causes))
    assert "parameter_not_determined" in [note.code for note in search.warnings_]


def test_a_term_is_learnt_only_if_it_is_there():
    rate, gain = "(k * u - x) / tau + learn(u)", {"k": {"guess": 1}}
    plain = fit(rate, lag(2 * U) + NOISE, gain)
    assert plain.model_.n_parameters == 2
    assert holds(table_of(plain), k=2, tau=8)
    bent = fit(rate, lag(2 * U + np.sin(3 * U)) + NOISE, gain)
    new = U[::-1]
    assert np.std(bent.model_.simulate(new) - lag(2 * new + np.sin(3 * new))) < 0.06
    assert table_of(bent).cause["k"] == "a learnt term can do its work"
    stored = Model.from_json(bent.model_.to_json())
    np.testing.assert_array_equal(stored.simulate(new), bent.model_.simulate(new))


def test_a_signal_that_takes_its_name_from_the_equations_keeps_its_unit():
    y = pd.Series(lag(2 * U) + NOISE, name="z")
    search = fit("(k * u - x) / tau", y, {"k": {"guess": 1}})
    dataset = replace(search._dataset(U, y.to_numpy(), None), units={"z": "V"})
    dataset = replace(dataset, signals=Signals.unnamed(1, 1))
    assert named_for(given_equations(search.physics), dataset).units == {"y": "V"}


def test_a_black_box_shows_what_the_equations_leave_out():
    u = pd.DataFrame({"u": U, "wind": np.repeat(RNG.normal(size=24), 25)})
    y = pd.Series(lag(2 * U + 0.5 * u.wind) + NOISE, name="y")
    search = fit("(k * u - x) / tau", y, {"k": {"guess": 1}}, u=u, black_box=True, effort=0.1)
    assert search.warnings_[0].code == "worse_than_black_box"
    assert "follow 'wind'" in search.warnings_[0]
    assert search.black_box_.network.n_nonzero > 0


def test_an_update_moves_only_what_the_new_log_tells():
    parameters = {"k": {"guess": 1}, "above": {"guess": 1}}
    rate = "(k * u + above * max(u - 0.5, 0) - x) / tau"
    parent = fit(rate, lag(2 * U + 3 * (U - 0.5).clip(0)) + NOISE, parameters).model_
    update = NarxSearch(start_from=parent, n_jobs=1).fit(0.4 * U, lag(2.6 * 0.4 * U) + NOISE).model_
    before, after = (each.parameters().set_index("name").value for each in (parent, update))
    assert after["k"] == pytest.approx(2.6, rel=0.02)
    assert after["above"] == pytest.approx(before["above"], rel=1e-6)


def test_equations_without_states_or_parameters_are_models_too():
    static = {"outputs": {"y": "a * delay(u, 2)"}, "parameters": {"a": {"guess": 1}}}
    model = (
        NarxSearch(physics=static, **QUICK).fit(U, 3 * np.r_[U[:1], U[:1], U[:-2]] + NOISE).model_
    )
    assert model.parameters().value[0] == pytest.approx(3, rel=0.01)
    fixed = {"states": {"x": {"rate": "(u - x) / 8"}}, "outputs": {"y": "x"}}
    search = NarxSearch(physics=fixed, **QUICK).fit(U, lag(U) + NOISE)
    assert search.model_.parameters().empty
    assert search.score(U, lag(U)) > 0.9999


@pytest.fixture(scope="module")
def spring():
    plant = PLANTS["resonant spring"]
    log = plant.log(0, 500)
    equations = plant.equations(np.random.default_rng(0), 2)
    with warnings.catch_warnings(action="ignore"):
        return NarxSearch(physics=equations, sample_time=plant.step, **QUICK).fit(log.u, log.y)


def test_the_hidden_states_are_given_by_name(spring):
    plant, model = PLANTS["resonant spring"], spring.model_
    log = plant.log(1, 200)
    truth = [np.array(plant.first)]
    for u in log.u:
        truth.append(plant.advanced(truth[-1], u, plant.truth.values()))
    states = model.states(log.u, log.y[:50])
    assert list(states) == ["x", "v"]
    assert (
        np.std(states[50:] - np.array(truth[50:-1]), axis=0) < 0.1 * np.std(truth, axis=0)
    ).all()
    np.testing.assert_allclose(states.x[50:], model.simulate(log.u, log.y[:50])[50:], atol=1e-12)
    observer = model.observer()
    observer.update(log.u, log.y)
    assert observer.states["v"] == pytest.approx(truth[-1][1], abs=0.1 * np.std(truth, axis=0)[1])


def test_responses_bands_and_equations_work_on_the_result(spring):
    model = spring.model_
    middle = model.dynamics().query("point == 'middle'").iloc[0]
    assert middle.gain_low < 0.3 * 1.02 > middle.gain_high > 0.3 * 0.98
    log = PLANTS["resonant spring"].log(3, 400)
    low, high = model.simulate_band(log.u, log.y[:50])
    assert 0.8 < np.mean(((low < log.y) & (log.y < high))[50:]) <= 1
    assert "dv/dt = gain * u - k * x - k3 * x ** 3 - c * v" in model.equation()
    assert r"\frac{d}{d t} v(t) &=" in model.equation("latex")
    rate = to_sympy(model)[2].rhs
    u = next(each for each in rate.atoms(sympy.Function) if each.name == "u")
    assert float(rate.diff(u)) == pytest.approx(30, rel=0.02)
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(spring)).predict(log.u), spring.predict(log.u)
    )


def test_a_stored_file_is_parsed_and_never_run(spring):
    fields = json.loads(spring.model_.to_json())
    fields["physics"]["equations"]["outputs"]["y"] = "open('made', 'w')"
    with pytest.raises(NarxError, match=r"outputs\.y: 'open' is no function"):
        Model.from_json(json.dumps(fields))
    assert not Path("made").exists()


def test_the_stored_sample_computes_what_it_did():
    folder = ROOT / "tests/samples/physical_model_version_4"
    model = load_model(folder / "model.json")
    run = pd.read_csv(folder / "run.csv")
    u, y = run[["u1", "u2"]], run[["z1", "z2"]]
    np.testing.assert_allclose(model.simulate(u, y[:20]), y, rtol=1e-9, atol=1e-11)


def test_the_result_is_the_same_on_two_workers():
    log = example_log(300)
    one, two = (
        NarxSearch(physics=example_equations(), **QUICK | {"n_jobs": n}).fit(log.valve, log.level)
        for n in (1, 2)
    )
    assert one.model_.to_json() == two.model_.to_json()


def test_the_command_tracks_resumes_and_compares_hypotheses(narxsearch, store, undrawn):
    import mlflow.pyfunc

    assert narxsearch("example")[0] == 0
    Path("linear.yaml").write_text(Path("tank.yaml").read_text().replace("sqrt(depth)", "depth"))
    quick = ["refine.effort=0.05", "n_jobs=1", f"tracking.uri={store}"]
    command = ["fit", "rig.csv", "physics=tank.yaml", "output_dir=fit", *quick]
    code, output = narxsearch(*command)
    assert code == 0, output
    values = pd.read_csv("fit/parameters.csv").value
    np.testing.assert_allclose(values, [1.0, 1.5, 0.4], rtol=0.01)
    assert "Yes, as far as this log can tell" in Path("fit/report.html").read_text()
    client, runs = tracked_runs(store)
    assert len(runs["equations"]) == result_in("fit")["n_fits"]
    assert all({"set_distance", "fit", "rmse"} <= set(r.data.metrics) for r in runs["equations"])
    start = client.download_artifacts(runs["equations"][0].info.run_id, "model.json", ".")
    assert len(load_model(start).parameters()) == 3
    served = client.download_artifacts(runs["search"][0].info.run_id, "model", ".")
    new = pd.read_csv("new.csv", header=0, names=["time", "valve", "level"])[["valve"]]
    expected = load_model("fit/model.json").simulate(new)
    np.testing.assert_allclose(mlflow.pyfunc.load_model(served).predict(new), expected)

    finished = Path("fit/model.json").read_bytes()
    for name in ("model.json", "result.json"):
        Path("fit", name).unlink()
    assert narxsearch(*command, "resume=true")[0] == 0
    assert Path("fit/model.json").read_bytes() == finished
    assert len(tracked_runs(store)[1]["equations"]) == len(runs["equations"])
    code, output = narxsearch(*command, "resume=true", "physics=linear.yaml")
    assert (code, "physics was" in output) == (1, True)

    sweep = ["-m", "physics=tank.yaml,linear.yaml", "black_box=false", "output_dir=sweep"]
    code, output = narxsearch("fit", "rig.csv", *sweep, *quick[:2], "tracking=none")
    assert code == 0, output
    assert list(pd.read_csv("sweep/summary.csv").sort_values("test_rmse").overrides) == [
        "physics=tank.yaml",
        "physics=linear.yaml",
    ]


def test_a_timeout_ends_the_fits_with_a_model():
    log = example_log(300)
    search = NarxSearch(physics=example_equations(), timeout=1e-3, **QUICK).fit(
        log.valve, log.level
    )
    assert list(search.model_.parameters().name) == ["inflow", "shape", "outflow"]
    assert search.fits_.filter(like="parameter.").iloc[0].tolist() == [2, 1, 0.1]
