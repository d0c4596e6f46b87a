"""Fitted equations as a dynamic system."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from narxsearch.data.record import Array
from narxsearch.data.scaling import Scaling
from narxsearch.errors import NarxError
from narxsearch.model.bands import normal_quantile
from narxsearch.model.physical.equations import Parameter
from narxsearch.model.physical.plant import Plant, delay_depths
from narxsearch.model.system import System
from narxsearch.numerics.kalman import steady_gain

# Makes an integrator decay, since no gain exists for one that the outputs do not show.
_LEAK = 1 - 1e-5


class Accuracy(NamedTuple):
    """How well the log tells a parameter. `cause` is empty if it is determined."""

    standard_error: float
    cause: str


@dataclass(frozen=True, eq=False)
class PhysicalSystem(System):
    """The system whose state is the equations' own, scaled, and then the inputs that they delay.

    Attributes:
        columns: The place of each of the equations' inputs and outputs among the model's.
        offsets: The states at rest: their known starts, or else their means.
        scales: Their spreads.
        slopes_in_log: The mean derivatives of the next states and the outputs by the states.
    """

    plant: Plant
    scaling: Scaling
    columns: Mapping[str, int]
    offsets: Array
    scales: Array
    slopes_in_log: Array
    accuracies: Mapping[str, Accuracy]
    # The past samples that are kept of each input.
    depths: Mapping[str, int] = field(init=False)

    def __post_init__(self) -> None:
        plant = self.plant
        depths = delay_depths(plant.equations, plant.step, plant.parameters)
        vars(self).update(
            depths=depths,
            memory=max([1, *depths.values()]),
            n_states=len(self.offsets) + sum(depths.values()),
            n_inputs=len(self.scaling.input_scale),
            n_outputs=len(self.scaling.output_scale),
        )

    def equations(self, x: list[Any], u: list[Any]) -> tuple[list[Any], list[Any]]:
        plant = self.plant
        scaling = self.scaling
        n = len(self.offsets)
        states = plant.bounded([x[i] * self.scales[i] + self.offsets[i] for i in range(n)])
        past = iter(x[n:])
        inputs = {}
        shifted = []
        for name, depth in self.depths.items():
            column = self.columns[name]
            line = [u[column], *(next(past) for _ in range(depth))]
            inputs[name] = [
                v * scaling.input_scale[column] + scaling.input_offset[column] for v in line
            ]
            shifted += line[:-1]
        following = plant.advanced(states, inputs)
        outputs = self.in_model_order(plant.at(states, inputs).outputs)
        return (
            [(following[i] - self.offsets[i]) / self.scales[i] for i in range(n)] + shifted,
            [
                (y - scaling.output_offset[i]) / scaling.output_scale[i]
                for i, y in enumerate(outputs)
            ],
        )

    def in_model_order(self, outputs: Sequence[Any]) -> list[Any]:
        """Sorts values for the equations' outputs as the model's outputs are."""
        places = [self.columns[name] for name in self.plant.equations.outputs]
        return [outputs[index] for index in np.argsort(places)]

    @cached_property
    def sources(self) -> np.ndarray:
        depths = self.depths
        lines = [
            self.n_outputs + self.columns[name] for name in depths for _ in range(depths[name])
        ]
        return np.array([-1] * len(self.offsets) + lines, int)

    @cached_property
    def loop(self) -> tuple[Array, Array]:
        """The mean slopes along the log, since at rest a plant may be stuck or empty."""
        a, c = np.vsplit(self.slopes_in_log * self.scales, [len(self.offsets)])
        c = np.reshape(self.in_model_order(list(c)), c.shape)
        return a / self.scales[:, None], c / self.scaling.output_scale[:, None]

    @cached_property
    def injection(self) -> Array:
        return self.kalman_gain(1.0)

    def kalman_gain(self, noise: float) -> Array:
        """The gain for noise on each state that has this multiple of the outputs' variance."""
        a, c = self.loop
        with suppress(np.linalg.LinAlgError):
            if len(a):
                return steady_gain(_LEAK * a, c, noise * np.eye(len(a)), np.eye(len(c)))
        return np.zeros(c.T.shape)

    @property
    def n_parameters(self) -> int:
        plant = self.plant
        kept = [p for p in plant.equations.parameters if plant.parameters[p.name] or not p.optional]
        return len(kept) + sum(len(term.weights) for term in plant.learnt.values())

    def named_states(self, states: Array) -> dict[str, Any]:
        """Returns the equations' states by name and in their own units, from scaled rows."""
        values = (states[..., : len(self.offsets)] * self.scales + self.offsets).T
        pairs = zip(self.plant.equations.states, values, strict=True)
        return {state.name: own.clip(state.low, state.high) for state, own in pairs}

    def parameter_rows(self, coverage: float) -> list[dict[str, Any]]:
        """Returns a row of `Model.parameters` for each fitted parameter."""
        rows = []
        for parameter in self.plant.equations.parameters:
            value = self.plant.parameters[parameter.name]
            error, cause = self.accuracies.get(parameter.name, (math.inf, "it was not assessed"))
            low, high = _interval(parameter, value, normal_quantile(coverage) * error)
            row = {"name": parameter.name, "value": value, "low": low, "high": high}
            rows.append(row | {"unit": parameter.unit, "determined": not cause, "cause": cause})
        return rows


def physical(system: System, wanted: str) -> PhysicalSystem:
    """Returns a system of equations as it is. For any other, it says what is `wanted` of it."""
    if not isinstance(system, PhysicalSystem):
        raise NarxError(f"only a model of physical equations has {wanted}; see docs/physics.md")
    return system


def _interval(parameter: Parameter, value: float, width: float) -> tuple[float, float]:
    """Returns an interval within the parameter's bounds. A dropped one's always holds zero."""
    low, high = max(value - width, parameter.low), min(value + width, parameter.high)
    return min(low, value), max(high, value)
