"""Guarding `output_dir`: no search overwrites another, resumes as another, or loses its work."""

import dataclasses
import hashlib
import json
import shutil
import stat
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from narxsearch.data.record import Dataset
from narxsearch.errors import NarxError
from narxsearch.files import FileGuard
from narxsearch.migrations.folders import adopt_unlisted_files, can_be_replayed
from narxsearch.migrations.settings import STEP_KEY, changed_settings
from narxsearch.model.model import Model
from narxsearch.model.model_file import load_model, model_digest
from narxsearch.report.outputs import PHYSICS_FILES
from narxsearch.runtime.journal import Journal
from narxsearch.settings import Settings

STUDY_FILE = "study.log"
# A folder that holds an earlier search while the one that replaces it has no model yet.
_SET_ASIDE = ".narxsearch-replaced"
_RESULTS = ("model.json", "result.json", "trials.csv", "candidates.csv", "front.csv", "report.html")
_EARLIER_FILES = (*_RESULTS, "steps.csv", "validation.png", "progress.png", *PHYSICS_FILES)


@contextmanager
def claim(
    folder: Path, guard: FileGuard, paths: list[Path], identity: dict[str, Any], resume: bool
) -> Iterator[Journal]:
    """Lock the folder, and check that the search may write its `paths` there.

    Yields the folder's journal, whose note "search" is the search's key. `identity` is from
    `search_identity`, and must be as before on a resume.
    """
    study = folder / STUDY_FILE
    guard.check(folder / ".lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / ".lock", timeout=1), _keeping_earlier_results(folder):
            if resume and _is_journal(study):
                adopt_unlisted_files(folder, guard, paths)
                _keep_edited_model(folder, guard)
                guard.check(*paths)
            else:
                _clear(folder, guard, paths)
            journal = Journal(study)
            _check_identity(journal, identity, folder)
            yield journal
    except Timeout:
        raise NarxError(f"another search is running in {folder}") from None


@contextmanager
def _keeping_earlier_results(folder: Path) -> Iterator[None]:
    """Deletes what `_clear` has set aside once there is a new model, or else puts it back."""
    aside = folder / _SET_ASIDE
    if aside.is_symlink():
        raise NarxError(f"{aside} must not be a link; remove it")
    was_killed = aside.is_dir()
    try:
        yield
    except BaseException:
        # After a kill, the folder holds a newer journal, which the user may still resume.
        if aside.is_dir() and not (was_killed or (folder / "model.json").exists()):
            (folder / STUDY_FILE).unlink(missing_ok=True)
            for path in [path for path in aside.rglob("*") if not path.is_dir()]:
                path.replace(folder / path.relative_to(aside))
            shutil.rmtree(aside)
        raise
    finally:
        if (
            aside.is_dir()
            and (folder / "model.json").exists()
            and (folder / "result.json").exists()
        ):
            shutil.rmtree(aside)


def _is_journal(path: Path) -> bool:
    start = b'{"op_code"'
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return start.startswith(file.read(len(start)))


def _keep_edited_model(folder: Path, guard: FileGuard) -> None:
    model = folder / "model.json"
    if model.is_file() and not guard.owns(model) and model.resolve() not in guard.reads:
        # It was damaged or edited. The journal holds all that is needed to make it again.
        guard.copy_aside(model)
        guard.adopt(model)


def _clear(folder: Path, guard: FileGuard, paths: list[Path]) -> None:
    """Refuses an earlier search's files, or with `force` sets them aside."""
    study = folder / STUDY_FILE
    present = [name for name in _RESULTS if guard.owns(folder / name)]
    if _is_journal(study):
        present.insert(0, STUDY_FILE)
    if present and not guard.force:
        way = "add resume=true to go on with it, " * (STUDY_FILE in present)
        raise NarxError(
            f"{folder} already holds a search ({', '.join(present)}); "
            f"{way}choose another output_dir, or add --force to replace it"
        )
    guard.check(study, *paths)
    # These would be taken for this search's own, or are written before it is known to succeed.
    earlier = [folder / name for name in (STUDY_FILE, "model.json", "result.json", "config.yaml")]
    earlier += filter(guard.owns, [*paths, *(folder / name for name in _EARLIER_FILES)])
    for path in dict.fromkeys(earlier):
        if path.is_file() and not guard.is_read(path):
            guard.modes[path.parent.resolve() / path.name] = (
                stat.S_IMODE(path.stat().st_mode) | stat.S_IWUSR
            )
            place = folder / _SET_ASIDE / path.relative_to(folder)
            place.parent.mkdir(0o700, parents=True, exist_ok=True)
            path.replace(place)
    if (mode := guard.modes.get(study.resolve())) is not None:
        study.touch(mode)


class Finished(NamedTuple):
    model: Model
    summary: dict[str, Any]
    names: list[str]


def earlier_results(folder: Path, journal: Journal, guard: FileGuard) -> Finished | None:
    """Returns the results that were finished in a folder, if there are any.

    The model that an earlier release left on being stopped is copied aside, since this one
    refines again.
    """
    model = folder / "model.json"
    result = folder / "result.json"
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
        guard.copy_aside(model)
        return None
    if not can_be_replayed(journal):
        guard.copy_aside(model)
    return None


def earlier_run_id(folder: Path) -> str | None:
    """Returns the folder's MLflow run id, which stays even if a resume does not reach MLflow."""
    with suppress(OSError, ValueError, AttributeError):
        return json.loads((folder / "result.json").read_text(encoding="utf-8")).get("run_id")
    return None


@contextmanager
def rescuing(journal: Journal, model: Model | None = None) -> Iterator[None]:
    """Saves the journal and the model in the temporary folder if the disk refuses them."""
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


def search_identity(
    dataset: Dataset, settings: Settings, parts: dict[str, Any], parent: Model | None = None
) -> dict[str, Any]:
    """Returns all that decides a search's result, by the names that a message uses.

    `parts` are the config's words for the objects among the settings.
    """
    search = dataclasses.replace(settings.search, sampler="sdrr", metric=None)
    plain = dataclasses.replace(settings, search=search, family="esn", physics=None)
    now = flatten(dataclasses.asdict(plain)) | parts | {"training.washout": dataset.washout}
    now |= flatten({"treat": dataclasses.asdict(dataset.treat)})
    for name in ("noise_bound", "seed", "washout"):
        now[name] = now.pop(f"training.{name}")
    # Its keys are the user's own names, so it is compared as a whole.
    stated = {name: now.pop(name) for name in list(now) if name.startswith("known.")}
    now["known"] = {name: value for name, value in stated.items() if value not in (None, (), [])}
    now["physics"] = (
        settings.physics and hashlib.sha256(settings.physics.to_json().encode()).hexdigest()[:16]
    )
    now["start_from"] = parent and model_digest(parent)
    now["the data's hash"] = dataset.fingerprint()
    now[STEP_KEY] = dataset.step and str(dataset.step)
    now["the signals' units"] = dataset.units
    return json.loads(json.dumps(now))


def _check_identity(journal: Journal, now: dict[str, Any], folder: Path) -> None:
    if "settings" not in journal.notes:
        journal.note("settings", now)
    if "search" not in journal.notes:
        journal.note("search", uuid.uuid4().hex)
    defaults = json.loads(json.dumps(flatten(dataclasses.asdict(Settings()))))
    changes = changed_settings(journal, now, defaults)
    if changes:
        raise NarxError(f"cannot resume the search in {folder}: {'; '.join(changes)}")
