"""A model as a MATLAB function that needs no toolbox. It runs in Octave too."""

import os
import re
from pathlib import Path

from narxsearch.errors import NarxError
from narxsearch.export.graphs import step_graph
from narxsearch.export.source_code import MATLAB
from narxsearch.export.text import templates
from narxsearch.files import write_atomically
from narxsearch.model.model import Model

# The language's keywords, and what the function itself names.
_TAKEN = """break case catch classdef continue else elseif end for function global if otherwise
parfor persistent return spmd switch try while error isempty nargin numel size tanh zeros
floor sqrt exp log sin atan pick k u x y"""


def to_matlab(model: Model, path: str | os.PathLike[str]) -> Path:
    """Writes the function `[y, x] = NAME(u, x)` for MATLAB or Octave.

    Args:
        model: A `Model`.
        path: The file, whose stem is NAME.

    Returns:
        The path.

    Examples:
        >>> path = to_matlab(model, "tank.m")
    """
    write_atomically(path, matlab_text(model, Path(path)))
    return Path(path)


def matlab_text(model: Model, file: Path) -> str:
    if (
        not re.fullmatch(r"(?!v\d+\.)[A-Za-z][A-Za-z0-9_]{0,62}\.m", file.name)
        or file.stem in _TAKEN.split()
    ):
        raise NarxError(
            f"MATLAB names a function after its file: name it like tank.m, not {file.name!r}"
        )
    lines, (x_next, y) = MATLAB.statements(step_graph(model))
    context = {"model": model, "name": file.stem, "lines": lines, "x_next": x_next, "y": y}
    return templates().get_template("model.m.jinja").render(context)
