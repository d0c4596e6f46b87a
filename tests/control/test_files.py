import ctypes
import json
import pickle
import subprocess
from pathlib import Path

import fmpy
import numpy as np
import pandas as pd
import pytest
from fmpy.fmi2 import FMU2Slave
from fmpy.validation import validate_fmu
from support import ROOT, result_in, tracked_runs

from narxsearch import Controller, NarxError, load_controller, to_c, to_fmu

SAMPLES = ROOT / "tests/samples/controller_version_1"
KINDS = ["pid", "scheduled", "network", "mpc"]
RUN = pd.read_csv(SAMPLES / "run.csv")
SIGNALS = RUN[["set_point", "measured", "disturbance"]].to_numpy()


@pytest.mark.parametrize("kind", KINDS)
def test_a_stored_controller_computes_what_it_did(kind):
    controller = load_controller(SAMPLES / f"{kind}.json")
    assert controller.to_json() == Controller.from_json(controller.to_json()).to_json()
    with pytest.raises(NarxError, match="call start"):
        controller.step(*SIGNALS[0])
    controller.start(0.2, *SIGNALS[0, 1:])
    first = [controller.step(*row) for row in SIGNALS[:30]]
    copy = pickle.loads(pickle.dumps(controller))
    np.testing.assert_allclose(
        first + [copy.step(*row) for row in SIGNALS[30:]], RUN[kind], atol=1e-5
    )


@pytest.mark.parametrize(
    ("precision", "dtype", "tolerance"), [("double", "f8", 1e-10), ("float", "f4", 1e-4)]
)
@pytest.mark.parametrize("kind", KINDS[:3])
def test_c_matches_python(kind, precision, dtype, tolerance):
    to_c(load_controller(SAMPLES / f"{kind}.json"), "loop.c", precision=precision)
    flags = "-std=c99 -Wall -Wextra -Werror -pedantic -O2 -ffast-math -fPIC -c"
    subprocess.run(["gcc", *flags.split(), "loop.c"], check=True)
    subprocess.run(["gcc", "-shared", "loop.o", "-o", "loop.so", "-lm"], check=True)
    library = ctypes.CDLL(str(Path("loop.so").absolute()))

    def pointers(values):
        return [np.array([value], dtype).ctypes.data_as(ctypes.c_void_p) for value in values]

    state, u, found = ctypes.create_string_buffer(10_000), np.zeros(1, dtype), []
    library.loop_start(state, *pointers([0.2, *SIGNALS[0, 1:]]))
    for row in SIGNALS:
        library.loop_step(state, *pointers(row), u.ctypes.data_as(ctypes.c_void_p))
        found.append(u[0])
    np.testing.assert_allclose(found, RUN[kind], atol=tolerance)


@pytest.mark.parametrize("kind", KINDS[:3])
def test_the_fmu_matches_python(kind):
    path = str(to_fmu(load_controller(SAMPLES / f"{kind}.json"), "loop.fmu"))
    assert validate_fmu(path) == []
    description = fmpy.read_model_description(path)
    places = {variable.name: variable.valueReference for variable in description.modelVariables}
    unit = FMU2Slave(
        guid=description.guid,
        unzipDirectory=fmpy.extract(path, Path("unit").absolute()),
        modelIdentifier="loop",
    )
    unit.instantiate()
    unit.setupExperiment(startTime=0)
    found = []
    for k, row in enumerate(SIGNALS):
        unit.setReal([places[name] for name in ("y_set_point", "y", "d", "u_initial")], [*row, 0.2])
        found += unit.getReal([places["u"]])
        unit.doStep(0.5 * k, 0.5)
    np.testing.assert_allclose(found, RUN[kind], atol=1e-10)


def test_mpc_does_not_export_and_a_damaged_file_is_refused():
    with pytest.raises(NarxError, match="only in Python"):
        to_c(load_controller(SAMPLES / "mpc.json"), "loop.c")
    fields = json.loads((SAMPLES / "pid.json").read_text())
    fields["loops"][0]["gains"][0]["integral_time"] = 0
    with pytest.raises(NarxError, match="damaged: an integral"):
        Controller.from_json(json.dumps(fields))


@pytest.mark.long
def test_the_command_reports_tracks_and_sweeps(narxsearch, store, undrawn):
    assert narxsearch("example")[0] == 0
    tracked = f"tracking.uri={store}"
    fit = ["physics=tank.yaml", "black_box=false", "n_jobs=1", "output_dir=fit", tracked]
    assert narxsearch("fit", "rig.csv", *fit)[0] == 0
    present = ["present.gain=0.3", "present.integral_time=4"]
    code, output = narxsearch(
        "tune", "fit/model.json", "kind=network", *present, "output_dir=one", tracked
    )
    assert code == 0, output
    result = result_in("one")
    assert result["metrics"]["load_error"] < result["present"]["load_error"]
    assert "present gains" in Path("one/report.html").read_text()
    _, runs = tracked_runs(store)
    assert runs["controller"][0].data.tags["model_run"] == result_in("fit")["run_id"]
    assert len(runs["controller candidate"]) > 5
    assert narxsearch("export", "one/controller.json", "--to", "c", "--out", "loop.c")[0] == 0

    sweep = [
        "-m",
        "max_sensitivity=1.3,1.8",
        "limits.valve=[0,1]",
        "output_dir=two",
        "tracking=none",
    ]
    code, output = narxsearch("tune", "fit/model.json", *sweep)
    assert code == 0, output
    table = pd.read_csv("two/summary.csv")
    # The limit holds for the model's uncertainty too, so the model itself stays a little below it.
    assert 1.25 < table.peak_sensitivity[0] <= 1.3
    assert 1.7 < table.peak_sensitivity[1] <= 1.8
    assert table.load_error[1] < table.load_error[0]
    code, output = narxsearch("tune", "fit/model.json", "output_dir=fit", "tracking=none")
    assert (code, "add --force" in output) == (1, True)
