"""One sample of a set of equations, on symbols or on numbers.

Rates are integrated by RODAS3, with the inputs held between samples. It is
a Rosenbrock method of third order that is stable however stiff the equations are. It needs no
iteration, so a step is a fixed expression, which can be differentiated and exported.
"""

import ast
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from narxsearch.model.physical.equations import Equations
from narxsearch.model.physical.expression import FUNCTIONS, OPERATORS, TINY, absolute, evaluate
from narxsearch.symbols import (
    Symbol,
    as_symbol,
    clip,
    if_less,
    jacobian,
    sign,
    tanh,
    total,
    weighted_sum,
)

# The tanh units of a learnt term.
N_UNITS = 3


class Learnt(NamedTuple):
    """A learnt term: `size` times a small network of the standardised arguments."""

    means: Sequence[Any]
    scales: Sequence[Any]
    size: Any
    # For each unit a weight on each argument, and its bias; then the output's, and its bias.
    weights: Sequence[Any]

    @staticmethod
    def n_weights(n_arguments: int) -> int:
        return N_UNITS * (n_arguments + 2) + 1

    def at(self, *arguments: Any, activation: Callable[[Any], Any] = tanh) -> Any:
        triples = zip(arguments, self.means, self.scales, strict=True)
        layer = [*((value - mean) / scale for value, mean, scale in triples), 1.0]
        weights = iter(self.weights)
        units = [activation(sum(next(weights) * value for value in layer)) for _ in range(N_UNITS)]
        return self.size * sum(next(weights) * value for value in [*units, 1.0])


class Instant(NamedTuple):
    """The values that the expressions have at one time."""

    changes: list[Any]
    outputs: list[Any]
    # Of each call of `sign` and `learn`.
    arguments: dict[ast.Call, Sequence[Any]]


@dataclass(frozen=True)
class Plant:
    """Equations with values for their parameters. `step` is the sample time, in their own unit.

    An input is given as a list of its values, from the present sample backwards.
    """

    equations: Equations
    step: float
    substeps: int
    parameters: Mapping[str, Any]
    # A term that is not here is zero.
    learnt: Mapping[ast.Call, Learnt] = field(default_factory=dict)

    def at(
        self,
        x: Sequence[Any],
        inputs: Mapping[str, Sequence[Any]],
        window: tuple[float, float] = (0.0, 1.0),
        signs: Mapping[ast.Call, Any] | None = None,
    ) -> Instant:
        """Evaluates the expressions. A delayed input is its mean over a `window` of the sample."""
        equations = self.equations
        arguments: dict[ast.Call, Sequence[Any]] = {}

        def signed(call: ast.Call, value: Any) -> Any:
            arguments[call] = [value]
            return signs[call] if signs and call in signs else sign(value)

        def learn(call: ast.Call, *values: Any) -> Any:
            arguments[call] = values
            return self.learnt[call].at(*values) if call in self.learnt else np.float64(0)

        def delay(call: Any, _: Any, time: Any) -> Any:
            return _delayed(inputs[call.args[0].id], time / self.step, window)

        functions = FUNCTIONS | OPERATORS | {"sign": signed, "learn": learn, "delay": delay}
        names = {**equations.constants, **self.parameters}
        names |= {name: values[0] for name, values in inputs.items()}
        names |= {state.name: value for state, value in zip(equations.states, x, strict=True)}
        with np.errstate(all="ignore"):
            for name, tree in equations.lets.items():
                names[name] = evaluate(tree, names, functions)
            changes = [evaluate(state.change, names, functions) for state in equations.states]
            outputs = [evaluate(tree, names, functions) for tree in equations.outputs.values()]
        return Instant(changes, outputs, arguments)

    def bounded(self, x: Sequence[Any]) -> list[Any]:
        """Returns the states within their bounds."""
        pairs = zip(x, self.equations.states, strict=True)
        return [clip(value, state.low, state.high) for value, state in pairs]

    def advanced(self, x: Sequence[Any], inputs: Mapping[str, Sequence[Any]]) -> list[Any]:
        """Returns the states one sample later, as symbols."""
        if self.equations.is_discrete:
            return self.bounded(self.at(x, inputs).changes)
        for done in range(self.substeps):
            window = done / self.substeps, (done + 1) / self.substeps
            x = self.bounded(self._substep(x, inputs, window))
        return list(x)

    def _substep(
        self, x: Sequence[Any], inputs: Mapping[str, Sequence[Any]], window: tuple[float, float]
    ) -> list[Any]:
        h = self.step / self.substeps
        # Copies, so that each is a variable of its own to differentiate by.
        own = [Symbol("sum", [as_symbol(value)], [1.0]) for value in x]
        now = self.at(own, inputs, window)
        slopes = jacobian(now.changes, own)
        solve = _solver(
            [[2 / h * (i == j) - a for j, a in enumerate(row)] for i, row in enumerate(slopes)]
        )

        def end(signs: Mapping[ast.Call, Any]) -> list[Any]:
            def rates(*stages: tuple[float, list[Any]]) -> list[Any]:
                return self.at(_combined((1, own), *stages), inputs, window, signs).changes

            first = rates() if signs else now.changes
            k1 = solve(first)
            k2 = solve(_combined((1, first), (4 / h, k1)))
            shared = (1 / h, k1), (-1 / h, k2)
            k3 = solve(_combined((1, rates((2, k1))), *shared))
            k4 = solve(_combined((1, rates((2, k1), (1, k3))), *shared, (-8 / 3 / h, k3)))
            return _combined((1, own), (2, k1), (1, k3), (1, k4))

        signs = {call: sign(now.arguments[call][0]) for call in self.equations.switches}
        for call in signs:
            ends = [self.at(end(signs | {call: s}), inputs, window).arguments for s in (-1.0, 1.0)]
            signs[call] = _mean_sign(now.arguments[call][0], *(each[call][0] for each in ends))
        return end(signs)


