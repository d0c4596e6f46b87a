"""Reads a file of equations, and finds its signals among a log's."""

import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from narxsearch.data.record import Dataset, Signals
from narxsearch.data.units import TIME_UNITS
from narxsearch.errors import NarxError
from narxsearch.io.reading.units import split_unit
from narxsearch.limits import MAX_EQUATION_FILE_BYTES
from narxsearch.model.physical.equations import Equations, Place

# An entry's keys are a section, a name and one of its own, such as "rate".
_DEEPEST = 3


def given_equations(physics: Any) -> Equations | None:
    """Reads the setting `physics`, which is the path of a file, its content as a dict, or None."""
    if physics is None or isinstance(physics, Equations):
        return physics
    if isinstance(physics, Mapping):
        return Equations(physics)
    if not isinstance(physics, str | os.PathLike):
        raise NarxError(f"physics must be a path or a dict, not a {type(physics).__name__}")
    try:
        with Path(physics).expanduser().open("rb") as file:
            content = file.read(MAX_EQUATION_FILE_BYTES + 1)
    except OSError as error:
        raise NarxError(f"cannot read the equations {physics}: {error.strerror}") from None
    if len(content) > MAX_EQUATION_FILE_BYTES:
        raise NarxError(f"{physics} is over the limit of {MAX_EQUATION_FILE_BYTES:,} bytes")
    lines: dict[Place, int] = {}
    try:
        # This loader leaves every value as text, so a column named `on` or `no` keeps its name.
        root = yaml.compose(content, yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise NarxError(f"{physics}, line {line}: this is not YAML ({error.problem})") from None
    except (yaml.YAMLError, RecursionError):
        raise NarxError(f"{physics} is not YAML text; save it as UTF-8") from None
    return Equations(_content(root, (), lines, str(physics)), str(physics), lines)


def _content(node: Any, place: Place, lines: dict[Place, int], source: str) -> Any:
    """Returns a YAML node as text or as a dict, and notes the line of each entry."""
    if isinstance(node, yaml.ScalarNode):
        return None if node.value in ("", "~", "null") else node.value
    if not isinstance(node, yaml.MappingNode) or len(place) == _DEEPEST:
        return [...]
    found = {}
    for key, value in node.value:
        name = key.value if isinstance(key, yaml.ScalarNode) else "?"
        if name in found or len(lines) > MAX_EQUATION_FILE_BYTES:
            raise NarxError(f"{source}, line {key.start_mark.line + 1}: {name!r} is there twice")
        lines[(*place, name)] = key.start_mark.line + 1
        found[name] = _content(value, (*place, name), lines, source)
    return found


def named_for(equations: Equations, dataset: Dataset) -> Dataset:
    """Gives unnamed signals the equations' names, and a step without a unit their unit of time."""
    signals = dataset.signals
    unnamed = Signals.unnamed(len(signals.inputs), len(signals.outputs))
    # The order of several inputs is not stated anywhere, so theirs must be u1, u2 and so on.
    if signals.inputs == unnamed.inputs and len(signals.inputs) == len(equations.inputs) == 1:
        signals = replace(signals, inputs=tuple(equations.inputs))
    elif dataset.origin is not None:
        # A file's column `valve [V]` is the equations' `valve`, and its unit is kept apart.
        stems = {name: split_unit(name)[0] for name in dataset.units}
        wanted = set(equations.inputs) - set(signals.names)
        inputs = (stems[name] if stems.get(name) in wanted else name for name in signals.inputs)
        signals = replace(signals, inputs=tuple(inputs))
    are_named = set(signals.outputs) == set(equations.outputs)
    is_as_many = len(signals.outputs) == len(equations.outputs)
    if signals.outputs == unnamed.outputs and is_as_many and not are_named:
        signals = replace(signals, outputs=tuple(equations.outputs))
    unit = dataset.time_unit or (equations.time_unit if dataset.sample_time else None)
    names = dict(zip(dataset.signals.names, signals.names, strict=True))
    units = {names.get(name, name): own for name, own in dataset.units.items()}
    return replace(dataset, signals=signals, time_unit=unit, units=units)


def columns_of(equations: Equations, signals: Signals) -> dict[str, int]:
    """Returns the place of each of the equations' inputs and outputs among the log's."""
    inputs = signals.inputs
    columns = {
        name: inputs.index(input_among(equations, name, inputs)) for name in equations.inputs
    }
    for name in equations.outputs:
        if (place := _place(name, signals.outputs)) is None:
            with equations.at("outputs", name):
                raise NarxError(f"the log's outputs are {list(signals.outputs)}, and not this")
        columns[name] = place
    if sorted(columns[name] for name in equations.outputs) != list(range(len(signals.outputs))):
        with equations.at("outputs"):
            raise NarxError(f"each of {list(signals.outputs)} needs one expression here")
    return columns


def input_among(equations: Equations, name: str, columns: Sequence[str]) -> str:
    """Returns the column that a name in the equations stands for."""
    if (place := _place(name, columns)) is None:
        equations.refuse_input(name, columns)
    return columns[place]


def _place(name: str, columns: Sequence[str]) -> int | None:
    """Finds a column by its name, or by that without its unit and with _ for each other sign."""
    if name in columns:
        return columns.index(name)
    stems = [unicodedata.normalize("NFKC", split_unit(column)[0].strip()) for column in columns]
    places = [i for i, stem in enumerate(stems) if name in (stem, re.sub(r"\W+", "_", stem))]
    return places[0] if len(places) == 1 else None


def step_of(equations: Equations, dataset: Dataset) -> float:
    """Returns the sample time in the equations' unit of time."""
    if equations.time_unit is None:
        return dataset.sample_time or 1.0
    if dataset.step is None or dataset.step.seconds is None:
        with equations.at("time_unit"):
            raise NarxError(
                "the log has no time column, so give its step, as in --sample-time 0.5s or "
                "NarxSearch(sample_time='0.5s')"
            )
    return dataset.step.seconds / TIME_UNITS[equations.time_unit]
