"""A model's step, and its observer's, as CasADi functions."""

import tempfile
from pathlib import Path
from typing import Any

from narxsearch.errors import require_choice
from narxsearch.export.graphs import forecast_graph, step_graph, update_graph
from narxsearch.model.model import Model

_GRAPHS = {"step": step_graph, "update": update_graph, "forecast": forecast_graph}


def to_casadi(model: Model, function: str = "step") -> Any:
    """Gives one sample of the model, or of its observer, to CasADi.

    Args:
        model: A `Model`.
        function: "step" is (x, u) → (x_next, y), and equals `Model.step`. The others work on an
            observer's `full_state`: "update" is (x, u, y) → x_next, where NaN is not measured, and
            "forecast" is (x, u) → (x_next, y), one sample without a measurement.

    Returns:
        A `casadi.Function`.

    Examples:
        >>> state, level = to_casadi(model)(model.initial_state(), 0.5)
    """
    import casadi

    require_choice("function", function, tuple(_GRAPHS))
    graph = _GRAPHS[function](model)
    ports = {name: casadi.SX.sym(name, len(own)) for name, own in graph.arguments.items()}
    values = dict(ports)
    if "known" in ports:
        del ports["known"]
        # NaN is the one value that is not below infinity.
        values["known"] = ports["y"] < casadi.inf
        values["y"] = casadi.if_else(values["known"], ports["y"], 0)
    vectors = graph.in_casadi(*values.values())
    names = ["x_next", "y"][: len(vectors)]
    return casadi.Function(function, list(ports.values()), vectors, list(ports), names)


def casadi_bytes(model: Model, function: str) -> bytes:
    """The file that `casadi.Function.load` opens."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "function.casadi")
        to_casadi(model, function).save(str(file))
        return file.read_bytes()
