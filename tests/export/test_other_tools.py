"""Each export is run by a program that is not ours."""

import ctypes
import re
import shutil
import subprocess
import zipfile
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import fmpy
import numpy as np
import onnx
import onnxruntime
import pytest
from fmpy.fmi2 import FMU2Slave
from fmpy.validation import validate_fmu
from support import ROOT, plant, require
from tanks import tanks_model

from narxsearch import (
    ModelClass,
    NarxError,
    load_model,
    to_c,
    to_casadi,
    to_fmu,
    to_matlab,
    to_onnx,
    train,
)
from narxsearch.data.conventions import Angle, Conventions, Counter, Limits
from narxsearch.data.record import Signals
from narxsearch.export import fmu_binary

U, Y = plant(60, 2, 2, seed=1)
HOSTILE = Signals(('a"/><b> & ]]>', "%}\nerror('x') */"), ("initial_state[1]", "é\t\x01'"))
CLASSES = {
    "delayed": ModelClass(regressors=["z1(k)", "u1(k)", "u2(k-3)"], n_units=3, n_nonlinear=2),
    "static": ModelClass(regressors=["u1(k+1)"], n_units=0, n_nonlinear=0),
    "terms": ModelClass(
        regressors=[
            *("z1(k)", "u1(k)", "u2(k-1)^2", "abs(z2(k-2))*u1(k)", "sign(u2(k))"),
            *("sqrt(u1(k-3))", "sqrt(abs(u2(k)))", "centred(u1(k))*centred(z1(k))"),
        ],
        n_units=2,
        n_nonlinear=1,
    ),
    "no input": ModelClass(regressors=["z1(k)", "z2(k-1)"], n_units=1, n_nonlinear=1),
}


CONVENTIONS = {
    "angles": Conventions(
        ((0, Angle(2.5, 0.0, 0.3, False)), (1, Angle(3.0, -1.5, 0.0, True))),
        ((0, Angle(1.0, -0.5, 0.1, True, follows=1)), (1, Limits(-0.2, 0.3))),
    ),
    "counters": Conventions(((1, Counter(0.1)),), ((0, Counter(0.2, 7)), (1, Counter(-0.1)))),
}


@pytest.fixture(params=["hostile names", "tanks", "physical", *CLASSES, *CONVENTIONS])
def case(request, observed):
    """A model, its inputs, a state, and its run from there."""
    model, u = replace(observed, signals=HOSTILE), U[:, : 2 * (request.param != "no input")]
    if request.param == "tanks":
        model = tanks_model().calibrated(U, Y)
    if request.param == "physical":
        model = load_model(ROOT / "tests/samples/physical_model_version_4/model.json")
    if request.param in CLASSES:
        model = train(CLASSES[request.param], u, Y, method="least_squares", washout=5).model
    if request.param in CONVENTIONS:
        model = train(CLASSES["delayed"], u, Y, method="least_squares", washout=5).model
        model = replace(model, conventions=CONVENTIONS[request.param])
    state = model.initial_state(u[:10], Y[:10])
    return (
        replace(model, sample_time=100, time_unit="ms"),
        u[10:],
        state,
        model.simulate(u, Y[:10])[10:],
    )


def test_fmpy_validates_and_simulates_the_fmu(case):
    model, u, state, expected = case
    path = str(to_fmu(model, "2 tanks.fmu"))
    assert validate_fmu(path) == []
    names = [variable.name for variable in fmpy.read_model_description(path).modelVariables]
    inputs, outputs, starts = np.split(np.array(names), [u.shape[1], u.shape[1] + 2])
    assert [*inputs, *outputs] == [
        n.translate({10: 32, 9: 32, 1: 32}) for n in model.signals.inputs + model.signals.outputs
    ]
    rows = [(0.1 * t, *row) for t, row in enumerate(u)]
    table = np.array(rows, [(name, float) for name in ("time", *inputs)])
    result = fmpy.simulate_fmu(
        path, stop_time=4.9, input=table, start_values=dict(zip(starts, state, strict=True))
    )
    found = np.column_stack([result[name] for name in outputs])
    # FMPy reads outputs before it sets the next inputs, so a feedthrough term has the held one.
    direct = model.linearise(u[0], state).D
    late = np.diff(u, axis=0, prepend=u[:1]) @ direct.T
    np.testing.assert_allclose(found, expected - late, atol=1e-9, rtol=0)
    for output, row in zip(fmpy.read_model_description(path).outputs, direct, strict=True):
        assert [variable.name for variable in output.dependencies] == list(inputs[row != 0])


