"""Removes the faulty values from a recording, with a note on each change."""

from typing import NamedTuple

import numpy as np

from narxsearch.data.gaps import name_rows, neighbours, usable_rows, usual_interval
from narxsearch.data.notes import Comparison, Note, placed
from narxsearch.data.record import Array, Recording, Signals
from narxsearch.data.treatments import Treat
from narxsearch.diagnosis import screening
from narxsearch.diagnosis.bad_values import error_codes, spikes
from narxsearch.diagnosis.stale_values import frozen_rows, held_rows, silent_rows
from narxsearch.errors import NarxError
from narxsearch.threads import one_thread
from narxsearch.words import abridged, counted

LONGEST_BRIDGE = 5
_LISTED_ROWS = 20


class Cleaned(NamedTuple):
    """A cleaned recording. It has the same rows, with NaN where a value was left out."""

    recording: Recording
    notes: list[str]
    comparisons: list[Comparison]


def clean(
    recording: Recording,
    signals: Signals,
    treat: Treat,
    *,
    trust_inputs: bool = False,
    may_fit: np.ndarray | None = None,
) -> Cleaned:
    """Leave out what is no possible measurement, and the suspects that prove to be faults.

    Args:
        trust_inputs: Whether every finite input stays as it is, as those of a plan must.
        may_fit: The rows that the judging models may learn from; by default all.
    """
    cleaner = _Cleaner(recording, signals, may_fit)
    notes = _missing_outputs(recording.y, signals) if treat.gaps else []
    n_outputs = len(signals.outputs)
    measured = np.flatnonzero(~np.isnan(recording.y).all(axis=0)).tolist()
    with one_thread(), np.errstate(all="ignore"):
        for column in measured if treat.bad_values else ():
            cleaner.discard_codes(column, error_codes(cleaner.values[:, column])[0])
        for column in range(n_outputs, len(signals.names)):
            if treat.bad_values and not trust_inputs:
                cleaner.screen_input(column)
        # Without the means to run through gaps, nothing would be left.
        for column in measured if treat.held_outputs and treat.gaps else ():
            cleaner.screen_repeats(column)
        logged = cleaner.y.copy()
        for column in measured if treat.bad_values else ():
            cleaner.screen_output(column)
    u, more = bridge_inputs(cleaner.u, signals.inputs) if treat.gaps else (cleaner.u, [])
    cleaned = Recording(np.ascontiguousarray(u), np.ascontiguousarray(cleaner.y), logged)
    notes += cleaner.notes + more + describe_splits(cleaned, signals, treat.gaps)
    return Cleaned(cleaned, notes, cleaner.comparisons)


def clean_all(
    recordings: list[Recording], signals: Signals, treat: Treat, part: str = "", test: float = 0.0
) -> tuple[list[Recording], list[str], list[Comparison]]:
    """Cleans each recording, and gathers the notes and comparisons.

    The last share `test` of each recording is not learnt from.
    """
    cleaned = []
    notes = []
    comparisons = []
    for number, recording in enumerate(recordings, start=1):
        place = f"{part} recording {number}" if len(recordings) > 1 else part and f"{part} data"
        may_fit = np.arange(len(recording)) < len(recording) * (1 - test)
        one = clean(recording, signals, treat, may_fit=may_fit)
        cleaned.append(one.recording)
        notes += [placed(place.strip().capitalize(), note) if place else note for note in one.notes]
        comparisons += one.comparisons
    return cleaned, notes, comparisons


