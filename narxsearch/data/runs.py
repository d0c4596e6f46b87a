"""Several runs in one table, told apart by a column."""

from typing import Any

import numpy as np

from narxsearch.errors import NarxError

# A column with a new value every few rows is a clock or a signal.
_LEAST_MEAN_LENGTH = 5


def rows_of_runs(name: str, labels: Any) -> list[np.ndarray]:
    """The rows of each value among `labels`, in the order in which the values first appear.

    An empty cell continues the run above it, as in a spreadsheet that names each run once.
    """
    import pandas as pd

    cells = pd.Series(np.asarray(labels, object))
    codes, values = pd.factorize(cells.mask(cells.astype(str).str.strip() == "").ffill())
    if not len(codes) or codes[0] < 0:
        raise NarxError(f"the run column {name!r} is empty in the first row")
    if len(values) * _LEAST_MEAN_LENGTH > len(codes):
        raise NarxError(
            f"the run column {name!r} has {len(values):,} values in {len(codes):,} rows, so it "
            "cannot be what numbers the runs"
        )
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def split_runs(u: Any, y: Any, name: str) -> tuple[list[np.ndarray], list[Any], list[Any]]:
    """Each run's rows, inputs and outputs, from a DataFrame `u` that has the column `name`."""
    if name not in getattr(u, "columns", ()):
        raise NarxError(f"run={name!r} needs X to be a DataFrame with that column")
    if y is not None and len(y) != len(u):
        raise NarxError(f"unequal lengths: X has {len(u)} rows and y has {len(y)}")
    runs = rows_of_runs(name, u[name])
    outputs = getattr(y, "iloc", None) or np.asarray(y)
    inputs = [u.drop(columns=name).iloc[rows] for rows in runs]
    return runs, inputs, [None if y is None else outputs[rows] for rows in runs]
