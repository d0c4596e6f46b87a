"""Where a search came from: versions, the source's commit, and the data's place and digest."""

import hashlib
import json
import platform
import shutil
import subprocess
import time
from collections.abc import Sequence
from importlib.metadata import distribution, version
from pathlib import Path
from typing import Any

from narxsearch.tracking.runs import Run, as_text
from narxsearch.version import __version__

_LIBRARIES = ("numpy", "scipy", "numba", "optuna", "mlflow", "cvxpy")
_PACKAGE = Path(__file__).parents[1]


def search_run(key: str, name: str, params: dict[str, Any], tags: dict[str, str]) -> Run:
    """A search's own run, as it begins."""
    versions = {f"version.{library}": version(library) for library in _LIBRARIES}
    versions |= {"version.narxsearch": __version__, "version.python": platform.python_version()}
    own = as_text({"kind": "search", **versions, **_commits(), **tags})
    return Run(key=key, name=name, tags=own, timestamp=time.time(), params=as_text(params))


def data_tags(label: str, files: Sequence[Path]) -> dict[str, str]:
    """Returns the tags that name the data. `data_hash` is added when the search ends."""
    tags = {"data": label, "folder": str(Path.cwd())}
    if found := [path for path in files if path.is_file()]:
        tags["data_files"] = ", ".join(str(path.absolute()) for path in found)
        tags["data_sha256"] = ", ".join(map(_digest, found))
    return tags


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _commits() -> dict[str, str]:
    """Returns the commits of the project that the search is run in, and of narxsearch."""
    own = _commit(_PACKAGE) if _git(_PACKAGE, "ls-files", "version.py") else {}
    origin = json.loads(distribution("narxsearch").read_text("direct_url.json") or "{}")
    tags = _commit(Path.cwd()) or own
    if commit := own.get("mlflow.source.git.commit") or origin.get("vcs_info", {}).get("commit_id"):
        tags = {"mlflow.source.git.commit": commit} | tags | {"narxsearch.commit": commit}
    return tags


def _commit(folder: Path) -> dict[str, str]:
    if not (commit := _git(folder, "rev-parse", "--verify", "HEAD")):
        return {}
    is_changed = bool(_git(folder, "status", "--porcelain", "--untracked-files=no"))
    return {"mlflow.source.git.commit": commit, "uncommitted_changes": str(is_changed).lower()}


def _git(folder: Path, *words: str) -> str:
    """Returns what git prints, or nothing without git or a repository."""
    if (git := shutil.which("git")) is None:
        return ""
    # A repository's own config could name a program to run, and this must change nothing in it.
    command = [git, "--no-optional-locks", "-c", "core.fsmonitor=false", "-C", str(folder), *words]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    return done.stdout.strip() if done.returncode == 0 else ""
