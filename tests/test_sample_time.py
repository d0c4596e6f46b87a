"""The step of a log that comes from Python, and of the rows that a model is given."""

from dataclasses import replace
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plants import lag, noisy, steps

from narxsearch import ModelClass, NarxError, NarxSearch, train
from narxsearch.data.treatments import Treat
from narxsearch.io.files import load_files
from narxsearch.tracking.pyfunc import save_mlflow_model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
U = steps(np.random.default_rng(0), 400, 10, 30)
LOG = pd.DataFrame({"valve": U, "level": noisy(np.random.default_rng(1), lag(U, 8))})
ARX = ModelClass(regressors=["level(k)", "valve(k)"], n_units=0, n_nonlinear=0)


def every(step, log=LOG):
    return log.set_index(pd.date_range("2024-01-01", periods=len(log), freq=step))


def fitted(log, **options):
    return NarxSearch(n_trials=10, effort=0.01, n_jobs=1, **options).fit(log[["valve"]], log.level)


@pytest.mark.parametrize(
    ("log", "sample_time", "expected"),
    [
        (every("5ms"), None, (0.005, "s")),
        (LOG.set_index(pd.to_timedelta(5 * LOG.index, "ms")), None, (0.005, "s")),
        (every("h").to_period(), None, (3600, "s")),
        (LOG, "5ms", (0.005, "s")),
        (LOG, pd.Timedelta("2min"), (120, "s")),
        (LOG, 0.25, (0.25, None)),
    ],
)
def test_the_step_comes_from_the_index_or_the_user(log, sample_time, expected):
    model = fitted(log, sample_time=sample_time).model_
    assert (model.sample_time, model.time_unit) == expected
    assert model.process_model().time_constant[0] == pytest.approx(8 * expected[0], rel=0.05)
    assert train(ARX, log[["valve"]], log.level, sample_time=sample_time).model.sampling == expected


def test_an_uneven_index_gives_no_step_and_says_so():
    search = fitted(every("B"))
    assert search.model_.sample_time is None
    assert "uneven_index" in [note.code for note in search.warnings_]


def test_rows_at_another_step_are_refused():
    model, slower = fitted(every("500ms")).model_, every("1500ms")
    with pytest.raises(NarxError, match=r"1\.5 s.*0\.5 s"):
        fitted(slower, start_from=model)
    for call in (model.simulate, model.predict, model.calibrated):
        with pytest.raises(NarxError, match=r"1\.5 s.*0\.5 s"):
            call(slower[["valve"]], slower.level)
    with pytest.raises(NarxError, match="backwards"):
        fitted(slower[::-1])
    with pytest.raises(NarxError, match=r"^sample_time must be"):
        fitted(LOG, sample_time="fast")


@given(st.sampled_from(["20ms", "1s", "15min"]), st.integers(100, 300), st.integers(0, 30))
def test_an_index_and_a_time_column_give_the_same_recordings(step, first, count):
    log = every(step).drop(every(step).index[first : first + count])
    log.to_csv("log.csv", index_label="time")
    read = load_files(["log.csv"], ["valve"], ["level"], washout=10, treat=Treat(bad_values=False))
    own = NarxSearch(washout=10, treat={"bad_values": False})._dataset(
        log[["valve"]], log.level, None
    )
    assert own.step == read.step
    for one, other in zip(own.train, read.train, strict=True):
        np.testing.assert_array_equal(one.y, other.y)


@pytest.fixture
def logged():
    """A model of hourly rows with its level in metres, and the same as MLflow loads it."""
    model = train(ARX, LOG[["valve"]], LOG.level, sample_time="1h").model
    replace(model, units={"level": "m"}).save("model.json")
    save_mlflow_model(Path("model.json"), U[:5, None], Path("logged"))
    return model, mlflow.pyfunc.load_model("logged")


@pytest.mark.slow
def test_a_logged_model_checks_every_kind_of_clock(logged):
    model, loaded = logged
    expected = model.simulate(LOG[["valve"]], LOG.level[: model.washout])

    def clocked(step):
        times = every(step).index
        return [
            every(step),
            every(step).to_period(),
            LOG.assign(time=times.strftime("%Y-%m-%d %H:%M")),
            LOG.assign(Time=times),
            LOG.assign(timestamp=times.strftime("%d/%m/%Y %H:%M:%S")),
            LOG.assign(**{"time [ms]": (times - times[0]).total_seconds() * 1000}),
        ]

    for table in clocked("h"):
        np.testing.assert_allclose(loaded.predict(table).level, expected)
        with pytest.raises(ValueError, match="backwards"):
            loaded.predict(table[::-1])
        with pytest.raises(ValueError, match="hole before row 100"):
            loaded.predict(table.drop(table.index[100:110]))
    for table in (*clocked("D"), LOG.assign(date=every("D").index.strftime("%Y-%m-%d"))):
        with pytest.raises(ValueError, match="apart, but the model takes a row every 3600 s"):
            loaded.predict(table)


@pytest.mark.slow
def test_a_logged_model_converts_units_and_takes_csv_with_dates(logged):
    from mlflow.pyfunc.scoring_server import invocations

    _, loaded = logged
    in_mm = LOG[["valve"]].assign(**{"level [mm]": 1000 * LOG.level})
    pd.testing.assert_frame_equal(loaded.predict(in_mm), loaded.predict(LOG))
    text = every("h").to_csv(index_label="time")
    assert invocations(text, "text/csv", loaded, loaded.metadata.get_input_schema()).status == 200
