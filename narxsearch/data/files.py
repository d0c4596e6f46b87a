"""A user's files as a data set."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from narxsearch.data.arrays import check_signals
from narxsearch.data.preparation import Parts, describe_gaps, prepare, runs_of
from narxsearch.data.reading.formats import read_table
from narxsearch.data.reading.numbers import as_numbers
from narxsearch.data.reading.table import FileFormat, Table
from narxsearch.data.reading.timing import read_timing
from narxsearch.data.record import Dataset, Recording, Signals
from narxsearch.errors import NarxError

Key = str | int
# A share, a range of rows, or files.
Part = float | str | Sequence[int] | Sequence[str] | None
_RANGE = re.compile(r"(\d*):(\d*)")
_SAME_STEP = 0.01


@dataclass(frozen=True)
class Log:
    """One file's chosen columns, row for row, with NaN where a value is missing."""

    signals: Signals
    recording: Recording
    breaks: np.ndarray
    sample_time: float | None
    notes: list[str]

    def stretches(self, usable: ArrayLike) -> list[slice]:
        """The runs of `usable` rows, cut again where time jumps."""
        found = []
        for start, stop in runs_of(usable):
            edges = [start, *self.breaks[(self.breaks > start) & (self.breaks < stop)], stop]
            found += [slice(*ends) for ends in pairwise(edges)]
        return found

    def pieces(self, rows: np.ndarray | bool = True) -> list[Recording]:
        whole = ~np.isnan(np.hstack([self.recording.y, self.recording.u])).any(axis=1)
        return [self.recording[stretch] for stretch in self.stretches(whole & rows)]


@contextmanager
def naming(path: Path) -> Iterator[None]:
    try:
        yield
    except NarxError as error:
        raise NarxError(f"{path}: {error}") from None


def read_log(path: Path, inputs: Sequence[Key], outputs: Sequence[Key], options: FileFormat) -> Log:
    with naming(path):
        return log_from_table(read_table(path, options), inputs, outputs, options)


def log_from_table(
    table: Table, inputs: Sequence[Key], outputs: Sequence[Key], options: FileFormat
) -> Log:
    u, y = ([pair for key in keys for pair in table.select(key)] for keys in (inputs, outputs))
    signals = Signals(tuple(name for name, _ in u), tuple(name for name, _ in y))
    columns = [column for _, column in y + u]
    for column in columns:
        if len(column.cells) != len(columns[0].cells):
            raise NarxError(
                f"unequal lengths: {columns[0].name!r} has {len(columns[0].cells)} rows and "
                f"{column.name!r} has {len(column.cells)}"
            )
    values = np.column_stack([as_numbers(table, column, options.decimal) for column in columns])
    timing = read_timing(table, options, columns)
    return Log(
        signals,
        Recording(values[:, len(y) :], values[:, : len(y)]),
        timing.breaks if timing else np.zeros(0, dtype=int),
        timing.step if timing else None,
        table.notes + (timing.notes if timing else []),
    )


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
) -> Dataset:
    """Each path is a recording. Ranges count rows from 0, end excluded, in every file."""
    notes: list[str] = []
    logs: list[Log] = []

    def read(names: Sequence[str]) -> list[Log]:
        for name in names:
            path = Path(name).expanduser()
            log = read_log(path, inputs, outputs, options or FileFormat())
            with naming(path):
                _require_alike(log, logs[0] if logs else log)
                gaps = describe_gaps(log.recording, check_signals(log.signals))
            notes.extend(f"{path.name}: {note}" for note in log.notes + gaps)
            logs.append(log)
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
    dataset = prepare(main[0].signals, parts, washout, tuple(notes))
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
