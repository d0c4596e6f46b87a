"""Guarding `output_dir`: no search overwrites another, resumes as another, or loses its work."""

import dataclasses
import json
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from narxsearch.data.record import Dataset
from narxsearch.errors import NarxError
from narxsearch.files import write_atomically
from narxsearch.model.model import Model
from narxsearch.model.model_file import load_model, model_digest
from narxsearch.refine.settings import Settings
from narxsearch.runtime.journal import VERSION, Journal

STUDY_FILE = "study.log"
_RESULTS = ("model.json", "result.json", "trials.csv", "candidates.csv", "front.csv", "report.html")
# Old and new. A search that an earlier release began with the old default resumes with the new.
_CHANGED_DEFAULTS = {"refine.max_units": (24, 40)}
_EARLIER_FILES = (*_RESULTS, "steps.csv", "validation.png", "progress.png")


@contextmanager
def claim(
    folder: Path, dataset: Dataset, settings: Settings, resume: bool, parent: Model | None = None
) -> Iterator[Journal]:
    """The folder's journal, whose note "search" is the search's key."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / ".lock", timeout=1):
            present = [name for name in (STUDY_FILE, *_RESULTS) if (folder / name).exists()]
            if present and not (resume and STUDY_FILE in present):
                way = "add resume=true to go on with it, or " * (STUDY_FILE in present)
                raise NarxError(
                    f"{folder} already holds a search ({', '.join(present)}); "
                    f"{way}choose another output_dir"
                )
            journal = Journal(folder / STUDY_FILE)
            _check_identity(journal, dataset, settings, parent, folder)
            yield journal
    except Timeout:
        raise NarxError(f"another search is running in {folder}") from None


def began_untreated(folder: Path) -> bool:
    """Whether the search there is from before data was treated, and so must go on without."""
    if not (folder / STUDY_FILE).exists():
        return False
    with (folder / STUDY_FILE).open("rb") as lines:
        settings = next((line for line in lines if b'"system_attr":{"settings":' in line), None)
    return settings is not None and b'"treat.' not in settings


class Finished(NamedTuple):
    model: Model
    summary: dict[str, Any]
    names: list[str]


def earlier_results(folder: Path, journal: Journal) -> Finished | None:
    """What was finished here. Its model stays, even if another CPU would replay it differently.

    The model that an earlier release left on being stopped is copied aside, since this one
    refines again.
    """
    model, result = folder / "model.json", folder / "result.json"
    if not model.exists():
        return None
    try:
        summary = json.loads(result.read_text(encoding="utf-8")) if result.exists() else {}
    except ValueError:
        raise NarxError(f"{result} is damaged; move it away, and resume again") from None
    if summary.get("status") == "finished":
        names = [name for name in _EARLIER_FILES if (folder / name).exists()]
        # The journal holds all that is needed to rebuild a damaged model.
        with suppress(NarxError):
            return Finished(load_model(model), summary, names)
        write_atomically(folder / "model_before_resume.json", model.read_bytes())
        return None
    if journal.is_outdated:
        write_atomically(folder / "model_before_resume.json", model.read_bytes())
    return None


def earlier_run_id(folder: Path) -> str | None:
    """It stays in `result.json`, even if a resume does not reach MLflow."""
    with suppress(OSError, ValueError, AttributeError):
        return json.loads((folder / "result.json").read_text(encoding="utf-8")).get("run_id")
    return None


@contextmanager
def rescuing(journal: Journal, model: Model | None = None) -> Iterator[None]:
    """When the disk refuses, put what exists only in memory in the temporary folder."""
    try:
        yield
    except OSError as error:
        assert journal.path is not None
        folder = journal.path.parent
        message = f"cannot write to {folder} ({error.strerror or error})"
        if model is None:
            raise NarxError(message) from None
        try:
            rescue = Path(tempfile.mkdtemp(prefix="narxsearch-"))
            model.save(rescue / "model.json")
            journal.copy_to(rescue / STUDY_FILE)
            message += f". The model and all trials are in {rescue}; "
            message += f"output_dir={rescue} resume=true finishes there"
        except OSError:
            message += ". Make room, then go on with resume=true"
        raise NarxError(message) from None


def flatten(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in values.items():
        flat |= (
            flatten(value, f"{prefix}{name}.")
            if isinstance(value, dict)
            else {prefix + name: value}
        )
    return flat


def _check_identity(
    journal: Journal, dataset: Dataset, settings: Settings, parent: Model | None, folder: Path
) -> None:
    now = flatten(dataclasses.asdict(settings)) | {"training.washout": dataset.washout}
    now |= flatten({"treat": dataclasses.asdict(dataset.treat)})
    for name in ("noise_bound", "seed", "washout"):
        now[name] = now.pop(f"training.{name}")
    now["start_from"] = parent and model_digest(parent)
    now = json.loads(json.dumps(now | {"the data's hash": dataset.fingerprint()}))
    if "settings" not in journal.notes:
        journal.note("settings", now)
    if "search" not in journal.notes:
        journal.note("search", uuid.uuid4().hex)
    # A key that is newer than the journal had its default then.
    defaults = json.loads(json.dumps(flatten(dataclasses.asdict(Settings())))) | {
        "start_from": None
    }
    before = {name: defaults[name] for name in now if name in defaults} | journal.notes["settings"]
    excused = _CHANGED_DEFAULTS if journal.first_version < VERSION else {}
    changes = [
        f"{name} was {was} and is {now.get(name)}"
        for name, was in before.items()
        if now.get(name) != was and (was, now.get(name)) != excused.get(name)
    ]
    if changes:
        raise NarxError(f"cannot resume the search in {folder}: {'; '.join(changes)}")