def delay_depths(equations: Equations, step: float, values: Mapping[str, float]) -> dict[str, int]:
    """Returns how many past samples of each input are read, under these parameters."""
    depths = dict.fromkeys(equations.inputs, 0)
    names = {k: np.float64(v) for k, v in {**equations.constants, **values}.items()}
    functions = FUNCTIONS | OPERATORS | {"sign": lambda _, x: sign(x), "learn": lambda *_: 0.0}
    with np.errstate(all="ignore"):
        for name, tree in equations.lets.items():
            if equations.roots(tree) <= names.keys():
                names[name] = evaluate(tree, names, functions)
        for call in equations.delays:
            name = ast.unparse(call.args[0])
            samples = np.nan_to_num(evaluate(call.args[1], names, functions) / step, posinf=1e9)
            depths[name] = max(depths[name], math.ceil(samples - 1e-9))
    return depths


def _delayed(past: Sequence[Any], samples: Any, window: tuple[float, float]) -> Any:
    """Returns the mean, over a window of the present sample, of a held and delayed input."""
    samples = clip(samples, 0.0, len(past) - 1.0)
    start, stop = window
    # The share of the window in which the value of each age, or an older one, arrives.
    older = [
        clip((samples - age + 1 - start) / (stop - start), 0.0, 1.0) for age in range(1, len(past))
    ]
    shares = [a - b for a, b in zip([1.0, *older], [*older, 0.0], strict=True)]
    terms = [share * value for share, value in zip(shares, past, strict=True)]
    return sum(terms) if isinstance(past[0], np.ndarray) else total(terms)


def _mean_sign(now: Any, if_negative: Any, if_positive: Any) -> Any:
    """Returns the mean of a sign over a step, from where each of its values takes its argument.

    If the sign pushes its argument back to zero, as friction does, the argument may stay there
    (Filippov's solution). A plain sign would chatter instead, and hide the effect from a gradient.
    """
    overshoot = clip(if_less(now, 0.0, if_negative, -if_positive), 0.0, math.inf)
    # The mean of sign × sign(now), if the argument passes through zero without stopping.
    passing = 2 * absolute(now) / (absolute(now) + overshoot + TINY) - 1
    push = if_negative - if_positive
    holding = (if_negative + if_positive) / if_less(TINY, push, push, 1.0)
    limits = if_less(now, 0.0, -1.0, passing), if_less(now, 0.0, -passing, 1.0)
    return if_less(TINY, push, clip(holding, *limits), sign(now) * passing)


def _combined(*pairs: tuple[float, Sequence[Any]]) -> list[Any]:
    """Returns a weighted sum of vectors."""
    weights, vectors = zip(*pairs, strict=True)
    return [weighted_sum(weights, values) for values in zip(*vectors, strict=True)]


def _solver(matrix: list[list[Any]]) -> Callable[[Sequence[Any]], list[Any]]:
    """Factorises a matrix that needs no pivoting, and returns the function that solves with it."""
    n = len(matrix)
    with np.errstate(all="ignore"):
        for k in range(n):
            matrix[k][k] = np.float64(1) / matrix[k][k]
            for row in matrix[k + 1 :]:
                row[k] = row[k] * matrix[k][k]
                for j in range(k + 1, n):
                    row[j] = row[j] - row[k] * matrix[k][j]

    def solve(right: Sequence[Any]) -> list[Any]:
        x = list(right)
        for i in range(n):
            x[i] = x[i] - total(matrix[i][j] * x[j] for j in range(i))
        for i in reversed(range(n)):
            x[i] = (x[i] - total(matrix[i][j] * x[j] for j in range(i + 1, n))) * matrix[i][i]
        return x

    return solve
