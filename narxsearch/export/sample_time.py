"""The step that a user gives for an export."""

from dataclasses import replace
from typing import TypeVar

from narxsearch.control.controller import Controller
from narxsearch.data.units import SampleTime
from narxsearch.errors import NarxError
from narxsearch.io.reading.timing import given_step
from narxsearch.model.model import Model

Timed = TypeVar("Timed", bound=Model | Controller)


def with_sample_time(model: Timed, sample_time: float | str) -> Timed:
    """Returns the model with this step, which is in seconds unless it names a unit."""
    size, unit = given_step("sample_time", sample_time)
    step = SampleTime(size, unit or "s")
    if model.sampling and model.time_unit and not step.matches(model.sampling):
        raise NarxError(f"the model was fitted at a step of {model.sampling}, not of {step}")
    return replace(model, sample_time=step.size, time_unit=step.unit)
