"""Symbols record the arithmetic that is done on them, which gives an expression graph.

The functions here take numbers and arrays as well, and then compute at once. So a constant leaves
no trace in a graph, and neither does a weight of zero.
"""

from collections.abc import Iterable, Sequence
from itertools import count
from typing import Any

import numpy as np

_numbers = count()


class Symbol:
    """A node of an expression graph: one operation on earlier symbols.

    The operations are those of `kernels/graph.py`. A sum has a weight for each operand, and a
    constant. An argument of the graph has the operation "".
    """

    # NumPy then leaves arithmetic with a symbol to the symbol.
    __array_ufunc__ = None
    __slots__ = ("constant", "number", "operands", "operation", "weights")

    def __init__(
        self,
        operation: str = "",
        operands: Sequence["Symbol"] = (),
        weights: Sequence[float] = (),
        constant: float = 0.0,
    ) -> None:
        self.operation = operation
        self.operands = operands
        self.weights = weights
        self.constant = constant
        # Operands are made first, so this is an order of evaluation.
        self.number = next(_numbers)

    def __add__(self, other: Any) -> Any:
        return weighted_sum((1.0, 1.0), (self, other))

    def __sub__(self, other: Any) -> Any:
        return weighted_sum((1.0, -1.0), (self, other))

    def __rsub__(self, other: Any) -> Any:
        return weighted_sum((-1.0, 1.0), (self, other))

    def __neg__(self) -> Any:
        return self * -1.0

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, Symbol):
            return _node("product", self, other)
        return weighted_sum((other,), (self,))

    def __truediv__(self, other: Any) -> Any:
        return _node("quotient", self, other) if isinstance(other, Symbol) else self * (1 / other)

    def __rtruediv__(self, other: Any) -> Any:
        return _node("quotient", other, self)

    __radd__ = __add__
    __rmul__ = __mul__


def as_symbol(value: Any) -> Symbol:
    """Returns a symbol as it is, and a number as a sum without operands."""
    return value if isinstance(value, Symbol) else Symbol("sum", constant=float(value))


def weighted_sum(weights: Iterable[float], values: Iterable[Any]) -> Any:
    """Returns the sum of each weight times its value."""
    operands = []
    kept = []
    constant = 0.0
    for weight, value in zip(weights, values, strict=True):
        if weight and isinstance(value, Symbol):
            operands.append(value)
            kept.append(float(weight))
        elif weight:
            constant += float(weight * value)
    if kept == [1.0] and not constant:
        return operands[0]
    return Symbol("sum", operands, kept, constant) if operands else constant


def times(matrix: np.ndarray, values: Sequence[Any]) -> list[Any]:
    """Returns the product of a matrix and a vector of symbols or numbers."""
    return [weighted_sum(row, values) for row in np.asarray(matrix, float).tolist()]


def if_less(a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Returns `then` where a < b, and `otherwise` elsewhere, as it does for NaN."""
    if isinstance(a, Symbol) or isinstance(b, Symbol):
        return _node("if_less", a, b, then, otherwise)
    is_less = a < b
    if isinstance(is_less, np.ndarray):
        return np.where(is_less, then, otherwise)
    return then if is_less else otherwise


def tanh(x: Any) -> Any:
    return _node("tanh", x) if isinstance(x, Symbol) else np.tanh(x)


def floor(x: Any) -> Any:
    return _node("floor", x) if isinstance(x, Symbol) else x // 1


def sign(x: Any) -> Any:
    return if_less(0.0, x, 1.0, if_less(x, 0.0, -1.0, 0.0))


def root(x: Any) -> Any:
    """Returns the square root, or 0 for a value that is not positive."""
    # The root of that value is never taken, since its infinite slope would spoil a derivative.
    safe = if_less(0.0, x, x, 1.0)
    return if_less(0.0, x, _node("sqrt", safe) if isinstance(x, Symbol) else np.sqrt(safe), 0.0)


def _node(operation: str, *operands: Any) -> Symbol:
    return Symbol(operation, [as_symbol(operand) for operand in operands])
