"""National Instruments' TDMS, a channel at a time."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from nptdms import TdmsFile

from narxsearch.data.reading.sources import Source
from narxsearch.data.reading.table import Column, FileFormat, Table


def read(source: Source, options: FileFormat) -> Table:
    with source.open() as stream:
        file = TdmsFile.read_metadata(stream)
    channels = [channel for group in file.groups() for channel in group.channels() if len(channel)]
    names, columns = [channel.name for channel in channels], []
    for channel in channels:
        path, details = f"{channel.group_name}/{channel.name}", channel.properties
        name = channel.name if names.count(channel.name) == 1 else path
        reader = partial(_read, source, channel.group_name, channel.name)
        column = Column(name, len(channel), reader, [path, channel.name])
        column.stated_unit = str(details.get("unit_string", ""))
        if details.get("wf_increment", 0) > 0:
            times = partial(_times, details.get("wf_start_offset", 0.0), details["wf_increment"])
            column.clock = Column("wf_increment", len(channel), times, stated_unit="s")
        columns.append(column)
    notes = ["It was cut off while being written."] * file.file_status.incomplete_final_segment
    return Table(columns, notes=notes)


def _read(source: Source, group: str, name: str, count: int) -> Any:
    with source.open() as stream:
        return pd.Series(TdmsFile.open(stream)[group][name].read_data(0, count))


def _times(start: float, step: float, count: int) -> Any:
    return pd.Series(start + step * np.arange(count))
