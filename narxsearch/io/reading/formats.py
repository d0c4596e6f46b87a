"""Any supported file as a table. The content decides the format, not the extension."""

import re
import zipfile
from importlib import import_module

from narxsearch.errors import NarxError
from narxsearch.io.reading.sizes import require_shape
from narxsearch.io.reading.sources import Source, is_binary
from narxsearch.io.reading.table import FileFormat, Table

# How a binary file begins, and the module whose `read` takes it. A module loads on first use.
_BINARY = {
    rb"\xd0\xcf\x11\xe0|PK\x03\x04": "excel",
    rb"\x93NUMPY": "numpy_files",
    rb"PAR1": "parquet",
    rb"MATLAB 7\.3|\x89HDF": "hdf5",
    rb".{124}(\x00\x01IM|\x01\x00MI)": "matlab",
    rb"TDSm": "tdms",
    rb"(MDF     |UnFinMF )": "mdf",
}
# Those that are known, but cannot be read.
_REFUSED = {
    rb"BZh.1AY|\xfd7zXZ|7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd|\x1f\x8b|.{257}ustar": (
        "it is compressed or archived in another way than one .gz or .zip; unpack it"
    ),
    rb"BIO-LOGIC MODULAR": "it is a BioLogic .mpr file; export it as text (.mpt)",
    rb"NEWARE": "it is a Neware .nda file; export it as CSV or Excel",
    rb"\x00\x01\x00\x00Standard (Jet|ACE)": "it is an Access database; export it as CSV",
    rb"SQLite format": "it is an SQLite database; export a table as CSV",
    rb"ARROW1": "it is a Feather file; save it as Parquet",
    rb"\x80[\x02-\x05]": "it is a pickle, which can run code; save it as Parquet or CSV",
}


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
    if not is_binary(head):
        return "labview" if b"LabVIEW Measurement" in head[:25] else "text"
    if head.startswith(b"PK\x03\x04"):
        with source.open() as file, zipfile.ZipFile(file) as archive:
            if all(name.endswith(".npy") for name in archive.namelist()):
                return "numpy_files"
    for start, name in _BINARY.items():
        if re.match(start, head, re.DOTALL):
            return name
    for start, reason in _REFUSED.items():
        if re.match(start, head, re.DOTALL):
            raise NarxError(reason)
    # MATLAB's version 4 has no signature, and UTF-16 text is full of zeros.
    return "matlab" if source.name.lower().endswith(".mat") else "text"
