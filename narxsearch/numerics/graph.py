"""The expression graph of a function, which can be run, differentiated and printed."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from operator import mul, truediv
from typing import Any

import numpy as np

from narxsearch.data.record import Array
from narxsearch.kernels.graph import FUNCTIONS, OPERATIONS, run_graph
from narxsearch.kernels.lanes import FEW_LANES, aligned_zeros
from narxsearch.symbols import SLOPES, Symbol, as_symbol, function, nodes_behind

# A function for each of `OPERATIONS`. That of "sum" takes the values, the weights and the constant.
Operations = Mapping[str, Callable[..., Any]]
NO_HISTORY = np.zeros((0, 0))


class Graph:
    """The operations that `function` does on symbols, in the order of their evaluation.

    The function takes lists of the given `sizes`, and returns a tuple of lists. For `advance` and
    `run`, it takes a state first, and returns the next state and the outputs.
    """

    def __init__(self, function: Callable[..., Sequence[Sequence[Any]]], **sizes: int) -> None:
        self.arguments = {name: [Symbol() for _ in range(size)] for name, size in sizes.items()}
        results = function(*map(list, self.arguments.values()))
        self.results = [[as_symbol(value) for value in values] for values in results]
        needed = nodes_behind(symbol for symbols in self.results for symbol in symbols)
        self.nodes = [symbol for symbol in needed if symbol.operation]

    @property
    def is_linear(self) -> bool:
        return all(node.operation == "sum" for node in self.nodes)

    def evaluate(self, operations: Operations, *arguments: Sequence[Any]) -> list[list[Any]]:
        """Returns the results in any kind of value, such as source code or CasADi's symbols."""
        values: dict[Symbol, Any] = {}
        for symbols, given in zip(self.arguments.values(), arguments, strict=True):
            values.update(zip(symbols, given, strict=True))
        for node in self.nodes:
            operands = [values[operand] for operand in node.operands]
            if node.operation == "sum":
                operands = [operands, node.weights, node.constant]
            values[node] = operations[node.operation](*operands)
        return [[values[symbol] for symbol in symbols] for symbols in self.results]

    def in_casadi(self, *arguments: Any) -> list[Any]:
        """Returns each result as a CasADi vector, for arguments that are such vectors."""
        import casadi

        operations: dict[str, Any] = {
            **{name: getattr(casadi, name) for name in FUNCTIONS},
            "sum": lambda terms, weights, rest: sum(map(mul, terms, weights), casadi.SX(rest)),
            "product": mul,
            "quotient": truediv,
            "if_less": lambda a, b, then, otherwise: casadi.if_else(a < b, then, otherwise),
        }
        results = self.evaluate(operations, *([v[i] for i in range(v.numel())] for v in arguments))
        return [casadi.vertcat(casadi.SX(0, 1), *result) for result in results]

    def dependencies(self, argument: str) -> list[list[set[int]]]:
        """Returns, for each value of each result, the places in `argument` that it reads."""
        operations: dict[str, Any] = dict.fromkeys(OPERATIONS, set().union)
        operations["sum"] = lambda values, *_: set().union(*values)
        places = (
            [{place} if name == argument else set() for place in range(len(symbols))]
            for name, symbols in self.arguments.items()
        )
        return self.evaluate(operations, *places)

    def jacobians(self, *arguments: Array) -> list[Array]:
        """Returns each result as rows of its value and its derivatives by all the arguments."""
        point = np.concatenate(arguments)
        duals = np.column_stack([point, np.eye(len(point))])
        one = np.eye(1, len(point) + 1)[0]

        def chain(value: float, *pairs: tuple[float, Array]) -> Array:
            dual = sum((slope * operand for slope, operand in pairs), start=0 * one)
            dual[0] = value
            return dual

        def applied(name: str, a: Array) -> Array:
            value = function(name, a[0])
            return chain(value, (SLOPES[name](a[0], value), a))

        operations: Operations = {
            "sum": lambda duals, weights, constant: np.dot([*weights, constant], [*duals, one]),
            "product": lambda a, b: chain(a[0] * b[0], (b[0], a), (a[0], b)),
            "quotient": lambda a, b: chain(a[0] / b[0], (1 / b[0], a), (-a[0] / b[0] ** 2, b)),
            "if_less": lambda a, b, then, otherwise: then if a[0] < b[0] else otherwise,
            **{name: partial(applied, name) for name in SLOPES},
            "floor": lambda a: chain(a[0] // 1),
        }
        parts: Any = np.split(duals, np.cumsum([len(each) for each in arguments[:-1]], dtype=int))
        return [np.reshape(rows, (-1, len(one))) for rows in self.evaluate(operations, *parts)]

    def run(
        self, state: Array, signals: Array, steps: int | None = None, history: Array = NO_HISTORY
    ) -> tuple[Array, Array]:
        """Returns the state after the rows of `signals`, and the outputs in each row.

        A row holds all the arguments but the state. With more `steps`, the last row is repeated.
        Any `history` receives the state before each step.
        """
        states = np.array([state], float)
        steps = len(signals) if steps is None else steps
        outputs = self.advance(states, signals, np.zeros(1, np.int64), steps, steps, 0, history)
        return states[0], outputs[0]

    def advance(
        self,
        states: Array,
        signals: Array,
        rows: np.ndarray,
        steps: int,
        kept: int,
        n_hidden: int = 0,
        history: Array = NO_HISTORY,
    ) -> Array:
        """Moves several `states` on in place, each from its own of `rows`, as `run_graph` does.

        Returns:
            The outputs of the last `kept` steps, as (runs, kept, outputs).
        """
        program, results, n_arguments = self._program
        if states.shape[1] + signals.shape[1] != n_arguments:
            raise ValueError("the state and the signals are not the graph's arguments")
        outputs = np.empty((len(rows), kept, len(self.results[1])))
        values = aligned_zeros(n_arguments + len(self.nodes) + states.shape[1], FEW_LANES)
        given = np.require(signals, float, ["C", "W"]), n_hidden, rows.astype(np.int64), int(steps)
        run_graph(program, results, *given, states, outputs, history, values)
        return outputs

    @cached_property
    def _program(self) -> tuple[tuple[np.ndarray, ...], np.ndarray, int]:
        """The kernel's tables of the nodes and of the results, and the number of arguments."""
        nodes = self.nodes
        arguments = [symbol for symbols in self.arguments.values() for symbol in symbols]
        places = {symbol: FEW_LANES * place for place, symbol in enumerate(arguments + nodes)}
        program = (
            np.array([OPERATIONS.index(node.operation) for node in nodes], np.int64),
            np.array([node.constant for node in nodes], float),
            np.cumsum([0, *(len(node.operands) for node in nodes)], dtype=np.int64),
            np.array([places[each] for node in nodes for each in node.operands], np.int64),
            np.array([w for n in nodes for w in n.weights or [0] * len(n.operands)], float),
        )
        results = [places[symbol] for symbols in self.results for symbol in symbols]
        return program, np.array(results, np.int64), len(arguments)
