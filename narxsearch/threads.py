"""Keeping linear algebra to one thread."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any


def one_thread() -> AbstractContextManager[Any]:
    """A context in which BLAS uses one thread. Small products gain nothing from more."""
    return _controller().limit(limits=1)


@cache
def _controller() -> Any:
    """Returns the one controller of BLAS threads, since making one takes milliseconds."""
    import scipy.linalg  # noqa: F401 (SciPy has a BLAS of its own, which must be loaded first)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
