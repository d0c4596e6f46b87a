"""A model in refinement, with all that is needed to go on."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from narxsearch.data.record import Array, Signals
from narxsearch.data.scaling import Scaling
from narxsearch.model.model import Model
from narxsearch.model.model_class import ModelClass
from narxsearch.model.network import Network
from narxsearch.model.reservoir import empty_network
from narxsearch.problem.disturbance import WHITE, Disturbance
from narxsearch.problem.metrics import Scores
from narxsearch.problem.training_set import TrainingSet
from narxsearch.training.feasible_set import largest_residual

FIRST_DAMPING = 1e-2
_UNSCORED = Scores(*[math.nan] * 4)
# A file holds finite numbers, even for a candidate whose units blow up.
_WIDEST_BOUND = 1e100


class Fitting(NamedTuple):
    """The settings by which a candidate is trained."""

    # The pull towards its first weights.
    shrinkage: float = 0.0
    disturbance: Disturbance = WHITE
    # Whether the held-out error picks the step that is kept, rather than the training error.
    stops_early: bool = True


# For a model of so few weights that it needs no help.
PLAIN = Fitting(stops_early=False)
# For a model that is good already, and should stay near what it is.
GENTLE = Fitting(shrinkage=0.05)


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """A candidate's best network so far, with its scores and the optimiser's state."""

    # The class it started from: its size and regressors stay, its reservoir does not.
    model_class: ModelClass
    network: Network
    # The weights it is shrunk towards.
    anchor: Array
    fitting: Fitting
    # So many of the first linear units keep their weights among themselves.
    n_fixed: int = 0
    damping: float = FIRST_DAMPING
    train: Scores = _UNSCORED
    validation: Scores = _UNSCORED
    # The validation error with the prices of size and of any fault: what ranks candidates.
    penalised_error: float = math.inf
    # What the stress test found, or None if it was not run.
    fault: str | None = ""
    # The logarithms of the scales that show it to contract, if it was trained to.
    contraction: tuple[float, ...] | None = None
    improving: bool = True
    # The last task's cost, in nominal core-seconds.
    work: float = 0.0
    # The best step's RMSE before the last task and after each of its steps, on any held-out data.
    curve: tuple[float, ...] = ()
    # Whether it has been pruned, so that its zeros stay.
    is_sparse: bool = False

    def trainable(self, bias: bool) -> NDArray[np.bool_]:
        if self.is_sparse:
            return self.network.weights != 0
        mask = self.network.trainable(units=True, bias=bias)
        first = self.network.n_nonlinear
        mask[first : first + self.n_fixed, first : first + self.n_fixed] = False
        return mask

    def model(self, training_set: TrainingSet) -> Model:
        """Makes a `Model` of the network, with a feasible set from its own refined units."""
        blocks = training_set.train.regression_blocks(self.network)
        bound = np.max([largest_residual(b, self.network.readout) for b in blocks], axis=0)
        bound = np.fmax(np.fmin(bound, _WIDEST_BOUND), training_set.tube)
        return training_set.model(self.model_class, self.network, bound, True)

    def to_json(self) -> dict[str, Any]:
        """Returns it as `study.log` holds it, where the penalised error has the name "merit"."""
        return {
            **{name: value for name, value in vars(self).items() if name != "penalised_error"},
            "model_class": self.model_class.to_dict(),
            "network": self.network.weights.tolist(),
            "anchor": self.anchor.tolist(),
            "train": self.train.to_json(),
            "validation": self.validation.to_json(),
            "merit": str(self.penalised_error),
            "curve": [value if math.isfinite(value) else str(value) for value in self.curve],
        }

    @classmethod
    def from_json(cls, fields: dict[str, Any], signals: Signals, scaling: Scaling) -> "Checkpoint":
        model_class = ModelClass(**fields["model_class"])
        fitting = Fitting(*fields["fitting"])
        shape = empty_network(model_class, signals, scaling)
        converted: dict[str, Any] = {
            "model_class": model_class,
            "network": shape.with_weights(np.array(fields["network"])),
            "anchor": np.array(fields["anchor"]),
            "fitting": fitting._replace(disturbance=Disturbance(*fitting.disturbance)),
            "train": Scores.from_json(fields["train"]),
            "validation": Scores.from_json(fields["validation"]),
            "penalised_error": float(fields["merit"]),
            "contraction": None if (s := fields.get("contraction")) is None else tuple(s),
            "curve": tuple(map(float, fields["curve"])),
        }
        return cls(**{name: fields[name] for name in fields if name != "merit"} | converted)
