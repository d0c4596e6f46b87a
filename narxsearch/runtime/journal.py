"""Finished work on disk, as an Optuna journal file written one whole line at a time.

Optuna's own journal storage takes some thirty locked writes for one of our trials.
"""

import json
import logging
import os
import shutil
from pathlib import Path
from typing import Any

from optuna.distributions import BaseDistribution, distribution_to_json
from optuna.trial import FrozenTrial

from narxsearch.errors import NarxError

# A change to what refinement stores, or to the tasks that it asks for, needs a new version.
STUDY_NAME, VERSION = "narxsearch", 2
_CREATE_STUDY, _SET_SYSTEM_ATTRIBUTE, _CREATE_TRIAL = 0, 3, 4
_MINIMISE = 1

log = logging.getLogger(__name__)


class Journal:
    """`records` and `notes` hold what earlier runs finished. Without a path nothing is written."""

    def __init__(self, path: Path | None = None) -> None:
        self.path = path
        # Each study's name and its trials' records, in the order of Optuna's study ids.
        self._studies: list[tuple[str, list[dict[str, Any]]]] = []
        self.notes: dict[str, Any] = {}
        self._encoded: dict[int, tuple[BaseDistribution, str]] = {}
        # Lines that the disk has refused so far.
        self.unwritten = bytearray()
        # The format in which the journal was begun.
        self.first_version, self._size = VERSION, 0
        if path is not None and path.exists():
            self._read(path)
        self._study_id(STUDY_NAME)
        if self.notes.get("version", VERSION) > VERSION:
            raise NarxError(f"{path} was written by a newer release; upgrade narxsearch")
        if "version" not in self.notes:
            self.note("version", VERSION)

    @property
    def is_outdated(self) -> bool:
        return self.notes["version"] < VERSION

    def upgrade(self) -> None:
        """Call before writing what the release that began this journal cannot read."""
        if self.is_outdated:
            self.note("version", VERSION)

    def records(self, study: str = STUDY_NAME) -> list[dict[str, Any]]:
        return dict(self._studies).get(study, [])

    def note(self, key: str, value: Any) -> None:
        self.notes[key] = value
        self._append(_SET_SYSTEM_ATTRIBUTE, study_id=0, system_attr={key: value})

    def add_trial(
        self, trial: FrozenTrial, record: dict[str, Any], study: str = STUDY_NAME
    ) -> None:
        if self.path is None:
            return
        assert trial.datetime_start is not None
        assert trial.datetime_complete is not None
        distributions = trial.distributions
        self._append(
            _CREATE_TRIAL,
            study_id=self._study_id(study),
            state=trial.state,
            value=trial.value,
            values=None,
            datetime_start=trial.datetime_start.astimezone().isoformat(),
            datetime_complete=trial.datetime_complete.astimezone().isoformat(),
            distributions={name: self._as_json(d) for name, d in distributions.items()},
            params={
                name: distributions[name].to_internal_repr(v) for name, v in trial.params.items()
            },
            intermediate_values=trial.intermediate_values,
            user_attrs=trial.user_attrs,
            system_attrs={"narxsearch": record},
        )

    def flush(self) -> None:
        """Raises OSError if the disk refuses; the lines then stay in `unwritten`."""
        if self.path is None or not self.unwritten:
            return
        descriptor = os.open(self.path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666)
        with open(descriptor, "ab") as file:
            # Whatever lies past the last whole line was torn by a kill or a full disk.
            file.truncate(self._size)
            file.write(self.unwritten)
        self._size += len(self.unwritten)
        self.unwritten.clear()

    def copy_to(self, path: Path) -> None:
        """Write all that is known, on disk or not, to another place."""
        with path.open("wb") as copy:
            if self.path is not None and self._size:
                with self.path.open("rb") as written:
                    shutil.copyfileobj(written, copy)
                copy.truncate(self._size)
                copy.seek(self._size)
            copy.write(self.unwritten)

    def _as_json(self, distribution: BaseDistribution) -> str:
        # By identity, since hashing a distribution costs as much as the rest of a trial's line.
        if (key := id(distribution)) not in self._encoded:
            self._encoded[key] = distribution, distribution_to_json(distribution)
        return self._encoded[key][1]

    def _study_id(self, name: str) -> int:
        if name not in dict(self._studies):
            self._studies.append((name, []))
            self._append(_CREATE_STUDY, study_name=name, directions=[_MINIMISE])
        return [known for known, _ in self._studies].index(name)

    def _append(self, operation: int, **fields: Any) -> None:
        if self.path is None:
            return
        was_behind = bool(self.unwritten)
        line = {"op_code": operation, "worker_id": STUDY_NAME, **fields}
        self.unwritten += json.dumps(line, separators=(",", ":")).encode() + b"\n"
        try:
            self.flush()
        except OSError as error:
            if not was_behind:
                log.warning(
                    "Cannot write %s (%s). The search goes on, and keeps its results in memory "
                    "until they can be written.",
                    self.path,
                    error.strerror,
                )

    def _read(self, path: Path) -> None:
        with path.open("rb") as file:
            for number, line in enumerate(file, start=1):
                if not line.endswith(b"\n"):
                    break
                try:
                    entry = json.loads(line)
                    if entry["op_code"] == _CREATE_STUDY:
                        self._studies.append((entry["study_name"], []))
                    elif entry["op_code"] == _CREATE_TRIAL:
                        record = entry["system_attrs"]["narxsearch"]
                        self._studies[entry["study_id"]][1].append(record)
                    self.notes.update(entry.get("system_attr", {}))
                    self.first_version = min(self.first_version, self.notes.get("version", VERSION))
                except (ValueError, LookupError, TypeError):
                    raise NarxError(f"{path} is damaged in line {number}") from None
                self._size += len(line)
