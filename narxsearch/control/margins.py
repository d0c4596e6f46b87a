"""A controller's margins at each operating point, with each input's loop broken in turn."""

from typing import Any

import numpy as np

from narxsearch.control.frequency import Response, is_stable, margins_of, phase_of
from narxsearch.control.laws import Loop
from narxsearch.control.loops import Loops
from narxsearch.control.mpc import Predictive
from narxsearch.control.operating_range import MIDDLE, OperatingRange, Point
from narxsearch.control.plant_errors import noise_of
from narxsearch.model.bands import COVERAGE, normal_quantile


def margin_rows(
    scope: OperatingRange,
    law: Loops | Predictive,
    points: list[Point] | None = None,
    width: float = normal_quantile(COVERAGE),
) -> list[dict[str, Any]]:
    """Returns a row for each input at five levels. Intervals reach `width` standard errors."""
    rows = []
    for point in points or [point for point in scope.points if point.place % 2]:
        u, y, disturbances = scope.values_at(point)
        controller = Response.of(law.linearised(u, y, disturbances))
        selected = np.ix_(range(len(controller.gains)), scope.outputs, scope.inputs)
        plant, errors = point.response.gains[selected], point.errors[selected]
        difference = np.eye(len(u)) - controller.gains @ plant
        phase = point.response.phase + controller.phase + phase_of(np.linalg.det(difference))
        place = scope.inputs.index(point.column)
        loop = 1 / np.linalg.inv(difference)[:, place, place] - 1
        # Each path through this input counts by its share of the loop.
        paths = np.abs(controller.gains[:, place] * plant[:, :, place]) + 1e-300
        error = np.sum(paths * errors[:, :, place], axis=1) / paths.sum(axis=1)
        row = margins_of(loop, width * error, is_stable(phase))
        step = scope.model.sample_time or 1.0
        row |= {"delay_margin": row["delay_margin"] * step, "crossover": row["crossover"] / step}
        rows.append(
            {"input": scope.model.signals.inputs[point.column], "level": scope.level(point)} | row
        )
    return rows


def worst_peak(
    scope: OperatingRange, law: Loops | Predictive | Loop, points: list[Point], width: float
) -> float:
    """Returns the largest peak sensitivity at the points, within `width` standard errors."""
    law = Loops([law], len(scope.disturbances)) if isinstance(law, Loop) else law
    return max(row["peak_sensitivity_high"] for row in margin_rows(scope, law, points, width))


def noise_share(scope: OperatingRange, law: Predictive) -> float:
    """Returns the largest share of its range by which the sensors' noise at once moves an input."""
    direct = law.linearised(*scope.values_at(scope.points[MIDDLE])).D
    moves = np.linalg.norm(direct * noise_of(scope.model)[scope.outputs], axis=1)
    return float(np.max(moves / np.ptp(law.limits, axis=1)))
