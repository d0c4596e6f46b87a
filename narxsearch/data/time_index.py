"""The times in the index of a DataFrame or a Series."""

from typing import Any

import numpy as np

from narxsearch.data.record import Array
from narxsearch.data.units import SampleTime
from narxsearch.errors import NarxError

# So many rows are enough to show the step.
_ROWS = 1000


def index_seconds(data: Any, n_rows: int | None = None) -> Array | None:
    """The seconds since the first row, if `data` has an index of dates, periods or durations."""
    index = getattr(data, "index", None)
    if not hasattr(index, "dtype") or len(index) < 2:  # type: ignore[arg-type]
        return None
    moments: Any = index[:n_rows]  # type: ignore[index]
    if hasattr(moments, "to_timestamp"):
        moments = moments.to_timestamp()
    if moments.dtype.kind not in "mM":
        return None
    return (moments - moments[0]).to_numpy("m8[ns]") / np.timedelta64(1, "s")


def require_step_of_index(data: Any, fitted: SampleTime | None) -> None:
    """Refuses rows whose index has another step than a model's."""
    if fitted is None or not fitted.seconds or (times := index_seconds(data, _ROWS)) is None:
        return
    steps = np.diff(times)
    if not len(steps := steps[~np.isnan(steps)]):
        return
    # Stamps may be rounded, and a few rows may be missing.
    usual = float(np.median(steps))
    near = steps[np.abs(steps - usual) <= 1.001 * abs(usual)]
    sizes = usual, float(near.mean()), float(steps.mean())
    if usual < 0:
        raise NarxError("the index runs backwards in time; sort the rows with sort_index()")
    slack = np.ptp(near) / len(near) ** 0.5
    if not any(
        SampleTime(size, "s").matches(fitted) or abs(size - fitted.seconds) < slack
        for size in sizes
    ):
        raise NarxError(
            f"the index has a step of {SampleTime(usual, 's')}, but the model takes a row every "
            f"{fitted}; resample the rows to that step"
        )
