"""MATLAB files up to version 7. Version 7.3 is HDF5."""

import struct
import warnings
import zlib
from typing import IO, Any

import numpy as np
from scipy.io import loadmat, whosmat
from scipy.io.matlab import MatlabOpaque

from narxsearch.io.reading.sizes import require_shape, require_size
from narxsearch.io.reading.sources import Source
from narxsearch.io.reading.table import FileFormat, Table
from narxsearch.io.reading.variables import Opaque, from_variables

_HEADER_BYTES = 128
_COMPRESSED = 15


def read(source: Source, options: FileFormat) -> Table:
    with source.open() as file, warnings.catch_warnings(action="ignore"):
        require_size(_unpacked_size(file))
        try:
            shapes = [shape for _, shape, _ in whosmat(file)]
        except TypeError:  # SciPy lists no file that holds an object
            shapes = []
        require_shape(max((size for shape in shapes for size in shape), default=0), 1)
        variables = loadmat(file, simplify_cells=True)
    named = {_name(name, value): value for name, value in variables.items() if name[:2] != "__"}
    return from_variables(_plain(named))


def _unpacked_size(file: IO[bytes]) -> int:
    """Returns a file's size when unpacked. A compressed variable begins with its own size."""
    order = {b"IM": "<", b"MI": ">"}.get(file.read(_HEADER_BYTES)[-2:])
    if order is None:
        return file.seek(0, 2)
    total = 0
    while len(tag := file.read(8)) == 8:
        (kind, size) = struct.unpack(f"{order}II", tag)
        start = file.tell()
        if kind == _COMPRESSED:
            tag = zlib.decompressobj().decompress(file.read(min(size, 1000)), 8)
        total += struct.unpack(f"{order}II", tag)[1]
        file.seek(start + size)
    return total


def _name(name: str, value: Any) -> str:
    """Returns a variable's name. SciPy files an object under "None", with its name inside."""
    return _texts(value)[0] if name == "None" and isinstance(value, MatlabOpaque) else name


def _texts(value: MatlabOpaque) -> list[str]:
    fields = value.ravel()[0].item()
    texts = [x.decode("latin-1") if isinstance(x, bytes) else x for x in fields]
    return [text for text in texts if isinstance(text, str)]


def _plain(value: Any) -> Any:
    if isinstance(value, MatlabOpaque):
        return Opaque(_texts(value)[-1])
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.ravel())
    return [_plain(item) for item in value] if isinstance(value, list) else value
