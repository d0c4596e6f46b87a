"""What is fixed while a set of equations is fitted, and the vector of what is not."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from narxsearch.data.record import Array
from narxsearch.errors import NarxError
from narxsearch.limits import MAX_DELAY_SAMPLES
from narxsearch.model.physical.equations import Equations, from_json
from narxsearch.model.physical.plant import Learnt, Plant, delay_depths

# A guess may be off by this factor.
GUESS_ERROR = 5.0


@dataclass(frozen=True)
class Structure:
    """Equations as JSON, their sample time, and how they are integrated.

    Their vector holds the parameters. If they `learn`, the weights of each learnt term follow, and
    then the means, scales and size of each, which are not fitted.
    """

    text: str
    step: float
    substeps: int = 1
    learns: bool = False

    @property
    def equations(self) -> Equations:
        return from_json(self.text)

    @property
    def n_fitted(self) -> int:
        """The length of the part of the vector that is fitted."""
        weights = sum(Learnt.n_weights(count) for count in self._n_arguments)
        return len(self.equations.parameters) + weights

    @property
    def n_values(self) -> int:
        return self.n_fitted + sum(2 * count + 1 for count in self._n_arguments)

    def plant(self, vector: Sequence[Any]) -> Plant:
        """Returns the equations with the values of a vector, which may be symbols."""
        equations = self.equations
        values = iter(vector)

        def take(count: int) -> list[Any]:
            return [next(values) for _ in range(count)]

        parameters = {parameter.name: next(values) for parameter in equations.parameters}
        weights = [take(Learnt.n_weights(count)) for count in self._n_arguments]
        learnt = {
            call: Learnt(take(len(call.args)), take(len(call.args)), next(values), own)
            for call, own in zip(equations.learnt, weights, strict=False)
        }
        return Plant(equations, self.step, self.substeps, parameters, learnt)

    @cached_property
    def depths(self) -> dict[str, int]:
        """The past samples of each input that a delay can reach, with any parameter at an end."""
        equations = self.equations
        guesses = {parameter.name: parameter.guess for parameter in equations.parameters}
        depths = delay_depths(equations, self.step, guesses)
        for p in equations.parameters if equations.delays else ():
            far = (p.guess or self.step) * GUESS_ERROR if p.high == math.inf else p.high
            for end in (far, max(p.guess / GUESS_ERROR, p.low)):
                reached = delay_depths(equations, self.step, guesses | {p.name: end})
                depths = {n: min(max(depths[n], reached[n]), MAX_DELAY_SAMPLES) for n in depths}
        return depths

    def lines(self, values: Sequence[Any]) -> dict[str, list[Any]]:
        """Splits a row of `delayed_inputs` into the present and past values of each input."""
        rest = iter(values)
        return {n: [next(rest) for _ in range(depth + 1)] for n, depth in self.depths.items()}

    def delayed_inputs(self, u: Array, columns: Mapping[str, int]) -> Array:
        """Returns the inputs of a recording, each followed by its past values."""
        rows = np.arange(len(u))[:, None]
        lines = [u[(rows - np.arange(d + 1)).clip(0), columns[n]] for n, d in self.depths.items()]
        return np.hstack([np.empty((len(u), 0)), *lines])

    @property
    def _n_arguments(self) -> list[int]:
        return [len(call.args) for call in self.equations.learnt if self.learns]


def require_short_delays(equations: Equations, step: float) -> None:
    """Refuses equations whose guesses give a delay that is over the limit."""
    guesses = {parameter.name: parameter.guess for parameter in equations.parameters}
    for name, depth in delay_depths(equations, step, guesses).items():
        if depth > MAX_DELAY_SAMPLES:
            with equations.at(*equations.inputs[name]):
                raise NarxError(
                    f"the delay of {name!r} is {depth:,} samples, and the limit is "
                    f"{MAX_DELAY_SAMPLES}; data.resample gives the log a longer step"
                )
