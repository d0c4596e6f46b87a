"""The part of this package that a logged model needs, so that it runs without it."""

import hashlib
import re
from importlib.metadata import version
from pathlib import Path

_ROOT = Path(__file__).parents[1]
_LIBRARIES = ("numba", "numpy", "pandas", "pint", "scipy")
_IMPORT = re.compile(r"^from narxsearch\.([\w.]+) import ([\w, ]*)", re.MULTILINE)


def requirements() -> list[str]:
    return [f"{name}=={version(name)}" for name in _LIBRARIES]


def copy_with_imports(module: str, folder: Path) -> Path:
    """Copies a module and its imports under a new name, which no installed release has."""
    sources = {}
    waiting = [module.removeprefix("narxsearch.")]
    while waiting:
        path = Path(waiting.pop().replace(".", "/") + ".py")
        if path not in sources and (_ROOT / path).exists():
            sources[path] = (_ROOT / path).read_text(encoding="utf-8")
            for parent, names in _IMPORT.findall(sources[path]):
                waiting += [parent, *(f"{parent}.{name.strip()}" for name in names.split(","))]
    digest = hashlib.sha256("".join(sources.values()).encode()).hexdigest()[:10]
    package = folder / f"narxsearch_{digest}"
    for path, text in sources.items():
        (package / path).parent.mkdir(parents=True, exist_ok=True)
        (package / path).with_name("__init__.py").touch()
        renamed = text.replace("from narxsearch.", f"from {package.name}.")
        (package / path).write_text(renamed, encoding="utf-8")
    return package
