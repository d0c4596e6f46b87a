"""Taking a slow disturbance out of errors, or of their derivatives.

Rows that are not `known` become zero and are passed over. Past their end, `gains` and `scales`
keep their last value.
"""

from typing import Any

from narxsearch.data.record import Array
from narxsearch.kernels.compiling import kernel


@kernel
def whiten_rows(
    rows: Array, known: Any, pole: float, gains: Array, scales: Array, levels: Array, counts: Any
) -> None:
    """`rows` is (samples, outputs, any), and becomes its scaled innovations.

    `levels`, the predicted disturbances, and `counts` of the rows seen are carried on.
    """
    own = rows.dtype.type
    for t in range(len(rows)):
        for output in range(rows.shape[1]):
            if not known[t, output]:
                for j in range(rows.shape[2]):
                    rows[t, output, j] = 0
                continue
            step = min(counts[output], len(gains) - 1)
            gain = own(gains[step])
            scale = own(scales[step])
            kept = own(pole)
            counts[output] += 1
            for j in range(rows.shape[2]):
                innovation = rows[t, output, j] - levels[output, j]
                levels[output, j] = kept * levels[output, j] + gain * innovation
                rows[t, output, j] = scale * innovation
