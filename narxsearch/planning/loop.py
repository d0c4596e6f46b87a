"""A model under PI control, for a test that moves the set point of a loop that stays closed."""

from typing import Any, NamedTuple

import numpy as np

from narxsearch.data.record import Array
from narxsearch.model.system import System


class Loop(NamedTuple):
    """A PI controller between scaled signals. The integral time is in samples."""

    input: int
    output: int
    gain: float
    integral_time: float


class ClosedLoop(System):
    """A plant whose controlled input is replaced by the set point, and is its last output.

    The state ends with the controller's integral and its last output.
    """

    def __init__(self, plant: System, loop: Loop) -> None:
        self._plant = plant
        self._loop = loop
        self.n_states = plant.n_states + 2
        self.n_inputs = plant.n_inputs
        self.n_outputs = plant.n_outputs + 1

    def equations(self, x: list[Any], u: list[Any]) -> tuple[list[Any], list[Any]]:
        column, output, gain, integral_time = self._loop
        *state, integral, last = x

        def with_input(value: Any) -> list[Any]:
            return [*u[:column], value, *u[column + 1 :]]

        error = u[column] - self._plant.step(state, with_input(last))[1][output]
        integral = integral + gain / integral_time * error
        applied = integral + gain * error
        following, outputs = self._plant.step(state, with_input(applied))
        return [*following, integral, applied], [*outputs, applied]

    def first_state(self, row: Array) -> Array:
        return np.zeros(self.n_states)
