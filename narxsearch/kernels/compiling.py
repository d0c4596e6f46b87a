"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:10]

inlined: Callable[..., Any] = njit(forceinline=True, error_model="numpy")


def kernel(function: Any) -> Any:
    # Numba watches only a function's own file, but it names the cached code after the function.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:  # no folder can be written, so each process compiles for itself
        return njit(nogil=True, error_model="numpy")(function)
