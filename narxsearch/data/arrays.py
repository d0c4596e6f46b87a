"""Converts arrays, DataFrames and lists of them to checked (samples, channels) arrays."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from narxsearch.data.modes import indicator_names, indicators, modes_in
from narxsearch.data.record import Array, Recording, Signals
from narxsearch.errors import NarxError
from narxsearch.limits import MAX_ROWS, MAX_SIGNALS
from narxsearch.words import counted

# Squares of larger values overflow.
LARGEST_VALUE = 1e150


def as_vector(values: Any, size: int, name: str) -> Array:
    """Returns `values` as a checked vector of `size` finite numbers."""
    try:
        vector = np.asarray(values, dtype=float).ravel()
    except (TypeError, ValueError):
        raise NarxError(f"{name} must hold {counted(size, 'number')}, not {values!r}") from None
    if len(vector) != size or not np.isfinite(vector).all():
        raise NarxError(f"{name} must hold {counted(size, 'finite number')}, not {vector}")
    return vector


def is_several(data: Any) -> bool:
    """Whether `data` is a list of recordings. A list of plain lists is one table of rows."""
    return (
        isinstance(data, list | tuple)
        and len(data) > 0
        and all(getattr(item, "ndim", 0) >= 1 for item in data)
    )


def column_names(data: Any) -> tuple[str, ...] | None:
    labels: list[Any] = (
        list(data.columns) if hasattr(data, "columns") else [getattr(data, "name", None)]
    )
    return tuple(labels) if labels and all(isinstance(label, str) for label in labels) else None


def as_matrix(data: Any, names: Sequence[str], role: str, *, gaps: bool = False) -> Array:
    """Returns `data` as floats with a column for each name. Named columns are matched by name."""
    given = column_names(data) if hasattr(data, "columns") else None
    if given is not None and set(names) <= set(given):
        data = data[list(names)]
    elif given is not None and not _are_defaults(names):
        raise NarxError(f"{role} needs the columns {list(names)}, but has {list(given)}")
    table = _as_table(data, role)
    if table.shape[1] != len(names):
        raise NarxError(
            f"{role} needs {counted(len(names), 'column')} ({', '.join(names)}), but its shape is "
            f"{table.shape}; arrays are (samples, channels)"
        )
    if table.dtype.kind not in "biuf":
        table = _parse_objects(table, names)
    matrix = np.ascontiguousarray(table, dtype=np.float64)
    bad = np.abs(matrix) > LARGEST_VALUE
    if not gaps:
        bad |= np.isnan(matrix)
    if bad.any():
        row, column = np.argwhere(bad)[0]
        fault = describe_unusable(matrix[row, column])
        raise NarxError(f"column {names[column]!r} has {fault} in row {row} (counted from 0)")
    return matrix


def as_inputs(u: Any, signals: Signals, *, gaps: bool = False) -> Array:
    """Returns the inputs as floats. Modes may come as text, or as the inputs that stand for it."""
    if not signals.inputs:
        return np.empty((len(_as_table(u, "u")), 0))
    given = column_names(u) if hasattr(u, "columns") else None
    modes = dict(signals.modes)
    if modes and given is not None and set(signals.columns) <= set(given):
        u = np.asarray(u[list(signals.columns)], dtype=object)
        given = None
    if modes and given is None:
        table = _as_table(u, "u")
        if table.dtype.kind not in "biuf" and table.shape[1] == len(signals.columns):
            u = np.hstack(
                [
                    indicators(name, modes[name], cells)
                    if name in modes
                    else as_matrix(cells, [name], "u", gaps=True)
                    for name, cells in zip(signals.columns, table.T, strict=True)
                ]
            )
    elif modes and not set(signals.inputs) <= set(given or ()):
        raise NarxError(f"u needs the columns {list(signals.columns)}, but has {given}")
    return as_matrix(u, signals.inputs, "u", gaps=gaps)


def with_modes(signals: Signals, columns: dict[str, Any]) -> Signals:
    """Returns the signals with an input for each mode that the text `columns` hold."""
    found = {name: modes for name in columns if (modes := modes_in(name, columns[name]))}
    names = (indicator_names(n, found[n]) if n in found else [n] for n in signals.inputs)
    return Signals(tuple(chain.from_iterable(names)), signals.outputs, tuple(found.items()))


def describe_unusable(value: float) -> str:
    if np.isnan(value):
        return "a missing value"
    return "an infinite value" if np.isinf(value) else f"the unusably large value {value:g}"


def as_recordings(
    u: Any, y: Any, signals: Signals | None = None
) -> tuple[list[Recording], Signals]:
    """Pair inputs with outputs. Missing values stay in, as NaN."""
    if y is None:
        raise NarxError(
            "the outputs y are missing: this requires y to be passed, but the target y is None"
        )
    outputs = list(y) if is_several(y) else [y]
    inputs = list(u) if is_several(u) else [u]
    if u is None or (isinstance(u, list | tuple) and len(u) == 0):
        inputs = [np.empty((len(_as_table(one, "y")), 0)) for one in outputs]
    if len(inputs) != len(outputs):
        raise NarxError(f"u has {counted(len(inputs), 'recording')}, but y has {len(outputs)}")
    signals = signals or _name_signals(inputs, outputs[0])
    recordings = []
    for number, (one_u, one_y) in enumerate(zip(inputs, outputs, strict=True), start=1):
        place = f"recording {number}: " if len(inputs) > 1 else ""
        try:
            recording = Recording(
                as_inputs(one_u, signals, gaps=True),
                as_matrix(one_y, signals.outputs, "y", gaps=True),
            )
        except NarxError as error:
            raise NarxError(f"{place}{error}") from None
        if len(recording.u) != len(recording.y):
            raise NarxError(
                f"{place}unequal lengths: {(*signals.inputs, 'u')[0]!r} has {len(recording.u)} "
                f"rows and {signals.outputs[0]!r} has {len(recording.y)}"
            )
        recordings.append(recording)
    return recordings, signals


def check_signals(signals: Signals) -> Signals:
    names = signals.names
    if not signals.outputs:
        raise NarxError("a model needs at least one output")
    if len(names) > MAX_SIGNALS:
        raise NarxError(
            f"{len(names)} signals are over the limit of {MAX_SIGNALS}; "
            "arrays are (samples, channels)"
        )
    for name in names:
        if names.count(name) > 1:
            raise NarxError(f"column {name!r} is given twice; every signal needs its own name")
    return signals


def _name_signals(inputs: list[Any], y: Any) -> Signals:
    first = _as_table(inputs[0], "u")
    default = Signals.unnamed(first.shape[1], _as_table(y, "y").shape[1])
    named = Signals(column_names(inputs[0]) or default.inputs, column_names(y) or default.outputs)
    if first.dtype.kind in "biuf":
        return check_signals(named)
    names = list(check_signals(named).inputs)
    tables = [
        _as_table(u[names] if set(names) <= set(getattr(u, "columns", ())) else u, "u")
        for u in inputs
    ]
    cells = np.vstack([table for table in tables if table.shape[1] == len(names)]).T
    return check_signals(with_modes(named, dict(zip(names, cells, strict=True))))


def _are_defaults(names: Sequence[str]) -> bool:
    default = Signals.unnamed(len(names), len(names))
    return tuple(names) in (default.inputs, default.outputs)


def _as_table(data: Any, role: str) -> np.ndarray:
    if hasattr(data, "toarray"):
        raise NarxError(f"{role} is a sparse matrix; give it as a dense array")
    try:
        table = np.asarray(data)
    except ValueError:
        raise NarxError(
            f"{role} has rows of unequal length; give several recordings as a list of arrays"
        ) from None
    if np.ma.isMaskedArray(data):
        table = np.where(np.ma.getmaskarray(data), np.nan, table)
    if table.ndim not in (1, 2):
        raise NarxError(f"{role} must be (samples, channels), but its shape is {table.shape}")
    if len(table) > MAX_ROWS:
        raise NarxError(f"{role} has {len(table):,} rows, over the limit of {MAX_ROWS:,}")
    if table.dtype.kind in "cmM":
        hint = ". Complex data not supported: give its two parts" * (table.dtype.kind == "c")
        raise NarxError(f"{role} must hold real numbers, not {table.dtype}{hint}")
    return table[:, None] if table.ndim == 1 else table


def _parse_objects(table: np.ndarray, names: Sequence[str]) -> Array:
    import pandas as pd

    matrix = np.empty(table.shape)
    for column, name in enumerate(names):
        cells = pd.Series(table[:, column], dtype=object)
        numbers = pd.to_numeric(cells, errors="coerce")
        text = np.flatnonzero(numbers.isna() & cells.notna())
        if len(text):
            raise NarxError(
                f"column {name!r} has the text {str(cells[text[0]])!r} in row {text[0]} "
                "(counted from 0), where a number should be"
            )
        matrix[:, column] = numbers.to_numpy(dtype=float, na_value=np.nan)
    return matrix
