"""Writing files: whole or not at all, and never over what a user would miss."""

import hashlib
import json
import os
import stat
import time
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path

from narxsearch.errors import NarxError

# In each folder that a command writes to: a line of [command, name, SHA-256] for each write.
LEDGER = ".narxsearch-files"
_WAITS = 20


class FileGuard:
    """The one way in which a command writes.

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

    def check(self, *paths: Path) -> None:
        """Raise `NarxError` unless all may be written. Call it before the work."""
        for path in paths:
            if path.is_dir():
                raise NarxError(f"{path} is a folder, and a file would be written there")
            for parent in path.parents:
                if parent.exists() and not parent.is_dir():
                    raise NarxError(f"cannot write {path}, since {parent} is not a folder")
            if not path.is_file():
                continue
            if any(path.samefile(read) for read in self.reads):
                raise NarxError(
                    f"writing {path} would overwrite a file that is being read; write elsewhere"
                )
            if self.force:
                continue
            if _is_read_only(path):
                raise NarxError(f"{path} is read-only; write elsewhere, or add --force")
            if path.stat().st_size and not self.owns(path):
                raise NarxError(
                    f"{path} exists, and is not as narxsearch's {self.command} left it; "
                    "write elsewhere, or add --force to replace it"
                )

    def write(self, path: Path, content: str | bytes) -> None:
        self.check(path)
        data = content.encode() if isinstance(content, str) else content
        if not _is_stream(path):
            # First, so that both the old file and the new one are known after a crash.
            self._record(path, hashlib.sha256(data).hexdigest())
        write_atomically(path, data, force=self.force)

    def write_all(self, folder: Path, files: Mapping[str, str | bytes]) -> list[str]:
        """Write all of `files` or, if one is refused, none. Returns their names."""
        self.check(*(folder / name for name in files))
        for name, content in files.items():
            self.write(folder / name, content)
        return list(files)

    def remove(self, path: Path) -> None:
        """Delete an earlier result. Any other file stays, even with `force`."""
        if self.owns(path) and not any(path.samefile(read) for read in self.reads):
            path.unlink()

    def adopt(self, *paths: Path) -> None:
        """Count those that exist as this command's own, since it is known to have written them."""
        for path in paths:
            if path.is_file():
                self._record(path, _digest(path))

    def owns(self, path: Path) -> bool:
        return path.is_file() and self._line(path, _digest(path)) in _ledger(path.resolve().parent)

    def has_written(self, path: Path) -> bool:
        """Whether it ever did, whatever the file holds now."""
        start = self._line(path, "").removesuffix(b'"]')
        return any(line.startswith(start) for line in _ledger(path.resolve().parent))

    def _record(self, path: Path, digest: str) -> None:
        folder = path.resolve().parent
        line = self._line(path, digest)
        if line not in _ledger(folder):
            folder.mkdir(parents=True, exist_ok=True)
            # Appending lets several commands write to one folder at once.
            with (folder / LEDGER).open("ab") as ledger:
                ledger.write(line + b"\n")

    def _line(self, path: Path, digest: str) -> bytes:
        return json.dumps([self.command, path.resolve().name, digest]).encode()


def write_atomically(
    path: str | os.PathLike[str], content: str | bytes, *, force: bool = False
) -> None:
    """Write so that a crash or a full disk leaves the old file or the new one.

    A link is followed. A read-only file is replaced only with `force`.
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
    try:
        with draft.open("wb") as file:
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
    """Such as a pipe or /dev/null, which is written to and never replaced."""
    return path.is_char_device() or path.is_fifo()


def _is_read_only(path: Path) -> bool:
    # An administrator may write anything, so the mode is asked too.
    return not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _ledger(folder: Path) -> list[bytes]:
    return (folder / LEDGER).read_bytes().splitlines() if (folder / LEDGER).is_file() else []
