"""Applying `Conventions` to whole recordings."""

import math

import numpy as np

from narxsearch.data.conventions import Convention, Conventions, Memory
from narxsearch.data.record import Array, Recording


class Translator:
    """Turns rows of logged signals into the network's, and its outputs back. NaN is not measured.

    It remembers the rows that it has seen, so one translator serves one recording.
    """

    def __init__(self, conventions: Conventions, memory: Memory | None = None) -> None:
        self.conventions = conventions
        self.memory = [0.0] * conventions.n_memory if memory is None else list(memory)

    def copy(self) -> "Translator":
        return Translator(self.conventions, self.memory)

    def read_inputs(self, u: Array) -> Array:
        own = u.copy() if self.conventions.inputs else u
        for index, convention, part in self.conventions.placed(outputs=False):
            own[:, index] = self._read(convention, part, u[:, index], None)[0]
        return own

    def read_outputs(self, y: Array, inputs: Array) -> Array:
        """Returns the continuous outputs. `inputs` are the same rows' from `read_inputs`."""
        return self.follow_outputs(y, inputs)[0]

    def follow_outputs(self, y: Array, inputs: Array) -> tuple[Array, dict[int, Array]]:
        """Returns the continuous outputs, and each one's memory after every row."""
        own = y.copy() if self.conventions.outputs else y
        memories = {}
        for index, convention, part in self.conventions.placed(outputs=True):
            follows = getattr(convention, "follows", None)
            lead = None if follows is None else np.nan_to_num(inputs[: len(y), follows])
            own[:, index], memories[index] = self._read(convention, part, y[:, index], lead)
        return own, memories

    def write_outputs(self, own: Array) -> Array:
        logged = own.copy() if self.conventions.outputs else own
        for index, convention, part in self.conventions.placed(outputs=True):
            if not convention.n_memory:
                logged[:, index] = convention.write(own[:, index], [])[0]
                continue
            memory = self.memory[part]
            for row, value in enumerate(own[:, index].tolist()):
                logged[row, index], memory = convention.write(value, memory)
            self.memory[part] = memory
        return logged

    def _read(
        self, convention: Convention, part: slice, column: Array, lead: Array | None
    ) -> tuple[Array, Array]:
        """The network's values, and the memory after each."""
        memories = np.zeros((len(column), convention.n_memory))
        if not convention.n_memory:
            return convention.read(column, 1.0, [], None)[0], memories
        values = column.copy()
        leads = [None] * len(column) if lead is None else lead.tolist()
        memory = self.memory[part]
        for row, (value, near) in enumerate(zip(column.tolist(), leads, strict=True)):
            is_known = not math.isnan(value)
            value, memory = convention.read(value if is_known else 0.0, is_known, memory, near)
            values[row], memories[row] = value if is_known else np.nan, memory
        self.memory[part] = memory
        return values, memories


def continuous(recording: Recording, conventions: Conventions) -> Recording:
    """A logged recording in the signals that the network works on."""
    if not conventions:
        return recording
    translator = Translator(conventions)
    u = translator.read_inputs(recording.u)
    return Recording(u, translator.read_outputs(recording.y, u))
