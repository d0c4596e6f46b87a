"""Terms inside the kernels. `table` and the functions are as in `model/terms.py`."""

import math

from narxsearch.data.record import Array
from narxsearch.kernels.compiling import inlined
from narxsearch.kernels.lanes import item

# A root is steepest at zero. Training takes it as no steeper than it is here.
_NEAR_ZERO = 1e-6


@inlined
def applied(function: float, x: float) -> float:
    if function == 0:
        return x
    if function == 2:
        return 1.0 if x > 0 else -1.0 if x < 0 else x
    if function == 3:
        return 0.0 if x < 0 else math.sqrt(x)
    return abs(x) if function == 1 else math.sqrt(abs(x))


@inlined
def _argument(table: Array, term: int, factor: int, values: Array, base: int) -> float:
    return item(values, max(base + int(table[term, factor, 0]), 0)) + table[term, factor, 2]


@inlined
def term_value(table: Array, term: int, values: Array, base: int) -> float:
    """Computes a term. A factor's place counts from the flat index `base` of `values`."""
    value = table[term, 0, 1]
    for factor in range(1, int(table[term, 0, 0]) + 1):
        x = _argument(table, term, factor, values, base)
        value *= applied(table[term, factor, 1], x)
    return value + table[term, 0, 2]


@inlined
def term_slope(table: Array, term: int, by: int, values: Array, base: int) -> float:
    """The derivative through the factor `by` alone, which counts from 1."""
    slope = table[term, 0, 1]
    for factor in range(1, int(table[term, 0, 0]) + 1):
        function = table[term, factor, 1]
        x = _argument(table, term, factor, values, base)
        if factor != by:
            slope *= applied(function, x)
        elif function == 2 or (function == 3 and x <= 0):
            return 0.0
        elif function > 0:
            slope *= applied(2.0, x) * (
                1 if function == 1 else 0.5 / math.sqrt(abs(x) + _NEAR_ZERO)
            )
    return slope
