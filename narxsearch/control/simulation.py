"""A controller's responses to a step of its set point and then to a load, on the model."""

import math
from typing import NamedTuple

import numpy as np

from narxsearch.control.controller import Controller
from narxsearch.control.operating_range import OperatingRange, Point
from narxsearch.control.plant_errors import noise_of
from narxsearch.data.record import Array

# As shares of the set points' range and of the input's.
_STEP = 0.1
_LOAD = 0.05
# Each response is followed for this many times one over the crossover.
_LENGTH = 20
_LENGTHS = (40, 1500)
_LEAD = 5


class LoopResponse(NamedTuple):
    """One loop's signals in the data's units. The load comes at the sample `load_from`."""

    set_point: Array
    output: Array
    input: Array
    load_from: int

    def figures(self) -> dict[str, float]:
        """Returns the integrated absolute errors in samples, the overshoot and the travel."""
        errors = self.set_point - self.output
        first, second = errors[: self.load_from], errors[self.load_from :]
        step = self.set_point[-1] - self.set_point[0]
        return {
            "set_point_error": float(np.abs(first).sum()),
            "load_error": float(np.abs(second).sum()),
            "overshoot": float(max(-(first / step).min(), 0)),
            "travel": float(np.abs(np.diff(self.input)).sum()),
        }


def response_length(controller: Controller, loop: int) -> int:
    """Returns the samples in which a loop settles."""
    own = [
        row["crossover"]
        for row in controller.margin_rows
        if row["input"] == controller.inputs[loop]
    ]
    crossover = np.median(
        [value for value in own if not math.isnan(value)] or [0.1 / (controller.sample_time or 1)]
    )
    return int(np.clip(_LENGTH / crossover / (controller.sample_time or 1), *_LENGTHS))


def loop_response(
    scope: OperatingRange,
    controller: Controller,
    point: Point,
    output: int,
    length: int,
    noise: bool = False,
) -> LoopResponse:
    """Steps the set point of the controller's `output`, and then loads the point's input."""
    system, scaling = scope.model.system, scope.model.scaling
    u, y, disturbances = scope.values_at(point)
    targets = scope.set_points(scope.outputs[output])
    step = _STEP * (np.ptp(targets) or scaling.output_scale[scope.outputs[output]])
    step *= 1 if y[output] <= np.mean([targets.min(), targets.max()]) else -1
    load = _LOAD * np.ptp(scope.covered[point.column])
    law = controller.law
    own = law.rest(u, y, disturbances)
    state, inputs = point.state, point.inputs.copy()
    rng = np.random.default_rng(0)
    rows = []
    for k in range(-_LEAD, 2 * length):
        measured = scaling.restore_outputs(system.run(state, inputs[None])[1][0])[scope.outputs]
        wanted = y + step * (k >= 0) * (np.arange(len(y)) == output)
        sensed = measured + noise * noise_of(scope.model)[scope.outputs] * rng.normal(size=len(y))
        own = law.step(own, wanted, sensed, disturbances)
        u = own[-len(u) :]
        rows.append((wanted[output], measured[output], u[scope.inputs.index(point.column)]))
        levels = scaling.restore_inputs(point.inputs)
        levels[scope.inputs] = u
        levels[point.column] += load * (k >= length)
        state = system.run(state, (inputs := scaling.inputs(levels))[None])[0]
    set_point, outputs, moves = np.array(rows).T
    return LoopResponse(set_point, outputs, moves, length + _LEAD)
