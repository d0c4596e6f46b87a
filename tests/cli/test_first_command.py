"""`fit`, `inspect` and a bare file name: no quoting rules, and always what was read."""

import html
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hydra import compose, initialize_config_dir
from hypothesis import given
from hypothesis import strategies as st
from support import plant, result_in

from narxsearch.cli.config import CONFIG_FOLDER, register_schema
from narxsearch.cli.fit import fit_arguments
from narxsearch.cli.overrides import protected

BRIEF = ["search.n_trials=12", "refine.effort=0.01", "n_jobs=1", "tracking=none", "output_dir=out"]


@pytest.fixture
def table():
    u, y = plant(400)
    times = pd.date_range("2025-01-01", periods=400, freq="2s")
    table = pd.DataFrame({"when": times, "Flow, <in> [l/s]": u[:, 0], "level": y[:, 0]})
    table.loc[77, "level"] = -9999
    table.drop(index=range(200, 220)).to_csv("run 1, hot.csv", index=False)
    return table.drop(index=range(200, 220))


def composed(arguments):
    register_schema()
    with initialize_config_dir(str(CONFIG_FOLDER), version_base="1.3"):
        return compose("config", [protected(argument, False) for argument in arguments])


def test_a_bare_file_name_shows_a_command_that_works_and_says_what_it_read(narxsearch, table):
    shown = narxsearch("run 1, hot.csv")[1]
    assert "'when', 'Flow, <in> [l/s]', 'level'" in shown
    command = next(line for line in shown.splitlines() if "narxsearch fit" in line)
    code, output = narxsearch(*shlex.split(command)[1:], *BRIEF)
    said = "380 rows in 2 recordings. The time column is 'when', with a step of 2 s."
    assert (code, said in output) == (0, True)
    assert said in html.unescape(Path("out/report.html").read_text())
    expected = {"rows": 380, "recordings": 2, "time_column": "when", "sample_time": 2}
    assert expected.items() <= result_in("out")["data"].items()
    assert narxsearch("simulate", "out/model.json", "run 1, hot.csv", "--out", "run.csv")[0] == 0
    run = pd.read_csv("run.csv", parse_dates=["when"])
    assert (list(run), run.when.tolist()) == (["when", "level"], table.when.tolist())
    assert np.isfinite(run.level).all()


def test_inspect_shows_time_ranges_and_suspect_rows(narxsearch, table):
    code, output = narxsearch("inspect", "run 1, hot.csv")
    assert code == 0
    for words in ("step of 2 s", "before row 200", "-9999", "error code in row 77"):
        assert words in output
    assert (
        "No time column was found" in narxsearch("inspect", "run 1, hot.csv", "--time", "null")[1]
    )


@given(
    st.lists(
        st.text("ab1_.,'\"\\ []${}=:ä", min_size=1).filter(lambda t: "=" not in t[1:]),
        min_size=1,
        max_size=3,
    )
)
def test_fit_passes_any_name_unchanged(names):
    config = composed(fit_arguments([*names, "--inputs", *names, "--outputs", "y", "seed=3"])[1])
    assert (list(config.data.path), list(config.data.inputs), config.seed) == (names, names, 3)


def test_fit_takes_negative_codes_and_flags_in_any_order():
    words = "--time t a.csv --missing -1 -9.9E37 seed=3 --inputs --outputs y --sample-time=2s"
    config = composed(fit_arguments(words.split())[1])
    assert (config.data.missing, config.data.inputs) == (["-1", "-9.9E37"], [])
    assert (config.data.time, config.data.sample_time, config.seed) == ("t", "2s", 3)


def test_hydras_grammar_alters_no_name():
    share = r"\\server\share\a.csv"
    config = composed(
        ["output_dir=2024_01", "data.inputs=[10_1,1.10,2,u[1]]", f"data.path={share}"]
    )
    assert (config.output_dir, config.data.path) == ("2024_01", share)
    assert config.data.inputs == ["10_1", "1.10", 2, "u[1]"]
    assert protected("data.path=März.csv,~/b.csv", True) == "data.path='März.csv','~/b.csv'"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["seed=0,1"], "add -m for a sweep"),
        (["seed=0", "timeout"], "Write a setting as key=value"),
        (["search.ranges.n_units=[1,"], "Write a setting as key=value"),
        (["absent.csv"], "absent.csv: it cannot be read"),
        (["simulat"], "no command"),
        (["fit", "a.csv", "--input", "u"], "unrecognized arguments: --input"),
    ],
)
def test_mistakes_get_plain_messages(narxsearch, arguments, message):
    code, output = narxsearch(*arguments)
    assert (code, message in output) == (1, True), output
