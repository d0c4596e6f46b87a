"""A model's step as an ONNX graph."""

import json
import os
from pathlib import Path

import numpy as np

from narxsearch.errors import NarxError, require_choice
from narxsearch.files import write_atomically
from narxsearch.model.model import Model
from narxsearch.version import __version__

# Old enough for the runtimes on controllers.
_OPSET, _IR_VERSION = 13, 7


def to_onnx(model: Model, path: str | os.PathLike[str], *, precision: str = "double") -> Path:
    """Write (x, u) → (x_next, y), which equals `model.step`. All four are vectors."""
    write_atomically(path, onnx_bytes(model, precision))
    return Path(path)


def onnx_bytes(model: Model, precision: str) -> bytes:
    try:
        from onnx import helper, numpy_helper
    except ImportError:
        raise NarxError("this needs ONNX: pip install 'narxsearch[onnx]'") from None

    require_choice("precision", precision, ("double", "float"))
    space, dtype = model.state_space(), np.dtype("f8" if precision == "double" else "f4")
    is_tanh = np.arange(space.n_states) < space.n_nonlinear
    constants = {
        "one": np.ones(1),
        "transition": space.transition,
        "output": space.output,
        "is_tanh": is_tanh,
        "is_linear": ~is_tanh,
    }
    steps = [
        ("MatMul", ["transition", "v"], "sums"),
        ("Tanh", ["sums"], "bent"),
        ("Mul", ["bent", "is_tanh"], "tanh_part"),
        ("Mul", ["sums", "is_linear"], "linear_part"),
        ("Add", ["tanh_part", "linear_part"], "x_next"),
        ("MatMul", ["output", "v"], "y"),
    ]
    nodes = [helper.make_node("Concat", ["x", "u", "one"], ["v"], axis=0)]
    nodes += [helper.make_node(kind, inputs, [output]) for kind, inputs, output in steps]
    sizes = {
        "x": space.n_states,
        "u": space.n_inputs,
        "x_next": space.n_states,
        "y": len(space.output),
    }
    kind = helper.np_dtype_to_tensor_dtype(dtype)
    ports = [helper.make_tensor_value_info(name, kind, [size]) for name, size in sizes.items()]
    tensors = [numpy_helper.from_array(v.astype(dtype), name) for name, v in constants.items()]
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
