"""National Instruments' TDMS, a channel at a time."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from nptdms import TdmsFile

from narxsearch.io.reading.sources import Source
from narxsearch.io.reading.table import Column, FileFormat, Table
from narxsearch.io.reading.units import seconds_in


def read(source: Source, options: FileFormat) -> Table:
    with source.open() as stream:
        file = TdmsFile.read_metadata(stream)
    channels = [channel for group in file.groups() for channel in group.channels() if len(channel)]
    names = [channel.name for channel in channels]
    starts = [_start(channel.properties) for channel in channels]
    earliest = min((start for start in starts if start is not None), default=None)
    columns = []
    for channel, start in zip(channels, starts, strict=True):
        path = f"{channel.group_name}/{channel.name}"
        details = channel.properties
        name = channel.name if names.count(channel.name) == 1 else path
        reader = partial(_read, source, channel.group_name, channel.name)
        column = Column(name, len(channel), reader, [path, channel.name])
        column.stated_unit = str(details.get("unit_string", ""))
        if details.get("wf_increment", 0) > 0:
            delay = 0.0 if start is None else (start - earliest) / np.timedelta64(1, "s")
            column.clock = _clock(details, len(channel), delay)
        columns.append(column)
    notes = [
        "It was cut off while being written, so its last rows may be missing."
    ] * file.file_status.incomplete_final_segment
    # LabVIEW gives an increment of 1 to a waveform that nobody gave a time.
    is_default = {channel.properties.get("wf_increment", 1) for channel in channels} == {1}
    return Table(columns, notes=notes, has_default_clocks=is_default)


def _start(details: dict[str, Any]) -> Any:
    """Returns a waveform's start, or None for the epoch of 1904, which stands for no time."""
    start = details.get("wf_start_time")
    is_set = isinstance(start, np.datetime64) and start > np.datetime64("1904-01-02")
    return start if is_set else None


def _clock(details: dict[str, Any], n_rows: int, delay: float) -> Column:
    """The x axis of a waveform that starts `delay` seconds after the file's first."""
    unit = str(details.get("wf_xunit_string", "")).strip() or "s"
    start = details.get("wf_start_offset", 0.0)
    step = details["wf_increment"]
    # Channels may differ in their unit, so all times are in seconds.
    if seconds := seconds_in(unit):
        start = delay + start * seconds
        step = step * seconds
        unit = "s"
    return Column("wf_increment", n_rows, partial(_times, start, step), stated_unit=unit)


def _read(source: Source, group: str, name: str, count: int) -> Any:
    with source.open() as stream:
        return pd.Series(TdmsFile.open(stream)[group][name].read_data(0, count))


def _times(start: float, step: float, count: int) -> Any:
    return pd.Series(start + step * np.arange(count))
