"""ASAM MDF, as CANape and INCA write it. Each group of channels has a clock of its own."""

import weakref
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from narxsearch.data.reading.sources import Source
from narxsearch.data.reading.table import Column, FileFormat, Table
from narxsearch.errors import NarxError


def read(source: Source, options: FileFormat) -> Table:
    try:
        from asammdf import MDF
    except ImportError:
        raise NarxError("it is an MDF file, which needs: pip install asammdf") from None

    stream: Any = source.open()
    file: Any = MDF(stream)
    columns = []
    for number, group in enumerate(file.groups):
        n_rows = group.channel_group.cycles_nr
        clock = Column("time", n_rows, partial(_times, file, number), stated_unit="s")
        for index, channel in enumerate(group.channels):
            if index != file.masters_db.get(number) and n_rows:
                reader = partial(_read, file, number, index)
                columns.append(Column(channel.name, n_rows, reader, stated_unit=channel.unit))
                columns[-1].clock = clock if number in file.masters_db else None
    table = Table(columns)
    weakref.finalize(table, lambda: (file.close(), stream.close()))
    return table


def _read(file: Any, group: int, index: int, count: int) -> Any:
    values, invalid = file.get(
        group=group,
        index=index,
        samples_only=True,
        record_count=count,
        ignore_invalidation_bits=True,
    )
    if values.ndim > 1 or values.dtype.names:
        raise NarxError(f"the channel {file.groups[group].channels[index].name!r} is an array")
    cells = pd.Series(np.char.decode(values, "latin-1") if values.dtype.kind == "S" else values)
    return cells if invalid is None else cells.mask(np.asarray(invalid))


def _times(file: Any, group: int, count: int) -> Any:
    return pd.Series(file.get_master(group, record_count=count))
