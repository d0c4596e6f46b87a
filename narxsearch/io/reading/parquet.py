"""Parquet, a column at a time. A pandas index is a column like any other."""

import re
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from narxsearch.io.reading.sizes import require_shape, require_size
from narxsearch.io.reading.sources import Source
from narxsearch.io.reading.table import Column, FileFormat, Table


def read(source: Source, options: FileFormat) -> Table:
    # Converting one period makes pandas register that type with Arrow.
    pa.array(pd.array([], "period[D]"))
    with source.open() as stream:
        file = parquet.ParquetFile(stream)
        schema = file.schema_arrow
        n_rows = file.metadata.num_rows
    require_shape(n_rows, len(schema))
    columns = []
    unreadable = []
    for name, kind in zip(schema.names, schema.types, strict=True):
        shown = re.sub(r"^__index_level_(\d+)__$", r"index\1", name)
        column = Column(shown, n_rows, partial(_read, source, name))
        if pa.types.is_nested(kind) or (_is_bytes(kind) and not _is_text(column)):
            unreadable.append(
                f"the column {name!r} holds {kind}, which is neither numbers nor text"
            )
        else:
            columns.append(column)
    # An even index of integers is stored as its range alone.
    for index in (schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["name"] is not None:
            values = range(index["start"], index["stop"], index["step"])
            columns.append(Column(str(index["name"]), n_rows, partial(_from_range, values)))
    return Table(columns, unreadable=unreadable)


def _is_bytes(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else getattr(kind, "storage_type", kind)
    return "binary" in str(kind)


def _is_text(column: Column) -> bool:
    """Whether a column holds text, which old writers store as plain bytes."""
    try:
        column.head  # noqa: B018
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return False
    return True


def _read(source: Source, name: str, count: int) -> Any:
    with source.open() as stream:
        file = parquet.ParquetFile(stream)
        batches = []
        n_bytes = 0
        for batch in file.iter_batches(
            min(max(count, 1), 2**16), columns=[name], use_threads=False
        ):
            batches.append(batch.column(0))
            require_size(n_bytes := n_bytes + batch.nbytes)
            if sum(map(len, batches)) >= count:
                break
        values = pa.chunked_array(batches, file.schema_arrow.field(name).type)[:count]
    if _is_bytes(values.type):
        values = values.cast(pa.string())
    if pa.types.is_decimal(values.type):
        values = values.cast(pa.string()).cast(pa.float64())
    cells = values.to_pandas(date_as_object=False)
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return pd.Series(cells.to_numpy())
    return cells.dt.to_timestamp() if isinstance(cells.dtype, pd.PeriodDtype) else cells


def _from_range(values: range, count: int) -> Any:
    return pd.Series(values[:count])
