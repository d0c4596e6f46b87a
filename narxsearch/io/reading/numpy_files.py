"""NumPy's .npy and .npz."""

import math
import zipfile
from typing import IO, Any

import numpy as np

from narxsearch.io.reading.sizes import require_shape, require_size
from narxsearch.io.reading.sources import Source
from narxsearch.io.reading.table import FileFormat, Table
from narxsearch.io.reading.variables import from_variables


def read(source: Source, options: FileFormat) -> Table:
    with source.open() as file:
        if not source.head().startswith(b"PK"):
            return from_variables({"": _array(file)})
        with zipfile.ZipFile(file) as archive:
            names = archive.namelist()
            return from_variables({n.removesuffix(".npy"): _array(archive.open(n)) for n in names})


def _array(file: IO[bytes]) -> Any:
    """Reads one array, or returns None for objects, since unpickling them can run code."""
    npy = np.lib.format
    is_first_version = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (
        npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    )(file)
    require_shape(max(shape, default=0), 1)
    require_size(math.prod(shape) * dtype.itemsize)
    file.seek(0)
    return None if dtype.hasobject else npy.read_array(file)
