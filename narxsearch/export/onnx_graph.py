"""A model's step as an ONNX graph."""

import json
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from narxsearch.errors import NarxError, require_choice
from narxsearch.export.graphs import step_graph
from narxsearch.files import write_atomically
from narxsearch.kernels.graph import FUNCTIONS
from narxsearch.model.model import Model
from narxsearch.version import __version__

# Old enough for the runtimes on controllers.
_OPSET = 13
_IR_VERSION = 7
# ONNX's numbers for its types.
_FLOAT, _DOUBLE = 1, 11
_OPERATORS = {"product": "Mul", "quotient": "Div", **{name: name.title() for name in FUNCTIONS}}


def to_onnx(model: Model, path: str | os.PathLike[str], *, precision: str = "double") -> Path:
    """Writes `Model.step` as an ONNX graph from the vectors x and u to x_next and y.

    Args:
        model: A `Model`.
        path: The file.
        precision: "double" or "float".

    Returns:
        The path.

    Examples:
        >>> path = to_onnx(model, "step.onnx")
    """
    write_atomically(path, onnx_bytes(model, precision))
    return Path(path)


class _Nodes:
    """The nodes and constants of an ONNX graph, as they are added. A value is a vector of one."""

    def __init__(self, dtype: np.dtype) -> None:
        self._dtype = dtype
        self.nodes: list[tuple[str, list[str], str, dict[str, Any]]] = []
        self.constants: dict[str, np.ndarray] = {}

    def add(self, kind: str, *inputs: str, name: str = "", **attributes: Any) -> str:
        """Adds a node, and returns the name of its result."""
        name = name or f"{kind.lower()}_{len(self.nodes)}"
        self.nodes.append((kind, list(inputs), name, attributes))
        return name

    def constant(self, values: Any, dtype: Any = None) -> str:
        name = f"constant_{len(self.constants)}"
        self.constants[name] = np.array(values, dtype or self._dtype)
        return name

    def sum(self, values: list[str], weights: Sequence[float], constant: float) -> str:
        if not values:
            return self.constant([constant])
        vector = self.add("Concat", *values, axis=0)
        total = self.add("MatMul", self.constant([weights]), vector)
        return self.add("Add", total, self.constant([constant])) if constant else total

    def if_less(self, a: str, b: str, then: str, otherwise: str) -> str:
        return self.add("Where", self.add("Less", a, b), then, otherwise)

    def atan(self, x: str) -> str:
        """Takes one Newton step from the single-precision value, as runtimes lack any other."""
        rough = self.add("Atan", self.add("Cast", x, to=_FLOAT))
        y = self.add("Cast", rough, to=_DOUBLE if self._dtype.itemsize == 8 else _FLOAT)
        cos = self.add("Sin", self.sum([y], [1.0], np.pi / 2))
        miss = self.add("Sub", self.add("Mul", x, cos), self.add("Sin", y))
        slope = self.add("Add", self.add("Mul", x, self.add("Sin", y)), cos)
        return self.add("Add", y, self.add("Div", miss, slope))


def onnx_bytes(model: Model, precision: str) -> bytes:
    try:
        from onnx import helper, numpy_helper
    except ImportError:
        raise NarxError("this needs ONNX: pip install 'narxsearch[onnx]'") from None

    require_choice("precision", precision, ("double", "float"))
    dtype = np.dtype("f8" if precision == "double" else "f4")
    step = step_graph(model)
    added = _Nodes(dtype)
    operations = {name: partial(added.add, kind) for name, kind in _OPERATORS.items()}
    arguments = (
        [added.add("Gather", name, added.constant([i], np.int64)) for i in range(len(own))]
        for name, own in step.arguments.items()
    )
    x_next, y = step.evaluate(
        {**operations, "sum": added.sum, "if_less": added.if_less, "atan": added.atan}, *arguments
    )
    added.add("Concat", *(x_next or ["x"]), name="x_next", axis=0)
    added.add("Concat", *y, name="y", axis=0)
    nodes = [helper.make_node(kind, ins, [out], **more) for kind, ins, out, more in added.nodes]
    sizes = {"x": len(x_next), "u": model.system.n_inputs, "x_next": len(x_next), "y": len(y)}
    kind = helper.np_dtype_to_tensor_dtype(dtype)
    ports = [helper.make_tensor_value_info(name, kind, [size]) for name, size in sizes.items()]
    tensors = [numpy_helper.from_array(value, name) for name, value in added.constants.items()]
    graph = helper.make_model(
        helper.make_graph(nodes, "step", ports[:2], ports[2:], tensors),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="narxsearch",
        producer_version=__version__,
        doc_string="One sample of a dynamic model. At rest, x is zero.",
    )
    about = {
        "inputs": model.signals.inputs,
        "outputs": model.signals.outputs,
        "sample_time": model.sample_time,
        "time_unit": model.time_unit,
        "units": dict(model.units),
    }
    helper.set_model_props(graph, {name: json.dumps(value) for name, value in about.items()})
    return graph.SerializeToString()
