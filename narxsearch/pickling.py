"""Pickles name a class by its module. For a public class, that is the package itself."""

from typing import TypeVar

Class = TypeVar("Class", bound=type)


def public(cls: Class) -> Class:
    """Marks a class that `__init__.pyi` lists, so that pickles outlive a move of its file."""
    cls.__module__ = "narxsearch"
    return cls
