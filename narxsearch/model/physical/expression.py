"""An expression in Python's syntax. It is parsed and checked, and never run as code."""

import ast
import difflib
import math
import operator
from collections.abc import Callable, Iterator, Mapping
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from narxsearch.errors import NarxError
from narxsearch.limits import MAX_EXPRESSION_DEPTH, MAX_LEARNT_ARGUMENTS
from narxsearch.symbols import Symbol, function, if_less, root, sign, tanh
from narxsearch.words import counted

# The smallest positive number that single precision holds with ease.
TINY = 1e-30
_LARGEST_WHOLE_POWER = 16
exp, sin, atan = (partial(function, name) for name in ("exp", "sin", "atan"))


def absolute(x: Any) -> Any:
    return if_less(x, 0.0, -x, x)


def log(x: Any) -> Any:
    """Returns the logarithm, which is that of `TINY` for any smaller value."""
    return function("log", if_less(TINY, x, x, TINY))


def cos(x: Any) -> Any:
    return sin(x + math.pi / 2)


def power(base: Any, exponent: Any) -> Any:
    """Returns a power. Unless the exponent is a whole number, a base below zero gives 0."""
    if isinstance(exponent, Symbol | np.ndarray) or exponent % 1:
        return if_less(0.0, base, exp(exponent * log(base)), 0.0)
    if abs(exponent) > _LARGEST_WHOLE_POWER:
        return exp(exponent * log(absolute(base))) * (sign(base) if exponent % 2 else 1.0)
    product = reduce(operator.mul, [base] * abs(int(exponent)), np.float64(1))
    return product if exponent >= 0 else 1 / product


def atan2(y: Any, x: Any) -> Any:
    angle = atan(y / if_less(absolute(x), TINY, TINY, x))
    return angle + if_less(x, 0.0, if_less(y, 0.0, -math.pi, math.pi), 0.0)


def less(a: Any, b: Any) -> Any:
    return if_less(a, b, 1.0, 0.0)


# What an expression may call, for numbers, arrays and symbols alike. A condition is 1 or 0.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{"exp": exp, "log": log, "sqrt": root, "sin": sin, "cos": cos, "tanh": tanh, "atan": atan},
    "abs": absolute,
    "log10": lambda x: log(x) / math.log(10),
    "tan": lambda x: sin(x) / cos(x),
    "asin": lambda x: atan2(x, root(1 - x * x)),
    "acos": lambda x: atan2(root(1 - x * x), x),
    "atan2": atan2,
    "sinh": lambda x: (exp(x) - exp(-x)) / 2,
    "cosh": lambda x: (exp(x) + exp(-x)) / 2,
    "asinh": lambda x: if_less(x, 0.0, -1.0, 1.0) * log(absolute(x) + root(x * x + 1)),
    "min": lambda *values: reduce(lambda a, b: if_less(a, b, a, b), values),
    "max": lambda *values: reduce(lambda a, b: if_less(a, b, b, a), values),
    "where": lambda condition, a, b: if_less(0.0, absolute(condition), a, b),
}
OPERATORS: dict[str, Callable[..., Any]] = {"**": power, "<": less, "number": np.float64}
# The fewest and the most arguments. The last three are given their place in the equations too.
_ARGUMENTS: dict[str, tuple[int, float]] = {
    **dict.fromkeys(FUNCTIONS, (1, 1)),
    **{"atan2": (2, 2), "where": (3, 3), "min": (2, math.inf), "max": (2, math.inf)},
    **{"sign": (1, 1), "delay": (2, 2), "learn": (1, MAX_LEARNT_ARGUMENTS)},
}
_OTHER_NAMES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "sgn": "sign"}
_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    # Unlike Python's own numbers, NumPy's divide by zero without an exception.
    ast.Div: lambda a, b: a / (np.float64(b) if isinstance(b, float) else b),
}
_ALLOWED = (
    *(ast.Name, ast.Load, ast.Constant, ast.Call, ast.BinOp, *_ARITHMETIC, ast.Pow),
    *(ast.UnaryOp, ast.UAdd, ast.USub, ast.Not, ast.BoolOp, ast.And, ast.Or),
    *(ast.Compare, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq),
)


