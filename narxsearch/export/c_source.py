"""A model or a controller as C99: no allocation, and only libm."""

import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from narxsearch.control.controller import Controller
from narxsearch.errors import NarxError, require_choice
from narxsearch.export.blocks import loops_of
from narxsearch.export.graphs import (
    forecast_graph,
    reading_graph,
    start_graph,
    step_graph,
    update_graph,
)
from narxsearch.export.source_code import C, c_function
from narxsearch.export.text import identifier, templates
from narxsearch.files import write_atomically
from narxsearch.model.model import Model
from narxsearch.model.observer.start import SETTLING_ROWS
from narxsearch.numerics.graph import Graph

_LARGEST_FLOAT = 3e38
_SMALLEST_FLOAT = 1.2e-38
# The first line of a header from any release.
_SIGNATURE = re.compile(rb"/\* A [\w ]+, exported by narxsearch\.")


def to_c(
    model: Model | Controller,
    path: str | os.PathLike[str],
    *,
    precision: str = "double",
    name: str | None = None,
    force: bool = False,
) -> tuple[Path, Path]:
    """Writes a model and its observer, or a controller, as C99, with a header beside it.

    Args:
        model: A `Model`, or a `Controller` of any kind but MPC.
        path: The source file.
        precision: "double" or "float".
        name: What its identifiers start with. By default, the file's stem.
        force: Whether to replace a header that narxsearch did not write.

    Returns:
        The paths of the source and the header.

    Examples:
        >>> source, header = to_c(model, "tank.c", precision="float")
    """
    files = c_files(model, Path(path), precision, name)
    source, header = files
    target = header.resolve()
    if target.is_file() and not (force or _SIGNATURE.match(target.read_bytes())):
        raise NarxError(f"{header} exists, and narxsearch did not write it; force=True replaces it")
    for file in (header, source):
        write_atomically(file, files[file], force=force)
    return source, header


def c_files(
    model: Model | Controller, source: Path, precision: str, name: str | None
) -> dict[Path, str]:
    """The texts of `source` and of its header."""
    require_choice("precision", precision, ("double", "float"))
    if source.suffix != ".c" or not re.fullmatch(r"[\w .+-]+", source.name):
        raise NarxError(f"name the C file like model.c, in letters and digits, not {source.name!r}")
    prefix = identifier(source, name)
    header = source.with_suffix(".h")
    language = C._replace(call="{}f({})", number=_float_literal) if precision == "float" else C
    function = partial(c_function, language=language)
    context = {"name": prefix, "NAME": prefix.upper(), "header": header.name, "real": precision}
    if isinstance(model, Controller):
        stem, own = "controller", _of_controller(model, function)
    elif precision == "float" and model.scaling.scales.min() < _SMALLEST_FLOAT:
        raise NarxError("the model's units are too small for float; export it as double")
    else:
        stem, own = "model", _of_model(model, function)
    environment = templates()
    environment.filters["literals"] = lambda values: ", ".join(
        map(language.number, values.tolist())
    )
    files = {source: f"{stem}.c.jinja", header: f"{stem}.h.jinja"}
    return {file: environment.get_template(t).render(context | own) for file, t in files.items()}


def _of_model(model: Model, function: Callable[..., str]) -> dict[str, Any]:
    return {
        "model": model,
        "system": model.system,
        "functions": [
            function(step_graph(model), "step", "x_next", "y"),
            function(reading_graph(model), "scale_signals", "next_memory", "signals"),
            function(start_graph(model), "correct", "x_next"),
            function(update_graph(model), "update", "x_next"),
            function(forecast_graph(model), "forecast", "x_next", "y"),
        ],
        "start_gains": model.start_estimator.gains,
        "settling_rows": SETTLING_ROWS,
    }


def _of_controller(controller: Controller, function: Callable[..., str]) -> dict[str, Any]:
    law = loops_of(controller)
    m, d = len(law.loops), law.n_disturbances
    step = Graph(law.equations, **law.sizes, known=2 * m + d)
    rest = Graph(lambda *values: (law.rest_equations(*values),), u=m, y=m, d=d)
    functions = [function(step, "step", "x_next", "inputs"), function(rest, "rest", "x")]
    return {"controller": controller, "n_states": law.sizes["x"], "functions": functions}


def _float_literal(value: float) -> str:
    if abs(value) > _LARGEST_FLOAT:
        raise NarxError("the model's numbers are too large for float; export it as double")
    return f"{value * (abs(value) > _SMALLEST_FLOAT):.9e}f"
