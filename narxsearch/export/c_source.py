"""A model as C99: no allocation, and only libm."""

import os
import re
from pathlib import Path

import numpy as np

from narxsearch.data.record import Array
from narxsearch.errors import NarxError, require_choice
from narxsearch.export.text import identifier, templates
from narxsearch.files import write_atomically
from narxsearch.model.model import Model
from narxsearch.model.state_space import past_values

_LARGEST_FLOAT, _SMALLEST_FLOAT = 3e38, 1.2e-38


def to_c(
    model: Model,
    path: str | os.PathLike[str],
    *,
    precision: str = "double",
    name: str | None = None,
) -> tuple[Path, Path]:
    """Write `path` and a header beside it. Identifiers start with `name`, or the file's stem."""
    require_choice("precision", precision, ("double", "float"))
    source = Path(path)
    if source.suffix != ".c" or not re.fullmatch(r"[\w .+-]+", source.name):
        raise NarxError(f"name the C file like model.c, in letters and digits, not {source.name!r}")
    prefix = identifier(source, name)
    header, network, scaling = source.with_suffix(".h"), model.network, model.scaling
    scales = np.r_[scaling.output_scale, scaling.input_scale]
    if precision == "float" and scales.min() < _SMALLEST_FLOAT:
        raise NarxError("the model's units are too small for float; export it as double")

    def floats(values: Array) -> str:
        if np.abs(values).max() > _LARGEST_FLOAT:
            raise NarxError("the model's numbers are too large for float; export it as double")
        return ", ".join(f"{value * (abs(value) > _SMALLEST_FLOAT):.9e}f" for value in values)

    environment = templates()
    environment.filters.update({"literals": floats} if precision == "float" else {})
    past = past_values(network.regressors)
    context = {
        "model": model,
        "network": network,
        "offsets": np.r_[scaling.output_offset, scaling.input_offset],
        "scales": scales,
        "past": past,
        "filter": model.filter,
        "start_gain": None
        if model.filter.gains.forces_start(network)
        else model.filter.gains.start,
        "slots": {regressor: index for index, regressor in enumerate(past)},
        "name": prefix,
        "NAME": prefix.upper(),
        "header": header.name,
        "real": precision,
    }
    files = {header: "model.h.jinja", source: "model.c.jinja"}
    texts = {file: environment.get_template(t).render(context) for file, t in files.items()}
    for file, text in texts.items():
        write_atomically(file, text)
    return source, header
