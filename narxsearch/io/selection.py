"""Makes a log of a table and the names that were asked for."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from narxsearch.data.arrays import with_modes
from narxsearch.data.modes import indicators
from narxsearch.data.record import Array, Recording, Signals
from narxsearch.data.runs import rows_of_runs
from narxsearch.errors import NarxError
from narxsearch.io.log import Log, joined
from narxsearch.io.reading.clock import Clock, find_clocks
from narxsearch.io.reading.long_table import widened
from narxsearch.io.reading.numbers import as_numbers, as_text, is_switch, readings
from narxsearch.io.reading.opening import read_table
from narxsearch.io.reading.sizes import require_shape, require_size
from narxsearch.io.reading.sources import Source, find_sources, naming
from narxsearch.io.reading.stamps import Times
from narxsearch.io.reading.table import Column, FileFormat, Key, Table
from narxsearch.io.reading.timing import (
    analyse_timing,
    given_step,
    parse_step,
    runs_backwards,
    suggest_resampling,
)
from narxsearch.io.resampling import resample

Modes = tuple[tuple[str, tuple[str, ...]], ...]
# An input that is empty in more of its rows was logged only on a change.
_MOSTLY_EMPTY = 0.5


def open_table(source: Source, keys: Sequence[Key] | None, options: FileFormat) -> Table:
    with naming(source.name):
        return widened(read_table(source, options), keys, options)


def only_source(path: Path) -> Source:
    if len(sources := find_sources([path])) > 1:
        raise NarxError(f"{path} stands for {len(sources)} files, and one is needed here")
    return sources[0]


def read_log(path: Path, inputs: Sequence[Key], outputs: Sequence[Key], options: FileFormat) -> Log:
    table = open_table(only_source(path), [*inputs, *outputs], options)
    with naming(path):
        return log_from_table(table, inputs, outputs, options)


def find_modes(tables: dict[str, Table], inputs: Sequence[Key]) -> Modes:
    """Returns the modes of the inputs that hold words and no number in any of the tables."""
    cells: dict[str, set[str]] = {}
    for file, table in tables.items():
        with naming(file):
            for name, column in table.select_all(inputs):
                if column.head.cells.dtype.kind not in "biufmM":
                    is_text = not any(map(readings, as_text(column.head).unique()))
                    cells.setdefault(name, set()).update(
                        as_text(column if is_text else column.head).unique()
                    )
    words = {
        n: some for n, some in cells.items() if not (any(map(readings, some)) or is_switch(some))
    }
    with naming(next(iter(tables))):
        return with_modes(Signals(tuple(words), ()), words).modes


def log_from_table(
    table: Table,
    inputs: Sequence[Key],
    outputs: Sequence[Key],
    options: FileFormat,
    modes: Modes = (),
) -> Log:
    """The chosen columns as signals. With `options.run`, one run follows another."""
    if options.run is None:
        return _one_run(table, inputs, outputs, options, modes)
    (name, labels), *more = table.select(options.run)
    if more or any(column is labels for _, column in table.select_all([*inputs, *outputs])):
        raise NarxError(f"data.run must be one column that is not a signal, and {name!r} is not")
    columns = [column for column in table.columns if column.n_rows == labels.n_rows]
    logs = []
    for rows in rows_of_runs(name, labels.cells):
        own = [column.at(rows) for column in columns]
        places = {int(row): place for place, row in enumerate(rows) if place}
        holes = {places[row]: count for row, count in table.holes.items() if row in places}
        run = replace(table, columns=own, holes=holes)
        logs.append(_one_run(run, inputs, outputs, options, modes))
    return joined(logs)


def _one_run(
    table: Table, inputs: Sequence[Key], outputs: Sequence[Key], options: FileFormat, modes: Modes
) -> Log:
    u = table.select_all(inputs)
    y = table.select_all(outputs)
    labels = dict(modes)
    columns = [column for _, column in y + u]
    n_rows = max(column.n_rows for column in columns or table.columns)
    require_shape(n_rows, 1)
    require_size(8 * n_rows * len(columns))
    parts = [
        indicators(name, labels[name], as_text(column))
        if name in labels
        else as_numbers(table, column, options)[:, None]
        for name, column in y + u
    ]
    names = Signals(tuple(name for name, _ in u), tuple(name for name, _ in y))
    found = {name: (column.name, column.unit) for name, column in y + u}
    notes = table.notes + _positions_that_are_names(table, [*inputs, *outputs])
    empty = Recording(*np.empty((2, n_rows, 0)))
    log = Log(with_modes(names, labels), empty, notes, found, n_rows)
    clocks = find_clocks(table, options, columns)
    for name, note in {clock.column.name: clock.times.note for clock in clocks}.items():
        notes += [f"Read the time column {name!r} {note}."] * bool(note)
    if options.resample is not None:
        clocks = clocks or _stated_clocks(_with_step(log, table, columns, options), len(parts))
        return _resampled(log, parts, clocks, options.resample)
    _require_one_clock(columns, clocks)
    values = np.hstack([np.empty((n_rows, 0)), *parts])
    log = replace(log, recording=Recording(values[:, len(y) :], values[:, : len(y)]))
    log = _timed(log, clocks[0]) if clocks else replace(log, breaks=table.holes)
    _require_filled_inputs(log)
    return _with_step(log, table, columns, options)


def _positions_that_are_names(table: Table, keys: list[Key]) -> list[str]:
    names = [column.name for column in table.columns]
    return [
        f"Took {key} as a position, which is the column {names[key]!r}. Another column is named "
        f"'{key}'; in quotes, the number is a name."
        for key in keys
        if isinstance(key, int)
        and key < len(names)
        and names[key] != str(key)
        and str(key) in names
    ]


def _on_one_axis(clocks: list[Clock]) -> list[Array]:
    return [clock.times.values + (clock.times.origin - clocks[0].times.origin) for clock in clocks]


def _require_one_clock(columns: list[Column], clocks: list[Clock]) -> None:
    is_shared = all(clock is clocks[0] for clock in clocks)
    times = [] if is_shared else _on_one_axis(clocks)
    for column, own in zip(columns, times, strict=False):
        step = np.median(np.abs(np.diff(own[~np.isnan(own)]))) if np.isfinite(own).sum() > 1 else 0
        if len(own) != len(times[0]) or not np.allclose(own, times[0], 0, step / 2.1, True):
            raise NarxError(
                f"the time columns of {columns[0].name!r} and {column.name!r} disagree; "
                f"{suggest_resampling(*times)}"
            )
    for column in (column for column in columns if column.n_rows != columns[0].n_rows):
        raise NarxError(
            f"unequal lengths: {columns[0].name!r} has {columns[0].n_rows} rows and "
            f"{column.name!r} has {column.n_rows}"
        )


def _timed(log: Log, clock: Clock) -> Log:
    column = clock.column
    times = clock.times.values
    log = replace(log, stamps=pd.Series(times) if _is_plain(clock) else column.cells)
    if runs_backwards(times):
        note = f"{column.name!r} runs backwards, so rows are taken and counted from the oldest."
        log = replace(
            log, recording=log.recording[::-1], stamps=log.stamps[::-1], notes=[*log.notes, note]
        )
        times = times[::-1]
        column = replace(column, lines=None if column.lines is None else column.lines[::-1])
    if (timing := analyse_timing(column, times)) is None:
        return replace(log, stamps=None)
    log = replace(log, breaks=timing.breaks, repeats=timing.repeats, notes=log.notes + timing.notes)
    if clock.is_counter:
        return replace(log, stamps=None)
    return replace(
        log, sample_time=timing.step, time_unit=clock.times.unit, time_column=column.name
    )


def _is_plain(clock: Clock) -> bool:
    """Whether its cells are simply its values."""
    first = clock.column.head.cells.iloc[:1]
    return any(readings(str(cell)) for cell in first) and not clock.times.is_dated


def _with_step(log: Log, table: Table, columns: list[Column], options: FileFormat) -> Log:
    """Gives a log its step: from `data.sample_time`, or else from a header."""
    if options.sample_time is None:
        if log.sample_time is not None:
            return log
        if table.step:
            return replace(log, sample_time=table.step, time_unit="s")
        return _with_variable_step(log, columns)
    step = given_step("sample_time", options.sample_time)
    if log.step and not step.matches(log.step):
        note = (
            f"The time column's step is {log.step.size:g}, but "
            f"data.sample_time={options.sample_time} is used."
        )
        log = replace(log, notes=[*log.notes, note], time_unit="")
    return replace(log, sample_time=step.size, time_unit=step.unit or log.time_unit)


def _with_variable_step(log: Log, columns: list[Column]) -> Log:
    """Gives a log the step of a variable like `Ts`. All such variables must agree."""
    steps = {name: step for column in columns for name, step in column.steps.items()}
    if not steps:
        return log
    listed = ", ".join(f"{name!r} ({step:g} s)" for name, step in steps.items())
    if not np.allclose(list(steps.values()), first := next(iter(steps.values())), 1e-6, 0):
        note = f"The step is unknown, since {listed} disagree; set data.sample_time."
        return replace(log, notes=[*log.notes, note])
    notes = [*log.notes, f"Took the step from {listed}."]
    return replace(log, sample_time=first, time_unit="s", notes=notes)


def _stated_clocks(log: Log, count: int) -> list[Clock]:
    """Makes clocks for rows whose step is known, though they have no time column."""
    if log.sample_time is None:
        return []
    times = Times(log.sample_time * np.arange(log.rows_in_file, dtype=float), unit=log.time_unit)
    name = f"time [{log.time_unit}]" if log.time_unit else "time"
    return [Clock(Column.of(name, pd.Series(times.values)), times)] * max(count, 1)


def _require_filled_inputs(log: Log) -> None:
    for name, values in zip(log.signals.inputs, log.recording.u.T, strict=True):
        missing = np.isnan(values)
        is_scattered = np.sum(missing[1:] > missing[:-1]) > 0.3 * np.sum(~missing)
        if _MOSTLY_EMPTY < missing.mean() < 1 and is_scattered:
            step = f"={log.sample_time:g}" if log.sample_time else "=1"
            raise NarxError(
                f"the input {name!r} is empty in {missing.mean():.0%} of the rows; if it is logged "
                f"only on a change, set data.resample{step} to hold each value until the next"
            )


def _resampled(log: Log, parts: list[Array], clocks: list[Clock], wanted: float | str) -> Log:
    if not clocks or np.isnan(clocks[0].times.values).all():
        raise NarxError(
            "data.resample needs a time column, and none was found; "
            "set data.time or data.sample_time"
        )
    first = clocks[0]
    axes = _on_one_axis(clocks)
    n_outputs = len(log.signals.outputs)
    # A step with a unit says that a clock without one counts seconds.
    unit = first.times.unit or given_step("resample", wanted).unit or ""
    step = parse_step("resample", wanted, unit)
    times = axes[0]
    values = parts
    if any(clock is not first for clock in clocks):
        times = np.unique(np.concatenate(axes))
        values = [_at(times, own, part) for own, part in zip(axes, parts, strict=True)]
    table = np.hstack([np.empty((len(times), 0)), *values])
    order = -1 if runs_backwards(times) else 1
    recording = Recording(table[::order, n_outputs:], table[::order, :n_outputs])
    even, grid, breaks = resample(times[::order], recording, step)
    note = (
        f"Resampled {len(times):,} rows to {len(even):,} at a step of {step:g}. Inputs hold until "
        "their next value, and outputs count where measured. Rows are counted anew."
    )
    stamps = pd.Series(np.round(grid, 9))
    if first.times.is_dated:
        stamps = pd.Timestamp(first.times.origin, unit="s") + pd.to_timedelta(stamps, "s")
    return replace(
        log,
        recording=even,
        notes=[*log.notes, note],
        sample_time=step,
        time_unit=unit,
        time_column=first.column.name,
        stamps=stamps,
        breaks=dict.fromkeys(breaks.tolist(), 0),
    )


def _at(times: Array, own: Array, values: Array) -> Array:
    placed = np.full((len(times), values.shape[1]), np.nan)
    placed[np.searchsorted(times, own)] = values
    return placed
