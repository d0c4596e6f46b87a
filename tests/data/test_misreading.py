"""Numbers, times and units that are easily misread."""

import datetime as dt
from pathlib import Path
from unittest.mock import patch

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from narxsearch import NarxError
from narxsearch.data.units import conversion
from narxsearch.io.reading import text
from narxsearch.io.reading.table import FileFormat
from narxsearch.io.selection import read_log


def read(content, name="log.csv", **options):
    if content is not None:
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_log(Path(name), ["u"], ["y"], FileFormat(**options))


@pytest.mark.parametrize("n_rows", [40, 5000])
@pytest.mark.parametrize(("mark", "other"), [(".", "comma"), (",", "point")])
def test_grouped_digits_among_whole_numbers_are_ambiguous(n_rows, mark, other):
    values = np.r_[np.arange(n_rows) % 400 + 495, 1048, 995, 1201]
    rows = (f"{i % 7};{value:,}".replace(",", mark) for i, value in enumerate(values))
    content = "u;y\n" + "\n".join(rows) + "\n"
    with pytest.raises(NarxError, match=r"ambiguous.*data\.decimal"):
        read(content)
    np.testing.assert_array_equal(read(content, decimal=other).recording.y[:, 0], values)


@pytest.mark.parametrize("n_rows", [40, 5000])
@pytest.mark.parametrize(
    ("cell", "code"),
    [("-999,9", "-999,9"), ("-999,90", "-999.9"), ("-999", "-999."), ("-inf", "-inf")],
)
def test_a_missing_code_is_a_number_under_either_mark(n_rows, cell, code):
    rows = [f"{i % 5},5;{i % 9},25" for i in range(n_rows)]
    rows[20] = f"1,5;{cell}"
    y = read("u;y\n" + "\n".join(rows) + "\n", missing=[code]).recording.y
    assert np.flatnonzero(np.isnan(y)).tolist() == [20]


ODD_CELLS = ["0x1F", "1e3", "+5", " 7", "007", "nan", "inf", "", "1.048", "1_0", "true", "1.", "-0"]


@settings(max_examples=60)
@given(
    st.sampled_from(["count", "seconds", "stamp", "stamp with fraction", "iso"]),
    st.sampled_from(["{:.0f}", "{:.2f}", "{:.3f}"]),
    st.sampled_from([",", ";", "\t"]),
    st.dictionaries(st.integers(0, 1999), st.sampled_from(ODD_CELLS), max_size=2),
)
def test_the_quick_and_the_thorough_reader_agree(clock, form, separator, odd):
    start = dt.datetime(2024, 1, 1, 23, 50)
    times = {
        "count": str,
        "seconds": lambda i: f"{i / 10:.1f}",
        "stamp": lambda i: f"{start + dt.timedelta(seconds=i):%Y%m%d%H%M%S}",
        "stamp with fraction": lambda i: f"{start + dt.timedelta(seconds=i / 10):%Y%m%d%H%M%S.%f}"[
            :-3
        ],
        "iso": lambda i: str(start + dt.timedelta(seconds=i)),
    }[clock]
    rows = [
        [times(i), form.format(i % 7 + 1), odd.get(i, form.format(i % 11 + 1))] for i in range(2000)
    ]
    content = "".join(separator.join(row) + "\n" for row in [["time", "u", "y"], *rows])

    def outcome():
        try:
            log = read(content)
        except NarxError as error:
            return str(error)
        return log.recording.y.tobytes(), log.recording.u.tobytes(), log.step, log.breaks

    quick = outcome()
    with patch.object(text, "_read_clean", return_value=None):
        assert quick == outcome()


@pytest.mark.parametrize(
    ("first", "form"),
    [(0.9, "hh:mm:ss"), (0.0, "hh:mm:ss"), (-0.25, "[h]:mm:ss"), (-1.5, "[h]:mm:ss")],
)
@pytest.mark.parametrize("is_1904", [False, True])
def test_a_workbooks_times_pass_midnight_and_zero(first, form, is_1904):
    book = openpyxl.Workbook()
    book.epoch = dt.datetime(1904, 1, 1) if is_1904 else book.epoch
    book.active.append(["time", "u", "y"])
    for row in range(200):
        book.active.append([first + row / 96, row % 5, row % 7])
        book.active.cell(row + 2, 1).number_format = form
    book.save("log.xlsx")
    log = read(None, "log.xlsx")
    assert (log.step, log.breaks, log.notes) == ((900, "s"), {}, [])
    book.active["C9"] = "=B9*2"
    book.save("log.xlsx")
    assert "1 formula without" in read(None, "log.xlsx").notes[0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("is_told", [False, True])
def test_a_file_that_is_cut_within_a_character_keeps_its_units(encoding, is_told):
    rows = "".join(f"{i % 5},{i % 7},µ\n" for i in range(40))
    content = f"u [°C],y [µm],note\n{rows}1,2,µ".encode(encoding)[:-1]
    units = read(content, encoding=encoding if is_told else None).units
    assert units == read(f"u [°C],y [µm],note\n{rows}").units


@pytest.mark.parametrize(
    ("unit", "wanted", "factor"),
    [
        ("bbl/d", "m3/d", 0.158987294928),
        ("kNm", "Nm", 1000),
        ("mNm", "Nm", 0.001),
        ("Ncm", "N*m", 0.01),
        ("ton/h", "ton/min", 1 / 60),
        ("t/h", "kg/s", 1 / 3.6),
        ("MW", "kW", 1000),
        ("m³/h", "l/min", 1000 / 60),
    ],
)
def test_units_mean_what_they_do_in_a_plant(unit, wanted, factor):
    assert conversion(unit, wanted) == pytest.approx((factor, 0))


@pytest.mark.parametrize(
    ("unit", "wanted"),
    [
        *[("mt", "kg"), ("MBtu", "kJ"), ("ton", "kg"), ("tons", "kg"), ("MA", "A"), ("MA", "mA")],
        *[("MV", "V"), ("gal/min", "l/min"), ("hp", "kW"), ("Nm3/h", "m3/h"), ("MM", "m")],
    ],
)
def test_a_unit_with_several_meanings_is_not_converted(unit, wanted):
    assert conversion(unit, wanted) is None


@pytest.mark.parametrize(
    ("unit", "wanted", "name", "usual", "expected"),
    [
        ("°C", "K", "superheat", None, (1, 0)),
        ("°C", "K", "x", (6, 8), (1, 0)),
        ("K", "°C", "x", (6, 8), (1, 0)),
        ("°C", "K", "superheater outlet", (540, 800), (1, 273.15)),
        ("K", "°C", "x", (80, -190), (1, -273.15)),
        ("°F", "°C", "room", (40, 20), (5 / 9, -160 / 9)),
        ("°F", "°C", "superheater outlet", (1000, 540), (5 / 9, -160 / 9)),
        ("°F", "°C", "delta T", (9, 5), (5 / 9, 0)),
    ],
)
def test_a_difference_of_temperatures_has_no_offset(unit, wanted, name, usual, expected):
    assert conversion(unit, wanted, name, usual) == pytest.approx(expected)
