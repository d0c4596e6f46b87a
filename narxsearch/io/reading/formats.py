"""The file formats that are read. A file's first bytes decide its format, not its name."""

from typing import NamedTuple


class Format(NamedTuple):
    """One format of logs.

    Attributes:
        module: Its module in this folder, which loads on first use. That has a function
            `read(source: Source, options: FileFormat) -> Table`.
        start: A regular expression for how its files begin.
        suffixes: In a folder or an archive, the files with one of these are taken for logs.
        is_binary: Whether its first bytes hold control characters, as no text does.
    """

    module: str
    start: bytes
    suffixes: str
    is_binary: bool = True


# The first that matches reads the file.
FORMATS = [
    Format("numpy_files", rb"\x93NUMPY", "npy npz"),
    Format("excel", rb"\xd0\xcf\x11\xe0|PK\x03\x04", "xls xlsx xlsm"),
    Format("parquet", rb"PAR1", "parquet"),
    Format("hdf5", rb"MATLAB 7\.3|\x89HDF", "h5 hdf5"),
    Format("matlab", rb".{124}(\x00\x01IM|\x01\x00MI)", "mat"),
    Format("tdms", rb"TDSm", "tdms"),
    Format("mdf", rb"(MDF     |UnFinMF )", "mf4 mdf"),
    Format("labview", rb".{0,6}LabVIEW Measurement", "lvm", is_binary=False),
    Format("text", rb"", "csv tsv txt dat asc mpt", is_binary=False),
]
# How the files begin that are known, but cannot be read; and what to tell the user.
REFUSED = {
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
