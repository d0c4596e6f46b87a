"""`narxsearch inspect`: what a file holds and what is suspect in it, without a fit."""

import sys
from pathlib import Path
from typing import Any

import numpy as np

from narxsearch.cli.arguments import file_format, with_flags
from narxsearch.data.gaps import name_rows
from narxsearch.data.record import Array
from narxsearch.data.treatments import EVERYTHING
from narxsearch.diagnosis.bad_values import error_codes, spikes
from narxsearch.diagnosis.stale_values import frozen_rows, held_rows
from narxsearch.errors import NarxError
from narxsearch.io.log import describe_origin
from narxsearch.io.reading.clock import find_clocks
from narxsearch.io.reading.numbers import as_numbers, as_text, readings
from narxsearch.io.reading.sources import Source, find_sources, naming
from narxsearch.io.reading.stamps import is_stamp
from narxsearch.io.reading.table import Column, FileFormat, Table
from narxsearch.io.selection import log_from_table, open_table
from narxsearch.shell import as_command

# Values that are looked at in all: a larger file shows each column's first rows.
_MOST_VALUES = 2_000_000
_WITNESSES = 8
_SHOWN_WORDS = 4


def inspect(files: list[Path], **flags: Any) -> None:
    try:
        options = file_format(flags)
        for source in find_sources(files):
            print(with_flags("\n".join(_describe(source, options))))
    except NarxError as error:
        raise NarxError(with_flags(str(error))) from None


def suggest_command(files: list[str]) -> None:
    """Prints a command for a file whose inputs and outputs were not named."""
    source = find_sources(files)[0]
    options = FileFormat()
    table = open_table(source, None, options)
    with naming(source.name):
        names = [column.name for column in _signals(table, options)] or ["INPUT", "OUTPUT"]
    words = ["narxsearch", "fit", *files, "--inputs", *names[:-1][:3], "--outputs", names[-1]]
    print(f"In {source.name}, {table.listing()}.\nName the inputs and outputs, as in:\n")
    print(f"  {as_command(words)}\n\n{as_command(['narxsearch', 'inspect', *files])} shows more.")
    sys.exit(2)


def _signals(table: Table, options: FileFormat) -> list[Column]:
    """The columns of numbers that are no clock."""
    clocks = [column.clock for column in table.columns]
    if not any(clocks):
        try:
            clocks = [clock.column for clock in find_clocks(table, options, [])]
        except NarxError:
            clocks = []
    return [c for c in table.columns if c not in clocks and _is_numeric(table, c, options)]


def _is_numeric(table: Table, column: Column, options: FileFormat) -> bool:
    try:
        return column.head.cells.dtype.kind not in "mM" and bool(
            np.isfinite(as_numbers(table, column.head, options)).any()
        )
    except NarxError:
        return any(map(readings, as_text(column.head).iloc[:100]))


def _describe(source: Source, options: FileFormat) -> list[str]:
    table = open_table(source, None, options)
    with naming(source.name):
        signals = _signals(table, options)
        most = _MOST_VALUES // len(table.columns)
        values = {}
        faults = {}
        for column in signals:
            try:
                shown = Column.of(
                    column.name, column.read(min(column.n_rows, most)), lines=column.lines
                )
                values[column] = as_numbers(table, shown, options)
            except NarxError as error:
                faults[column] = str(error)
        lines = _describe_time(source, table, list(values), options)
        rows = [["", "column", "rows", "least", "greatest", "remarks"]]
        for position, column in enumerate(table.columns):
            name = " ".join(column.name.split())
            if column.stated_unit and not name.rstrip("])").endswith(
                tuple(c + column.stated_unit for c in " [(")
            ):
                name += f" [{column.stated_unit}]"
            figures = (
                _figures(values[column])
                if column in values
                else ["", "", faults.get(column) or _words(column)]
            )
            rows.append([str(position), name, f"{column.n_rows:,}", *figures])
    widths = [max(len(row[i]) for row in rows) for i in range(len(rows[0]))]
    lines += ["", *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)]
    if any(column.n_rows > most for column in values):
        lines.append(f"Ranges and remarks are for the first {most:,} rows.")
    lines += table.unreadable
    return ["".join(c if c.isprintable() else " " for c in line) for line in lines]


def _describe_time(
    source: Source, table: Table, signals: list[Column], options: FileFormat
) -> list[str]:
    if not signals:
        return [f"Read {source.short_name}.", *table.notes]
    # The last of the longest is the least likely to be a clock itself.
    longest = max(reversed(signals), key=lambda column: column.n_rows)
    try:
        log = log_from_table(table, [], [table.columns.index(longest)], options)
    except NarxError as error:
        return [
            f"Read {source.short_name}: {longest.n_rows:,} rows.",
            *table.notes,
            f"warning: {error}",
        ]
    log = log.with_bridges(EVERYTHING)
    origin = describe_origin([(source.short_name, log)], EVERYTHING)
    notes = [note for note in log.notes if "as a position" not in note] + log.describe_breaks()
    return [origin.describe(), *(f"warning: {note}" for note in notes)]


def _figures(values: Array) -> list[str]:
    own = values.copy()
    known = own[~np.isnan(own)]
    if not len(known):
        return ["", "", "empty"]
    suspects = {"missing": np.isnan(own), "error code": np.any(error_codes(own), axis=0)}
    own[suspects["error code"]] = np.nan
    # Steps and pulses are what an input is meant to do.
    if np.mean(np.diff(known) != 0) > 0.5 and not held_rows(own).any():
        suspects |= {"frozen": frozen_rows(own), "spike": spikes(own)}
    remarks = [f"{kind} in {name_rows(rows)}" for kind, rows in suspects.items() if rows.any()]
    remarks += ["constant"] * bool(known.min() == known.max())
    return [f"{known.min():.6g}", f"{known.max():.6g}", "; ".join(remarks)]


def _words(column: Column) -> str:
    words = [word for word in as_text(column.head).unique() if word]
    if words and (is_stamp(words[0]) or readings(words[0])):
        return f"time, from {words[0]}"
    more = ", …" * (len(words) > _SHOWN_WORDS)
    return (
        f"text: {', '.join(word[:20] for word in words[:_SHOWN_WORDS])}{more}" if words else "empty"
    )
