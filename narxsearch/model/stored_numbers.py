"""Reads the numbers of a stored file, which may have been damaged or edited."""

from typing import Any

import numpy as np

from narxsearch.data.record import Array
from narxsearch.errors import NarxError


def stored_numbers(fields: dict[str, Any], key: str, *shape: int) -> Array:
    """Returns one member as an array of finite numbers of this shape."""
    # An empty list does not say how wide its rows would be.
    values = np.zeros(shape) if fields[key] == [] and 0 in shape else np.array(fields[key])
    if values.shape != shape or values.dtype.kind not in "if" or not np.isfinite(values).all():
        raise NarxError(f"{key} must be finite numbers of shape {shape}")
    return values.astype(float)
