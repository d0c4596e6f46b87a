"""Nested variables as columns: what MATLAB, HDF5 and NumPy files have in common."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from narxsearch.io.reading.sizes import require_shape
from narxsearch.io.reading.table import Column, Table, unnamed
from narxsearch.io.reading.units import stated_step

# The fields in which Simulink and dSPACE keep a signal's samples, its name and its time.
_SAMPLES = ("values", "Data")
_LABELS = ("label", "Name", "name")
_TIMES = ("time", "Time", "t")


class Opaque(NamedTuple):
    """A MATLAB object, which only MATLAB can decode."""

    kind: str


class Described(NamedTuple):
    """An array with HDF5's attributes: its unit, and scalars of which one may be its step."""

    array: Any
    unit: str
    scalars: dict[str, "float | Described"]


def from_variables(variables: Mapping[str, Any], transposed: bool = False) -> Table:
    """Makes a table of variables. A matrix `m` gives m[0], m[1], …, along its shorter side.

    An array need only have a shape, a dtype and slices, so that it can stay on disk.
    """
    walk = _Walk(transposed)
    columns = [c for name, value in variables.items() for c in walk.columns(value, name)]
    return Table(_with_steps(columns, variables, ""), unreadable=walk.unreadable)


def _with_steps(columns: list[Column], fields: Mapping[str, Any], path: str) -> list[Column]:
    """Give the steps that a group's scalars state to its columns, unless a nearer group has any."""
    steps = {}
    for name, value in fields.items():
        array, unit = value[:2] if isinstance(value, Described) else (value, "")
        if isinstance(array, int | float) or _is_single_number(array):
            amount = float(np.asarray(array[()] if hasattr(array, "dtype") else array).ravel()[0])
            if step := stated_step([[name, f"{amount!r} {unit}".strip()]]):
                steps[f"{path}.{name}".lstrip(".")] = step
    for column in columns:
        column.steps = column.steps or steps
    return columns


def _is_single_number(value: Any) -> bool:
    shape = getattr(value, "shape", None)
    return shape is not None and set(shape) <= {1} and value.dtype.kind in "iuf"


class _Walk:
    def __init__(self, transposed: bool) -> None:
        self.transposed = transposed
        self.n_columns = 0
        self.unreadable: list[str] = []

    def columns(self, value: Any, path: str, label: str = "") -> Iterator[Column]:
        if isinstance(value, Opaque):
            self.unreadable.append(
                f"{path!r} is a MATLAB {value.kind}, which only MATLAB can read; save it with "
                "writetimetable or writetable, or save its signals as plain arrays"
            )
        elif isinstance(value, Described):
            for column in _with_steps(
                list(self.columns(value.array, path, label)), value.scalars, path
            ):
                column.stated_unit = value.unit
                yield column
        elif isinstance(value, Mapping):
            yield from _with_steps(list(self._struct(value, path)), value, path)
        elif isinstance(value, list):
            for index, item in enumerate(value, 1):
                for column in self.columns(item, f"{path}({index})"):
                    # The label says more than the place in an array of structs.
                    if column.aliases and not column.matrix:
                        column.name, column.aliases = column.aliases[0], [column.name]
                    yield column
        elif hasattr(value, "dtype") and value.dtype.names:
            for name in value.dtype.names:
                part = value.fields(name) if hasattr(value, "fields") else value[name]
                yield from self.columns(_Field(part, value, name), name)
        elif hasattr(value, "dtype") and value.dtype.kind in "biufMm" and value.shape is not None:
            yield from self._array(value, path, label)

    def _struct(self, fields: Mapping[str, Any], path: str) -> Iterator[Column]:
        labels = (fields.get(name) for name in _LABELS)
        label = next((text for text in labels if isinstance(text, str) and text), "")
        found = {
            name: list(self.columns(value, f"{path}.{name}", label * (name in _SAMPLES)))
            for name, value in fields.items()
        }
        # dSPACE has the times under X, and the signals under Y.
        times = found.get("X", []) if isinstance(fields.get("X"), Mapping | list) else []
        times = [*times, *(column for name in _TIMES for column in found.get(name, []))]
        for column in (column for some in found.values() for column in some):
            if column.clock is None and column not in times:
                column.clock = next((t for t in times if t.n_rows == column.n_rows), None)
            yield column

    def _array(self, array: Any, path: str, label: str) -> Iterator[Column]:
        axes = [axis for axis, size in enumerate(array.shape) if size != 1]
        axes = sorted(axes[:: -1 if self.transposed else 1], key=lambda axis: -array.shape[axis])
        if len(axes) not in (1, 2) or 0 in array.shape:
            return
        n_rows = array.shape[axes[0]]
        width = array.shape[axes[1]] if len(axes) == 2 else 1
        self.n_columns += width
        require_shape(0, self.n_columns)
        for index in range(width):
            read = partial(_read, array, axes, index)
            suffix = f"[{index}]" * (width > 1)
            matrix = [name for name in (path, label) if name and width > 1]
            name = path + suffix if path else unnamed(index)
            yield Column(name, n_rows, read, [label + suffix] * bool(label), matrix)


class _Field:
    """One field of an array of records."""

    def __init__(self, part: Any, records: Any, name: str) -> None:
        self._part = part
        self.dtype = records.dtype[name]
        self.shape = records.shape

    def __getitem__(self, place: Any) -> Any:
        return self._part[place]


def _read(array: Any, axes: list[int], index: int, count: int) -> pd.Series:
    places: dict[int, Any] = dict(zip(axes, (slice(count), index), strict=False))
    values = np.asarray(array[tuple(places.get(axis, 0) for axis in range(len(array.shape)))])
    return pd.Series(values.astype(values.dtype.newbyteorder("="), copy=False))
