"""How a plant logs its signals: angles wrap, counters count up, and outputs have limits.

A network works on continuous signals. A convention turns one logged value into such a signal, and
back. Each is written once, with the functions of `symbols.py`, so that the same lines run on
numbers here and on symbols in every export.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from narxsearch.symbols import floor, if_less

# The values that a convention carries from one sample to the next. All are zero at rest.
Memory = list[Any]
# A value and the new memory. `read` gives the network's value, and `write` the logged one. In
# `read`, `is_known` is 0 if nothing was measured, and `lead` is the input that an angle follows.
Result = tuple[Any, Memory]


@dataclass(frozen=True)
class Limits:
    """An output that cannot leave a range. None is an open end."""

    low: float | None = None
    high: float | None = None

    n_memory = 0

    def read(self, value: Any, is_known: Any, memory: Memory, lead: Any) -> Result:
        return value, memory

    def write(self, value: Any, memory: Memory) -> Result:
        if self.low is not None:
            value = if_less(value, self.low, self.low, value)
        if self.high is not None:
            value = if_less(self.high, value, self.high, value)
        return value, memory

    def describe(self) -> str:
        ends = {"at least": self.low, "at most": self.high}
        return "is " + " and ".join(f"{word} {x:g}" for word, x in ends.items() if x is not None)


@dataclass(frozen=True)
class Angle:
    """A signal that is logged between `origin` and `origin + period`.

    Attributes:
        centre: A value is moved by whole periods to lie as near to this as it can.
        unwraps: Whether only the first value is, and each later one lies nearest to the last.
        follows: The input that an output's first value lies nearest to, in place of the centre.
    """

    period: float
    origin: float
    centre: float
    unwraps: bool
    follows: int | None = None

    @property
    def n_memory(self) -> int:
        """The last value, and whether there was one."""
        return 2 * self.unwraps

    def read(self, value: Any, is_known: Any, memory: Memory, lead: Any) -> Result:
        near = self.centre if lead is None else lead
        if self.unwraps:
            near = if_less(memory[1], 0.5, near, memory[0])
        value = value - self.period * floor((value - near) * (1 / self.period) + 0.5)
        if self.unwraps:
            pairs = zip(memory, (value, 1.0), strict=True)
            memory = [if_less(is_known, 0.5, old, new) for old, new in pairs]
        return value, memory

    def write(self, value: Any, memory: Memory) -> Result:
        turns = floor((value - self.origin) * (1 / self.period))
        return value - self.period * turns, [value, 1.0][: self.n_memory]

    def describe(self) -> str:
        return f"is an angle from {self.origin:g} to {self.origin + self.period:g}"


@dataclass(frozen=True)
class Counter:
    """A running total. The network works on its increase in each sample.

    Attributes:
        usual: The mean increase, which stands in for one that was not measured.
        interval: The samples after which it starts again from zero, if it does so regularly.
        growth: The error of a total of n increases is n ** growth times that of one.
        span: The samples that showed this. Beyond them, the error of the mean increase takes over.
    """

    usual: float
    interval: int | None = None
    growth: float = 1.0
    span: int = 1

    # The last total, the samples since then, and the samples since it started again.
    n_memory = 3

    def read(self, value: Any, is_known: Any, memory: Memory, lead: Any) -> Result:
        total, gap, age = memory
        increase = (value - total) / if_less(gap, 0.5, 1.0, gap)
        # A counter that falls below half of its total has started again.
        half = if_less(0.0, total, total * 0.5, value)
        increase = if_less(gap, 0.5, self.usual, if_less(value, half, value, increase))
        age = self._aged(age)
        measured = [value, 1.0, if_less(value, half, 1.0, age)]
        missed = [total, if_less(gap, 0.5, 0.0, gap + 1.0), age]
        pairs = zip(missed, measured, strict=True)
        memory = [if_less(is_known, 0.5, old, new) for old, new in pairs]
        return increase, memory

    def write(self, value: Any, memory: Memory) -> Result:
        total, gap, age = memory
        total = total + if_less(gap, 1.5, 0.0, (gap - 1.0) * self.usual)
        if self.interval:
            total = if_less(age, self.interval - 0.5, total, 0.0)
        return total + value, [total + value, 1.0, self._aged(age)]

    def describe(self) -> str:
        restart = f" that starts again every {self.interval} samples" * bool(self.interval)
        return f"is a counter{restart}, and the model works on its increase in each sample"

    def _aged(self, age: Any) -> Any:
        return if_less(age, self.interval - 0.5, age + 1.0, 1.0) if self.interval else age


Convention = Limits | Angle | Counter


@dataclass(frozen=True)
class Conventions:
    """The conventions of a model's signals, each with its signal's position.

    The methods take one sample's values. They replace their part of `memory`, which holds the
    inputs' values first and then the outputs'.
    """

    inputs: tuple[tuple[int, Convention], ...] = ()
    outputs: tuple[tuple[int, Convention], ...] = ()

    def __bool__(self) -> bool:
        return bool(self.inputs or self.outputs)

    @property
    def n_memory(self) -> int:
        return sum(convention.n_memory for _, convention in self.inputs + self.outputs)

    def placed(self, *, outputs: bool) -> list[tuple[int, Convention, slice]]:
        """Each convention with its signal's position and its part of the memory."""
        found = []
        start = 0
        for index, convention in self.inputs + self.outputs:
            found.append((index, convention, slice(start, start + convention.n_memory)))
            start += convention.n_memory
        return found[len(self.inputs) :] if outputs else found[: len(self.inputs)]

    def read_inputs(self, logged: Sequence[Any], memory: Memory) -> list[Any]:
        values = list(logged)
        for index, convention, part in self.placed(outputs=False):
            values[index], memory[part] = convention.read(values[index], 1.0, memory[part], None)
        return values

    def read_outputs(
        self, logged: Sequence[Any], is_known: Sequence[Any], inputs: Sequence[Any], memory: Memory
    ) -> list[Any]:
        """Returns the continuous outputs of one sample. `inputs` are from `read_inputs`."""
        values = list(logged)
        for index, convention, part in self.placed(outputs=True):
            follows = getattr(convention, "follows", None)
            lead = None if follows is None else inputs[follows]
            given = values[index], is_known[index], memory[part], lead
            values[index], memory[part] = convention.read(*given)
        return values

    def write_outputs(self, own: Sequence[Any], memory: Memory) -> list[Any]:
        values = list(own)
        for index, convention, part in self.placed(outputs=True):
            values[index], memory[part] = convention.write(values[index], memory[part])
        return values

    @property
    def counters(self) -> dict[int, Counter]:
        """The outputs that are counters."""
        return {index: each for index, each in self.outputs if isinstance(each, Counter)}

    def limited(self, outputs: Any) -> Any:
        """Returns rows of outputs, held within their limits."""
        outputs = np.array(outputs, float)
        for index, convention in self.outputs:
            if isinstance(convention, Limits):
                outputs[:, index] = convention.write(outputs[:, index], [])[0]
        return outputs

    def errors(self, simulated: Any, measured: Any) -> Any:
        """The differences of rows of logged outputs. An angle's is the short way round."""
        errors = np.subtract(simulated, measured)
        for index, convention in self.outputs:
            if isinstance(convention, Angle):
                errors[:, index] -= convention.period * np.round(
                    errors[:, index] / convention.period
                )
        return errors

    def describe(self, inputs: Sequence[str], outputs: Sequence[str]) -> list[str]:
        """A sentence for each signal that has a convention."""
        named = [(inputs[i], each) for i, each in self.inputs]
        named += [(outputs[i], each) for i, each in self.outputs]
        return [f"{name} {convention.describe()}." for name, convention in named]


NO_CONVENTIONS = Conventions()


@dataclass(frozen=True)
class Declared:
    """The conventions that the user gave. A position counts the outputs first, then the inputs."""

    periods: tuple[tuple[int, float], ...] = ()
    counters: tuple[int, ...] = ()
    limits: tuple[tuple[int, Limits], ...] = ()
    # The value at which an input rested before each recording.
    before: tuple[tuple[int, float], ...] = ()
    # Those of a model that is updated. They replace all others.
    inherited: Conventions | None = None
