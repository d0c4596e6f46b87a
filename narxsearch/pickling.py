"""Helpers that keep pickles from naming the package's inner modules."""

import copyreg
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from operator import methodcaller
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)


def public(cls: Class) -> Class:
    """Marks a class that `__init__.pyi` lists, so that pickles outlive a move of its file."""
    cls.__module__ = "narxsearch"
    return cls


def made_by(cls: type, method: str, *arguments: Any) -> tuple[Any, tuple[type]]:
    """Returns what `__reduce__` needs to call a public class's method.

    Given the method itself, cloudpickle would store its code, and the inner modules that it uses.
    """
    return methodcaller(method, *arguments), (cls,)


@contextmanager
def copyable_locks() -> Iterator[None]:
    """Makes the copy of a lock a new lock, since some of Optuna's samplers hold one."""
    lock = type(threading.Lock())
    copyreg.pickle(lock, lambda _: (threading.Lock, ()))
    try:
        yield
    finally:
        copyreg.dispatch_table.pop(lock, None)