def parse(text: str) -> ast.expr:
    """Returns the checked tree of an expression."""
    text = " ".join(text.replace("−", "-").split())
    try:
        tree = ast.parse(text, mode="eval").body
    except SyntaxError as error:
        rest = text[max((error.offset or 1) - 1, 0) :][:30]
        raise NarxError(f"{error.msg}, {f'at {rest!r}' if rest else 'at its end'}") from None
    except (RecursionError, MemoryError, ValueError):
        raise NarxError("this cannot be read as an expression") from None
    level: list[ast.AST] = [tree]
    for _ in range(MAX_EXPRESSION_DEPTH):
        for node in level:
            _check(node, text)
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise NarxError(f"it is nested over {MAX_EXPRESSION_DEPTH} deep; name its parts in let")
    return tree


def _check(node: ast.AST, text: str) -> None:
    if isinstance(node, ast.BitXor):
        raise NarxError("a power is written with **, and not with ^")
    if isinstance(node, ast.IfExp):
        raise NarxError("a choice is written as where(condition, a, b)")
    is_bad_number = isinstance(node, ast.Constant) and not (
        type(node.value) in (int, float) and abs(node.value) < 1e300  # type: ignore[arg-type]
    )
    if is_bad_number or not isinstance(node, _ALLOWED):
        part = ast.get_source_segment(text, node) or text
        raise NarxError(f"{part[:40]!r} is not arithmetic on names and numbers")
    if not isinstance(node, ast.Call):
        return
    name = node.func.id if isinstance(node.func, ast.Name) else ""
    if name not in _ARGUMENTS:
        called = (ast.get_source_segment(text, node.func) or "")[:40]
        last = called.rpartition(".")[2]
        close = difflib.get_close_matches(_OTHER_NAMES.get(last, last), _ARGUMENTS, 1, 0.7)
        hint = f"did you mean {close[0]}?" if close else f"there are {', '.join(_ARGUMENTS)}"
        raise NarxError(f"{called!r} is no function; {hint}")
    fewest, most = _ARGUMENTS[name]
    if not fewest <= len(node.args) <= most:
        counts = f"{fewest} to {most} arguments".replace("to inf", "or more")
        counts = counted(fewest, "argument") if fewest == most else counts
        raise NarxError(f"{name} takes {counts}, not {len(node.args)}")


def names_in(tree: ast.AST) -> Iterator[str]:
    """Yields the names that an expression reads, from left to right."""
    if isinstance(tree, ast.Name):
        yield tree.id
    for child in tree.args if isinstance(tree, ast.Call) else ast.iter_child_nodes(tree):
        yield from names_in(child)


def calls_in(tree: ast.AST, name: str) -> list[ast.Call]:
    """Returns the calls of one function within an expression."""
    calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
    return [call for call in calls if getattr(call.func, "id", None) == name]


def evaluate(
    tree: ast.AST, names: Mapping[str, Any], functions: Mapping[str, Callable[..., Any]]
) -> Any:
    """Returns an expression's value.

    `functions` has the keys of `FUNCTIONS` and `OPERATORS`. It also has "sign", "delay" and
    "learn", which get the node of their call before the arguments.
    """

    def value(node: Any) -> Any:
        if isinstance(node, ast.Name):
            return names[node.id]
        if isinstance(node, ast.Constant):
            return functions["number"](node.value)
        if isinstance(node, ast.BinOp):
            apply = _ARITHMETIC.get(type(node.op), functions["**"])
            return apply(value(node.left), value(node.right))
        if isinstance(node, ast.UnaryOp):
            x = value(node.operand)
            return (
                1 - x
                if isinstance(node.op, ast.Not)
                else -x
                if isinstance(node.op, ast.USub)
                else x
            )
        if isinstance(node, ast.BoolOp):
            return functions["min" if isinstance(node.op, ast.And) else "max"](
                *map(value, node.values)
            )
        if isinstance(node, ast.Compare):
            pairs = pairwise(map(value, [node.left, *node.comparators]))
            return reduce(operator.mul, map(compared, node.ops, pairs))
        own = [] if node.func.id in FUNCTIONS else [node]
        return functions[node.func.id](*own, *map(value, node.args))

    def compared(relation: ast.cmpop, pair: tuple[Any, Any]) -> Any:
        below, above = functions["<"](*pair), functions["<"](*pair[::-1])
        holds = {ast.Lt: below, ast.Gt: above, ast.LtE: 1 - above, ast.GtE: 1 - below}
        return {**holds, ast.NotEq: below + above, ast.Eq: 1 - below - above}[type(relation)]

    return value(tree)
