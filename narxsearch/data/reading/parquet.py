"""Parquet, a column at a time. A pandas index is a column like any other."""

import re
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from narxsearch.data.reading.sizes import require_shape, require_size
from narxsearch.data.reading.sources import Source
from narxsearch.data.reading.table import Column, FileFormat, Table


def read(source: Source, options: FileFormat) -> Table:
    # Converting one period makes pandas register that type with Arrow.
    pa.array(pd.array([], "period[D]"))
    with source.open() as stream:
        file = parquet.ParquetFile(stream)
        schema, n_rows = file.schema_arrow, file.metadata.num_rows
    require_shape(n_rows, len(schema))
    columns = [
        Column(
            re.sub(r"^__index_level_(\d+)__$", r"index\1", name),
            n_rows,
            partial(_read, source, name),
        )
        for name, kind in zip(schema.names, schema.types, strict=True)
        if not pa.types.is_nested(kind)
    ]
    # An even index of integers is stored as its range alone.
    for index in (schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["name"] is not None:
            values = range(index["start"], index["stop"], index["step"])
            columns.append(Column(str(index["name"]), n_rows, partial(_from_range, values)))
    return Table(columns)


def _read(source: Source, name: str, count: int) -> Any:
    with source.open() as stream:
        file, batches, n_bytes = parquet.ParquetFile(stream), [], 0
        for batch in file.iter_batches(
            min(max(count, 1), 2**16), columns=[name], use_threads=False
        ):
            batches.append(batch.column(0))
            require_size(n_bytes := n_bytes + batch.nbytes)
            if sum(map(len, batches)) >= count:
                break
        values = pa.chunked_array(batches, file.schema_arrow.field(name).type)[:count]
    if pa.types.is_decimal(values.type):
        values = values.cast(pa.string()).cast(pa.float64())
    cells = values.to_pandas(date_as_object=False)
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return pd.Series(cells.to_numpy())
    return cells.dt.to_timestamp() if isinstance(cells.dtype, pd.PeriodDtype) else cells


def _from_range(values: range, count: int) -> Any:
    return pd.Series(values[:count])
