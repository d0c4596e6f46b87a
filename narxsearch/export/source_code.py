"""Prints an expression graph as C or MATLAB statements."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from narxsearch.kernels.graph import FUNCTIONS
from narxsearch.numerics.graph import Graph

_TERMS_IN_LINE = 4


class Language(NamedTuple):
    """How a language spells each part of a graph, as patterns for `str.format`."""

    element: Callable[[str, int], str]
    assignment: str
    # What ends a line in the middle of an expression.
    line_break: str
    if_less: str
    # A call of a function, from its name and its argument.
    call: str = "{}({})"
    number: Callable[[float], str] = repr

    def statements(self, graph: Graph) -> tuple[list[str], list[list[str]]]:
        """Returns a statement for each node, and the names or numbers of the graph's results."""
        lines: list[str] = []

        def named(pattern: str, *operands: str) -> str:
            lines.append(self.assignment.format(f"v{len(lines)}", pattern.format(*operands)))
            return f"v{len(lines) - 1}"

        def total(values: list[str], weights: Sequence[float], constant: float) -> str:
            if not values:
                return f"({self.number(constant)})" if constant < 0 else self.number(constant)
            return named(self._sum([*zip(weights, values, strict=True), (constant, "")]))

        patterns = {name: self.call.format(name, "{}") for name in FUNCTIONS}
        patterns |= {"product": "{} * {}", "quotient": "{} / {}", "if_less": self.if_less}
        operations = {name: partial(named, pattern) for name, pattern in patterns.items()}
        arguments = (
            [self.element(name, place) for place in range(len(symbols))]
            for name, symbols in graph.arguments.items()
        )
        return lines, graph.evaluate({**operations, "sum": total}, *arguments)

    def _sum(self, terms: list[tuple[float, str]]) -> str:
        parts: list[str] = []
        for weight, value in (term for term in terms if term[0]):
            factors = [self.number(abs(weight))] * (abs(weight) != 1 or not value) + [value]
            start = self.line_break * (len(parts) > 0 and len(parts) % _TERMS_IN_LINE == 0)
            parts.append(
                f"{start} {'-' if weight < 0 else '+'} {' * '.join(filter(None, factors))}"
            )
        return "".join(parts).removeprefix(" +").strip()


C = Language("{}[{}]".format, "const real {} = {};", "\n       ", "{} < {} ? {} : {}")
MATLAB = Language(
    lambda name, place: f"{name}({'k, ' * (name == 'u')}{place + 1})",
    "{} = {};",
    " ...\n       ",
    "pick({} < {}, {}, {})",
)


def c_function(graph: Graph, name: str, *results: str, language: Language = C) -> str:
    """Returns a graph as a static C function. A result may overwrite an argument."""
    lines, values = language.statements(graph)
    copies = []
    for result, own in zip(results, values, strict=True):
        if own:
            lines.append(f"const real new_{result}[] = {{{', '.join(own)}}};")
            copies.append(f"memcpy({result}, new_{result}, sizeof new_{result});")
    parameters = [f"const real *{n}" for n in graph.arguments] + [f"real *{n}" for n in results]
    unused = ", ".join(f"(void){each}" for each in (*graph.arguments, *results))
    body = "".join(f"    {line}\n" for line in (*lines, *copies, f"{unused};"))
    return f"static void {name}({', '.join(parameters)})\n{{\n{body}}}\n"
