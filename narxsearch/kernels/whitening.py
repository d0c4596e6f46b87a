"""Taking a slow disturbance out of rows of errors, or of their derivatives.

Past their end, `gains` and `scales` keep their last value.
"""

from narxsearch.data.record import Array
from narxsearch.kernels.lanes import kernel


@kernel
def whiten_rows(rows: Array, pole: float, gains: Array, scales: Array, level: Array) -> None:
    """Each row becomes its scaled innovation. `level` is the predicted disturbance, carried on."""
    own = rows.dtype.type
    for t in range(len(rows)):
        step = min(t, len(gains) - 1)
        gain, scale, kept = own(gains[step]), own(scales[step]), own(pole)
        for j in range(rows.shape[1]):
            innovation = rows[t, j] - level[j]
            level[j] = kept * level[j] + gain * innovation
            rows[t, j] = scale * innovation


@kernel
def whiten_rows_transposed(rows: Array, pole: float, gains: Array, scales: Array) -> None:
    for j in range(rows.shape[1]):
        pulled = 0.0
        for t in range(len(rows) - 1, -1, -1):
            step = min(t, len(gains) - 1)
            innovation = scales[step] * rows[t, j] + gains[step] * pulled
            pulled = pole * pulled - innovation
            rows[t, j] = innovation