def test_an_fmu_keeps_time_under_jitter_and_says_when_it_has_no_unit(observed):
    with pytest.warns(UserWarning, match="no unit of time"):
        to_fmu(observed, "rig.fmu")
    zipfile.ZipFile(to_fmu(observed, "rig.fmu", sample_time="10ms")).extractall()
    guid = fmpy.read_model_description(".").guid
    fmu = FMU2Slave(guid=guid, unzipDirectory=str(Path.cwd()), modelIdentifier="rig")
    fmu.instantiate()
    fmu.setupExperiment(startTime=0.0)
    times = 0.01 * (np.arange(61) + np.r_[0, np.random.default_rng(0).uniform(-0.01, 0.01, 60)])
    for u, expected, time, step in zip(
        U, observed.simulate(U), times, np.diff(times), strict=False
    ):
        fmu.setReal([0, 1], u)
        np.testing.assert_allclose(fmu.getReal([2, 3]), expected, atol=1e-9, rtol=0)
        fmu.doStep(time, step)
    fmu.freeInstance()


@pytest.mark.parametrize(("target", "folder"), [("i686", "win32"), ("x86_64", "win64")])
def test_a_windows_binary_lands_in_its_own_folder_with_its_runtime(monkeypatch, target, folder):
    compiler = f"{target}-w64-mingw32-gcc"
    require(shutil.which(compiler), "MinGW is not installed")
    monkeypatch.setenv("CC", compiler)
    monkeypatch.setattr(fmu_binary, "sys", SimpleNamespace(platform="win32"))
    model = train(CLASSES["delayed"], U, Y, method="least_squares", washout=5).model
    archive = zipfile.ZipFile(to_fmu(model, "rig.fmu", sample_time=1))
    command = [f"{target}-w64-mingw32-objdump", "-p", archive.extract(f"binaries/{folder}/rig.dll")]
    listing = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    assert set(re.findall(r"DLL Name: (\S+)", listing)) == {"KERNEL32.dll", "msvcrt.dll"}
    assert re.search(r"\bfmi2DoStep$", listing, re.MULTILINE)


