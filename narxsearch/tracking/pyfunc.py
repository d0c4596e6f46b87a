"""The selected model as an MLflow model: `model.json` and this loader, with no pickle."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from narxsearch.data.arrays import as_matrix
from narxsearch.data.modes import indicator_names
from narxsearch.errors import NarxError
from narxsearch.model.model import Model
from narxsearch.model.model_file import load_model
from narxsearch.tracking.mlflow_internals import IN_SIGNATURE, keep_unlisted_columns
from narxsearch.tracking.served_table import in_model_units, require_even_time


class _Simulation:
    def __init__(self, model: Model) -> None:
        self.model = model

    def predict(self, model_input: pd.DataFrame, params: Any = None) -> pd.DataFrame:
        """A free run. Output columns, where given, start it: fill only the washout's rows."""
        signals = self.model.signals
        start = None
        model_input = in_model_units(model_input, self.model)
        require_even_time(model_input, self.model, model_input.attrs.get(IN_SIGNATURE, ()))
        if set(signals.outputs) <= set(model_input.columns):
            measured = as_matrix(
                model_input[list(signals.outputs)], signals.outputs, "y", gaps=True
            )
            start = measured[: self.model.washout]
        elif set(signals.outputs) & set(model_input.columns):
            raise NarxError(f"give all of the outputs {list(signals.outputs)}, or none")
        run = self.model.simulate(model_input[list(signals.columns)], start)
        return pd.DataFrame(run, index=model_input.index, columns=list(signals.outputs))


def _load_pyfunc(path: str) -> _Simulation:
    """Loads a logged model. MLflow calls this by name, so stored runs depend on its path."""
    model = load_model(path)
    keep_unlisted_columns({*model.signals.columns, *model.signals.outputs})
    return _Simulation(model)


def save_mlflow_model(
    model_file: Path, example: np.ndarray, folder: Path, time_column: str | None = None
) -> None:
    """Saves an MLflow model. `example` holds rows of inputs, and `time_column` is their clock."""
    import mlflow.pyfunc
    from mlflow.models import ModelSignature
    from mlflow.types import ColSpec, Schema
    from mlflow.types.schema import AnyType

    from narxsearch.tracking.carried_code import copy_with_imports, requirements

    model = load_model(model_file)
    signals = model.signals
    modes = dict(signals.modes)
    given = signals.columns or signals.outputs
    # Under "double", MLflow would refuse whole numbers and booleans before they got here.
    inputs = [
        ColSpec("string" if name in modes else AnyType(), name, required=name in given)
        for name in signals.columns + signals.outputs
    ]
    if model.sample_time:
        clocks = {"time", time_column or "time"} - {*signals.columns, *signals.outputs}
        inputs += [ColSpec(AnyType(), name, required=False) for name in sorted(clocks)]
    table = pd.DataFrame(example, columns=list(signals.inputs))
    for name, labels in modes.items():
        places = table[indicator_names(name, labels)].to_numpy() @ np.arange(1, len(labels))
        table[name] = [labels[round(place)] for place in places]
    # Without inputs, the rows of a table with empty outputs say how far to run.
    table = table.reindex(columns=list(given))
    outputs = [ColSpec("double", name) for name in signals.outputs]
    with tempfile.TemporaryDirectory() as scratch:
        package = copy_with_imports(__name__, Path(scratch))
        mlflow.pyfunc.save_model(
            str(folder),
            loader_module=f"{package.name}.tracking.pyfunc",
            code_paths=[str(package)],
            data_path=str(model_file),
            signature=ModelSignature(Schema(list(inputs)), Schema(list(outputs))),
            input_example=table,
            metadata={
                "sample_time": model.sample_time,
                "time_unit": model.time_unit,
                "units": dict(model.units),
            },
            pip_requirements=requirements(),
        )
