"""A model as C99: no allocation, and only libm."""

import os
import re
from pathlib import Path

import numpy as np

from narxsearch.data.record import Array
from narxsearch.errors import NarxError, require_choice
from narxsearch.export.expressions import c_language
from narxsearch.export.text import identifier, templates
from narxsearch.files import write_atomically
from narxsearch.model.model import Model
from narxsearch.model.observer.short_start import SETTLING_ROWS
from narxsearch.model.regressors import Regressor
from narxsearch.model.state_space import past_values

_LARGEST_FLOAT = 3e38
_SMALLEST_FLOAT = 1.2e-38
_SIGNATURE = b"/* A NARX echo state network, exported by narxsearch."


def to_c(
    model: Model,
    path: str | os.PathLike[str],
    *,
    precision: str = "double",
    name: str | None = None,
    force: bool = False,
) -> tuple[Path, Path]:
    """Writes the model and its observer as C99, with a header beside it.

    Args:
        model: A `Model`.
        path: The source file.
        precision: "double" or "float".
        name: What its identifiers start with. By default, the file's stem.
        force: Whether to replace a header that narxsearch did not write.

    Returns:
        The paths of the source and the header.

    Example:
        >>> source, header = to_c(model, "tank.c", precision="float")
    """
    files = c_files(model, Path(path), precision, name)
    source, header = files
    target = header.resolve()
    if target.is_file() and not (force or target.read_bytes().startswith(_SIGNATURE)):
        raise NarxError(f"{header} exists, and narxsearch did not write it; force=True replaces it")
    for file in (header, source):
        write_atomically(file, files[file], force=force)
    return source, header


def c_files(model: Model, source: Path, precision: str, name: str | None) -> dict[Path, str]:
    """The texts of `source` and of its header."""
    require_choice("precision", precision, ("double", "float"))
    if source.suffix != ".c" or not re.fullmatch(r"[\w .+-]+", source.name):
        raise NarxError(f"name the C file like model.c, in letters and digits, not {source.name!r}")
    prefix = identifier(source, name)
    header = source.with_suffix(".h")
    network = model.network
    scaling = model.scaling
    scales = scaling.scales
    if precision == "float" and scales.min() < _SMALLEST_FLOAT:
        raise NarxError("the model's units are too small for float; export it as double")

    def floats(values: Array) -> str:
        if np.abs(values).max() > _LARGEST_FLOAT:
            raise NarxError("the model's numbers are too large for float; export it as double")
        return ", ".join(f"{value * (abs(value) > _SMALLEST_FLOAT):.9e}f" for value in values)

    environment = templates()
    environment.filters.update({"literals": floats} if precision == "float" else {})
    past = past_values(network.lags)
    start_gains = model.short_start.gains
    slots = {regressor: index for index, regressor in enumerate(past)}
    code = (
        c_language("f", lambda x: floats(np.array([x]))) if precision == "float" else c_language()
    )

    def lagged(place: int) -> str:
        back, signal = divmod(place, len(scales))
        return f"state->past[{slots[Regressor(signal, -back)]}]" if back else f"now[{signal}]"

    regressors = [lagged(signal - delay * len(scales)) for signal, delay in network.regressors]
    regressors += [code.term(product, lagged) for product in network.terms.products]
    values = [f"values[{column}]" for column in range(network.n_features - 1)]
    values += ["", *(f"y[{output}]" for output in range(network.n_outputs))]
    context = {
        "regressors": zip(regressors, network.regressor_names(model.signals), strict=True),
        "sums": [code.sum(row, values) for row in network.weights],
        "observed_terms": [code.term(term, "v[{}]".format) for term in model.filter.terms],
        "model": model,
        "network": network,
        "offsets": scaling.offsets,
        "scales": scales,
        "past": past,
        "filter": model.filter,
        # C has no empty arrays.
        "start_gains": start_gains if start_gains.size else np.zeros((1, 1, network.n_outputs)),
        "settling_rows": SETTLING_ROWS,
        "slots": slots,
        "name": prefix,
        "NAME": prefix.upper(),
        "header": header.name,
        "real": precision,
    }
    context |= code.conventions(model, "{}[{}]".format) | {"unused": ()}
    files = {source: "model.c.jinja", header: "model.h.jinja"}
    return {file: environment.get_template(t).render(context) for file, t in files.items()}
