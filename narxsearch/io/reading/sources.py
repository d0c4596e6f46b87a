"""Finds the files that names of files, folders, patterns and archives stand for."""

import glob
import gzip
import io
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

import numpy as np

from narxsearch.errors import NarxError
from narxsearch.files import FileGuard
from narxsearch.io.reading.formats import FORMATS
from narxsearch.io.reading.sizes import require_shape, require_size

_CONTROL_BYTES = re.compile(rb"[\x00-\x08\x0e-\x19]")
HEAD_BYTES = 512
BLOCK_BYTES = 2**22


class Source(NamedTuple):
    """A file, on disk or in an archive. `open` gives it unpacked, and seekable."""

    name: str
    open: Callable[[], IO[bytes]]

    @property
    def short_name(self) -> str:
        return Path(self.name).name

    def head(self) -> bytes:
        with self.open() as file:
            return file.read(HEAD_BYTES)


@contextmanager
def naming(name: object) -> Iterator[None]:
    """Turns whatever goes wrong in reading into one message that names the file."""
    try:
        yield
    except NarxError as error:
        raise NarxError(f"{name}: {error}") from None
    except MemoryError:
        raise NarxError(
            f"{name}: there is too little memory to read it; split it, or save it as Parquet"
        ) from None
    except Exception as error:  # each format's library has its own
        if isinstance(error, OSError) and error.errno:
            raise NarxError(f"{name}: it cannot be read: {error.strerror}") from None
        raise NarxError(f"{name}: it is damaged, or of an unknown format ({error})") from None


def find_paths(names: Sequence[str | Path]) -> list[Path]:
    """The files on disk that names, folders and patterns stand for."""
    return [path for name in names for path in _paths(Path(name).expanduser())]


def find_sources(names: Sequence[str | Path]) -> list[Source]:
    found = []
    for path in find_paths(names):
        with naming(path):
            found += _unpacked(Source(str(path), partial(_from_disk, path)), path.stat().st_size)
    return found


def is_binary(head: bytes) -> bool:
    return bool(_CONTROL_BYTES.search(head))


def count_line_ends(content: bytes) -> int:
    """Counts line ends in any system's style. NumPy counts faster than `bytes.count`."""
    codes = np.frombuffer(content, np.uint8)
    return max(
        (int(np.count_nonzero(codes == end)) for end in b"\n\r" if end in content), default=0
    )


def count_lines(file: IO[bytes] | Any) -> None:
    """Refuses a stream that is too large, without keeping any of it."""
    n_bytes = 0
    n_lines = 0
    is_text = None
    while block := file.read(BLOCK_BYTES):
        is_text = not is_binary(block[:HEAD_BYTES]) if is_text is None else is_text
        n_bytes += len(block)
        n_lines += is_text and count_line_ends(block)
        require_size(n_bytes)
        require_shape(n_lines - 1, 1)


def _from_disk(path: Path) -> IO[bytes]:
    return path.open("rb")


def _paths(path: Path) -> list[Path]:
    if path.is_dir():
        paths = [each for each in path.iterdir() if each.is_file() and _is_log(each.name)]
    elif not path.exists() and re.search(r"[*?\[]", str(path)):
        paths = [each for each in map(Path, glob.glob(str(path), recursive=True)) if each.is_file()]
    else:
        return [path]
    paths = [each for each in paths if not _is_result(each)]
    if not paths:
        raise NarxError(f"{path}: there is no data file there")
    return sorted(paths, key=lambda each: _natural(str(each)))


def _is_result(path: Path) -> bool:
    """Whether a search wrote the file, as it may have into the folder of its own logs."""
    guards = [FileGuard(command) for command in ("search", "sweep")]
    if path.name == "study.log" or "_before_resume" in path.name:
        return guards[0].has_written(path.with_name("config.yaml"))
    return any(guard.owns(path) for guard in guards if guard.has_written(path))


def _natural(name: str) -> list[Any]:
    """Returns a sort key under which run2 comes before run10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))]


def _is_log(name: str) -> bool:
    path = PurePosixPath(name)
    is_aside = path.name.lower().startswith((".", "~$", "readme", "licen"))
    suffixes = {"gz", "zip"}.union(*(each.suffixes.split() for each in FORMATS))
    return path.suffix[1:].lower() in suffixes and not is_aside


def _unpacked(source: Source, size: int) -> list[Source]:
    head = source.head()
    if head.startswith(b"\x1f\x8b"):
        return [_in_memory(source.name, lambda: gzip.open(source.name))]
    if not head.startswith(b"PK\x03\x04"):
        return [source]
    require_size(size)
    with zipfile.ZipFile(source.name) as archive:
        require_size(sum(member.file_size for member in archive.infolist()))
        names = archive.namelist()
    if "[Content_Types].xml" in names or all(name.endswith(".npy") for name in names):
        return [source]
    if not (logs := sorted(filter(_is_log, names), key=_natural)):
        raise NarxError(f"it is an archive without a data file; it holds {names[:5]}")
    return [_in_memory(f"{source.name}/{n}", partial(_member, source.name, n)) for n in logs]


def _member(path: str, name: str) -> IO[bytes]:
    # The member keeps the file open until it is closed itself.
    with zipfile.ZipFile(path) as archive:
        return archive.open(name)


def _in_memory(name: str, stream: Callable[[], Any]) -> Source:
    with stream() as file:
        count_lines(file)
    with stream() as file:
        return Source(name, partial(io.BytesIO, file.read()))
