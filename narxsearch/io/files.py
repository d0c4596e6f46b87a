"""A user's files as a data set."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from narxsearch.data.arrays import check_signals
from narxsearch.data.conventions import Conventions, Declared
from narxsearch.data.notes import placed
from narxsearch.data.record import Dataset, Recording
from narxsearch.data.treatments import EVERYTHING, Treat
from narxsearch.diagnosis.conventions import find_conventions
from narxsearch.diagnosis.preparation import Parts, divide, with_row_before
from narxsearch.errors import NarxError
from narxsearch.io.known import Known
from narxsearch.io.log import Log, describe_origin
from narxsearch.io.reading.sources import Source, find_sources, naming
from narxsearch.io.reading.table import FileFormat, Key, bare
from narxsearch.io.selection import find_modes, log_from_table, open_table

# A share, a range of rows, or files.
Part = float | str | Sequence[int] | Sequence[str] | None
_RANGE = re.compile(r"(\d*):(\d*)")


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
    units: Mapping[str, str] | None = None,
    means: Mapping[str, float] | None = None,
    known: Known | None = None,
    inherited: Conventions | None = None,
) -> Dataset:
    """Reads each file as a recording. Ranges count rows from 0, end excluded, in every file.

    `units`, `means` and the `inherited` conventions are those of a model that the data is for.
    """
    notes: list[str] = []
    logs: list[tuple[str, Log]] = []
    layout = options or FileFormat()
    # A file may lack some of these, if another file has them.
    named_outputs = [key for key in outputs if isinstance(key, str) and not key.isdigit()]

    def read(names: Sequence[str]) -> dict[Source, Log]:
        tables = {s: open_table(s, [*inputs, *outputs], layout) for s in find_sources(names)}
        named = {source.name: table for source, table in tables.items()}
        modes = logs[0][1].signals.modes if logs else find_modes(named, inputs)
        found: dict[Source, Log] = {}
        is_measured = {key: any(t.matching(key) for t in tables.values()) for key in named_outputs}
        for source, table in tables.items():
            with naming(source.name):
                absent = [key for key in named_outputs if not table.matching(key)]
                if len(absent) < len(outputs) and (logs or all(map(is_measured.get, absent))):
                    table = table.with_empty(absent)
                log = log_from_table(table, inputs, outputs, layout, modes)
                check_signals(log.signals)
                log = log.in_units(units or {}, means or {})
                earlier = [*logs, *((s.short_name, each) for s, each in found.items())]
                found[source] = replace(log, notes=log.notes + _compare(log, earlier))
        return found

    def cleaned(found: dict[Source, Log], is_main: bool = False) -> list[Log]:
        for source, log in found.items():
            with naming(source.name):
                may_fit = _before_test(test, log) if is_main else None
                log = log.continuous(conventions).cleaned(treat, may_fit=may_fit)
            logs.append((source.short_name, log))
            notes.extend(placed(source.short_name, note) for note in log.notes)
        return [log for _, log in logs[-len(found) :]]

    logged = read(paths)
    signals = next(iter(logged.values())).signals
    declared = (known or Known()).declared(signals, inherited)
    seen = [piece for log in logged.values() for piece in log.pieces(_before_test(test, log))]
    conventions, said = find_conventions(seen, signals, declared, treat)
    main = cleaned(logged, is_main=True)
    notes += said
    given = {"train": train, "validation": validation, "test": test}
    ranges = {name: rows for name, part in given.items() if (rows := _as_range(name, part))}
    if train is not None and "train" not in ranges:
        raise NarxError(f"data.train must be a range of rows like [0,1000], not {train!r}")
    masks = [_row_masks(ranges, len(log.recording)) for log in main]

    def part(name: str) -> float | list[Recording]:
        value = given[name]
        if name in ranges or name == "train":
            pairs = zip(main, masks, strict=True)
            return [piece for log, mask in pairs for piece in _pieces(log, mask[name], declared)]
        if value is None or isinstance(value, int | float):
            return value or 0.0
        files = [value] if isinstance(value, str) else [str(item) for item in value]
        return [piece for log in cleaned(read(files)) for piece in log.pieces()]

    data = part("train")
    assert isinstance(data, list)
    parts = Parts(data, part("validation"), part("test"))
    dataset = divide(signals, parts, washout, treat, notes, conventions, inherited is not None)
    origin = describe_origin(logs, treat)
    return replace(
        dataset,
        sample_time=origin.sample_time,
        time_unit=origin.time_unit or None,
        units={name: unit for _, log in logs for name, unit in log.units.items()},
        origin=origin,
        comparisons=(*(c for _, log in logs for c in log.comparisons), *dataset.comparisons),
    )


def _pieces(log: Log, rows: np.ndarray, declared: Declared) -> list[Recording]:
    """The unbroken stretches among `rows`. One that begins a run is led by the declared rest."""
    return [
        with_row_before(piece, declared) if sources[0] in log.starts else piece
        for sources, piece in log.runs(rows)
    ]


def _before_test(test: Part, log: Log) -> np.ndarray:
    """The rows of a file that are not its test part. A share is that of each run."""
    n_rows = len(log.recording)
    rows = np.arange(n_rows)
    if (ends := _as_range("test", test)) is not None:
        return (rows < ends[0]) | (rows >= (ends[1] or n_rows))
    kept = 1 - (test if isinstance(test, int | float) else 0)
    return np.concatenate([np.arange(n) < n * kept for n in np.diff([*log.starts, n_rows])])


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
    rows = np.arange(n_rows)
    masks = {}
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


def _compare(log: Log, earlier: list[tuple[str, Log]]) -> list[str]:
    """Refuses a file that cannot be pooled with the earlier ones, and notes what is in doubt."""
    notes = []
    for file, other in earlier:
        if len(log.signals.names) != len(other.signals.names):
            raise NarxError(f"it has the signals {log.signals.names}, not {other.signals.names}")
        names = {bare(name) for name, _ in other.columns.values()}
        pairs = zip(log.columns.items(), other.columns.items(), strict=True)
        for (asked, (name, unit)), (usual_asked, (usual, usual_unit)) in pairs:
            if unit != usual_unit and unit and usual_unit:
                raise NarxError(
                    f"{name!r} is in {unit!r}, but {usual!r} in {file} is in {usual_unit!r}"
                )
            if asked != usual_asked and bare(name) != bare(usual):
                differing = f"The column in the place of {usual!r} in {file} is named {name!r}"
                if bare(name) in names:
                    raise NarxError(f"the names differ. {differing}; choose the columns by name")
                notes.append(f"{differing} here. They are taken as the same signal.")
        if log.step and other.step:
            if not log.step.matches(other.step):
                steps = (f"{each.sample_time:g} {each.time_unit}".strip() for each in (log, other))
                raise NarxError(
                    "it is sampled every {}, but {file} every {}; ".format(*steps, file=file)
                    + "data.resample brings both to one step"
                )
        elif log.sample_time or other.sample_time:
            notes.append(
                f"Only one of this file and {file} has a clock. Their steps are taken as "
                "equal, so do not fit them together unless they are."
            )
    return notes[:1]
