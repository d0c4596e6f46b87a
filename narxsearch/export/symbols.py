"""Symbols that record arithmetic, so that an export can write out a model's `Conventions`."""

from collections.abc import Callable, Sequence
from functools import partialmethod
from typing import Any

from narxsearch.data.conventions import Arithmetic

# Takes an operation and its operands, each a name or a number, and gives the result's name.
# The operations are "+", "-", "*", "/", "floor" and "if_less".
Writer = Callable[[str, Sequence[str | float]], str]


class Symbol:
    """A value that is known by its name in the exported program."""

    def __init__(self, name: str, writer: Writer) -> None:
        self.name = name
        self.writer = writer

    def _with(self, operation: str, other: Any, *, is_second: bool = False) -> "Symbol":
        operands = (other, self) if is_second else (self, other)
        return _applied(self.writer, operation, *operands)

    __add__ = partialmethod(_with, "+")
    __sub__ = partialmethod(_with, "-")
    __mul__ = partialmethod(_with, "*")
    __truediv__ = partialmethod(_with, "/")
    __radd__ = partialmethod(_with, "+", is_second=True)
    __rsub__ = partialmethod(_with, "-", is_second=True)
    __rmul__ = partialmethod(_with, "*", is_second=True)


def arithmetic_of(writer: Writer) -> Arithmetic:
    """The operations on symbols of this `writer`."""

    def if_less(a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        if isinstance(a, Symbol) or isinstance(b, Symbol):
            return _applied(writer, "if_less", a, b, then, otherwise)
        return then if a < b else otherwise

    return Arithmetic(lambda x: _applied(writer, "floor", x), if_less)


def operand(value: Any) -> str | float:
    """A symbol's name, or a number."""
    return value.name if isinstance(value, Symbol) else float(value)


def _applied(writer: Writer, operation: str, *operands: Any) -> Symbol:
    return Symbol(writer(operation, [operand(each) for each in operands]), writer)
