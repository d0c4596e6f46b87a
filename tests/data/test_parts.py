"""Files to parts, and the public records."""

import functools
import hashlib
import http.server
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import free_port, plant

from narxsearch import NarxError
from narxsearch.data.record import Recording
from narxsearch.data.splits import estimation_data, folds, split_tail
from narxsearch.data.treatments import NOTHING
from narxsearch.io import benchmarks
from narxsearch.io.files import load_files
from narxsearch.io.reading.table import FileFormat
from narxsearch.io.selection import read_log

U, Y = (np.round(signal[:, 0], 4) for signal in plant(120))
TABLE = pd.DataFrame({"time": np.arange(120) / 4, "valve": U, "level": Y})
CLEAN = TABLE.to_csv(index=False)


def test_untreated_holes_and_missing_values_split_a_recording():
    table = TABLE.copy()
    table.loc[30, "level"] = np.nan
    table.drop(index=range(70, 75)).to_csv("log.csv", index=False)
    data = load_files(["log.csv"], ["valve"], ["level"], washout=3, treat=NOTHING)
    pieces = [piece.u[:, 0].tolist() for piece in estimation_data(data)]
    assert pieces == [U[:30].tolist(), U[31:70].tolist(), U[75:].tolist()]
    assert ["1 break" in data.notes[0], "row 30," in data.notes[1]] == [True, True]


def test_parts_as_ranges_and_files():
    TABLE.to_csv("a.csv", index=False)
    TABLE[:50].to_parquet("b.parquet")
    columns = ["valve"], ["level"]
    data = load_files(["a.csv"], *columns, validation=[40, 70], test="b.parquet", washout=3)
    lengths = {name: [len(piece) for piece in part] for name, part in data.parts.items()}
    assert lengths == {"train": [40, 50], "validation": [30], "test": [50]}
    assert not data.validation_is_borrowed
    for options, message in [
        ({"test": [100, 200]}, "within the 120 rows"),
        ({"validation": "0:60", "test": "50:"}, "overlaps"),
    ]:
        with pytest.raises(NarxError, match=message):
            load_files(["a.csv"], *columns, **options)


@given(st.integers(30, 120), st.integers(1, 10), st.floats(0.1, 0.9))
def test_splits_score_every_sample_once(length, washout, share):
    whole = Recording(*[np.arange(length)[:, None]] * 2)
    for rest, held_out in [*folds([whole], 4, washout), split_tail([whole], share, washout)]:
        scored = np.concatenate([piece.y[washout:, 0] for piece in rest + held_out])
        assert sorted(scored) == list(range(washout, length))


@pytest.mark.parametrize(
    ("name", "keys", "n_rows", "first"),
    [
        ("WienerHammerBenchmark.csv", ("uBenchMark", "yBenchMark"), 188_000, -0.11605),
        ("dataBenchmark.csv", ("uEst", "yEst"), 1024, 3.2567),
        ("dataBenchmark.mat", ("uEst", "yEst"), 1024, 3.256723),
        ("gas-furnace.csv", ("InputGasRate", "CO2"), 296, -0.109),
        ("dryer.dat", (0, 1), 1000, 6.41),
        ("winding.dat", (0, 6), 2500, -1.2025481),
    ],
)
def test_real_files_read_as_they_are(records, name, keys, n_rows, first):
    log = read_log(records / name, keys[:1], keys[1:], FileFormat())
    assert len(log.recording) == n_rows
    assert log.notes == ["Took the step from 'Ts' (4 s)."] * name.endswith(".mat")
    assert log.recording.u[0, 0] == pytest.approx(first)


@pytest.mark.parametrize(
    ("name", "n_fitted", "tests", "washout"),
    [
        ("wh", 100_000, [78_800], 50),
        ("silverbox", 65_062, [21_688, 40_475, 32_000], 50),
        ("tanks", 1024, [1024], 50),
        ("ced", 800, [100, 100], 10),
        ("emps", 24_841, [24_841], 20),
    ],
)
def test_benchmarks_have_their_official_splits(records, name, n_fitted, tests, washout):
    data = benchmarks.BENCHMARKS[name]()
    assert sum(map(len, estimation_data(data))) == n_fitted
    assert ([len(part[0]) for part in data.tests.values()], data.washout) == (tests, washout)


def test_a_download_is_checked_and_cached_and_offline_says_what_to_do(monkeypatch, tmp_path):
    monkeypatch.delenv("NARXSEARCH_DATA", raising=False)
    monkeypatch.setattr(benchmarks.pooch, "os_cache", lambda name: tmp_path / "cache")
    Path("served").write_text(CLEAN)
    port, digest = free_port(), hashlib.sha256(CLEAN.encode()).hexdigest()
    for name, sha256 in (("good", digest), ("altered", "0" * 64)):
        monkeypatch.setitem(
            benchmarks.SOURCES, name, benchmarks.Source(sha256, f"http://127.0.0.1:{port}/served")
        )
    with pytest.raises(NarxError, match=r"cannot download good.*put it in .*NARXSEARCH_DATA"):
        benchmarks.fetch("good")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", port), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        benchmarks.fetch("good")
        with pytest.raises(NarxError, match="SHA-256 is wrong"):
            benchmarks.fetch("altered")
        server.shutdown()
    assert benchmarks.fetch("good").read_text() == CLEAN


def test_a_record_that_is_not_the_published_file_is_warned_of(monkeypatch, caplog):
    name = next(iter(benchmarks.SOURCES))
    Path(name).write_text("edited")
    monkeypatch.setenv("NARXSEARCH_DATA", ".")
    assert benchmarks.fetch(name).read_text() == "edited"
    assert "differs from the published file" in caplog.text
