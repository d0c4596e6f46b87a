"""Nested variables as columns: what MATLAB, HDF5 and NumPy files have in common."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from narxsearch.data.reading.sizes import require_shape
from narxsearch.data.reading.table import Column, Table, unnamed
from narxsearch.data.reading.units import stated_step

# The fields in which Simulink and dSPACE keep a signal's samples, its name and its time.
_SAMPLES, _LABELS, _TIMES = ("values", "Data"), ("label", "Name", "name"), ("time", "Time", "t")


class Opaque(NamedTuple):
    """A MATLAB object, which only MATLAB can decode."""

    kind: str


def from_variables(variables: Mapping[str, Any], transposed: bool = False) -> Table:
    """Vectors are columns. A matrix `m` gives m[0], m[1], …, along its shorter side.

    An array need only have a shape, a dtype and slices, so that it can stay on disk.
    """
    walk = _Walk(transposed)
    columns = [c for name, value in variables.items() for c in walk.columns(value, name)]
    return Table(columns, step=stated_step(walk.settings), unreadable=walk.unreadable)


class _Walk:
    def __init__(self, transposed: bool) -> None:
        self.transposed, self.n_columns = transposed, 0
        self.settings: list[list[str]] = []
        self.unreadable: list[str] = []

    def columns(self, value: Any, path: str, label: str = "") -> Iterator[Column]:
        if isinstance(value, Opaque):
            self.unreadable.append(
                f"{path!r} is a MATLAB {value.kind}, which only MATLAB can read; save it with "
                "writetimetable or writetable, or save its signals as plain arrays"
            )
        elif isinstance(value, Mapping):
            yield from self._struct(value, path)
        elif isinstance(value, list):
            for index, item in enumerate(value, 1):
                for column in self.columns(item, f"{path}({index})"):
                    # The label says more than the place in an array of structs.
                    if column.aliases and not column.matrix:
                        column.name, column.aliases = column.aliases[0], [column.name]
                    yield column
        elif isinstance(value, int | float):
            self.settings += [[path.rpartition(".")[2], repr(float(value))], []]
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
        if not axes:
            yield from self.columns(float(np.asarray(array[()]).ravel()[0]), path)
        if len(axes) not in (1, 2) or 0 in array.shape:
            return
        n_rows, width = array.shape[axes[0]], array.shape[axes[1]] if len(axes) == 2 else 1
        self.n_columns += width
        require_shape(0, self.n_columns)
        for index in range(width):
            read, suffix = partial(_read, array, axes, index), f"[{index}]" * (width > 1)
            matrix = [name for name in (path, label) if name and width > 1]
            name = path + suffix if path else unnamed(index)
            yield Column(name, n_rows, read, [label + suffix] * bool(label), matrix)


class _Field:
    """One field of an array of records."""

    def __init__(self, part: Any, records: Any, name: str) -> None:
        self._part, self.dtype = part, records.dtype[name]
        self.shape = records.shape

    def __getitem__(self, place: Any) -> Any:
        return self._part[place]


def _read(array: Any, axes: list[int], index: int, count: int) -> pd.Series:
    places: dict[int, Any] = dict(zip(axes, (slice(count), index), strict=False))
    values = np.asarray(array[tuple(places.get(axis, 0) for axis in range(len(array.shape)))])
    return pd.Series(values.astype(values.dtype.newbyteorder("="), copy=False))
