"""One file's chosen columns as signals, with what its clock says about them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from narxsearch.data.conventions import Conventions
from narxsearch.data.gaps import runs_of, usable_rows
from narxsearch.data.notes import Comparison, Note
from narxsearch.data.record import Origin, Recording, Signals
from narxsearch.data.translation import continuous
from narxsearch.data.treatments import Treat
from narxsearch.data.units import SampleTime, conversion
from narxsearch.diagnosis.cleaning import LONGEST_BRIDGE, bridge_inputs, clean
from narxsearch.errors import NarxError
from narxsearch.words import counted, listed_rows


@dataclass(frozen=True)
class Log:
    """A file's signals row for row, oldest first, with NaN where a value is missing."""

    signals: Signals
    recording: Recording
    notes: list[str]
    # The file's own name and unit for each column that was asked for.
    columns: dict[str, tuple[str, str]]
    rows_in_file: int
    sample_time: float | None = None
    time_unit: str = ""
    time_column: str | None = None
    # That column's cells, as a pandas Series.
    stamps: Any = None
    # Each row that does not follow on, and how many rows are absent before it; 0 if unknown.
    breaks: dict[int, int] = field(default_factory=dict)
    # Breaks that are short enough to run through.
    bridges: dict[int, int] = field(default_factory=dict)
    # Rows that the next one replaces.
    repeats: list[int] = field(default_factory=list)
    comparisons: list[Comparison] = field(default_factory=list)
    # The first row of each run, if `data.run` names a column.
    starts: tuple[int, ...] = (0,)

    @property
    def step(self) -> SampleTime | None:
        return SampleTime(self.sample_time, self.time_unit or None) if self.sample_time else None

    @property
    def units(self) -> dict[str, str]:
        """The unit of each signal that has one. In `m[0]` the brackets hold a position."""
        found = {name: self.columns.get(name, ("", ""))[1] for name in self.signals.names}
        return {name: unit for name, unit in found.items() if unit and not unit.isdigit()}

    def in_units(self, wanted: Mapping[str, str], means: Mapping[str, float]) -> "Log":
        """Converts each signal for which both its own unit and the `wanted` one are known.

        `means` are the values to expect, in the wanted units.
        """
        values = np.hstack([self.recording.y, self.recording.u])
        columns = dict(self.columns)
        notes = list(self.notes)
        for name, unit in self.units.items():
            own_name = columns[name][0]
            target = wanted.get(name, unit)
            place = self.signals.names.index(name)
            known = values[~np.isnan(values[:, place]), place]
            usual = (float(np.median(known)), means[name]) if name in means and len(known) else None
            if (found := conversion(unit, target, own_name, usual)) is None:
                raise NarxError(
                    f"{own_name!r} is in {unit!r}, which cannot be converted with certainty to "
                    f"the model's {target!r}; convert the column, and name it with that unit"
                )
            columns[name] = own_name, target
            if found != (1, 0):
                values[:, place] = values[:, place] * found[0] + found[1]
                notes.append(
                    f"Converted {own_name!r} from {unit} to the model's {target}, with a factor of "
                    f"{found[0]:.6g} and an offset of {found[1]:.6g}."
                )
        y, u = np.hsplit(values, [len(self.signals.outputs)])
        return replace(self, recording=Recording(u, y), columns=columns, notes=notes)

    def with_bridges(self, treat: Treat) -> "Log":
        bridges = {r: n for r, n in self.breaks.items() if treat.gaps and 0 < n <= LONGEST_BRIDGE}
        breaks = {row: count for row, count in self.breaks.items() if row not in bridges}
        return replace(self, breaks=breaks, bridges=bridges)

    def cleaned(self, treat: Treat, **options: Any) -> "Log":
        """Returns the log without its faulty values. `options` are those of `clean`."""
        log = self.with_bridges(treat)
        recording, notes, comparisons = clean(self.recording, self.signals, treat, **options)
        notes = log.notes + log.describe_breaks() + notes
        return replace(log, recording=recording, notes=notes, comparisons=comparisons)

    def continuous(self, conventions: Conventions) -> "Log":
        """Returns the log in continuous signals. No angle or count is followed across a break."""
        if not conventions:
            return self
        if not self.signals.outputs:
            conventions = replace(conventions, outputs=())
        everywhere = np.ones(len(self.recording), bool)
        parts = [continuous(self.recording[r], conventions) for r in self.stretches(everywhere)]
        return replace(self, recording=_stacked(parts))

    def cleaned_as_logged(self, conventions: Conventions, treat: Treat, **options: Any) -> "Log":
        """Cleans the log as `cleaned` does, but takes no wrap or restart for a fault."""
        if not conventions:
            return self.cleaned(treat, **options)
        own = self.continuous(conventions)
        log = own.cleaned(treat, **options)
        is_fault = np.isnan(log.recording.y) & ~np.isnan(own.recording.y)
        u = (
            bridge_inputs(self.recording.u, self.signals.inputs)[0]
            if treat.gaps
            else self.recording.u
        )
        return replace(log, recording=Recording(u, np.where(is_fault, np.nan, self.recording.y)))

    def describe_breaks(self) -> list[str]:
        def before(rows: dict[int, int]) -> str:
            where = "the time column" if self.time_column else "the rows"
            return f"{where}, before {listed_rows(rows)}, counted from 0"

        holes = {row: count for row, count in self.breaks.items() if row not in self.starts}
        split = (
            f"Split at {counted(len(holes), 'break')} in {before(holes)}. No lag "
            "reaches across a gap."
        )
        bridged = (
            f"Bridged {counted(len(self.bridges), 'short hole')} in {before(self.bridges)}: inputs "
            "hold, and the model runs through; treat.gaps=false splits the recording there."
        )
        notes = {Note("split", split): holes, Note("bridged", bridged): self.bridges}
        return [note for note, rows in notes.items() if rows]

    def stretches(self, usable: ArrayLike) -> list[slice]:
        """The runs of `usable` rows, cut again where time jumps."""
        found = []
        breaks = np.array(list(self.breaks), dtype=int)
        for start, stop in runs_of(usable):
            edges = [start, *breaks[(breaks > start) & (breaks < stop)], stop]
            found += [slice(*ends) for ends in pairwise(edges)]
        return found

    def runs(self, usable: np.ndarray) -> Iterator[tuple[np.ndarray, Recording]]:
        """Each stretch with its short holes filled, and the row that each of its own comes from."""
        counts = np.ones(len(self.recording), int)
        counts[self.repeats] = 0
        counts[[row - 1 for row in self.bridges]] += np.array(list(self.bridges.values()), int)
        for stretch in self.stretches(usable):
            sources = np.repeat(np.arange(stretch.start, stretch.stop), counts[stretch])
            piece = self.recording[sources]
            for outputs in (piece.y, piece.as_logged().y):
                outputs[1:][np.diff(sources) == 0] = np.nan
            if len(sources):
                yield sources, piece

    def pieces(self, rows: np.ndarray | None = None) -> list[Recording]:
        usable = np.ones(len(self.recording), bool) if rows is None else rows
        return [piece for _, piece in self.runs(usable)]


