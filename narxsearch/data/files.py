"""A user's files as a data set."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from narxsearch.data.arrays import check_signals
from narxsearch.data.log import Key, Log, find_modes, log_from_table, naming
from narxsearch.data.preparation import Parts, divide
from narxsearch.data.reading.formats import read_table
from narxsearch.data.reading.table import FileFormat
from narxsearch.data.record import Dataset, Recording
from narxsearch.data.treatments import EVERYTHING, Treat
from narxsearch.errors import NarxError

# A share, a range of rows, or files.
Part = float | str | Sequence[int] | Sequence[str] | None
_RANGE = re.compile(r"(\d*):(\d*)")
_SAME_STEP = 0.01


def load_files(
    paths: Sequence[str],
    inputs: Sequence[Key],
    outputs: Sequence[Key],
    *,
    train: Part = None,
    validation: Part = 0.25,
    test: Part = None,
    washout: int | None = None,
    options: FileFormat | None = None,
    treat: Treat = EVERYTHING,
) -> Dataset:
    """Each path is a recording. Ranges count rows from 0, end excluded, in every file."""
    notes: list[str] = []
    logs: list[Log] = []

    options = options or FileFormat()

    def read(names: Sequence[str]) -> list[Log]:
        tables = []
        for path in (Path(name).expanduser() for name in names):
            with naming(path):
                tables.append((path, read_table(path, options)))
        modes = logs[0].signals.modes if logs else find_modes(tables, inputs)
        for path, table in tables:
            with naming(path):
                log = log_from_table(table, inputs, outputs, options, modes)
                _require_alike(log, logs[0] if logs else log)
                check_signals(log.signals)
                logs.append(log.cleaned(treat))
            notes.extend(f"{path.name}: {note}" for note in logs[-1].notes)
        return logs[-len(names) :]

    main = read(paths)
    given = {"train": train, "validation": validation, "test": test}
    ranges = {name: rows for name, part in given.items() if (rows := _as_range(name, part))}
    if train is not None and "train" not in ranges:
        raise NarxError(f"data.train must be a range of rows like [0,1000], not {train!r}")
    masks = [_row_masks(ranges, len(log.recording)) for log in main]

    def part(name: str) -> float | list[Recording]:
        value = given[name]
        if name in ranges or name == "train":
            return [
                p for log, mask in zip(main, masks, strict=True) for p in log.pieces(mask[name])
            ]
        if value is None or isinstance(value, int | float):
            return value or 0.0
        files = [value] if isinstance(value, str) else [str(item) for item in value]
        return [piece for log in read(files) for piece in log.pieces()]

    data = part("train")
    assert isinstance(data, list)
    parts = Parts(data, part("validation"), part("test"))
    dataset = divide(main[0].signals, parts, washout, treat, notes)
    return replace(dataset, sample_time=main[0].sample_time)


def _as_range(name: str, part: Part) -> tuple[int, int | None] | None:
    if isinstance(part, str) and (match := _RANGE.fullmatch(part)):
        return int(match[1] or 0), int(match[2]) if match[2] else None
    if part is None or isinstance(part, str | int | float):
        return None
    if len(part) > 0 and all(isinstance(item, str) for item in part):
        return None
    if len(part) != 2 or not all(isinstance(end, int) for end in part):
        raise NarxError(f"data.{name} must be a share, [first row, end row] or files, not {part}")
    return int(part[0]), int(part[1])


def _row_masks(ranges: dict[str, tuple[int, int | None]], n_rows: int) -> dict[str, np.ndarray]:
    rows, masks = np.arange(n_rows), {}
    taken = np.zeros(n_rows, dtype=bool)
    for name, (start, stop) in ranges.items():
        stop = n_rows if stop is None else stop
        if not 0 <= start < stop <= n_rows:
            raise NarxError(f"data.{name}=[{start},{stop}] is not a range within the {n_rows} rows")
        masks[name] = (rows >= start) & (rows < stop)
        if (taken & masks[name]).any():
            raise NarxError(f"data.{name}=[{start},{stop}] overlaps another part")
        taken |= masks[name]
    return {"train": ~taken} | masks


def _require_alike(log: Log, first: Log) -> None:
    if len(log.signals.names) != len(first.signals.names):
        raise NarxError(f"it has the signals {log.signals.names}, not {first.signals.names}")
    step, usual = log.sample_time, first.sample_time
    if step and usual and abs(step / usual - 1) > _SAME_STEP:
        raise NarxError(f"it is sampled every {step:g}, but the first file every {usual:g}")
