"""Finished work on disk, as an Optuna journal file written one whole line at a time.

Optuna's own journal storage takes some thirty locked writes for one of our trials.
"""

import json
import logging
import os
import shutil
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from optuna.distributions import BaseDistribution, distribution_to_json

from narxsearch.errors import NarxError

STUDY_NAME = "narxsearch"
# A change to what refinement stores, or to the tasks that it asks for, needs a new version.
VERSION = 4
_CREATE_STUDY = 0
_SET_SYSTEM_ATTRIBUTE = 3
_CREATE_TRIAL = 4
_MINIMISE = 1
_ENCODER = json.JSONEncoder(separators=(",", ":"), check_circular=False)

log = logging.getLogger(__name__)


class TrialText(NamedTuple):
    """Most of a trial's line, as members of JSON objects, so that a worker can prepare it."""

    fields: str
    record: str

    @classmethod
    def of(
        cls,
        record: dict[str, Any],
        params: dict[str, Any],
        distributions: dict[str, BaseDistribution],
        **fields: Any,
    ) -> "TrialText":
        """Encodes a trial. `fields` are further ones of Optuna's `FrozenTrial`."""
        # By identity, since hashing a distribution costs as much as encoding it.
        distinct = {id(distribution): distribution for distribution in distributions.values()}
        texts = {key: distribution_to_json(distribution) for key, distribution in distinct.items()}
        fields["distributions"] = {name: texts[id(d)] for name, d in distributions.items()}
        fields["params"] = {n: distributions[n].to_internal_repr(v) for n, v in params.items()}
        return cls(_members(values=None, **fields), _members(**record))


class Journal:
    """The record of a search's finished work. Without a path, nothing is written."""

    def __init__(self, path: Path | None = None) -> None:
        self.path = path
        # Each study's name and its trials' records, in the order of Optuna's study ids.
        self._studies: list[tuple[str, list[dict[str, Any]]]] = []
        self.notes: dict[str, Any] = {}
        # Lines that wait for the next, or that the disk has refused so far.
        self.unwritten = bytearray()
        self._is_refused = False
        # The format in which the journal was begun.
        self.first_version = VERSION
        self._size = 0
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
        """Raises the journal's version. Call it before writing what its release cannot read."""
        if self.is_outdated:
            self.note("version", VERSION)

    def records(self, study: str = STUDY_NAME) -> list[dict[str, Any]]:
        return dict(self._studies).get(study, [])

    def note(self, key: str, value: Any) -> None:
        self.notes[key] = value
        if self.path is not None:
            self._append(_SET_SYSTEM_ATTRIBUTE, _members(study_id=0, system_attr={key: value}))

    def add_trial(
        self,
        text: TrialText,
        times: tuple[float, float],
        record: dict[str, Any],
        study: str = STUDY_NAME,
        *,
        more_follow: bool = False,
    ) -> None:
        """Appends a trial, with `record` added. If `more_follow` at once, they share one write."""
        start, end = (datetime.fromtimestamp(time, UTC).isoformat() for time in times)
        whole = ",".join(filter(None, (text.record, _members(**record))))
        members = (
            f'"study_id":{self._study_id(study)},"datetime_start":"{start}",'
            f'"datetime_complete":"{end}",{text.fields},"system_attrs":{{"narxsearch":{{{whole}}}}}'
        )
        self._append(_CREATE_TRIAL, members, more_follow)

    def flush(self) -> None:
        """Writes the waiting lines. If the disk refuses, they stay and OSError is raised."""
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

    def _study_id(self, name: str) -> int:
        if name not in dict(self._studies):
            self._studies.append((name, []))
            self._append(_CREATE_STUDY, _members(study_name=name, directions=[_MINIMISE]))
        return [known for known, _ in self._studies].index(name)

    def _append(self, operation: int, members: str, more_follow: bool = False) -> None:
        if self.path is None:
            return
        line = f'{{"op_code":{operation},"worker_id":"{STUDY_NAME}",{members}}}\n'
        self.unwritten += line.encode()
        if more_follow:
            return
        was_refused = self._is_refused
        self._is_refused = False
        try:
            self.flush()
        except OSError as error:
            self._is_refused = True
            if not was_refused:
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
                    raise NarxError(
                        f"{path} is damaged in line {number}, so the search cannot be "
                        "resumed. Start it again in another output_dir"
                    ) from None
                self._size += len(line)


def _members(**fields: Any) -> str:
    return _ENCODER.encode(fields)[1:-1]
