"""Symbols record the arithmetic that is done on them, which gives an expression graph.

The functions here take numbers and arrays as well, and then compute at once. So a constant leaves
no trace in a graph, and neither does a weight of zero.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import count
from operator import attrgetter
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
        return (
            _node("quotient", self, other)
            if isinstance(other, Symbol)
            else self * (1 / np.float64(other))
        )

    def __rtruediv__(self, other: Any) -> Any:
        return _node("quotient", other, self) if other else 0.0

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
    return function("tanh", x)


def function(name: str, x: Any) -> Any:
    """Applies one of the functions in `SLOPES`."""
    return _node(name, x) if isinstance(x, Symbol) else getattr(np, name)(x)


# The derivative of each smooth function, from its argument x and its value y.
SLOPES: dict[str, Callable[[Any, Any], Any]] = {
    "tanh": lambda x, y: 1 - y * y,
    "sqrt": lambda x, y: 0.5 / y,
    "exp": lambda x, y: y,
    "log": lambda x, y: 1 / x,
    "sin": lambda x, y: function("sin", x + np.pi / 2),
    "atan": lambda x, y: 1 / (1 + x * x),
}


def clip(x: Any, low: Any, high: Any) -> Any:
    """Returns the nearest value within the limits. An infinite limit leaves no trace."""
    if isinstance(low, Symbol) or low > -np.inf:
        x = if_less(x, low, low, x)
    return if_less(high, x, high, x) if isinstance(high, Symbol) or high < np.inf else x


def floor(x: Any) -> Any:
    return _node("floor", x) if isinstance(x, Symbol) else x // 1


def sign(x: Any) -> Any:
    return if_less(0.0, x, 1.0, if_less(x, 0.0, -1.0, 0.0))


def root(x: Any) -> Any:
    """Returns the square root, or 0 for a value that is not positive."""
    # The root of that value is never taken, since its infinite slope would spoil a derivative.
    safe = if_less(0.0, x, x, 1.0)
    return if_less(0.0, x, function("sqrt", safe), 0.0)


def jacobian(results: Sequence[Any], x: Sequence[Symbol]) -> list[list[Any]]:
    """Returns the derivative of each result by each of `x`, as symbols or numbers."""
    slopes: dict[Any, dict[int, Any]] = {symbol: {place: 1.0} for place, symbol in enumerate(x)}
    for node in nodes_behind(results, min((symbol.number for symbol in x), default=0)):
        if node not in slopes:
            slopes[node] = _chained(node, [slopes.get(operand, {}) for operand in node.operands])
    return [
        [slopes.get(result, {}).get(place, 0.0) for place in range(len(x))] for result in results
    ]


def nodes_behind(results: Iterable[Any], first: int = 0) -> list[Symbol]:
    """Returns the symbols that the results depend on, from the number `first` on, in order."""
    needed: set[Symbol] = set()
    waiting = {result for result in results if isinstance(result, Symbol)}
    while waiting := {symbol for symbol in waiting - needed if symbol.number >= first}:
        needed |= waiting
        waiting = set().union(*(symbol.operands for symbol in waiting))
    return sorted(needed, key=attrgetter("number"))


def _chained(node: Symbol, slopes: list[dict[int, Any]]) -> dict[int, Any]:
    """Applies the chain rule at one node, whose operands have these `slopes`."""
    places = sorted(set[int]().union(*slopes))
    if not places or node.operation == "floor":
        return {}
    a, b = node.operands[0], node.operands[-1]
    if node.operation == "if_less":
        branches = ([own.get(place, 0.0) for own in slopes[2:]] for place in places)
        return {
            p: if_less(a, node.operands[1], *own) for p, own in zip(places, branches, strict=True)
        }
    factors: Sequence[Any] = node.weights
    if node.operation == "product":
        factors = b, a
    elif node.operation == "quotient":
        factors = 1 / b, -node / b
    elif node.operation != "sum":
        factors = (SLOPES[node.operation](a, node),)
    pairs = list(zip(factors, slopes, strict=True))
    return {place: total(f * own[place] for f, own in pairs if place in own) for place in places}


def total(values: Iterable[Any]) -> Any:
    """Returns the sum of symbols and numbers, as one node."""
    values = list(values)
    return weighted_sum([1.0] * len(values), values)


def _node(operation: str, *operands: Any) -> Symbol:
    return Symbol(operation, [as_symbol(operand) for operand in operands])
