"""A model's step as an ONNX graph."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from narxsearch.data.record import Array
from narxsearch.errors import NarxError, require_choice
from narxsearch.export.symbols import Symbol, arithmetic_of, operand
from narxsearch.files import write_atomically
from narxsearch.model.model import Model
from narxsearch.model.terms import Product
from narxsearch.version import __version__

# Old enough for the runtimes on controllers.
_OPSET = 13
_IR_VERSION = 7
# The operators of each of `terms.FUNCTIONS`.
_OPERATORS = ((), ("Abs",), ("Sign",), ("Relu", "Sqrt"), ("Abs", "Sqrt"))
_OPERATIONS = {"+": "Add", "-": "Sub", "*": "Mul", "/": "Div", "floor": "Floor"}


def to_onnx(model: Model, path: str | os.PathLike[str], *, precision: str = "double") -> Path:
    """Writes `Model.step` as an ONNX graph from the vectors x and u to x_next and y.

    Args:
        model: A `Model`.
        path: The file.
        precision: "double" or "float".

    Returns:
        The path.

    Example:
        >>> path = to_onnx(model, "step.onnx")
    """
    write_atomically(path, onnx_bytes(model, precision))
    return Path(path)


class _Steps:
    """A graph's nodes and constants, as they are added. Each method gives its result's name."""

    def __init__(self, dtype: np.dtype) -> None:
        self._dtype = dtype
        self.nodes: list[tuple[str, list[str], str, dict[str, Any]]] = []
        self.constants: dict[str, np.ndarray] = {}

    def add(self, kind: str, *inputs: str | np.ndarray, **attributes: Any) -> str:
        result = f"{kind.lower()}_{len(self.nodes)}"
        names = []
        for value in inputs:
            names.append(value if isinstance(value, str) else f"constant_{len(self.constants)}")
            if not isinstance(value, str):
                is_real = value.dtype.kind == "f"
                self.constants[names[-1]] = value.astype(self._dtype if is_real else np.int64)
        self.nodes.append((kind, names, result, attributes))
        return result

    def write(self, operation: str, operands: Sequence[str | float]) -> str:
        """One operation of a convention."""
        values = [each if isinstance(each, str) else np.array([each]) for each in operands]
        if operation == "if_less":
            return self.add("Where", self.add("Less", *values[:2]), *values[2:])
        return self.add(_OPERATIONS[operation], *values)

    def entries(self, vector: str, places: range) -> list[Any]:
        return [Symbol(self.add("Gather", vector, np.array([at])), self.write) for at in places]

    def joined(self, *parts: Any) -> str:
        """One vector of names, symbols and numbers."""
        named = (part if isinstance(part, str) else operand(part) for part in parts)
        values = (each if isinstance(each, str) else np.array([each]) for each in named)
        return self.add("Concat", *values, axis=0)

    def term(self, product: Product, v: str) -> str:
        result: str | Array = np.array([product.gain])
        for place, function, slope, shift in product.factors:
            factor = self.add("Mul", self.add("Gather", v, np.array([place])), np.array([slope]))
            factor = self.add("Add", factor, np.array([shift]))
            for operator in _OPERATORS[function]:
                factor = self.add(operator, factor)
            result = self.add("Mul", result, factor)
        return self.add("Add", result, np.array([product.level]))

    def times(self, matrix: Array, v: str) -> str:
        """Without its zeros: rows with equally many weights go together."""
        used = matrix != 0
        used[~used.any(axis=1), 0] = True
        counts = used.sum(axis=1)
        sums = []
        for count in np.unique(counts):
            rows = counts == count
            values = self.add("Gather", v, np.nonzero(used[rows])[1].reshape(-1, count))
            products = self.add("Mul", values, matrix[rows][used[rows]].reshape(-1, count))
            sums.append(self.add("ReduceSum", products, np.array([1]), keepdims=0))
        order = np.argsort(np.argsort(counts, kind="stable"))
        return self.add("Gather", self.add("Concat", *sums, axis=0), order)


def onnx_bytes(model: Model, precision: str) -> bytes:
    try:
        from onnx import helper, numpy_helper
    except ImportError:
        raise NarxError("this needs ONNX: pip install 'narxsearch[onnx]'") from None

    require_choice("precision", precision, ("double", "float"))
    space = model.state_space()
    dtype = np.dtype("f8" if precision == "double" else "f4")
    steps = _Steps(dtype)
    conventions = model.conventions
    do = arithmetic_of(steps.write)
    n_states = space.n_states + conventions.n_memory
    memory = steps.entries("x", range(space.n_states, n_states))
    state = steps.add("Gather", "x", np.arange(space.n_states)) if memory else "x"
    inputs: list[Any] = ["u"]
    if conventions.inputs:
        inputs = conventions.read_inputs(do, steps.entries("u", range(space.n_inputs)), memory)
    v = steps.joined(state, *inputs, 1.0)
    if space.terms:
        v = steps.add("Concat", v, *(steps.term(term, v) for term in space.terms), axis=0)
    is_tanh = np.arange(space.n_states) < space.n_nonlinear
    following = steps.times(space.transition, v) if space.n_states else state
    if is_tanh.any():
        bent = steps.add("Mul", steps.add("Tanh", following), 1.0 * is_tanh)
        following = steps.add("Add", bent, steps.add("Mul", following, 1.0 - is_tanh))
    outputs: list[Any] = [steps.times(space.output, v)]
    if conventions.outputs:
        own = steps.entries(outputs[0], range(len(space.output)))
        outputs = conventions.write_outputs(do, own, memory)
    ends = {"x_next": steps.joined(following, *memory), "y": steps.joined(*outputs)}
    steps.nodes += [("Identity", [result], name, {}) for name, result in ends.items()]
    nodes = [helper.make_node(kind, ins, [out], **more) for kind, ins, out, more in steps.nodes]
    sizes = {
        "x": n_states,
        "u": space.n_inputs,
        "x_next": n_states,
        "y": len(space.output),
    }
    kind = helper.np_dtype_to_tensor_dtype(dtype)
    ports = [helper.make_tensor_value_info(name, kind, [size]) for name, size in sizes.items()]
    tensors = [numpy_helper.from_array(value, name) for name, value in steps.constants.items()]
    graph = helper.make_model(
        helper.make_graph(nodes, "step", ports[:2], ports[2:], tensors),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="narxsearch",
        producer_version=__version__,
        doc_string="One sample of a NARX echo state network. At rest, x is zero.",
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
