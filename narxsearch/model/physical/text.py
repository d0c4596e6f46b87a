"""Fitted equations as text, as SymPy's equations and as LaTeX."""

import ast
import re
from typing import Any

from narxsearch.model.equation import latex_text
from narxsearch.model.physical.expression import FUNCTIONS, evaluate
from narxsearch.model.physical.plant import Plant
from narxsearch.words import counted


def describe(plant: Plant, n_parameters: int) -> str:
    """Returns the size of the equations, in one line."""
    counts = {"state": len(plant.equations.states), "parameter": n_parameters}
    sizes = " and ".join(counted(count, name) for name, count in counts.items())
    return f"equations with {sizes}{', including learnt weights' * bool(plant.learnt)}"


def as_text(plant: Plant) -> str:
    """Returns the equations as the user wrote them, followed by their parameters' values."""
    equations = plant.equations
    left = "{}(k+1)" if equations.is_discrete else "d{}/dt"
    sides = [
        *equations.lets.items(),
        *((left.format(state.name), state.change) for state in equations.states),
        *equations.outputs.items(),
    ]
    lines = [f"{name} = {ast.unparse(tree)}" for name, tree in sides]
    for name, entry in equations.entries["parameters"].items():
        value = plant.parameters.get(name, entry.get("value"))
        lines.append(f"{name} = {value:.6g} {entry.get('unit', '')}".rstrip())
    if equations.learnt:
        lines.append("Each learn(…) is " + ("a small network." if plant.learnt else "zero."))
    if equations.time_unit:
        lines.append(f"The unit of time is {equations.time_unit}.")
    return "\n".join(lines)


def as_sympy(plant: Plant, *, with_values: bool = True) -> list[Any]:
    """Returns an equation for each output and each state. Without values, each let comes first."""
    import sympy

    equations = plant.equations
    t = sympy.Symbol("k" if equations.is_discrete else "t", real=True)

    def signal(name: str) -> Any:
        return sympy.Function(name, real=True)(t)

    def learn(call: ast.Call, *values: Any) -> Any:
        if call not in plant.learnt:
            return sympy.Integer(0)
        if with_values:
            return plant.learnt[call].at(*values, activation=sympy.tanh)
        return sympy.Function(f"N_{list(plant.learnt).index(call) + 1}")(*values)

    def where(condition: Any, a: Any, b: Any) -> Any:
        return sympy.Piecewise((a, sympy.piecewise_fold(condition) > 0), (b, True))

    unit = plant.step if equations.is_discrete else 1
    functions: dict[str, Any] = {name: getattr(sympy, name, None) for name in FUNCTIONS} | {
        **{"abs": sympy.Abs, "min": sympy.Min, "max": sympy.Max, "where": where, "learn": learn},
        "log10": lambda x: sympy.log(x, 10),
        "sign": lambda _, x: sympy.sign(x),
        "delay": lambda _, x, time: x.subs(t, t - time / unit),
        # SymPy would work out a tower of whole powers exactly, which can take for ever.
        "**": lambda a, b: sympy.Float(a) ** b if a.is_Rational and b.is_Number else a**b,
        "<": lambda a, b: sympy.Piecewise((1, a < b), (0, True)),
        "number": lambda x: sympy.Integer(x) if isinstance(x, int) else sympy.Float(repr(x)),
    }
    values = {**equations.constants, **plant.parameters}
    names = {n: sympy.Float(v, 17) if with_values else sympy.Symbol(n) for n, v in values.items()}
    names |= {
        name: signal(name) for name in (*equations.inputs, *(s.name for s in equations.states))
    }
    sides = []
    for name, tree in equations.lets.items():
        names[name] = evaluate(tree, names, functions)
        if not with_values:
            sides.append((sympy.Symbol(name), names[name]))
            names[name] = sides[-1][0]
    sides += [
        (signal(n), evaluate(tree, names, functions)) for n, tree in equations.outputs.items()
    ]
    for state in equations.states:
        own = names[state.name]
        left = own.subs(t, t + 1) if equations.is_discrete else own.diff(t)
        sides.append((left, evaluate(state.change, names, functions)))
    if not with_values:
        fitted = equations.entries["parameters"]
        sides += [(names[name], sympy.Float(values[name], 6)) for name in fitted]
    return [sympy.Eq(left, right, evaluate=False) for left, right in sides]


def as_latex(plant: Plant) -> str:
    """Returns the equations and their parameters' values as an `aligned` environment."""
    import sympy
    from sympy.core.function import AppliedUndef
    from sympy.printing.latex import LatexPrinter, greek_letters_set

    def written(name: str) -> str:
        """Returns a letter with any subscript as a variable, and any other name as plain text."""
        is_letter = re.fullmatch(r"[A-Za-z](_?\d+|_[A-Za-z])?", name) or name in greek_letters_set
        return sympy.latex(sympy.Symbol(name)) if is_letter else rf"\text{{{latex_text(name)}}}"

    class Printer(LatexPrinter):
        def _print_Symbol(self, symbol: Any, style: str = "plain") -> str:
            return written(symbol.name)

        def _print_Function(self, call: Any, exp: Any = None) -> str:
            if not isinstance(call, AppliedUndef):
                return super()._print_Function(call, exp)
            text = f"{written(call.name)}({', '.join(map(self._print, call.args))})"
            return text if exp is None else f"{text}^{{{exp}}}"

    printer = Printer({"mul_symbol": r"\,"})
    lines = [
        f"{printer.doprint(each.lhs)} &= {printer.doprint(each.rhs)}"
        for each in as_sympy(plant, with_values=False)
    ]
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"
