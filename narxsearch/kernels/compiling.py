"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:10]

# No kernel makes an array, so none is compiled to count references to them.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
# Python never calls these, so no time goes into compiling a way for it to.
_INLINED: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True}

inlined: Callable[..., Any] = njit(**_OPTIONS, **_INLINED)


def kernel(function: Any, variant: str = "") -> Any:
    """Compiles a function with Numba, and caches it on disk where that can be written."""
    # Numba watches only a function's own file, but it names the cached code after the function.
    function.__qualname__ = f"{function.__name__}{variant}_{_DIGEST}"
    try:
        return njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder can be written, so each process compiles for itself
        return njit(nogil=True, **_OPTIONS)(function)
