"""The selected model as an MLflow model: `model.json` and this loader, with no pickle."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from narxsearch.data.arrays import as_matrix
from narxsearch.data.modes import indicator_names
from narxsearch.data.units import Step
from narxsearch.errors import NarxError
from narxsearch.model.model import Model
from narxsearch.model.model_file import load_model


class _Simulation:
    def __init__(self, model: Model) -> None:
        self.model = model

    def predict(self, model_input: pd.DataFrame, params: Any = None) -> pd.DataFrame:
        """A free run. Output columns, where given, start it: fill only the washout's rows."""
        signals = self.model.signals
        start = None
        # MLflow has dropped the columns that the signature lacks, so any other is a clock.
        others = model_input.columns.difference([*signals.columns, *signals.outputs])
        clocks = [model_input[name] for name in others]
        if model_input.index.dtype.kind in "mM":
            clocks.append(model_input.index.to_series())
        for clock in clocks:
            _require_step(clock, self.model.sampling)
        if set(signals.outputs) <= set(model_input.columns):
            measured = as_matrix(
                model_input[list(signals.outputs)], signals.outputs, "y", gaps=True
            )
            start = measured[: self.model.washout]
        elif set(signals.outputs) & set(model_input.columns):
            raise NarxError(f"give all of the outputs {list(signals.outputs)}, or none")
        run = self.model.simulate(model_input[list(signals.columns)], start)
        return pd.DataFrame(run, index=model_input.index, columns=list(signals.outputs))


def _require_step(clock: pd.Series, fitted: Step | None) -> None:
    """Refuse rows at another step than the model's. Numbers count in the model's unit of time."""
    clock = clock.dropna().iloc[:1000]
    unit = None
    if clock.dtype.kind not in "mM" and clock.astype(str).str.count(":").ge(2).all():
        clock = pd.to_datetime(clock, format="mixed", errors="coerce", utc=True)
    if clock.dtype.kind in "mM":
        steps = clock.diff().dt.total_seconds()
        unit = "s"
    else:
        steps = pd.to_numeric(clock, errors="coerce").diff()
    size = float(steps.median()) if steps.notna().any() else 0.0
    # Dates can be compared only with a step whose unit is known.
    if fitted is None or size <= 0 or (unit and not fitted.unit):
        return
    if not (given := Step(size, unit or fitted.unit)).matches(fitted):
        raise NarxError(
            f"the rows are {given} apart, but the model takes a row every {fitted}; resample them "
            "to that step, or use narxsearch simulate with --resample"
        )


def _allow_csv() -> None:
    """MLflow's server asks a signature for pandas types to parse CSV, and `AnyType` has none."""
    from mlflow.types import DataType, Schema

    original: Callable[..., Any] = Schema.pandas_types

    def pandas_types(schema: Any) -> list[Any]:
        types = [column.type for column in schema.inputs]
        if not any(type(kind).__name__ == "AnyType" for kind in types):
            return original(schema)
        return [kind.to_pandas() if isinstance(kind, DataType) else None for kind in types]

    if original.__module__.startswith("mlflow"):
        Schema.pandas_types = pandas_types  # type: ignore[method-assign, assignment]


def _load_pyfunc(path: str) -> _Simulation:
    """MLflow calls this by name, so stored runs depend on it and on this module's path."""
    _allow_csv()
    return _Simulation(load_model(path))


def save_mlflow_model(
    model_file: Path, example: np.ndarray, folder: Path, time_column: str | None = None
) -> None:
    """`example` holds a few rows of inputs, and `time_column` names the clock of their log."""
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
