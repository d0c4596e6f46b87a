"""One file's chosen columns as signals, with what its clock says about them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from narxsearch.data.arrays import with_modes
from narxsearch.data.cleaning import LONGEST_BRIDGE, clean
from narxsearch.data.gaps import abridged, runs_of
from narxsearch.data.modes import indicators
from narxsearch.data.reading.formats import read_table
from narxsearch.data.reading.numbers import as_numbers, as_text, readings
from narxsearch.data.reading.table import FileFormat, Table
from narxsearch.data.reading.timing import analyse_timing, parse_step, read_times
from narxsearch.data.record import Recording, Signals
from narxsearch.data.resampling import resample
from narxsearch.data.treatments import Treat
from narxsearch.errors import NarxError

Key = str | int
Modes = tuple[tuple[str, tuple[str, ...]], ...]


@dataclass(frozen=True)
class Log:
    """Row for row, with NaN where a value is missing."""

    signals: Signals
    recording: Recording
    sample_time: float | None
    notes: list[str]
    # Each row that does not follow on, and how many rows are absent before it; 0 if unknown.
    breaks: dict[int, int] = field(default_factory=dict)
    # Breaks that are short enough to run through.
    bridges: dict[int, int] = field(default_factory=dict)

    def cleaned(self, treat: Treat) -> "Log":
        recording, notes = clean(self.recording, self.signals, treat)
        bridges = {r: n for r, n in self.breaks.items() if treat.gaps and 0 < n <= LONGEST_BRIDGE}
        breaks = {row: count for row, count in self.breaks.items() if row not in bridges}
        log = replace(self, recording=recording, breaks=breaks, bridges=bridges)
        return replace(log, notes=self.notes + log.describe_breaks() + notes)

    def describe_breaks(self) -> list[str]:
        def before(rows: dict[int, int]) -> str:
            return (
                f"the time column, before row(s) {abridged(list(map(str, rows)))}, counted from 0"
            )

        split = (
            f"Split at {len(self.breaks)} hole(s) or jump(s) in {before(self.breaks)}. No lag "
            "reaches across a gap. If rows are logged only on a change, set data.resample."
        )
        bridged = (
            f"Bridged {len(self.bridges)} short hole(s) in {before(self.bridges)}: inputs hold, "
            "and the model runs through; treat.gaps=false splits the recording there."
        )
        return [split] * bool(self.breaks) + [bridged] * bool(self.bridges)

    def stretches(self, usable: ArrayLike) -> list[slice]:
        """The runs of `usable` rows, cut again where time jumps."""
        found, breaks = [], np.array(list(self.breaks), dtype=int)
        for start, stop in runs_of(usable):
            edges = [start, *breaks[(breaks > start) & (breaks < stop)], stop]
            found += [slice(*ends) for ends in pairwise(edges)]
        return found

    def runs(self, usable: np.ndarray) -> Iterator[tuple[np.ndarray, Recording]]:
        """Each stretch with its short holes filled, and the row that each of its own comes from."""
        repeats = np.ones(len(self.recording), int)
        repeats[[row - 1 for row in self.bridges]] += np.array(list(self.bridges.values()), int)
        for stretch in self.stretches(usable):
            sources = np.repeat(np.arange(stretch.start, stretch.stop), repeats[stretch])
            y = self.recording.y[sources]
            y[1:][np.diff(sources) == 0] = np.nan
            yield sources, Recording(self.recording.u[sources], y)

    def pieces(self, rows: np.ndarray | None = None) -> list[Recording]:
        usable = np.ones(len(self.recording), bool) if rows is None else rows
        return [piece for _, piece in self.runs(usable)]


@contextmanager
def naming(path: Path) -> Iterator[None]:
    try:
        yield
    except NarxError as error:
        raise NarxError(f"{path}: {error}") from None


def read_log(path: Path, inputs: Sequence[Key], outputs: Sequence[Key], options: FileFormat) -> Log:
    with naming(path):
        return log_from_table(read_table(path, options), inputs, outputs, options)


def find_modes(tables: list[tuple[Path, Table]], inputs: Sequence[Key]) -> Modes:
    """Of the inputs that hold words and no number in any of the tables."""
    cells: dict[str, set[str]] = {}
    for path, table in tables:
        with naming(path):
            for name, column in (pair for key in inputs for pair in table.select(key)):
                if column.cells.dtype.kind not in "biufmM":
                    cells.setdefault(name, set()).update(as_text(column).unique())
    words = {name: some for name, some in cells.items() if not any(map(readings, some))}
    with naming(tables[0][0]):
        return with_modes(Signals(tuple(words), ()), words).modes


def log_from_table(
    table: Table,
    inputs: Sequence[Key],
    outputs: Sequence[Key],
    options: FileFormat,
    modes: Modes = (),
) -> Log:
    u, y = ([pair for key in keys for pair in table.select(key)] for keys in (inputs, outputs))
    columns, labels = [column for _, column in y + u], dict(modes)
    n_rows = len((columns or table.columns)[0].cells)
    for column in columns:
        if len(column.cells) != n_rows:
            raise NarxError(
                f"unequal lengths: {columns[0].name!r} has {n_rows} rows and "
                f"{column.name!r} has {len(column.cells)}"
            )
    names = Signals(tuple(name for name, _ in u), tuple(name for name, _ in y))
    signals = with_modes(names, labels)
    parts = [
        indicators(name, labels[name], as_text(column))
        if name in labels
        else as_numbers(table, column, options.decimal)
        for name, column in y + u
    ]
    values = np.column_stack([np.empty((n_rows, 0)), *parts])
    recording = Recording(values[:, len(y) :], values[:, : len(y)])
    clock = read_times(table, options, columns) if columns else None
    if options.resample is not None:
        if clock is None or np.isnan(clock[1]).all():
            raise NarxError("data.resample needs a time column, and none was found; set data.time")
        step = parse_step(options.resample)
        even, breaks = resample(clock[1], recording, step)
        note = (
            f"Resampled {n_rows:,} rows to {len(even):,} at a step of {step:g}. Inputs hold "
            "until their next value, and outputs count where measured. Rows are counted anew."
        )
        return Log(signals, even, step, [*table.notes, note], dict.fromkeys(breaks.tolist(), 0))
    if (timing := clock and analyse_timing(table, *clock)) is None:
        return Log(signals, recording, None, list(table.notes))
    absent = dict(zip(timing.breaks.tolist(), timing.absent.tolist(), strict=True))
    return Log(signals, recording, timing.step, table.notes + timing.notes, absent)
