"""Small, accurate simulation models from logged inputs and outputs.

Names load on first use, so that simulating a saved model imports no search library.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from narxsearch.version import __version__ as __version__

if TYPE_CHECKING:
    from narxsearch.errors import NarxError
    from narxsearch.estimator import NarxSearch
    from narxsearch.export.c_source import to_c
    from narxsearch.export.casadi_function import to_casadi
    from narxsearch.export.fmu import to_fmu
    from narxsearch.export.matlab_function import to_matlab
    from narxsearch.export.onnx_graph import to_onnx
    from narxsearch.export.sympy_equations import to_sympy
    from narxsearch.model.model import Model
    from narxsearch.model.model_class import ModelClass
    from narxsearch.model.model_file import load_model
    from narxsearch.search.families import EchoStateFamily, PolynomialFamily
    from narxsearch.search.grid import IncrementalGridSampler
    from narxsearch.search.sdrr import SDRRSampler
    from narxsearch.training.bounds import ParameterSet
    from narxsearch.training.certificates import certify, echo_state_condition
    from narxsearch.training.family import Family, TrainingSet
    from narxsearch.training.train import train

__all__ = [
    "EchoStateFamily",
    "Family",
    "IncrementalGridSampler",
    "Model",
    "ModelClass",
    "NarxError",
    "NarxSearch",
    "ParameterSet",
    "PolynomialFamily",
    "SDRRSampler",
    "TrainingSet",
    "certify",
    "echo_state_condition",
    "load_model",
    "to_c",
    "to_casadi",
    "to_fmu",
    "to_matlab",
    "to_onnx",
    "to_sympy",
    "train",
]

_MODULES = {
    "EchoStateFamily": "search.families",
    "Family": "training.family",
    "PolynomialFamily": "search.families",
    "TrainingSet": "training.family",
    "IncrementalGridSampler": "search.grid",
    "Model": "model.model",
    "ModelClass": "model.model_class",
    "NarxError": "errors",
    "NarxSearch": "estimator",
    "ParameterSet": "training.bounds",
    "SDRRSampler": "search.sdrr",
    "certify": "training.certificates",
    "echo_state_condition": "training.certificates",
    "load_model": "model.model_file",
    "to_c": "export.c_source",
    "to_casadi": "export.casadi_function",
    "to_fmu": "export.fmu",
    "to_matlab": "export.matlab_function",
    "to_onnx": "export.onnx_graph",
    "to_sympy": "export.sympy_equations",
    "train": "training.train",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'narxsearch' has no attribute {name!r}")
    return getattr(import_module(f"narxsearch.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
