"""How a class is trained."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from narxsearch.errors import require_choice, require_integer, require_number
from narxsearch.limits import MAX_SCENARIOS
from narxsearch.model.reservoir import ReservoirSettings

METHODS = ("least_squares", "scenario", "gauss_newton")
# Picks the scenario on the validation data, so its validation errors are biased low.
PEEKING_METHOD = "scenario_on_validation"


def scenario_count(epsilon: float, beta: float) -> int:
    """The number of scenarios to draw.

    With confidence 1 - β, a further scenario is better with probability at most ε.
    """
    return math.ceil(math.log(beta) / math.log1p(-epsilon))


@dataclass(frozen=True, kw_only=True)
class Training:
    """The settings for training each class's readout: the config keys under `training`."""

    method: str = "scenario"
    # w̄ in the outputs' units: one value, or one an output. None is unknown, and ranks with 0.
    noise_bound: float | Sequence[float] | None = None
    # None takes the count from ε and β.
    n_scenarios: int | None = None
    epsilon: float = 0.05
    beta: float = 1e-10
    # None estimates α from the least-squares residuals.
    alpha: float | None = None
    # Gauss–Newton steps at most.
    max_steps: int = 12
    # Further methods that each trial is also trained and scored by.
    compare: Sequence[str] = ()
    washout: int = 50
    seed: int = 0
    family: ReservoirSettings = field(default_factory=ReservoirSettings)

    def __post_init__(self) -> None:
        require_choice("training.method", self.method, METHODS)
        for method in self.compare:
            require_choice("training.compare", method, (*METHODS, PEEKING_METHOD))
        if self.noise_bound is not None:
            for bound in np.ravel(np.array(self.noise_bound, dtype=object)):
                require_number("noise_bound", bound, 0)
        require_number("training.epsilon", self.epsilon, 0, 1, "()")
        require_number("training.beta", self.beta, 0, 1, "()")
        require_integer("training.n_scenarios", self.scenario_count, 1, MAX_SCENARIOS)
        if self.alpha is not None:
            require_number("training.alpha", self.alpha, 1)
        require_integer("training.max_steps", self.max_steps, 1)
        require_integer("washout", self.washout, 0)
        require_integer("seed", self.seed, 0, 2**32 - 1)

    @property
    def reservoir(self) -> ReservoirSettings:
        """The reservoir's settings, whose released config key is `training.family`."""
        return self.family

    @property
    def scenario_count(self) -> int:
        given = self.n_scenarios
        return scenario_count(self.epsilon, self.beta) if given is None else given
