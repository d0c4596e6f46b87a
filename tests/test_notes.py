"""Each note about the data, or about how a search went, is provoked and has its code."""

import re
import threading
from pathlib import Path

import numpy as np
import pytest
from plants import lag, noisy, steps
from support import ROOT

from narxsearch import ModelClass, NarxSearch, estimator, train
from narxsearch.data.notes import code_of
from narxsearch.refine.records import Listener
from narxsearch.setup import set_up

U = steps(np.random.default_rng(0), 600, 10, 40)
Y = noisy(np.random.default_rng(1), 5 + lag(U, 12))
STEP = (np.arange(500) >= 20) * 1.0


def changed(values, rows, to):
    values = values.copy()
    values[rows] = to
    return values


def codes(u, y, **options):
    search = NarxSearch(refine=False, **options)
    return set(map(code_of, set_up(search._dataset(u, y, None), search._settings()).notes))


TROUBLES = {
    "split": (changed(U, slice(300, 320), np.nan), Y),
    "bridged": (changed(U, 300, np.nan), Y),
    "missing_outputs": (U, changed(Y, 300, np.nan)),
    "short_record": (U[:90], Y[:90]),
    "error_codes": (U, changed(Y, 300, -9999)),
    "spikes": (U, changed(Y, 300, 6.5)),
    "frozen": (U, changed(Y, slice(300, 380), Y[300])),
    "held_outputs": (U, np.repeat(Y[::10], 10)),
    "dead_time": (U, np.r_[Y[:40][::-1], Y[:-40]]),
    "few_moves": (STEP, lag(STEP, 25) + np.random.default_rng(0).normal(0, 0.01, 500)),
}
TROUBLES["at_rest"] = TROUBLES["few_moves"]


def test_a_clean_log_has_no_note():
    assert codes(U, Y) == set()


@pytest.mark.parametrize("code", TROUBLES)
def test_each_trouble_has_its_note(code):
    assert code in codes(*TROUBLES[code])


def test_train_warns_of_what_it_leaves_out():
    arx = ModelClass(regressors=["z(k)", "u(k)"], n_units=0, n_nonlinear=0)
    with pytest.warns(UserWarning, match="error code"):
        train(arx, *TROUBLES["error_codes"], method="least_squares", treat=True)


def test_a_noise_bound_like_the_outputs_range_is_wide():
    assert codes(U, Y, noise_bound=1.0) == {"wide_noise_bound"}


def test_a_search_that_is_stopped_says_so(monkeypatch):
    stop, run_search = threading.Event(), estimator.run_search

    class Stopping(Listener):
        def on_stage_start(self, number, name):
            stop.set()

    def stopped_search(setup, **_):
        return run_search(setup, listeners=[Stopping()], stop=stop)

    monkeypatch.setattr(estimator, "run_search", stopped_search)
    with pytest.warns(UserWarning, match="stopped early"):
        search = NarxSearch(n_trials=5).fit(U, Y)
    assert "stopped" in map(code_of, search.warnings_)


def test_the_docs_list_every_code_and_a_test_names_each():
    def text_of(folder):
        return "".join(path.read_text(encoding="utf-8") for path in Path(folder).rglob("*.py"))

    page = (ROOT / "docs/warnings.md").read_text(encoding="utf-8")
    table = "".join(re.findall(r"^\| `[^|]*", page, re.MULTILINE))
    listed, tests = set(re.findall(r"`(\w+)`", table)), text_of(ROOT / "tests")
    assert set(re.findall(r'Note\(\s*"(\w+)"', text_of(ROOT / "narxsearch"))) <= listed
    assert [code for code in listed if f'"{code}"' not in tests] == []
