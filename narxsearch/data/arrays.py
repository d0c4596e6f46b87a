"""Arrays, DataFrames and lists of them to checked (samples, channels) arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from narxsearch.data.record import Array, Recording, Signals
from narxsearch.errors import NarxError
from narxsearch.limits import MAX_ROWS, MAX_SIGNALS

# Squares of larger values overflow.
LARGEST_VALUE = 1e150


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
    """`data` as floats with one column a name. Named columns are matched by name."""
    given = column_names(data) if hasattr(data, "columns") else None
    if given is not None and set(names) <= set(given):
        data = data[list(names)]
    elif given is not None and not _are_defaults(names):
        raise NarxError(f"{role} needs the columns {list(names)}, but has {list(given)}")
    table = _as_table(data, role)
    if table.shape[1] != len(names):
        raise NarxError(
            f"{role} needs {len(names)} column(s) ({', '.join(names)}), but its shape is "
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


def describe_unusable(value: float) -> str:
    if np.isnan(value):
        return "a missing value"
    return "an infinite value" if np.isinf(value) else f"the unusably large value {value:g}"


def as_recordings(
    u: Any, y: Any, signals: Signals | None = None
) -> tuple[list[Recording], Signals]:
    """Pair inputs with outputs. Missing values stay in, as NaN."""
    if y is None:
        raise NarxError("the outputs y are missing")
    inputs = list(u) if is_several(u) else [u]
    outputs = list(y) if is_several(y) else [y]
    if len(inputs) != len(outputs):
        raise NarxError(f"u has {len(inputs)} recording(s), but y has {len(outputs)}")
    signals = signals or _name_signals(inputs[0], outputs[0])
    recordings = []
    for number, (one_u, one_y) in enumerate(zip(inputs, outputs, strict=True), start=1):
        place = f"recording {number}: " if len(inputs) > 1 else ""
        try:
            recording = Recording(
                as_matrix(one_u, signals.inputs, "u", gaps=True),
                as_matrix(one_y, signals.outputs, "y", gaps=True),
            )
        except NarxError as error:
            raise NarxError(f"{place}{error}") from None
        if len(recording.u) != len(recording.y):
            raise NarxError(
                f"{place}unequal lengths: {signals.inputs[0]!r} has {len(recording.u)} rows "
                f"and {signals.outputs[0]!r} has {len(recording.y)}"
            )
        recordings.append(recording)
    return recordings, signals


def check_signals(signals: Signals) -> Signals:
    names = signals.names
    if not signals.inputs or not signals.outputs:
        raise NarxError("a model needs at least one input and one output")
    if len(names) > MAX_SIGNALS:
        raise NarxError(
            f"{len(names)} signals are over the limit of {MAX_SIGNALS}; "
            "arrays are (samples, channels)"
        )
    for name in names:
        if names.count(name) > 1:
            raise NarxError(f"column {name!r} is given twice; every signal needs its own name")
    return signals


def _name_signals(u: Any, y: Any) -> Signals:
    default = Signals.unnamed(_as_table(u, "u").shape[1], _as_table(y, "y").shape[1])
    return check_signals(
        Signals(column_names(u) or default.inputs, column_names(y) or default.outputs)
    )


def _are_defaults(names: Sequence[str]) -> bool:
    default = Signals.unnamed(len(names), len(names))
    return tuple(names) in (default.inputs, default.outputs)


def _as_table(data: Any, role: str) -> np.ndarray:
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
        raise NarxError(f"{role} must hold real numbers, not {table.dtype}")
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
