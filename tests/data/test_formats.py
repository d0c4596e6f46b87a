"""What binary formats state about time and units, by their own specifications."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from asammdf import MDF, Signal
from nptdms import ChannelObject, TdmsWriter
from scipy.io import savemat
from support import plant

from narxsearch import NarxError
from narxsearch.io.reading.table import FileFormat
from narxsearch.io.selection import read_log

U, Y = (signal[:, 0] for signal in plant(200))
TIMES = np.arange(200) / 100
NOON, NO_TIME = np.datetime64("2025-06-01T12:00:00", "us"), np.datetime64("1904-01-01", "us")


def read(path="log", inputs=("u",), outputs=("y",), **options):
    return read_log(Path(path), inputs, outputs, FileFormat(**options))


def write_tdms(**channels):
    with TdmsWriter("log") as writer:
        writer.write_segment([ChannelObject("rig", n, *pair) for n, pair in channels.items()])


def write_mdf(*signals, version="4.10"):
    with MDF(version=version) as file:
        file.append(list(signals))
        return Path(file.save("log.mf4", overwrite=True))


def test_tdms_channels_are_paired_by_their_start_times():
    late = {"wf_increment": 0.01, "wf_start_time": NOON + np.timedelta64(500, "ms")}
    write_tdms(u=(TIMES, late | {"wf_start_time": NOON}), y=(TIMES + 0.5, late))
    with pytest.raises(NarxError, match=r"data\.resample"):
        read()
    recording = read(resample=0.01).recording
    both = ~np.isnan(recording.y[:, 0] + recording.u[:, 0])
    assert both.sum() == 150
    np.testing.assert_allclose(recording.u[both], recording.y[both], atol=1e-9)


def test_a_tdms_time_channel_goes_before_a_default_increment():
    default = {"wf_increment": 1.0, "wf_start_time": NO_TIME}
    write_tdms(Time=(TIMES, default), u=(U, default), y=(Y, default))
    assert read().sample_time == 0.01
    write_tdms(u=(U, default), y=(Y, default))
    assert "default" in read().notes[0]


def test_a_tdms_increment_is_in_its_stated_unit():
    axis = {"wf_increment": 10.0, "wf_xunit_string": "ms"}
    write_tdms(u=(U, axis), y=(Y, axis))
    assert read().step.seconds == pytest.approx(0.01)


@pytest.mark.parametrize(("second", "breaks"), [("12:01:40", {}), ("13:00:00", {100: 3500})])
def test_labview_segments_are_split_where_time_passed_between_them(second, breaks):
    content = "LabVIEW Measurement\t\nSeparator\tTab\nX_Columns\tNo\n***End_of_Header***\n"
    for time, rows in (("12:00:00", range(100)), (second, range(100, 200))):
        content += f"\t\nChannels\t2\t\nDate\t2025/06/01\t2025/06/01\t\nTime\t{time}\t{time}\t\n"
        content += "X0\t0\t0\t\nDelta_X\t1.000000\t1.000000\t\n***End_of_Header***\t\t\t\n"
        content += "X_Value\tu\ty\tComment\n" + "".join(f"\t{U[i]}\t{Y[i]}\n" for i in rows)
    Path("log").write_text(content)
    assert (read().breaks, read().sample_time) == (breaks, 1)


def test_an_unfinalised_mdf_file_is_read_and_left_unchanged():
    path = write_mdf(Signal(U, TIMES, name="u"), Signal(Y, TIMES, name="y"))
    content = bytearray(path.read_bytes())
    content[:8], content[60] = b"UnFinMF ", 4
    length = content.index(b"##DT") + 8
    content[length : length + 8] = (24).to_bytes(8, "little")
    path.write_bytes(content)
    log = read(path)
    np.testing.assert_array_equal(log.recording.y[:200, 0], Y)
    assert "did not close" in log.notes[0]
    assert path.read_bytes() == content


def test_inspect_goes_on_past_an_array_channel_and_a_binary_column(narxsearch):
    frames = Signal(np.zeros((200, 8), np.uint8), TIMES, name="frames")
    mdf = write_mdf(Signal(U, TIMES, name="u"), frames, Signal(Y, TIMES, name="y"))
    columns = {"frames": [b"\xff\xfe"] * 200, "u": U, "y": [f"{y}".encode() for y in Y]}
    pd.DataFrame(columns).to_parquet("log.parquet")
    for path in (mdf, "log.parquet"):
        code, output = narxsearch("inspect", path)
        assert (code, "frames" in output) == (0, True)
        np.testing.assert_array_equal(read(path).recording.y[:, 0], Y)


def test_an_mdf_angle_is_not_taken_for_seconds():
    crank = {"timestamps": 10.0 * np.arange(200), "master_metadata": ("crank", 2)}
    log = read(write_mdf(Signal(U, name="u", **crank), Signal(Y, name="y", **crank)))
    assert (log.time_column, log.sample_time, log.step.seconds) == ("crank", 10, None)


def test_mdf_3_keeps_its_units():
    signals = Signal(U, TIMES, "bar", "u"), Signal(Y, TIMES, "m", "y")
    assert read(write_mdf(*signals, version="3.30")).units == {"u": "bar", "y": "m"}


@pytest.mark.parametrize(
    ("scalars", "step"),
    [
        ({"ctrl": {"Ts": 5}, "Ts": 0.01}, 0.01),
        ({"dT": 15, "fs": 100}, None),
        ({"Ts1": 0.5, "Ts": 0.01}, None),
        ({"fs": 100, "Ts": 0.01}, 0.01),
    ],
)
def test_a_workspaces_step_is_named_or_asked_for(scalars, step):
    savemat("log.mat", scalars | {"u": U, "y": Y})
    log = read("log.mat")
    assert log.sample_time == step
    assert ("'Ts'" if step else "data.sample_time") in log.notes[0]


def test_hdf5_signals_take_the_step_and_units_beside_them():
    with h5py.File("log", "w") as file:
        for group in ("fast", "slow", "noted", "timed"):
            file[f"{group}/u"], file[f"{group}/y"] = U, Y
            file[f"{group}/u"].attrs["units"] = "bar"
        file["fast/dt"], file["slow/dt"], file["timed/time"] = 0.001, 10, 5.0 * np.arange(200)
        file["slow/dt"].attrs["units"] = file["timed/time"].attrs["units"] = "ms"
        file["noted"].attrs["dt"] = 2.0
    for group, seconds in (("timed", 0.005), ("fast", 0.001), ("slow", 0.01), ("noted", 2)):
        log = read("log", [f"{group}.u"], [f"{group}.y"])
        assert (log.step.seconds, log.units) == (pytest.approx(seconds), {f"{group}.u": "bar"})
