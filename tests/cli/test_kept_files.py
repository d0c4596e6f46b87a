"""No path, link or failure makes a command lose or expose a file."""

import shutil
import stat
from pathlib import Path

import pytest
from support import plant, write_log

from narxsearch import NarxError, to_c
from narxsearch.files import LEDGER

pytestmark = pytest.mark.usefixtures("undrawn")


@pytest.fixture
def job(rig):
    return [*rig, "refine.enabled=false", "search.n_trials=12", "tracking=none", "output_dir=out"]


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def mode(path):
    return stat.S_IMODE(Path(path).stat().st_mode)


def test_a_path_through_a_missing_folder_is_guarded(narxsearch, model):
    model.save("model.json")
    write_log("new.csv", *plant(80, 2, 2), names=("u1", "u2", "z1", "z2"))
    for name in ("ctl.c", "mine.h", "rig.csv"):
        Path(name).write_text("mine")
    before = contents(".")
    for command in (
        ["simulate", "model.json", "new.csv", "--out", "results/../new.csv"],
        ["simulate", "model.json", "new.csv", "--out", "results/../new.csv", "--force"],
        ["export", "model.json", "--to", "c", "--out", "build/../ctl.c"],
        ["example", "nope/.."],
    ):
        assert narxsearch(*command)[0] == 1
    with pytest.raises(NarxError):
        to_c(model, "build/../mine.c")
    assert contents(".") == before


def test_a_forced_fit_that_fails_leaves_the_earlier_search(narxsearch, rig):
    job = [*rig, "tracking=none", "output_dir=out"]
    assert narxsearch(*job)[0] == 0
    before = contents("out")
    code, printed = narxsearch(*job, "--force", "known.integrating=[level]", "max_parameters=2")
    assert (code, "obeys" in printed) == (1, True)
    assert contents("out") | {LEDGER: b""} == before | {LEDGER: b""}
    assert narxsearch(*job, "resume=true")[0] == 0
    assert narxsearch(*job, "--force", "seed=1")[0] == 0
    assert contents("out")["model.json"] != before["model.json"]
    assert [path.name for path in Path("out").iterdir() if path.is_dir()] == ["front"]


def test_a_private_file_stays_private(narxsearch, job, model):
    model.save("model.json")
    Path("model.json").chmod(0o600)
    model.save("model.json")
    assert mode("model.json") == 0o600
    assert narxsearch(*job)[0] == 0
    names = ("model.json", "report.html", "study.log", "config.yaml")
    for name in names:
        Path("out", name).chmod(0o640)
    assert narxsearch(*job, "--force")[0] == 0
    assert {mode(Path("out", name)) for name in names} == {0o640}


def test_the_list_of_written_files_is_not_followed_as_a_link(narxsearch):
    Path("notes.txt").write_text("mine")
    Path(LEDGER).symlink_to("notes.txt")
    code, printed = narxsearch("example")
    assert (code, "link" in printed) == (1, True)
    assert Path("notes.txt").read_text() == "mine"


def test_without_that_list_a_resume_keeps_a_copy_of_an_edited_report(narxsearch, job):
    assert narxsearch(*job)[0] == 0
    for number, name in enumerate(["report_before_resume.html", "report_before_resume_2.html"]):
        Path("out", LEDGER).unlink()
        Path("out/report.html").write_text(f"remarks {number}")
        assert narxsearch(*job, "resume=true")[0] == 0
        assert Path("out", name).read_text() == f"remarks {number}"


def test_a_search_in_the_folder_of_its_logs_resumes(narxsearch, rig):
    Path("d").mkdir()
    shutil.move("rig.csv", "d")
    job = ["fit", "d", "--inputs", "valve", "--outputs", "level", *rig[4:], "tracking=none"]
    assert narxsearch(*job, "output_dir=d")[0] == 0
    assert narxsearch(*job, "output_dir=d", "resume=true")[0] == 0


@pytest.mark.parametrize("separator", ["\t", " "])
def test_arguments_parse_as_people_type_them(narxsearch, rig, separator):
    text = Path("rig.csv").read_text().replace(",", separator)
    Path("rig.csv").write_text(f"{text}0.5{separator}-inf\n")
    options = ["--separator", separator, "--missing", "-inf"]
    job = ["fit", "rig.csv", *options, "data.outputs=[level]", *rig[4:], "tracking=none"]
    assert narxsearch(*job, "data.inputs=[valve]", "output_dir=run(1)")[0] == 0
    other = ["data.inputs=[valve]", "start_from=run(1)/model.json"]
    assert narxsearch(*job, *other if separator == " " else ["data.inputs=[]"])[0] == 0
    assert narxsearch("check", "run(1)/model.json", "rig.csv", *options, "--untreated")[0] == 0
