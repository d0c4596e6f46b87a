"""Finished work on disk, as an Optuna journal file written one whole line at a time.

Optuna's own journal storage takes some thirty locked writes for one of our trials.
"""

import json
import logging
import os
import shutil
from functools import cache
from pathlib import Path
from typing import Any

from optuna.distributions import BaseDistribution, distribution_to_json
from optuna.trial import FrozenTrial

from narxsearch.errors import NarxError

STUDY_NAME, VERSION = "narxsearch", 1
_CREATE_STUDY, _SET_SYSTEM_ATTRIBUTE, _CREATE_TRIAL = 0, 3, 4
_MINIMISE = 1

log = logging.getLogger(__name__)


class Journal:
    """`trials` and `notes` hold what earlier runs finished. Without a path nothing is written."""

    def __init__(self, path: Path | None = None) -> None:
        self.path = path
        self.trials: list[dict[str, Any]] = []
        self.notes: dict[str, Any] = {}
        # Lines that the disk has refused so far.
        self.unwritten = bytearray()
        self._size = 0
        if path is not None and path.exists():
            self._read(path)
        if self._size == 0:
            self._append(_CREATE_STUDY, study_name=STUDY_NAME, directions=[_MINIMISE])
        if self.notes.get("version", VERSION) > VERSION:
            raise NarxError(f"{path} was written by a newer release; upgrade narxsearch")
        if "version" not in self.notes:
            self.note("version", VERSION)

    def note(self, key: str, value: Any) -> None:
        self.notes[key] = value
        self._append(_SET_SYSTEM_ATTRIBUTE, study_id=0, system_attr={key: value})

    def add_trial(self, trial: FrozenTrial, record: dict[str, Any]) -> None:
        if self.path is None:
            return
        assert trial.datetime_start is not None
        assert trial.datetime_complete is not None
        distributions = trial.distributions
        self._append(
            _CREATE_TRIAL,
            study_id=0,
            state=trial.state,
            value=trial.value,
            values=None,
            datetime_start=trial.datetime_start.astimezone().isoformat(),
            datetime_complete=trial.datetime_complete.astimezone().isoformat(),
            distributions={name: _as_json(d) for name, d in distributions.items()},
            params={
                name: distributions[name].to_internal_repr(v) for name, v in trial.params.items()
            },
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
                    if entry["op_code"] == _CREATE_TRIAL:
                        self.trials.append(entry["system_attrs"]["narxsearch"])
                    self.notes.update(entry.get("system_attr", {}))
                except (ValueError, KeyError, TypeError):
                    raise NarxError(f"{path} is damaged in line {number}") from None
                self._size += len(line)


@cache
def _as_json(distribution: BaseDistribution) -> str:
    return distribution_to_json(distribution)