def test_without_a_compiler_the_fmu_holds_its_source(model, monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CC", raising=False)
    with pytest.warns(UserWarning, match="No C compiler"):
        names = zipfile.ZipFile(to_fmu(model, "rig.fmu", sample_time=1)).namelist()
    assert {name.split("/")[0] for name in names} == {"modelDescription.xml", "sources"}


@pytest.mark.parametrize("share", [0.25, 1, 3])
def test_the_fmu_builds_from_source_and_takes_any_step(observed, monkeypatch, share):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.warns(UserWarning, match="only its source"):
        zipfile.ZipFile(to_fmu(observed, "rig.fmu", sample_time=1)).extractall()
    Path("binaries/linux64").mkdir(parents=True)
    flags = [
        "-std=c99",
        "-pedantic",
        "-Wall",
        "-Wextra",
        "-Werror",
        "-shared",
        "-fPIC",
        "-DDISABLE_PREFIX",
    ]
    headers = f"-I{Path(fmpy.__file__).with_name('c-code')}"
    subprocess.run(
        ["gcc", *flags, headers, "sources/rig.c", "-o", "binaries/linux64/rig.so", "-lm"],
        check=True,
    )
    fmu = FMU2Slave(
        guid=fmpy.read_model_description(".").guid,
        unzipDirectory=str(Path.cwd()),
        modelIdentifier="rig",
    )
    fmu.instantiate()
    fmu.setupExperiment(startTime=5.0)
    times = np.arange(0, 12, share)
    expected = observed.simulate(U[np.arange(12) // max(int(share), 1) * max(int(share), 1)])
    for time in times:
        fmu.setReal([0, 1], U[int(time)])
        np.testing.assert_allclose(fmu.getReal([2, 3]), expected[int(time)], atol=1e-9, rtol=0)
        kept = fmu.getFMUstate()
        fmu.doStep(5 + time, 7.0)
        fmu.setFMUstate(kept)
        fmu.doStep(5 + time, share)
    fmu.freeInstance()


def test_onnxruntime_steps_the_graph(case):
    model, u, state, expected = case
    onnx.checker.check_model(str(to_onnx(model, "step.onnx")), full_check=True)
    session = onnxruntime.InferenceSession("step.onnx")
    for row, y in zip(u, expected, strict=True):
        state, found = session.run(["x_next", "y"], {"x": state, "u": row})
        np.testing.assert_allclose(found, y, atol=1e-9, rtol=0)


def test_octave_runs_the_function(case):
    require(shutil.which("octave-cli"), "Octave is not installed")
    model, u, state, expected = case
    to_matlab(model, "rig.m")
    script = f"""u = reshape({u.T.ravel().tolist()}, {len(u)}, {u.shape[1]});
    [a, x] = rig(u(1:7, :), {state.tolist()});
    printf('%.17g ', [a; rig(u(8:end, :), x); rig(u)].')"""
    printed = subprocess.check_output(["octave-cli", "--norc", "--no-history", "--eval", script])
    found = np.array(printed.split(), float).reshape(-1, 2)
    np.testing.assert_allclose(found, np.vstack([expected, model.simulate(u)]), atol=1e-9, rtol=0)


def test_the_observer_matches_in_c_and_casadi(case):
    model, u, _, _ = case
    y = np.where((np.arange(50)[:, None] + [0, 7]) % 25 > 15, np.nan, Y[10:])
    to_c(model, "rig.c")
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["gcc", *flags, "rig.c", "-o", "rig.so", "-lm"], check=True)
    library, in_c = (
        ctypes.CDLL(str(Path("rig.so").absolute())),
        ctypes.create_string_buffer(b"x" * 9999),
    )
    library.rig_observer_init(in_c)
    update, forecast = to_casadi(model, "update"), to_casadi(model, "forecast").mapaccum(10)
    observer, found, u = model.observer(), np.empty((10, 2)), np.ascontiguousarray(u)
    x = observer.full_state
    for t in range(40):
        observer.update(u[t : t + 1], y[t])
        library.rig_observer_update(in_c, u[t].ctypes, y[t].ctypes)
        x, future = update(x, u[t], y[t]), u[t + 1 : t + 11]
        library.rig_observer_forecast(in_c, future.ctypes, 10, found.ctypes)
        for run in (found, forecast(x, future.T)[1].full().T):
            np.testing.assert_allclose(run, observer.forecast(future), atol=1e-9, rtol=0)
    library.rig_init(in_c)
    for t in range(10):
        library.rig_observe(in_c, u[t].ctypes, Y[t].ctypes)
    library.rig_step(in_c, u[10].ctypes, found.ctypes)
    np.testing.assert_allclose(found[0], model.simulate(u, Y[:10])[10], atol=1e-9, rtol=0)


def test_the_command_writes_each_and_refuses_names_that_cannot_work(narxsearch, observed):
    replace(observed, sample_time=1.0, time_unit="s").save("model.json")
    for kind, name in (("fmu", "a/rig.fmu"), ("onnx", "rig.onnx"), ("matlab", "rig.m")):
        assert narxsearch("export", "model.json", "--to", kind, "--out", name) == (
            0,
            f"Wrote {name}\n",
        )
    for export, name in ((to_matlab, "my rig.m"), (to_matlab, "end.m"), (to_fmu, "rig.zip")):
        with pytest.raises(NarxError, match="name"):
            export(observed, name)
