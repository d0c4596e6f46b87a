from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat
from support import plant

from narxsearch import NarxError
from narxsearch.io.reading.numbers import as_numbers
from narxsearch.io.reading.table import FileFormat
from narxsearch.io.reading.text import parse_text
from narxsearch.io.selection import read_log

U, Y = (np.round(signal[:, 0], 4) for signal in plant(120))
TABLE = pd.DataFrame({"time": np.arange(120) / 4, "valve": U, "level": Y})
CLEAN = TABLE.to_csv(index=False)
HEADER, BODY = CLEAN.split("\n", 1)


def read(content, inputs=("valve",), outputs=("level",), **options):
    if content is not None:
        Path("log").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_log(Path("log"), inputs, outputs, FileFormat(**options))


def assert_clean(log):
    np.testing.assert_array_equal(log.recording.u[:, 0], U)
    np.testing.assert_array_equal(log.recording.y[:, 0], Y)


def with_times(times):
    return TABLE.assign(time=times).to_csv(index=False)


def dated(form, step="250ms"):
    return with_times(pd.date_range("2024-03-01 23:59:50", periods=120, freq=step).strftime(form))


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "code page": CLEAN.replace("level", "level (°C)").encode("cp1252"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=","),
    "whitespace": TABLE.to_string(index=False),
    "whitespace with decimal commas": CLEAN.replace(",", "  ").replace(".", ","),
    "CR": CLEAN.replace("\n", "\r"),
    "title and details": "Rig 4, run 2\nrate,4\n\n" + CLEAN,
    "comments": "# logged today\n" + CLEAN.replace("\n5.0,", "\n# refilled\n5.0,"),
    "header as a comment": "# " + CLEAN.replace(",", " "),
    "units": f"{HEADER}\ns,%,m\n{BODY}",
    "empty rows": CLEAN.replace("\n5.0,", "\n\n,,\n5.0,") + "\n\n",
    "case and spaces": f" Time , VALVE ,Level \n{BODY}",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "text columns": TABLE.assign(a="on", b="ok", c="x y").to_csv(index=False),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "totals": CLEAN + "Total,1,2\n",
    "ISO dates": dated("%Y-%m-%dT%H:%M:%S.%fZ"),
    "day-first dates": dated("%d.%m.%Y %H:%M:%S.%f"),
    "month-first dates": dated("%m/%d/%Y %H:%M:%S.%f"),
    "clock times past midnight": dated("%H:%M:%S.%f"),
    "date and time apart": dated("%Y-%m-%d|%H:%M:%S.%f")
    .replace("|", ",")
    .replace("time", "date,time"),
}


@pytest.mark.parametrize("name", SAVED)
def test_text_as_people_save_it(name):
    log = read(SAVED[name])
    assert_clean(log)
    assert (log.sample_time, len(log.breaks)) == (0.25, 0)


@pytest.mark.parametrize("content", [BODY, f"0,1,2\n{BODY}", f"A title\n{BODY}", f"t,1,2\n{BODY}"])
def test_columns_by_position_lose_no_row(content):
    assert_clean(read(content, [1], [2]))


def write_matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["valve"], file["level"] = U[None], Y[:, None]
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def write_excel(path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame({"notes": ["rate", 4]}).to_excel(book, sheet_name="about")
        TABLE.to_excel(book, sheet_name="log", startrow=2, startcol=1, index=False)


BINARY = {
    "a.xlsx": write_excel,
    "a.parquet": lambda path: TABLE.set_index("time").to_parquet(path),
    "a.npz": lambda path: np.savez(path, valve=U, level=Y[:, None], rate=4),
    "a.mat": lambda path: savemat(path, {"valve": U, "level": Y[:, None], "note": "x"}),
    "b.mat": write_matlab_73,
}


@pytest.mark.parametrize("name", BINARY)
def test_binary_formats_read_and_their_halves_are_refused(name):
    BINARY[name](name)
    content = Path(name).read_bytes()
    assert_clean(read(content))
    with pytest.raises(NarxError):
        read(content[: len(content) // 2])


@given(
    st.lists(st.floats(-1e100, 1e100), min_size=6, max_size=30),
    st.sampled_from([",.", ";,", "\t,", " ."]),
)
def test_numbers_read_back_to_the_bit(values, marks):
    text = pd.DataFrame({"a": values, "b": 0.5}).to_csv(index=False, sep=marks[0], decimal=marks[1])
    table = parse_text(text, FileFormat())
    np.testing.assert_array_equal(
        as_numbers(table, table.columns[0], FileFormat(decimal=table.decimal)), values
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        (HEADER, "no rows of numbers"),
        (CLEAN.replace("level", "height"), "no column 'level'; the columns are 'time', 'valve'"),
        (CLEAN.replace("time", "valve"), r"columns \[0, 1\] are all named"),
        (
            CLEAN.replace(f"\n0.0,{U[0]}", "\n0.0,off"),
            r"'valve' has the text 'off' in row 0 \(line 2 ",
        ),
        (CLEAN.replace(f"\n5.0,{U[20]}", "\n5.0,inf"), r"'valve' has an infinite value in row 20"),
        (CLEAN.replace("\n5.0,", "\n5.0,1,"), "line 22 has more than"),
        (CLEAN.replace(".", ","), "set data.separator"),
        ("valve\tlevel\n" + "1,234\t7\n" * 40, "ambiguous.*data.decimal"),
        (with_times(np.cumsum(np.tile([1, 1.4, 0.5], 40))), "unevenly sampled.*data.resample=0.5"),
        (",".join(["1"] * 3000), "over the limit"),
    ],
    ids=lambda value: value[:25],
)
def test_faults_are_named(content, message):
    with pytest.raises(NarxError, match=message):
        read(content)


def test_options_settle_what_is_ambiguous():
    content = "valve\tlevel\n" + "1,234\t7\n" * 40
    assert [read(content, decimal=mark).recording.u[0, 0] for mark in ("point", "comma")] == [
        1234,
        1.234,
    ]
    assert_clean(read(with_times(-np.arange(120)), time=None))
    assert_clean(
        read(
            CLEAN.replace("level", "уровень").encode("cp1251"),
            outputs=["уровень"],
            encoding="cp1251",
        )
    )
    assert "uneven" in read(with_times(np.arange(120) + np.tile([0, 0, 0.1], 40))).notes[0]
