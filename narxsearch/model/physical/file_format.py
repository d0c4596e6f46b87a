"""The member "physics" of `model.json`, which holds the equations as text, and what was fitted."""

import math
from typing import Any

import numpy as np

from narxsearch.data.scaling import Scaling
from narxsearch.errors import NarxError, require_integer, require_number
from narxsearch.limits import MAX_DELAY_SAMPLES, MAX_SUBSTEPS
from narxsearch.model.physical.equations import Equations
from narxsearch.model.physical.plant import Learnt, Plant, delay_depths
from narxsearch.model.physical.system import Accuracy, PhysicalSystem
from narxsearch.model.stored_numbers import stored_numbers


def encode_physics(system: PhysicalSystem) -> dict[str, Any]:
    plant = system.plant
    return {
        "equations": plant.equations.entries,
        "columns": dict(system.columns),
        "step": plant.step,
        "substeps": plant.substeps,
        "parameters": dict(plant.parameters),
        "learnt": [
            {name: np.asarray(value).tolist() for name, value in term._asdict().items()}
            for term in plant.learnt.values()
        ],
        **{name: getattr(system, name).tolist() for name in ("offsets", "scales", "slopes_in_log")},
        "accuracies": {
            name: [error if math.isfinite(error) else None, cause]
            for name, (error, cause) in system.accuracies.items()
        },
    }


def decode_physics(fields: dict[str, Any], scaling: Scaling) -> PhysicalSystem:
    equations = Equations(fields["equations"], "its equations")
    n, n_outputs = len(equations.states), len(scaling.output_scale)
    require_number("step", fields["step"], 0, ends="()")
    require_integer("substeps", fields["substeps"], 1, MAX_SUBSTEPS)
    columns = {name: fields["columns"][name] for name in (*equations.inputs, *equations.outputs)}
    for name in equations.inputs:
        require_integer(f"the column of {name}", columns[name], 0, len(scaling.input_scale) - 1)
    if sorted(columns[name] for name in equations.outputs) != list(range(n_outputs)):
        raise NarxError("the equations' outputs are not the model's")
    values = {
        p.name: float(stored_numbers(fields["parameters"], p.name)) for p in equations.parameters
    }
    if max(delay_depths(equations, fields["step"], values).values(), default=0) > MAX_DELAY_SAMPLES:
        raise NarxError(f"a delay is over {MAX_DELAY_SAMPLES} samples")
    learnt = {}
    for call, own in zip(
        equations.learnt if fields["learnt"] else (), fields["learnt"], strict=True
    ):
        count = len(call.args)
        shapes = (count,), (count,), (), (Learnt.n_weights(count),)
        pairs = zip(Learnt._fields, shapes, strict=True)
        learnt[call] = Learnt(
            *(stored_numbers(own, name, *shape).tolist() for name, shape in pairs)
        )
    offsets, scales = (stored_numbers(fields, name, n) for name in ("offsets", "scales"))
    if any(min(own, default=1) <= 0 for own in (scales, *(t.scales for t in learnt.values()))):
        raise NarxError("a scale is not positive")
    accuracies = {
        name: Accuracy(math.inf if error is None else float(error), str(cause))
        for name, (error, cause) in fields["accuracies"].items()
    }
    plant = Plant(equations, fields["step"], fields["substeps"], values, learnt)
    slopes = stored_numbers(fields, "slopes_in_log", n + n_outputs, n)
    return PhysicalSystem(plant, scaling, columns, offsets, scales, slopes, accuracies)
