"""Pickles name a class by its module. For a public class, that is the package itself."""

import copyreg
import threading
from contextlib import AbstractContextManager
from operator import methodcaller
from typing import Any, TypeVar
from unittest.mock import patch

Class = TypeVar("Class", bound=type)


def public(cls: Class) -> Class:
    """Marks a class that `__init__.pyi` lists, so that pickles outlive a move of its file."""
    cls.__module__ = "narxsearch"
    return cls


def made_by(cls: type, method: str, *arguments: Any) -> tuple[Any, tuple[type]]:
    """For `__reduce__`: a call of a public class's method.

    Given the method itself, cloudpickle would store its code, and the inner modules that it uses.
    """
    return methodcaller(method, *arguments), (cls,)


def copyable_locks() -> AbstractContextManager[Any]:
    """A context in which the copy of a lock is a new one. Some of Optuna's samplers hold a lock."""
    lock = type(threading.Lock())
    return patch.dict(copyreg.dispatch_table, {lock: lambda _: (threading.Lock, ())})
