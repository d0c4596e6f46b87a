"""Lets a pickle of version 1 find its classes, which it names by their modules of then.

Those that have moved since are stood in for here. The others must stay where they are, or join
`_MOVED`; `tests/test_stored_formats.py` opens a pickle that names them all.
"""

import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class _Gains:
    """Becomes the observer's `Gains`, in which one field has a new name."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        from narxsearch.model.observer.gains import Gains

        state["innovation_model"] = state.pop("foresight")
        vars(self).update(state)
        self.__class__ = Gains  # type: ignore[assignment]


class _Cached:
    """Takes the place of what a model had computed from its fields, and drops on loading."""

    def __new__(cls, *arguments: Any) -> "_Cached":
        return super().__new__(cls)


_MOVED: dict[str, dict[str, type]] = {
    "narxsearch.model.gains": {"Gains": _Gains},
    "narxsearch.model.dynamics": {"Dynamics": _Cached, "_Experiment": _Cached},
    "narxsearch.model.filter": {"Filter": _Cached, "Sparse": _Cached},
    "narxsearch.model.state_space": {"StateSpace": _Cached},
}


class _Finder:
    """The finder of the moved modules. Python asks it last, for one that it finds nowhere else."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader) if name in _MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module).update(_MOVED[module.__name__])


def find_moved_modules() -> None:
    """Makes `pickle.load` open pickles of version 1 from now on."""
    sys.meta_path.append(_Finder())
