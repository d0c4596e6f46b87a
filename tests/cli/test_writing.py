"""No command destroys a file that it did not write."""

import shutil
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import plant, write_log

from narxsearch import NarxError, to_c
from narxsearch.files import FileGuard

pytestmark = pytest.mark.usefixtures("undrawn")
MINE = "my own work\n"


@pytest.fixture
def saved(model):
    model.save("model.json")
    Path("logs").mkdir()
    write_log("logs/a.csv", *plant(80, 2, 2), names=("u1", "u2", "z1", "z2"))


@pytest.mark.parametrize("force", [[], ["--force"]])
def test_a_fit_never_replaces_its_own_log(narxsearch, rig, work, force):
    before = Path(shutil.copy("rig.csv", "steps.csv")).read_bytes()
    signals = ["--inputs", "valve", "--outputs", "level"]
    code, output = narxsearch("fit", "steps.csv", *signals, *force, "output_dir=.", "tracking=none")
    assert (code, work) == (1, [])
    assert "being read" in " ".join(output.split())
    assert Path("steps.csv").read_bytes() == before


@pytest.mark.parametrize("name", ["config.yaml", "progress.png", "model.json", "report.html"])
def test_a_search_refuses_before_the_work_to_replace_a_users_file(narxsearch, rig, work, name):
    Path(name).write_text(MINE)
    code, output = narxsearch(*rig, "output_dir=.", "tracking=none")
    assert (code, work, Path(name).read_text()) == (1, [], MINE)
    assert name in output
    assert not Path("study.log").exists()


def test_force_lets_a_search_replace_it(narxsearch, rig):
    Path("config.yaml").write_text(MINE)
    assert narxsearch(*rig, "output_dir=.", "tracking=none", "pipeline=paper", "--force")[0] == 0
    assert "rig.csv" in Path("config.yaml").read_text()


@pytest.mark.parametrize("source", ["logs", "logs/*.csv", "logs/a.csv", "link.csv"])
@pytest.mark.parametrize("out", ["logs/a.csv", "model.json"])
def test_simulate_never_replaces_what_it_reads(narxsearch, saved, source, out):
    Path("link.csv").symlink_to("logs/a.csv")
    before = Path(out).read_bytes()
    assert narxsearch("simulate", "model.json", source, "--out", out, "--force")[0] == 1
    assert Path(out).read_bytes() == before


def test_simulate_replaces_only_its_own_unchanged_result(narxsearch, saved):
    command, out = ["simulate", "model.json", "logs/a.csv", "--out", "run.csv"], Path("run.csv")
    assert narxsearch(*command)[0] == narxsearch(*command, "--steps", 2)[0] == 0
    out.chmod(0o444)
    assert "read-only" in narxsearch(*command)[1]
    out.chmod(0o644)
    out.write_text(edited := out.read_text() + MINE)
    assert "--force" in narxsearch(*command)[1]
    assert out.read_text() == edited
    assert narxsearch(*command, "--force")[0] == 0
    assert MINE not in out.read_text()


@pytest.mark.parametrize(
    ("target", "out", "victim"),
    [
        ("c", "m.c", "m.h"),
        ("onnx", "m.csv", "m.csv"),
        ("casadi", "m.csv", "m.csv"),
        ("fmu", "m.fmu", "m.fmu"),
        ("matlab", "m.m", "m.m"),
    ],
)
@pytest.mark.filterwarnings("ignore:The model's log gave no unit")
def test_an_export_replaces_a_users_file_only_with_force(narxsearch, saved, target, out, victim):
    command = ["export", "model.json", "--to", target, "--out", out]
    Path(victim).write_text(MINE)
    assert narxsearch(*command)[0] == 1
    assert [(path.name, path.read_text()) for path in Path().glob("m.*")] == [(victim, MINE)]
    assert narxsearch(*command, "--force")[0] == narxsearch(*command)[0] == 0
    assert Path(victim).read_bytes() != MINE.encode()


def test_python_keeps_a_header_that_was_never_named(model):
    Path("m.h").write_text(MINE)
    with pytest.raises(NarxError, match="force=True"):
        to_c(model, "m.c")
    to_c(model, "m.c", force=True)
    assert "m_step" in to_c(model, "m.c")[1].read_text()


@given(st.lists(st.tuples(st.sampled_from(["user", "simulate", "export"]), st.booleans())))
def test_after_any_history_a_write_succeeds_only_over_its_own_result(tmp_path_factory, writes):
    path, owner = tmp_path_factory.mktemp("folder") / "file", None
    for number, (writer, force) in enumerate(writes):
        guard = FileGuard(writer, force=force)
        if writer == "user":
            path.write_text(str(number))
        elif force or owner in (None, writer):
            guard.write(path, str(number))
        else:
            with pytest.raises(NarxError):
                guard.write(path, str(number))
            assert path.read_text() != str(number)
            continue
        assert path.read_text() == str(number)
        owner = writer
