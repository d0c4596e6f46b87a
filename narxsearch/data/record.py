"""Recordings, and a data set of them split into parts."""

import hashlib
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from narxsearch.data.conventions import NO_CONVENTIONS, Conventions
from narxsearch.data.notes import Comparison
from narxsearch.data.treatments import NOTHING, Treat
from narxsearch.data.units import SampleTime
from narxsearch.words import abridged, counted

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Recording:
    """Evenly sampled inputs `u` and outputs `y`, both (samples, channels). NaN is missing."""

    u: Array
    y: Array
    # The outputs before suspect values were left out, if they have been screened.
    logged: Array | None = None

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice | np.ndarray) -> "Recording":
        return Recording(
            self.u[rows], self.y[rows], None if self.logged is None else self.logged[rows]
        )

    def as_logged(self) -> "Recording":
        return Recording(self.u, self.y if self.logged is None else self.logged)


@dataclass(frozen=True)
class Signals:
    """The signals' names. A signal's index counts the outputs first, then the inputs."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    # Text columns and their modes. `inputs` has `column=mode` for each mode but the first.
    modes: tuple[tuple[str, tuple[str, ...]], ...] = field(default=(), repr=False)

    @property
    def columns(self) -> tuple[str, ...]:
        """The inputs as the user gives them, with each text column in place of its modes."""
        owners = {f"{name}={mode}": name for name, modes in self.modes for mode in modes[1:]}
        return tuple(dict.fromkeys(owners.get(name, name) for name in self.inputs))

    @property
    def names(self) -> tuple[str, ...]:
        return self.outputs + self.inputs

    @classmethod
    def unnamed(cls, n_inputs: int, n_outputs: int) -> "Signals":
        def numbered(letter: str, count: int) -> tuple[str, ...]:
            return (letter,) if count == 1 else tuple(f"{letter}{i + 1}" for i in range(count))

        return cls(numbered("u", n_inputs), numbered("z", n_outputs))


@dataclass(frozen=True)
class Origin:
    """A record of the files that a data set was read from."""

    files: tuple[str, ...]
    rows: int
    # Stretches without a break.
    recordings: int
    time_column: str | None
    sample_time: float | None
    time_unit: str
    # The file's own name for each signal.
    columns: dict[str, str]

    def describe(self) -> str:
        files = abridged(list(self.files), 3)
        renamed = "".join(
            f" {name!r} is the column {column!r}."
            for name, column in self.columns.items()
            # A unit in brackets is no other name.
            if name not in (column, column.split(" [")[0])
        )
        counts = f"{self.rows:,} rows in {counted(self.recordings, 'recording')}"
        return f"Read {files}: {counts}. {self.describe_time()}{renamed}"

    def describe_time(self) -> str:
        step = self.sample_time and f"{self.sample_time:g} {self.time_unit or '(no unit is given)'}"
        if self.time_column is not None:
            return f"The time column is {self.time_column!r}, with a step of {step}."
        way = f"every {step}" if step else "evenly; data.sample_time gives the step"
        return f"No time column was found, so the rows are taken as sampled {way}."


@dataclass(frozen=True)
class Dataset:
    signals: Signals
    train: list[Recording]
    validation: list[Recording]
    # "test", and any further test parts that a benchmark defines.
    tests: dict[str, list[Recording]] = field(default_factory=dict)
    # True when validation data was only borrowed from the training part, so a last fit may use it.
    validation_is_borrowed: bool = False
    # True when it is the same recordings, measured in other rows.
    validation_is_interleaved: bool = False
    washout: int = 50
    # For each input, if they were estimated.
    dead_times: tuple[int | None, ...] = ()
    treat: Treat = NOTHING
    sample_time: float | None = None
    time_unit: str | None = None
    # Of each signal whose unit is known.
    units: dict[str, str] = field(default_factory=dict)
    # In which errors are reported.
    unit: str = ""
    notes: tuple[str, ...] = ()
    # Only for a user's files.
    origin: Origin | None = None
    # Not logged, but assumed: the rest before a step test. Refinement fits these too.
    rests: tuple[Recording, ...] = ()
    # The test parts without their suspect values, where they had any. `tests` are as logged.
    screened_tests: dict[str, list[Recording]] = field(default_factory=dict)
    # The evidence for and against each treatment that was proposed.
    comparisons: tuple[Comparison, ...] = ()
    # How the signals were logged. The recordings hold those that the network works on.
    conventions: Conventions = NO_CONVENTIONS
    # For an update: the training and validation rows with their jumps, if any were taken out.
    with_jumps: tuple[Recording, ...] = ()

    @property
    def parts(self) -> dict[str, list[Recording]]:
        parts = {"train": self.train, "validation": self.validation, **self.tests}
        return {name: part for name, part in parts.items() if part}

    @property
    def step(self) -> SampleTime | None:
        return SampleTime(self.sample_time, self.time_unit) if self.sample_time else None

    @property
    def waits(self) -> list[int]:
        """Each input's dead time, or 0 where none is known."""
        return [time or 0 for time in self.dead_times] or [0] * len(self.signals.inputs)

    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr(self.signals).encode())
        for name, part in self.parts.items():
            for recording in part:
                digest.update(f"{name}{len(recording)}".encode())
                digest.update(recording.u.tobytes() + recording.y.tobytes())
        return digest.hexdigest()


def count_samples(recordings: list[Recording]) -> int:
    return sum(len(recording) for recording in recordings)
