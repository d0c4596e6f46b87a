"""Sums and terms as source code. A weight that is zero leaves no trace in it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from narxsearch.data.record import Array
from narxsearch.model.state_space import StateSpace
from narxsearch.model.terms import Product

_IN_LINE = 4


class Language(NamedTuple):
    # A pattern for each of `terms.FUNCTIONS`.
    functions: tuple[str, ...]
    # What ends a line in the middle of an expression.
    line_break: str
    number: Callable[[float], str] = repr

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
    return Language((*functions, f"{root}({size})"), "\n       ", number)


MATLAB = Language(
    ("({})", "abs({})", "sign({})", "sqrt(max({}, 0))", "sqrt(abs({}))"), " ...\n       "
)
