"""A model of the user's own family: it simulates, and says clearly what else it cannot do."""

import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from narxsearch.data.arrays import as_inputs, as_matrix, is_several
from narxsearch.data.conventions import NO_CONVENTIONS, Conventions
from narxsearch.data.gaps import filled
from narxsearch.data.record import Array, Signals
from narxsearch.data.scaling import Scaling
from narxsearch.data.translation import Translator
from narxsearch.data.units import SampleTime
from narxsearch.errors import NarxError
from narxsearch.model.file_format import FORMAT, VERSION
from narxsearch.model.logged import decode_conventions, encode_conventions, logged_run
from narxsearch.model.model import Model
from narxsearch.model.model_class import ModelClass
from narxsearch.pickling import made_by, public


class Unsupported(NarxError, AttributeError):
    """The error for what only our own models can do. As an `AttributeError`, `hasattr` takes it."""


@public
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class OwnModel:
    """What a search returns for a family of your own. Of a `Model`'s methods it has `simulate`.

    Attributes:
        trained: What the family's `train` returned.
        family: The name of the family's class.
        model_class: The regressors, and the hyperparameters as `values`.

    Examples:
        >>> arx.simulate(u, y[:50]).shape
        (1200,)
    """

    trained: Any
    family: str
    model_class: ModelClass
    signals: Signals
    scaling: Scaling
    washout: int
    noise_bound: Array
    sampling: SampleTime | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    # Of the free run on the training data. Its file holds no weights, so this tells it from others.
    rmse: float | None = None
    conventions: Conventions = NO_CONVENTIONS

    refined = False
    band = gains = uncertainty = None

    @property
    def n_parameters(self) -> int | None:
        return getattr(self.trained, "n_parameters", None)

    def simulate(self, u: Any, y_init: Any = None) -> Any:
        """Simulates as `Model.simulate` does. Without `y_init`, it starts from the means."""
        if is_several(u):
            starts = [None] * len(u) if y_init is None else y_init
            return [self.simulate(*pair) for pair in zip(u, starts, strict=True)]
        translator = Translator(self.conventions)
        inputs = translator.read_inputs(as_inputs(u, self.signals))
        outputs = self.signals.outputs
        start = self.scaling.output_offset[None]
        measured = start[:0]
        if y_init is not None and np.size(y_init):
            measured = as_matrix(y_init, outputs, "y_init", gaps=True)
            start = translator.read_outputs(measured, inputs)
            if self.conventions.counters:
                start = filled(start, self.scaling.output_offset)
        run = np.reshape(self.trained.simulate(inputs, start), (len(inputs), len(outputs)))
        if self.conventions:
            run = logged_run(translator, run, measured, outputs)
        is_flat = len(outputs) == 1 and np.ndim(u if y_init is None else y_init) == 1
        return run[:, 0] if is_flat else run

    @property
    def continuous(self) -> "OwnModel":
        """The same model without its conventions."""
        return replace(self, conventions=NO_CONVENTIONS)

    def describe(self) -> str:
        return f"{self.family} {self.model_class.describe()}"

    def to_json(self) -> str:
        """A record of what it is. `load_model` reads no further than the family's name."""
        fields = {"format": FORMAT, "version": VERSION, "family": self.family, "rmse": self.rmse}
        fields |= {"inputs": self.signals.inputs, "outputs": self.signals.outputs}
        return json.dumps(fields | {"model_class": self.model_class.to_dict()}, indent=2) + "\n"

    def save(self, path: str | os.PathLike[str]) -> None:
        raise self._refusal("be saved as model.json; pickle it instead")

    def __reduce__(self) -> tuple[Any, tuple[type]]:
        """Pickles plain values in place of the inner classes, which a release may move."""
        plain = {
            "signals": asdict(self.signals),
            "scaling": asdict(self.scaling),
            "sampling": self.sampling and tuple(self.sampling),
            "conventions": encode_conventions(self.conventions),
        }
        return made_by(OwnModel, "_unpickled", vars(self) | plain)

    @classmethod
    def _unpickled(cls, values: dict[str, Any]) -> "OwnModel":
        inner: dict[str, Any] = {
            "signals": Signals(**values["signals"]),
            "scaling": Scaling(**values["scaling"]),
            "sampling": values["sampling"] and SampleTime(*values["sampling"]),
        }
        if "conventions" in values:
            sizes = len(inner["signals"].inputs), len(inner["signals"].outputs)
            inner["conventions"] = decode_conventions(values["conventions"], *sizes)
        return cls(**values | inner)

    def __repr__(self) -> str:
        return f"OwnModel({self.describe()})"

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not (hasattr(Model, name) or name in Model.__annotations__):
            raise AttributeError(name)
        raise self._refusal(f"be exported, and has no {name}; that takes family=esn or polynomial")

    def _refusal(self, what: str) -> Unsupported:
        return Unsupported(f"a model of the family {self.family} cannot {what}")
