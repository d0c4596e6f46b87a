"""Sums and terms as source code. A weight that is zero leaves no trace in it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from narxsearch.data.record import Array
from narxsearch.export.symbols import Symbol, arithmetic_of, operand
from narxsearch.model.model import Model
from narxsearch.model.state_space import StateSpace
from narxsearch.model.terms import Product

_IN_LINE = 4


class Language(NamedTuple):
    # A pattern for each of `terms.FUNCTIONS`.
    functions: tuple[str, ...]
    # What ends a line in the middle of an expression.
    line_break: str
    # Patterns for the operations of `symbols.Writer` that are not written between two operands.
    calls: dict[str, str]
    number: Callable[[float], str] = repr

    def write(self, operation: str, operands: Sequence[str | float]) -> str:
        """One operation of a convention, as an expression."""
        pattern = self.calls.get(operation, f"({{}} {operation} {{}})")
        return pattern.format(*map(self._operand, operands))

    def conventions(self, model: Model, name: Callable[[str, int], str]) -> dict[str, Any]:
        """The assignments that read the inputs, read the outputs and write the outputs.

        Each reads the arrays "old", "u", "y" and "known", and sets "memory", "own" or
        "logged". `name` gives an array's element.
        """
        conventions = model.conventions
        do = arithmetic_of(self.write)

        def array(title: str, size: int) -> list[Any]:
            return [Symbol(name(title, index), self.write) for index in range(size)]

        def assigned(memory: list[Any], **arrays: list[Any]) -> list[tuple[str, str]]:
            lines = [
                (name(title, index), self._operand(operand(value)))
                for title, values in (arrays | {"memory": memory}).items()
                for index, value in enumerate(values)
            ]
            unchanged = {(name("memory", i), name("old", i)) for i in range(len(memory))}
            return [line for line in lines if line not in unchanged]

        u = array("u", len(model.signals.inputs))
        y, known = (array(title, len(model.signals.outputs)) for title in ("y", "known"))
        first, second, third = (array("old", conventions.n_memory) for _ in range(3))
        inputs = conventions.read_inputs(do, u, first)
        own = conventions.read_outputs(do, y, known, u, second)
        logged = conventions.write_outputs(do, y, third)
        return {
            "n_memory": conventions.n_memory,
            "remarks": conventions.describe(model.signals.inputs, model.signals.outputs),
            "read_inputs": assigned(first, own=inputs),
            "read_outputs": assigned(second, own=own),
            "write_outputs": assigned(third, logged=logged),
        }

    def _operand(self, value: str | float) -> str:
        if isinstance(value, str):
            return value
        return f"({self.number(value)})" if value < 0 else self.number(value)

    def sum(self, weights: Array, values: Sequence[str]) -> str:
        """Each weight times its value. An empty value is the constant 1."""
        parts: list[str] = []
        for weight, value in zip(weights.tolist(), values, strict=True):
            if weight != 0:
                factors = [self.number(abs(weight))] * (abs(weight) != 1 or not value)
                start = self.line_break * (len(parts) > 0 and len(parts) % _IN_LINE == 0)
                sign = "-" if weight < 0 else "+"
                parts.append(f"{start} {sign} {' * '.join(filter(None, [*factors, value]))}")
        return "".join(parts).removeprefix(" +").strip() or "0"

    def term(self, product: Product, value_at: Callable[[int], str]) -> str:
        """`value_at` names the value at a factor's place."""
        factors = [
            self.functions[function].format(self.sum(np.array([slope, shift]), [value_at(at), ""]))
            for at, function, slope, shift in product.factors
        ]
        return self.sum(np.array([product.gain, product.level]), [" * ".join(factors), ""])

    def step(self, space: StateSpace, value_at: Callable[[int], str]) -> dict[str, list[str]]:
        """The `terms`, the `outputs`, and the `sums` of the next state, from v."""
        values = [value_at(place) for place in range(space.output.shape[1])]
        values[space.n_states + space.n_inputs] = ""
        return {
            "terms": [self.term(term, value_at) for term in space.terms],
            "outputs": [self.sum(row, values) for row in space.output],
            "sums": [self.sum(row, values) for row in space.transition],
        }


def c_language(suffix: str = "", number: Callable[[float], str] = repr) -> Language:
    """`suffix` is "f" for single precision."""
    size = f"fabs{suffix}({{0}})"
    root = f"sqrt{suffix}"
    functions = ("({0})", size, "(({0} > 0) - ({0} < 0))", f"{root}(fmax{suffix}({{0}}, 0))")
    calls = {"floor": f"floor{suffix}({{}})", "if_less": "({} < {} ? {} : {})"}
    return Language((*functions, f"{root}({size})"), "\n       ", calls, number)


MATLAB = Language(
    ("({})", "abs({})", "sign({})", "sqrt(max({}, 0))", "sqrt(abs({}))"),
    " ...\n       ",
    {"floor": "floor({})", "if_less": "pick({} < {}, {}, {})"},
)
