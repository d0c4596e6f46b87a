"""Writing files: whole or not at all, and never over what a user would miss."""

import hashlib
import json
import os
import stat
import time
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path

from narxsearch.errors import NarxError

# In each folder that a command writes to: a line of [command, name, SHA-256] for each write.
LEDGER = ".narxsearch-files"
_WAITS = 20
# It leads the digest of a file that the command once wrote, but that may have been edited since.
_UNVERIFIED = "?"


class FileGuard:
    """The writer of a command's files, which replaces only those that the command wrote.

    A file that the command reads is never replaced. Any other is replaced if the same command
    wrote it and nobody has changed it since, if it is empty, or with `force`.

    Args:
        command: Whose earlier results may be replaced, such as "simulate".
        reads: The files that the command reads.
        force: Whether the user gave `--force`.
    """

    def __init__(self, command: str, reads: Iterable[Path] = (), force: bool = False) -> None:
        self.command = command
        self.reads = [path.resolve() for path in reads if path.exists()]
        self.force = force
        # The permissions of files that have been moved away, for those that take their place.
        self.modes: dict[Path, int] = {}

    def check(self, *paths: Path) -> None:
        """Raise `NarxError` unless all may be written. Call it before the work."""
        for path in paths:
            if _is_stream(path):
                continue
            # The write goes there, even if a folder in `missing/../name` does not exist.
            target = path.resolve()
            if target.is_dir():
                raise NarxError(f"{path} is a folder, and a file would be written there")
            for parent in (*path.parents, *target.parents):
                if parent.exists() and not parent.is_dir():
                    raise NarxError(f"cannot write {path}, since {parent} is not a folder")
            _require_plain_ledger(target.parent)
            if not target.is_file():
                continue
            if any(target.samefile(read) for read in self.reads):
                raise NarxError(
                    f"writing {path} would overwrite a file that is being read; write elsewhere"
                )
            if self.force:
                continue
            if _is_read_only(target):
                raise NarxError(f"{path} is read-only; write elsewhere, or add --force")
            if target.stat().st_size and not self.owns(path):
                raise NarxError(
                    f"{path} exists, and is not as narxsearch's {self.command} left it; "
                    "write elsewhere, or add --force to replace it"
                )

    def write(self, path: Path, content: str | bytes) -> None:
        self.check(path)
        data = content.encode() if isinstance(content, str) else content
        target = path.resolve()
        if not _is_stream(path):
            if self._is_listed(target, _UNVERIFIED) and target.read_bytes() != data:
                self.copy_aside(target)
            # First, so that both the old file and the new one are known after a crash.
            self._record(path, hashlib.sha256(data).hexdigest())
        write_atomically(path, data, force=self.force, mode=self.modes.get(target))

    def copy_aside(self, path: Path) -> None:
        """Keep a copy of a file that a resume will replace. No earlier copy is lost."""
        content = path.read_bytes()
        names = (f"{path.stem}_before_resume{f'_{n}' * (n > 1)}{path.suffix}" for n in count(1))
        copies = map(path.with_name, names)
        copy = next(
            c for c in copies if not c.exists() or (c.is_file() and c.read_bytes() == content)
        )
        write_atomically(copy, content, force=True, mode=stat.S_IMODE(path.stat().st_mode))

    def write_all(self, folder: Path, files: Mapping[str, str | bytes]) -> list[str]:
        """Write all of `files` or, if one is refused, none. Returns their names."""
        self.check(*(folder / name for name in files))
        for name, content in files.items():
            self.write(folder / name, content)
        return list(files)

    def remove(self, path: Path) -> None:
        """Delete an earlier result. Any other file stays, even with `force`."""
        if self.owns(path) and not self.is_read(path):
            path.resolve().unlink()

    def is_read(self, path: Path) -> bool:
        return path.resolve().is_file() and any(map(path.resolve().samefile, self.reads))

    def adopt(self, *paths: Path, verified: bool = True) -> None:
        """Count those that exist as this command's own, since it is known to have written them.

        Unless they are `verified` to be unchanged since, each is copied aside before it changes.
        """
        for path in paths:
            if path.resolve().is_file():
                self._record(path, _UNVERIFIED * (not verified) + _digest(path))

    def owns(self, path: Path) -> bool:
        return self._is_listed(path, "") or self._is_listed(path, _UNVERIFIED)

    def has_written(self, path: Path) -> bool:
        """Whether this command ever wrote the file, whatever it holds now."""
        start = self._line(path, "").removesuffix(b'"]')
        return any(line.startswith(start) for line in _ledger(path.resolve().parent))

    def _is_listed(self, path: Path, mark: str) -> bool:
        target = path.resolve()
        lines = _ledger(target.parent)
        return bool(lines) and target.is_file() and self._line(path, mark + _digest(path)) in lines

    def _record(self, path: Path, digest: str) -> None:
        folder = path.resolve().parent
        _require_plain_ledger(folder)
        line = self._line(path, digest)
        if line not in _ledger(folder):
            folder.mkdir(parents=True, exist_ok=True)
            # Appending lets several commands write to one folder at once.
            with (folder / LEDGER).open("ab") as ledger:
                ledger.write(line + b"\n")

    def _line(self, path: Path, digest: str) -> bytes:
        return json.dumps([self.command, path.resolve().name, digest]).encode()


def write_atomically(
    path: str | os.PathLike[str],
    content: str | bytes,
    *,
    force: bool = False,
    mode: int | None = None,
) -> None:
    """Write so that a crash or a full disk leaves the old file or the new one.

    A link is followed. A read-only file is replaced only with `force`. The permissions are those of
    the file that is replaced, or else `mode`, or else the usual ones.
    """
    data = content.encode() if isinstance(content, str) else content
    if _is_stream(Path(path)):
        Path(path).write_bytes(data)
        return
    target = Path(path).resolve()
    if target.is_file() and _is_read_only(target):
        if not force:
            raise NarxError(f"{path} is read-only")
        target.chmod(target.stat().st_mode | stat.S_IWUSR)  # or Windows would refuse
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    mode = stat.S_IMODE(target.stat().st_mode) if target.is_file() else mode
    try:
        # Nobody else may open it before it has its permissions.
        draft.touch(0o666 if mode is None else 0o600, exist_ok=False)
        if target.is_file() and hasattr(os, "chown"):
            with suppress(OSError):
                os.chown(draft, -1, target.stat().st_gid)
                os.chown(draft, target.stat().st_uid, -1)
        with draft.open("wb") as file:
            if mode is not None:
                draft.chmod(mode)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        for waits_left in reversed(range(_WAITS)):
            try:
                draft.replace(target)
                break
            except PermissionError:  # on Windows, while another process reads the old file
                if not waits_left:
                    raise
                time.sleep(0.05)
    finally:
        draft.unlink(missing_ok=True)


def _is_stream(path: Path) -> bool:
    """Whether the path is a pipe or a device, which is written to and never replaced."""
    return path.is_char_device() or path.is_fifo()


def _is_read_only(path: Path) -> bool:
    # An administrator may write anything, so the mode is asked too.
    return not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222)


def _digest(path: Path) -> str:
    with path.resolve().open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _require_plain_ledger(folder: Path) -> None:
    """Refuses a ledger that is a link, through which some other file would be written."""
    ledger = folder / LEDGER
    if ledger.is_symlink() or (ledger.exists() and not ledger.is_file()):
        raise NarxError(f"{ledger} must be a plain file, and not a link or a folder; remove it")


def _ledger(folder: Path) -> list[bytes]:
    return (folder / LEDGER).read_bytes().splitlines() if (folder / LEDGER).is_file() else []
