"""Any supported file as a table."""

import re
import zipfile
from importlib import import_module

from narxsearch.errors import NarxError
from narxsearch.io.reading.formats import FORMATS, REFUSED
from narxsearch.io.reading.sizes import require_shape
from narxsearch.io.reading.sources import Source, is_binary
from narxsearch.io.reading.table import FileFormat, Table


def read_table(source: Source, options: FileFormat) -> Table:
    module = import_module(f"narxsearch.io.reading.{_format_of(source)}")
    table: Table = module.read(source, options)
    if not table.columns:
        raise NarxError("; ".join(table.unreadable) or "it has no columns of numbers")
    require_shape(0, len(table.columns))
    return table


def _format_of(source: Source) -> str:
    head = source.head()
    if not head.strip():
        raise NarxError("it is empty")
    if is_binary(head) and head.startswith(b"PK\x03\x04"):
        with source.open() as file, zipfile.ZipFile(file) as archive:
            if all(name.endswith(".npy") for name in archive.namelist()):
                return "numpy_files"
    for each in FORMATS:
        if each.is_binary == is_binary(head) and re.match(each.start, head, re.DOTALL):
            return each.module
    for start, reason in REFUSED.items():
        if re.match(start, head, re.DOTALL):
            raise NarxError(reason)
    # MATLAB's version 4 has no signature, and UTF-16 text is full of zeros.
    return "matlab" if source.name.lower().endswith(".mat") else "text"
