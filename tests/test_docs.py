"""Every example in the README and the docs runs, with its searches cut short."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

from narxsearch import example_log
from narxsearch.cli.config import config_keys

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
BRIEF = ["search.n_trials=12", "refine.effort=0.01", "n_jobs=1", "timeout=null"]
# Servers and installers: other tests run the real ones, on loopback and offline.
RUN_ELSEWHERE = (
    "pip ",
    "dask ",
    "mlflow ",
    "optuna-dashboard ",
    "narxsearch ui",
    "narxsearch rerun",
    "export ",
    "source ",
    "python -m benchmarks",
)


def run_line(line, narxsearch, is_tracked):
    words = shlex.split(line, comments=True)
    if not words or line.startswith(RUN_ELSEWHERE):
        return
    if words[0] == "make":
        subprocess.run([*words, "--dry-run", "--directory", ROOT], check=True)
    elif words[0] == "python":
        subprocess.run([sys.executable, ROOT / words[1], "--help"], check=True)
    elif words[0] != "narxsearch":
        subprocess.run(words, check=True)
    else:
        if words[1:2] not in (
            ["example"],
            ["simulate"],
            ["check"],
            ["inspect"],
            ["export"],
            ["tune"],
            ["plan"],
            ["--help"],
            ["--cfg"],
        ):
            is_synthetic = not re.search(r"data=|experiment=|\.csv", line)
            words += ["data.n_samples=150"] * is_synthetic
            words = [*cut_short(words), *BRIEF, *["tracking=none"] * (not is_tracked)]
            # A family in Python takes a second for each trial.
            words += ["search.n_trials=3"] * ("mine.Kernels" in line)
        words += ["tracking=none"] * (words[1:2] == ["tune"])
        code, output = narxsearch(*words[1:])
        assert code == 0, f"{line}\n{output}"


def cut_short(words):
    """One job of a sweep, on this machine."""
    words = [
        w for w in words if not w.startswith(("scheduler=", "tracking.uri=", "cluster=", "hydra"))
    ]
    if "-m" in words:
        words = [
            re.sub(r"^((?:seed|noise_bound)=)(?:range.*|[\d.]+,.*)", r"\g<1>0", w) for w in words
        ]
        words += ["seed=0"] * bool({"experiment=samplers", "experiment=families"} & set(words))
        words += ["data=wh_paper"] * ("experiment=samplers" in words)
    return words


@pytest.mark.parametrize("doc", PAGES, ids=lambda doc: doc.name)
@pytest.mark.usefixtures("brief_plans")
def test_examples_run(doc, narxsearch, records, store, monkeypatch, undrawn, brief_fits):
    text = doc.read_text()
    # Shorter logs make every fit quicker.
    monkeypatch.setattr("narxsearch.cli.example.example_log", lambda: example_log(700))
    monkeypatch.setattr("narxsearch.cli.example._ROWS_TO_FIT", 450)
    monkeypatch.setattr("narxsearch.example_log", lambda n=800, seed=0: example_log(n, seed))
    assert narxsearch("example")[0] == 0
    monkeypatch.syspath_prepend(".")
    monkeypatch.delitem(sys.modules, "mine", raising=False)
    names = {}
    for language, block in re.findall(r"```(\w*)\n(.*?)```", text, re.DOTALL):
        assert language in ("python", "sh", "yaml", "c", "text", "json", "math")
        if language == "python" and not block.startswith("# Save as"):
            exec(block, names)
        elif language in ("yaml", "c", "python"):
            # These name their file in a comment.
            path = Path(re.search(r"[\w/]+\.(?:yaml|c|py)\b", block)[0])
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(block)
        elif language == "sh":
            for line in block.replace("\\\n", " ").splitlines():
                run_line(line, narxsearch, is_tracked="register_as" in line)
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (doc.parent / target).exists()


def test_the_references_name_every_key():
    config = "".join(
        (ROOT / f"docs/{page}.md").read_text()
        for page in ("config", "data", "files", "logs", "extending")
    )
    assert [
        key for key in config_keys() if not re.search(rf"[`.]{key.split('.')[-1]}[`.=]", config)
    ] == []