class _Cleaner:
    """A copy of a recording's values, from which faults are taken one kind after another."""

    def __init__(self, recording: Recording, signals: Signals, may_fit: np.ndarray | None) -> None:
        self.values = np.hstack([recording.y, recording.u])
        self.names = signals.names
        is_empty = np.array(np.isnan(self.values).all(axis=0))
        # A recording may lack some of the sensors, which others have.
        is_empty[: len(signals.outputs)] &= is_empty[: len(signals.outputs)].all()
        for empty in np.flatnonzero(is_empty):
            raise NarxError(
                f"column {self.names[empty]!r} has no values; leave it out, or choose another"
            )
        self.y, self.u = np.hsplit(self.values, [len(signals.outputs)])
        self.may_fit = np.ones(len(recording), bool) if may_fit is None else may_fit
        self.notes: list[str] = []
        self.comparisons: list[Comparison] = []

    def screen_input(self, column: int) -> None:
        """Removes an input's codes unless the outputs bear them out, and suspects they deny."""
        for index in (0, 1):
            if not (rows := error_codes(self.values[:, column])[index]).any():
                continue
            place = column - self.y.shape[1]
            costs = screening.faulty_inputs(self.y, self.u, place, rows, self.may_fit)
            is_fault = screening.is_clear_gain(*costs)
            is_fault |= index == 0 and not screening.is_clear_gain(*costs[::-1])
            self._record("error_codes", column, screening.Finding(rows & is_fault, *costs))
            self.discard_codes(column, rows & is_fault)

    def screen_repeats(self, column: int) -> None:
        output = self.y[:, column]
        finding = screening.stale_outputs(output, self.u, held_rows(output), self.may_fit)
        if self._record("held_outputs", column, finding).any():
            output[finding.rows] = np.nan
            interval = usual_interval([output[:, None]])
            text = (
                f"{self.names[column]!r} is measured about every {interval} rows and repeated "
                "between, so only its fresh values are scored; treat.held_outputs=false scores all."
            )
            self.notes.append(Note("held_outputs", text))

    def screen_output(self, column: int) -> None:
        """Removes an output's faults. All suspects are judged together, since one hides another."""
        output = self.y[:, column]
        codes = error_codes(output)[1]
        frozen = frozen_rows(np.where(codes, np.nan, output))
        peaks = spikes(np.where(codes | frozen, np.nan, output))
        finding = screening.faulty_outputs(output, self.u, codes | frozen | peaks, self.may_fit)
        finding = finding._replace(rows=finding.rows | silent_rows(output, self.u, frozen))
        faults = self._record("bad_values", column, finding)
        self.discard_codes(column, codes & faults)
        self._discard(column, frozen & faults, "frozen", "is frozen")
        self._discard(column, peaks & faults, "spikes", "has spikes")

    def discard_codes(self, column: int, rows: np.ndarray) -> None:
        codes = abridged([f"{code:g}" for code in np.unique(self.values[rows, column])])
        self._discard(column, rows, "error_codes", f"has an error code or absurd value ({codes})")

    def _discard(self, column: int, rows: np.ndarray, code: str, fault: str) -> None:
        if rows.any():
            text = (
                f"{self.names[column]!r} {fault} in {name_rows(rows, _LISTED_ROWS)}. Left out "
                f"{counted(rows.sum(), 'value')}; treat.bad_values=false keeps such values."
            )
            self.notes.append(Note(code, text))
            self.values[rows, column] = np.nan

    def _record(self, proposal: str, column: int, finding: screening.Finding) -> np.ndarray:
        if np.isfinite(costs := (float(finding.without), float(finding.with_it))).all():
            kept = bool(finding.rows.any())
            self.comparisons.append(Comparison(proposal, self.names[column], *costs, kept))
        return finding.rows


def bridge_inputs(u: Array, names: tuple[str, ...]) -> tuple[Array, list[str]]:
    """Fills short holes in the inputs with the last value, as an actuator would keep it."""
    if not (missing := np.isnan(u)).any():
        return u, []
    before, after = neighbours(~missing)
    short = missing & (before >= 0) & (after < len(u)) & (after - before - 1 <= LONGEST_BRIDGE)
    notes: list[str] = [
        Note(
            "bridged",
            f"Bridged {counted(flags.sum(), 'missing value')} of the input {name!r} with the "
            f"value before, in {name_rows(flags)}; treat.gaps=false splits the recording there.",
        )
        for name, flags in zip(names, short.T, strict=True)
        if flags.any()
    ]
    return np.where(short, np.take_along_axis(u, before, axis=0), u), notes


def describe_splits(recording: Recording, signals: Signals, through_gaps: bool) -> list[str]:
    """Notes that tell the user where gaps split a recording."""
    if not (unusable := ~usable_rows(recording, through_gaps)).any():
        return []
    missing = np.array(np.isnan(np.hstack([recording.y, recording.u])).any(axis=0))
    missing[: len(signals.outputs) * through_gaps] = False
    names = ", ".join(repr(signals.names[column]) for column in np.flatnonzero(missing))
    return [
        Note(
            "split",
            f"Left out {counted(unusable.sum(), 'sample')} with missing values in {names}: "
            f"{name_rows(unusable)}. No lag reaches across a gap.",
        )
    ]


def _missing_outputs(y: Array, signals: Signals) -> list[str]:
    notes: list[str] = []
    for name, column in zip(signals.outputs, y.T, strict=True):
        if (missing := np.isnan(column)).any():
            where = f"is missing in {name_rows(missing)}"
            if missing.mean() > 0.25:
                where = f"is measured in {(~missing).sum():,} of {len(y):,} rows"
            notes.append(
                Note(
                    "missing_outputs",
                    f"{name!r} {where}. The model runs through, and is scored where there is a "
                    "measurement; treat.gaps=false splits the recording instead.",
                )
            )
    return notes
