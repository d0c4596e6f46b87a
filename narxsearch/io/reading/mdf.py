"""ASAM MDF, as CANape and INCA write it. Each group of channels has a clock of its own."""

import shutil
import tempfile
import weakref
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from narxsearch.errors import NarxError
from narxsearch.io.reading.sources import Source
from narxsearch.io.reading.table import Column, FileFormat, Table

# The `sync_type` of a master channel that counts seconds.
_TIME = 1


def read(source: Source, options: FileFormat) -> Table:
    try:
        from asammdf import MDF
    except ImportError:
        raise NarxError("it is an MDF file, which needs: pip install asammdf") from None

    stream: Any = source.open()
    notes = []
    if source.head().startswith(b"UnFinMF"):
        # asammdf mends such a file by writing to it, so it gets a copy.
        with stream as original:
            stream = tempfile.TemporaryFile()  # noqa: SIM115, closed with the table
            shutil.copyfileobj(original, stream)
        notes.append("The recorder did not close it, so its last rows may be missing.")
    file: Any = MDF(stream)
    table = Table([], notes=notes)
    weakref.finalize(table, lambda: (file.close(), stream.close()))
    for number, group in enumerate(file.groups):
        n_rows = group.channel_group.cycles_nr
        clock = _master(file, number)
        for index, channel in enumerate(group.channels):
            if index == file.masters_db.get(number) or not n_rows:
                continue
            first = file.get(group=number, index=index, samples_only=True, record_count=1)[0]
            if first.ndim > 1 or first.dtype.names:
                table.unreadable.append(f"the channel {channel.name!r} is an array or a structure")
                continue
            reader = partial(_read, file, number, index)
            unit = file.get_channel_unit(group=number, index=index)
            table.columns.append(
                Column(channel.name, n_rows, reader, stated_unit=unit, clock=clock)
            )
    return table


def _master(file: Any, number: int) -> Column | None:
    """A group's x axis. In version 4 it may be an angle, a distance or an index."""
    if (index := file.masters_db.get(number)) is None:
        return None
    group = file.groups[number]
    name = "time"
    unit = "s"
    channel = group.channels[index]
    if getattr(channel, "sync_type", _TIME) > _TIME:
        name = channel.name
        unit = file.get_channel_unit(group=number, index=index)
    n_rows = group.channel_group.cycles_nr
    return Column(name, n_rows, partial(_times, file, number), stated_unit=unit)


def _read(file: Any, group: int, index: int, count: int) -> Any:
    values, invalid = file.get(
        group=group,
        index=index,
        samples_only=True,
        record_count=count,
        ignore_invalidation_bits=True,
    )
    cells = pd.Series(np.char.decode(values, "latin-1") if values.dtype.kind == "S" else values)
    return cells if invalid is None else cells.mask(np.asarray(invalid))


def _times(file: Any, group: int, count: int) -> Any:
    return pd.Series(file.get_master(group, record_count=count))
