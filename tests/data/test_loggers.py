"""Files as loggers write them: read rightly, or refused with the cause."""

import gzip
import io
import json
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from layouts import LAYOUTS, csv, matlab_73, matlab_object, text
from scipy.io import savemat
from support import plant

from narxsearch import NarxError, load_model
from narxsearch.io.files import load_files
from narxsearch.io.reading import parquet, sizes
from narxsearch.io.reading.table import FileFormat
from narxsearch.io.selection import read_log

U, Y = (np.round(signal[:, 0], 4) for signal in plant(200))
TABLE = pd.DataFrame({"time": np.arange(200) / 2, "valve": U, "level": Y})


def read(content=None, inputs=("valve",), outputs=("level",), **options):
    if content is not None:
        text(content if isinstance(content, str) else csv(content))
    return read_log(Path("log"), inputs, outputs, FileFormat(**options))


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=4)
@given(st.integers(0, 10**6), st.integers(40, 90), st.sampled_from([0.125, 0.5, 2.0, 30.0]))
def test_any_table_in_any_layout_reads_back_and_its_half_never_reads_wrong(layout, seed, n, step):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(n, 2)).round(seed % 7) * 10.0 ** rng.integers(-4, 7, 2)
    table = pd.DataFrame(
        {"time": step * np.arange(n), "valve": values[:, 0], "level": values[:, 1]}
    )
    LAYOUTS[layout](table)
    log = read()
    np.testing.assert_allclose(np.c_[log.recording.u, log.recording.y], values, rtol=1e-14)
    assert (log.sample_time, log.breaks) == (step, {})
    content = Path("log").read_bytes()
    Path("log").write_bytes(content[: len(content) // 2])
    try:
        half = read().recording.u[:, 0]
    except NarxError:
        return
    assert np.isclose(half[1:-1, None], values[:, 0], rtol=1e-14, atol=0).any(axis=1).all()


@pytest.mark.parametrize(
    ("name", "asked", "is_found"),
    [
        ("Temp (inlet)", "Temp (outlet)", False),
        ("Temp", "Temp (outlet)", False),
        ("u[0]", "u[1]", False),
        ("level [mm]", "level [m]", False),
        ("P [mW]", "P [MW]", False),
        ("level (m)", "Level [m]", True),
        ("level", "level [m]", True),
        ("Ewe/V", "ewe", True),
    ],
)
def test_a_bracket_may_be_left_out_but_never_contradicted(name, asked, is_found):
    table = TABLE.rename(columns={"level": name})
    if is_found:
        assert read(table, outputs=[asked]).columns[asked][0] == name
    else:
        with pytest.raises(NarxError, match="there is no column"):
            read(table, outputs=[asked])


@pytest.mark.parametrize(
    ("other", "keys", "message"),
    [
        (TABLE.rename(columns={"level": "level [mm]"}), ("valve", "level"), "'mm'.*'m'"),
        (TABLE[["time", "level", "valve"]], (1, 2), "the names differ"),
        (TABLE.assign(time=TABLE.time * 2), ("valve", "level"), "every 1, but b.csv every 0.5"),
    ],
)
def test_unlike_files_are_not_pooled(other, keys, message):
    first = TABLE.rename(columns={"level": "level [m]"})
    first.assign(time="x").to_csv("a.csv", index=False, header=["remark", *first.columns[1:]])
    first.to_csv("b.csv", index=False)
    other.to_csv("c.csv", index=False)
    with pytest.raises(NarxError, match=message):
        load_files(["a.csv", "b.csv", "c.csv"], keys[:1], keys[1:])


@pytest.mark.parametrize("name", ["logs", "logs/run*.csv", "logs.zip"])
def test_a_folder_a_pattern_and_an_archive_are_recordings_in_order(name):
    Path("logs").mkdir()
    with zipfile.ZipFile("logs.zip", "w") as archive:
        for number in (10, 2):
            TABLE.assign(level=Y + number).to_csv(f"logs/run{number}.csv", index=False)
            archive.write(f"logs/run{number}.csv")
    data = load_files([name], ["valve"], ["level"])
    assert [recording.y[0, 0] for recording in data.train] == [Y[0] + 2, Y[0] + 10]
    assert (data.origin.files, data.origin.rows) == (("run2.csv", "run10.csv"), 400)


def local(start, step):
    times = pd.date_range(start, periods=200, freq=step, tz="Europe/Berlin")
    return times.strftime("%Y-%m-%d %H:%M:%S")


def changed(row, by):
    return TABLE.time + by * (np.arange(200) == row)


@pytest.mark.parametrize(
    ("times", "step", "words"),
    [
        (np.round(np.arange(200) / 300, 3), 1 / 300, "rounded"),
        (np.round(np.arange(200) / 600, 3), 1 / 600, "rounded"),
        (
            pd.date_range("2025-03-05", periods=200, freq="10s").strftime("%m/%d/%Y %H:%M"),
            10,
            "rounded",
        ),
        (local("2024-10-26 22:00", "10min"), 600, "summer time"),
        (local("2024-03-28", "1h"), 3600, "summer time"),
        (45_356.25 + np.arange(200) / 1440, 60, "a spreadsheet's days"),
        (changed(70, 0.4), 0.5, "row 70"),
        (changed(70, -0.5), 0.5, "row 70"),
        (
            pd.date_range("2025", periods=200, freq="10s").strftime("%M:%S"),
            10,
            "minutes and seconds",
        ),
        (pd.date_range("2025-01-31", periods=200, freq="10min").strftime("%Y%m%d%H%M"), 600, None),
        (pd.date_range("2025-01-01 09:59", periods=200, freq="1s").strftime("%H%M%S"), 1, None),
        (pd.date_range("2025-01-01", periods=200, freq="1D").strftime("%d/%m/%Y"), 86_400, None),
    ],
    ids=lambda value: str(value)[:12],
)
def test_awkward_clocks_give_the_true_step(times, step, words):
    log = read(TABLE.assign(time=times))
    assert (log.sample_time, log.breaks, log.repeats) == (pytest.approx(step, 1e-9), {}, [])
    assert words in log.notes[0] if words else not log.notes


def test_bursts_are_no_rounding_and_a_totaliser_is_no_clock():
    assert (
        len(read(TABLE.assign(time=np.arange(200) // 20 + np.arange(200) % 20 / 1e3)).breaks) == 9
    )
    other = TABLE.drop(columns="time").assign(
        total=np.cumsum(Y**2), ramp=-np.arange(200.0), t=Y + 20
    )
    log = read(other)
    assert (log.time_column, log.sample_time, log.recording.y[0, 0]) == (None, None, Y[0])
    assert read(other, sample_time="250ms").sample_time == 0.25


def test_a_doubled_row_is_left_out_and_empty_rows_split_where_there_is_no_clock():
    (piece,) = read(TABLE.iloc[[*range(90), *range(89, 200)]]).pieces()
    np.testing.assert_array_equal(piece.y[:, 0], Y)
    lines = csv(TABLE.drop(columns="time")).split("\n")
    assert read("\n".join([*lines[:51], *[","] * 9, *lines[51:99], "", *lines[99:]])).breaks == {
        50: 9
    }


def test_switches_and_words_for_missing_values():
    cells = TABLE.astype(object).assign(valve=np.where(U > 0, "ON", "Off"))
    cells.loc[3:8, "level"] = ["Bad", "I/O Timeout", "#####", "#DIV/0!", "kaputt", -1]
    with pytest.raises(NarxError, match=r"'kaputt' in row 7.*data\.missing"):
        read(cells)
    recording = read(cells, missing=["kaputt", -1]).recording
    np.testing.assert_array_equal(recording.u[:, 0], U > 0)
    assert np.flatnonzero(np.isnan(recording.y)).tolist() == list(range(3, 9))


@pytest.mark.parametrize(("quoting", "lost"), [(0, 0), (0, 5), (0, 9), (0, 17), (1, 3)])
def test_only_a_last_line_that_is_cut_is_left_out(quoting, lost):
    content = csv(TABLE.assign(level=Y + 150), float_format="%.4f", quoting=quoting)
    log = read(content[: -1 - lost])
    assert (len(log.recording), len(log.notes)) == ((199, 1) if lost else (200, 0))


def test_a_numeric_excel_cell_has_no_locale():
    with open("log", "wb") as file:
        TABLE.assign(valve="1.234,5", level=6.096).to_excel(
            file, engine="openpyxl", sheet_name="2024"
        )
    recording = read(decimal="comma", sheet=2024).recording
    assert (recording.u[0, 0], recording.y[0, 0]) == (1234.5, 6.096)


def test_tags_at_different_rates_need_resampling():
    rows = TABLE.melt("time", var_name="tag")
    rows = rows[(rows.tag == "level") | (rows.value.diff() != 0)].sort_values("time")
    with pytest.raises(NarxError, match=r"time columns .* disagree; set data\.resample=0\.5 "):
        read(rows)
    recording = read(rows, resample=0.5).recording
    np.testing.assert_array_equal(np.c_[recording.u, recording.y], np.c_[U, Y])
    with pytest.raises(NarxError, match=r"'valve' is empty in 75%.*data\.resample=0\.5"):
        read(TABLE.assign(valve=TABLE.valve.where(TABLE.valve.diff() != 0)))


def test_a_matlab_timetable_is_refused_by_name():
    savemat("log", {}, False)
    Path("log").write_bytes(Path("log").read_bytes() + matlab_object("run", "timetable"))
    with pytest.raises(NarxError, match=r"'run' is a MATLAB timetable.*writetimetable"):
        read()
    details = {"MATLAB_class": np.bytes_("timetable"), "MATLAB_object_decode": 3}
    matlab_73(lambda file: file.create_dataset("run", data=[[1] * 6]).attrs.update(details))
    with pytest.raises(NarxError, match="'run' is a MATLAB timetable"):
        read()


def workbook(rows):
    """Of one cell, and then these rows of XML."""
    book, small = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"] = 1
    book.save(small)
    with zipfile.ZipFile(small) as old, zipfile.ZipFile("log", "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</sheetData>", rows + b"</sheetData>"))


def test_a_workbooks_midnights_numbered_columns_and_styled_blanks_read_as_they_look():
    book, times = openpyxl.Workbook(), pd.date_range("2025-01-01 23:00", periods=len(U), freq="min")
    for row in [("when", 101, 102), *zip(times, U, Y, strict=True)]:
        book.active.append(row)
    book.active.cell(900_000, 30).font = openpyxl.styles.Font(bold=True)
    book.save("log")
    log = read(inputs=["101"], outputs=["102"])
    assert log.sample_time == 60
    np.testing.assert_allclose(log.recording.y[:, 0], Y)


def declared_only():
    with h5py.File("log", "w") as file:
        for name in ("valve", "level"):
            file.create_dataset(name, (10**12,), float, chunks=(1000,))


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda: workbook(b"<row><c><v>1</v></c></row>" * 1_100_000), "rows are over the limit"),
        (lambda: workbook(b'<row r="99"><c r="XFD99"><v>1</v></c></row>'), "16,384 columns"),
        (lambda: workbook(b'<row r="9999999999"><c><v>1</v></c></row>'), "rows are over the limit"),
        (lambda: workbook(b'<row r="900000"><c r="ZZ900000"><v>1</v></c></row>'), "cells"),
        (lambda: Path("log").write_bytes(gzip.compress(b"1\n" * 21_000_000, 1)), "rows are over"),
        (declared_only, "rows are over the limit"),
    ],
)
def test_small_files_of_huge_tables_are_refused(write, message):
    write()
    with pytest.raises(NarxError, match=message):
        read()


def test_unpacked_size_counts_and_only_the_columns_asked_for_are_read(monkeypatch):
    TABLE.assign(**{f"x{i}": Y for i in range(5)}).to_parquet("log")
    asked, original = [], parquet._read
    monkeypatch.setattr(parquet, "_read", lambda *a: asked.append(a[1]) or original(*a))
    assert read(time="time").sample_time == 0.5
    assert set(asked) == {"time", "valve", "level"}
    savemat("log", {"s": {"valve": np.zeros(10**6)}}, False, do_compression=True)
    monkeypatch.setattr(sizes.require_size, "__defaults__", (2**20,))
    with pytest.raises(NarxError, match="unpacked, it is over the limit"):
        read()


@pytest.mark.parametrize(
    "change",
    [{"washout": 10**30}, {"washout": 1e30}, {"error_bound": [-1, 1]}, {"band": [[-1, 1]] * 39}],
)
def test_a_model_file_with_impossible_sizes_is_refused(model, change):
    model.save("model.json")
    Path("model.json").write_text(json.dumps(json.loads(Path("model.json").read_text()) | change))
    with pytest.raises(NarxError, match=r"washout must be|is negative"):
        load_model("model.json")
