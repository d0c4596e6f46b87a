"""How classes are refined, and all the settings of a search together."""

from dataclasses import dataclass, field
from typing import Any

from narxsearch.errors import require_integer, require_number
from narxsearch.io.known import Known
from narxsearch.limits import MAX_UNITS
from narxsearch.model.physical.equations import Equations
from narxsearch.problem.settings import Training
from narxsearch.search.families import family_of
from narxsearch.search.settings import Search


@dataclass(frozen=True, kw_only=True)
class Refine:
    """Refinement of all weights, after the class search."""

    enabled: bool = True
    # Scales the work done when there is no timeout.
    effort: float = 1.0
    max_units: int = 40
    # Whether borrowed validation data joins the training data for a last fit.
    last_fit: bool = True
    # The share of held-out error that a smaller model may cost.
    size_tolerance: float = 0.04

    def __post_init__(self) -> None:
        require_number("refine.effort", self.effort, 0, ends="()")
        require_integer("refine.max_units", self.max_units, 1, MAX_UNITS)
        require_number("refine.size_tolerance", self.size_tolerance, 0)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """All that decides a result, given the data."""

    search: Search = field(default_factory=Search)
    training: Training = field(default_factory=Training)
    refine: Refine = field(default_factory=Refine)
    # Return only a model whose contraction is certified.
    certified: bool = False
    timeout: float | None = None
    # The most weights that the result may have.
    max_parameters: int | None = None
    known: Known = field(default_factory=Known)
    # "esn", "polynomial", or an object that is a `Family`.
    family: Any = "esn"
    # The user's own equations, and whether a network is fitted to compare them with.
    physics: Equations | None = None
    black_box: bool = True

    def __post_init__(self) -> None:
        family_of(self.family)
        if self.max_parameters is not None:
            require_integer("max_parameters", self.max_parameters, 1)
        if self.timeout is not None:
            require_number("timeout", self.timeout, 0, ends="()")
