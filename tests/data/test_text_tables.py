"""Clocks and headers in text tables, and the quick way through long ones."""

from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from layouts import csv
from support import plant

from narxsearch import NarxError
from narxsearch.io.reading import text
from narxsearch.io.reading.table import FileFormat
from narxsearch.io.selection import read_log

U, Y = (np.round(signal[:, 0], 4) for signal in plant(1500))
ROWS, DATES = np.arange(1500), pd.date_range("2025-06-01", periods=1500, freq="2s")
SIGNALS = {"valve": U, "level": Y}


def read(content, **options):
    Path("log").write_bytes(content.encode())
    return read_log(Path("log"), ["valve"], ["level"], FileFormat(**options))


@pytest.mark.parametrize("dialect", [{}, {"sep": ";", "decimal": ","}, {"lineterminator": "\r\n"}])
@pytest.mark.parametrize("unit", ["\n{}", "\n[{}]", "\r\n({})"])
def test_a_name_may_stand_above_its_unit_in_one_cell(dialect, unit):
    names = [name + unit.format(u) for name, u in (("time", "s"), ("valve", "bar"), ("level", "m"))]
    log = read(csv(pd.DataFrame(np.c_[2 * ROWS, U, Y], columns=names), **dialect))
    np.testing.assert_array_equal(log.recording.y[:, 0], Y)
    assert (log.step.seconds, log.units) == (2, {"valve": "bar", "level": "m"})


@pytest.mark.parametrize(
    ("clocks", "seconds"),
    [
        ({"Amp-hr": ROWS / 900, "Test (Sec)": 2 * ROWS, "DPt Time": DATES}, 2),
        ({"Amp-hr": ROWS / 900, "Watt-hr": ROWS / 200, "Test (Sec)": 2 * ROWS}, 2),
        ({"SECONDS": 2 * ROWS}, 2),
        ({"Amp-hr": ROWS / 900}, None),
        ({"Rise (s)": np.abs(U), "Minutes": ROWS / 30}, 2),
    ],
)
def test_a_clock_has_a_clocks_name_and_behaves_like_one(clocks, seconds):
    step = read(csv(pd.DataFrame(clocks | SIGNALS))).step
    assert (step and step.seconds) == pytest.approx(seconds)


def test_a_stopwatch_is_refused_unless_the_file_or_the_user_settles_it():
    times = [f"{row // 60:02d}:{row % 60:02d}" for row in range(900)]
    table = pd.DataFrame(SIGNALS)[:900]
    with pytest.raises(NarxError, match=r"data\.sample_time=1s"):
        read(csv(table.assign(time=times)))
    assert read(csv(table.assign(time=times)), sample_time="1s").step.seconds == 1
    assert read(csv(table.assign(time=times)), sample_time="1min").step.seconds == 60
    assert read(csv(table.assign(**{"time [mm:ss]": times}))).step.seconds == 1


def outcome(content):
    try:
        log = read(content)
    except NarxError as error:
        return str(error)
    values = np.c_[log.recording.u, log.recording.y]
    return values.tobytes(), log.step, log.breaks, log.notes, list(map(str, log.stamps))


@settings(max_examples=80)
@given(
    st.sampled_from([ROWS / 4, DATES, DATES.strftime("%H%M%S"), DATES.strftime("%d/%m/%Y %T")]),
    st.sampled_from([{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}, {"quoting": 1}]),
    st.sampled_from([3, 700, 1499, 1500]),
    st.sampled_from(
        [
            "{row}",
            "",
            "# {row}",
            "//{row}",
            "{header}",
            "{time}{s}{s}",
            "{s}{s}",
            "{row}{s}1",
            '"{row}',
            "{time}{s}Bad{s}1",
            "Average{s}1{s}2",
            "{time}{s}1",
            "{time}{s}inf{s}NaN",
            "{time}{s} 1 {s}true",
            "{time}{s}1.234{s}1e3",
            '{time}{s}"1,234"{s}2',
        ]
    ),
    st.sampled_from(["\n", "\r\n"]),
)
def test_the_quick_way_reads_what_the_general_way_does(times, dialect, place, flaw, end):
    lines = csv(pd.DataFrame({"time": list(times)} | SIGNALS), **dialect).splitlines()
    row, separator = lines[place], dialect.get("sep", ",")
    lines[place] = flaw.format(row=row, header=lines[0], time=row.split(separator)[0], s=separator)
    content = end.join(lines) + end
    if flaw == "{row}":
        assert text._read_clean(content.encode(), FileFormat()) is not None
    with patch.object(text, "_read_clean", lambda *_: None):
        expected = outcome(content)
    assert outcome(content) == expected
