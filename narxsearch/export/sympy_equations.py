"""A model's equations for SymPy."""

from typing import Any

from narxsearch.model.equation import Unit, equations
from narxsearch.model.model import Model
from narxsearch.model.physical.system import PhysicalSystem
from narxsearch.model.physical.text import as_sympy
from narxsearch.model.terms import CENTRED, Term


def to_sympy(model: Model) -> list[Any]:
    """The equations of `model.equation()`, with all digits.

    Args:
        model: A fitted or loaded model.

    Returns:
        A `sympy.Eq` for each output, and then for each unit. A signal is
        `sympy.Function(name)` of `sympy.Symbol("k")`, and the units are named χ1, χ2 and so on.
        Physical equations have their states in place of units, and rates are by the real symbol t.

    Examples:
        >>> level = to_sympy(model)[0]
        >>> slope = level.rhs.diff(sympy.Function("valve")(sympy.Symbol("k")))
    """
    import sympy

    if isinstance(model.system, PhysicalSystem):
        return as_sympy(model.system.plant)
    k = sympy.Symbol("k")

    # SymPy takes an undefined function for complex, and cannot differentiate its Abs or sign.
    def size(x: Any) -> Any:
        return sympy.Piecewise((-x, x < 0), (x, True))

    functions = (
        lambda x: x,
        size,
        lambda x: sympy.Piecewise((-1, x < 0), (1, x > 0), (0, True)),
        lambda x: sympy.Piecewise((sympy.sqrt(x), x > 0), (0, True)),
        lambda x: sympy.sqrt(size(x)),
    )

    def expression(part: Unit | Term | None) -> Any:
        if isinstance(part, Unit):
            return sympy.Function(f"χ{part.number}")(k + part.step)
        factors = []
        for (signal, delay), function in part or ():
            value = sympy.Function(model.signals.names[signal])(k + 1 - delay)
            mean = sympy.Float(model.scaling.offsets[signal], 17)
            factors.append(value - mean if function == CENTRED else functions[function](value))
        return sympy.Mul(*factors)

    found = []
    for left, right, is_tanh in equations(model.network, model.scaling):
        total = sympy.Add(*(sympy.Float(weight, 17) * expression(part) for weight, part in right))
        total = sympy.tanh(total, evaluate=False) if is_tanh else total
        found.append(sympy.Eq(expression(left), total, evaluate=False))
    return found