def joined(runs: list[Log]) -> Log:
    """The logs of one file's runs, end to end, with a break before each."""
    import pandas as pd

    starts = np.cumsum([0, *(len(log.recording) for log in runs[:-1])]).tolist()
    pairs = list(zip(starts, runs, strict=True))
    timed = next((log for log in runs if log.sample_time), runs[0])
    for log in (
        log for log in runs if log.step and timed.step and not log.step.matches(timed.step)
    ):
        raise NarxError(
            f"its runs are sampled every {timed.step} and every {log.step}; data.resample brings "
            "them to one step"
        )
    has_stamps = all(log.stamps is not None for log in runs)
    return replace(
        timed,
        recording=_stacked([log.recording for log in runs]),
        notes=list(dict.fromkeys(note for log in runs for note in log.notes)),
        rows_in_file=sum(log.rows_in_file for log in runs),
        stamps=pd.concat([log.stamps for log in runs]) if has_stamps else None,
        time_column=timed.time_column if has_stamps else None,
        breaks={
            start + row: count
            for start, log in pairs
            for row, count in ({0: 0} | log.breaks).items()
            if start + row
        },
        repeats=[start + row for start, log in pairs for row in log.repeats],
        starts=tuple(starts),
    )


def _stacked(recordings: list[Recording]) -> Recording:
    return Recording(np.vstack([r.u for r in recordings]), np.vstack([r.y for r in recordings]))


def describe_origin(logs: list[tuple[str, Log]], treat: Treat) -> Origin:
    first = logs[0][1]
    timed = next((log for _, log in logs if log.sample_time), first)
    return Origin(
        files=tuple(name for name, _ in logs),
        rows=sum(log.rows_in_file for _, log in logs),
        recordings=sum(
            len(log.stretches(usable_rows(log.recording, treat.gaps))) for _, log in logs
        ),
        time_column=timed.time_column,
        sample_time=timed.sample_time,
        time_unit=timed.time_unit,
        columns={name: own for name, (own, _) in first.columns.items()},
    )
