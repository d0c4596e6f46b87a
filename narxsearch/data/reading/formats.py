"""Any supported file as a table. The content decides the format, not the extension."""

import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from narxsearch.data.reading.layout import SAMPLE_ROWS, build_table, find_body
from narxsearch.data.reading.table import Column, FileFormat, Table, unnamed
from narxsearch.data.reading.text import read_text
from narxsearch.errors import NarxError
from narxsearch.limits import MAX_DATA_FILE_BYTES, MAX_FILE_COLUMNS, MAX_ROWS


def read_table(path: Path, options: FileFormat) -> Table:
    try:
        _require_size(path.stat().st_size)
        with path.open("rb") as file:
            head = file.read(128)
        if not head.strip():
            raise NarxError("it is empty")
        table = _read(path, head, options)
    except NarxError:
        raise
    except OSError as error:
        raise NarxError(f"it cannot be read: {error.strerror or error}") from None
    except Exception as error:  # each format's library has its own
        raise NarxError(f"it is damaged, or of an unknown format ({error})") from None
    if not table.columns:
        raise NarxError("it has no columns of numbers")
    _require_shape(max(len(column.cells) for column in table.columns), len(table.columns))
    return table


def _read(path: Path, head: bytes, options: FileFormat) -> Table:
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            _require_size(sum(member.file_size for member in archive.infolist()))
            if not all(name.endswith(".npy") for name in archive.namelist()):
                return _read_excel(path, options.sheet)
        with np.load(path, allow_pickle=False) as arrays:
            return _from_variables(arrays)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        return _read_excel(path, options.sheet)
    if head.startswith(b"\x93NUMPY"):
        return _from_variables({"": np.load(path, allow_pickle=False)})
    if head.startswith(b"PAR1"):
        return _read_parquet(path)
    if head.startswith((b"MATLAB 7.3", b"\x89HDF")):
        import h5py

        with h5py.File(path) as file:
            return _from_variables(file, transposed=head.startswith(b"MATLAB"))
    if head.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        from scipy.io import loadmat

        return _from_variables(loadmat(path, simplify_cells=True))
    return read_text(path.read_bytes(), options)


def _read_parquet(path: Path) -> Table:
    from pyarrow import parquet

    metadata = parquet.read_metadata(path)
    _require_shape(metadata.num_rows, metadata.num_columns)
    frame = pd.read_parquet(path)
    columns = [
        Column(str(name), frame.iloc[:, i].reset_index(drop=True)) for i, name in enumerate(frame)
    ]
    if frame.index.name is not None or isinstance(frame.index, pd.DatetimeIndex):
        columns.append(Column(str(frame.index.name or "time"), pd.Series(frame.index)))
    return Table(columns)


def _read_excel(path: Path, sheet: str | int | None) -> Table:
    tables = {}
    with path.open("rb") as file, pd.ExcelFile(file) as book:
        names = book.sheet_names
        if sheet is not None and sheet not in [*names, *range(len(names))]:
            raise NarxError(f"it has no sheet {sheet!r}; its sheets are {names}")
        for name in names if sheet is None else [sheet]:
            grid = pd.read_excel(book, name, header=None, dtype=object, keep_default_na=False)
            grid = grid.map(str).astype("string").set_axis(range(1, len(grid) + 1))
            grid = grid.loc[:, (grid != "").any().cummax()]
            try:
                start, headers = find_body(grid.iloc[:SAMPLE_ROWS].to_numpy().tolist())
            except NarxError:
                continue
            tables[name] = build_table(grid.iloc[start:], [list(grid.iloc[i]) for i in headers])
    # A sheet of notes may hold a few numbers, too.
    longest = max((len(table.columns[0].cells) for table in tables.values()), default=0)
    names = [n for n, table in tables.items() if len(table.columns[0].cells) >= min(longest, 20)]
    if len(names) != 1:
        raise NarxError(
            f"sheets {names} all hold data; set data.sheet"
            if names
            else "no sheet has rows of numbers"
        )
    return tables[names[0]]


def _from_variables(variables: Mapping[str, Any], transposed: bool = False) -> Table:
    """Vectors are columns. A matrix `m` gives m[0], m[1], …, along its shorter side."""
    columns = []
    for name, variable in _arrays(variables, ""):
        _require_size(variable.size * variable.dtype.itemsize)
        array = np.squeeze(variable[()].T if transposed else variable[()])
        if array.ndim == 1:
            columns.append(Column(name or unnamed(0), pd.Series(_native(array))))
        elif array.ndim == 2:
            array = _native(array if len(array) >= array.shape[1] else array.T)
            _require_shape(*array.shape)
            columns += [
                Column(f"{name}[{i}]" if name else unnamed(i), pd.Series(values), [name])
                for i, values in enumerate(array.T)
            ]
    return Table(columns)


def _arrays(variables: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if (
            name.startswith(("__", "#"))
            or getattr(value, "attrs", {}).get("MATLAB_class") == b"char"
        ):
            continue
        if isinstance(value, Mapping):
            yield from _arrays(value, f"{prefix}{name}.")
        elif hasattr(value, "dtype") and value.dtype.names:
            yield from _arrays({field: value[field] for field in value.dtype.names}, prefix)
        elif hasattr(value, "dtype") and value.dtype.kind in "biufM":
            yield prefix + name, value


def _native(array: np.ndarray) -> np.ndarray:
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _require_size(n_bytes: int) -> None:
    if n_bytes > MAX_DATA_FILE_BYTES:
        raise NarxError(f"it is over the limit of {MAX_DATA_FILE_BYTES >> 30} GB")


def _require_shape(n_rows: int, n_columns: int) -> None:
    if n_rows > MAX_ROWS or n_columns > MAX_FILE_COLUMNS:
        raise NarxError(
            f"its {n_rows:,} rows and {n_columns:,} columns are over the limit of "
            f"{MAX_ROWS:,} and {MAX_FILE_COLUMNS:,}"
        )
