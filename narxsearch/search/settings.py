"""How classes are searched."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from optuna.samplers import BaseSampler

from narxsearch.errors import NarxError, require_integer, require_number
from narxsearch.limits import MAX_DEGREE, MAX_LAG, MAX_TERMS, MAX_UNITS
from narxsearch.model.model_class import ModelClass
from narxsearch.pickling import public

SAMPLERS = ("sdrr", "grid", "tpe", "random")
USUAL_DEGREE = 3
USUAL_TRIALS = 500
CONTINUOUS = ("spectral_radius", "feedback_gain", "leak_rate")


class OwnSampler(NamedTuple):
    """A sampler that is made once the search knows its space: make(space, seed)."""

    name: str
    make: Callable[[Any, int], BaseSampler]


def _check_field(group: str, name: str, values: Sequence[float]) -> None:
    """Refuses a setting whose values a class may not take."""
    if len(values) == 0:
        raise NarxError(f"{group}.{name} is empty")
    for value in values:
        fields = {"n_units": MAX_UNITS, "n_nonlinear": 0, name: value}
        try:
            ModelClass(regressors=(), **fields)  # type: ignore[arg-type]
        except NarxError as error:
            raise NarxError(f"{group}.{error}") from None


@public
@dataclass(frozen=True, kw_only=True)
class Ranges:
    """The [low, high] of each hyperparameter of a `ModelClass`. The defaults are the paper's.

    Args:
        n_units: Of ν. Any number of them may be tanh.
        spectral_radius: Of ρ.
        feedback_gain: Of k_z.
        leak_rate: Of the leak rate.

    Examples:
        >>> small = Ranges(n_units=(1, 8))
    """

    n_units: Sequence[int] = (1, 15)
    spectral_radius: Sequence[float] = (0.01, 0.99)
    feedback_gain: Sequence[float] = (0.5, 1.5)
    leak_rate: Sequence[float] = (1.0, 1.0)

    def __post_init__(self) -> None:
        for name, ends in vars(self).items():
            _check_field("search.ranges", name, ends)
            if len(ends) != 2 or ends[0] > ends[1]:
                raise NarxError(f"search.ranges.{name} must be [low, high], not {list(ends)}")


@public
@dataclass(frozen=True, kw_only=True)
class Grid:
    """The values of a grid search. The defaults give the 575 classes of the paper's Table 2.

    Args:
        n_units: Of ν.
        n_nonlinear: Of n_nl. Those above a class's ν are left out.
        spectral_radius: Of ρ.
        feedback_gain: Of k_z.

    Examples:
        >>> coarse = Grid(n_units=(5, 15), spectral_radius=(0.2, 0.8))
    """

    n_units: Sequence[int] = (3, 5, 7, 9, 11, 13, 15)
    n_nonlinear: Sequence[int] = (1, 4, 7, 10, 13)
    spectral_radius: Sequence[float] = (0.05, 0.25, 0.45, 0.65, 0.85)
    feedback_gain: Sequence[float] = (0.6, 0.8, 1.0, 1.2, 1.4)

    def __post_init__(self) -> None:
        for name, values in vars(self).items():
            _check_field("search.grid", name, values)
        if min(self.n_nonlinear) > max(self.n_units):
            raise NarxError("search.grid has no class with n_nonlinear at most n_units")

    def ranges(self) -> Ranges:
        names = ("n_units", "spectral_radius", "feedback_gain")
        return Ranges(**{n: (min(getattr(self, n)), max(getattr(self, n))) for n in names})


@public
@dataclass(frozen=True, kw_only=True)
class Stopping:
    """The thresholds at which an SDRR restart prunes and ends.

    Args:
        max_iterations: The paper's I_MAX.
        tolerance: Its J_min, in the units of the set distance. Distances below it count as equal.
        prune_tolerance: A regressor is pruned unless that raises the distance by this share.
        patience: So many iterations without a new best class, by that share, end a restart.

    Examples:
        >>> brief = Stopping(max_iterations=5)
    """

    max_iterations: int = 20
    tolerance: float = 1e-6
    prune_tolerance: float = 0.0
    patience: int | None = None

    def __post_init__(self) -> None:
        require_integer("search.stopping.max_iterations", self.max_iterations, 1)
        require_number("search.stopping.tolerance", self.tolerance, 0)
        require_number("search.stopping.prune_tolerance", self.prune_tolerance, 0)
        if self.patience is not None:
            require_integer("search.stopping.patience", self.patience, 1)


@dataclass(frozen=True, kw_only=True)
class Search:
    """The config keys under `search`."""

    # One of `SAMPLERS`, an Optuna sampler, or an `OwnSampler`.
    sampler: Any = "sdrr"
    # metric(simulated, measured), to search by in place of the set distance.
    metric: Any = None
    output_lags: int = 10
    input_lags: int = 10
    # Whether to offer u(k+1). With "auto", it is offered for the inputs whose data show it.
    feedthrough: bool | str = False
    # Products of lags are offered up to this degree. With None they are left to refinement, or in
    # the polynomial family offered up to `USUAL_DEGREE`.
    degree: int | None = None
    # Whether products read each signal from its mean. With None they do if its zero is far away.
    centred: bool | None = None
    # Further regressors to offer, such as `sqrt(z(k))`.
    terms: Sequence[str] = ()
    ranges: Ranges = field(default_factory=Ranges)
    grid: Grid = field(default_factory=Grid)
    stopping: Stopping = field(default_factory=Stopping)
    # Whether `stopping.tolerance` is a share of the output's variance.
    relative_tolerance: bool = True
    # Whether classes that fit within the noise bound are told apart by their errors inside it.
    break_ties: bool = True
    restarts: int = 8
    # A limit for every sampler. Only SDRR and the grid end by themselves.
    n_trials: int | None = None

    def __post_init__(self) -> None:
        # A config's parts are mappings, until the command has made them.
        if (
            not isinstance(self.sampler, BaseSampler | OwnSampler | dict)
            and self.sampler not in SAMPLERS
        ):
            raise NarxError(
                f"search.sampler must be one of {', '.join(SAMPLERS)}, or an Optuna sampler, not "
                f"{self.sampler!r}"
            )
        is_function = callable(self.metric) and not isinstance(self.metric, type)
        if not (is_function or isinstance(self.metric, dict | None)):
            raise NarxError(
                f"search.metric must be a function of (simulated, measured), not {self.metric!r}"
            )
        if self.feedthrough not in (True, False, "auto"):
            raise NarxError(
                f"search.feedthrough must be true, false or auto, not {self.feedthrough!r}"
            )
        require_integer("search.output_lags", self.output_lags, 0, MAX_LAG)
        require_integer("search.input_lags", self.input_lags, 0 if self.feedthrough else 1, MAX_LAG)
        if self.degree is not None:
            require_integer("search.degree", self.degree, 1, MAX_DEGREE)
        is_list = isinstance(self.terms, list | tuple) and len(self.terms) <= MAX_TERMS
        if not (is_list and all(isinstance(term, str) for term in self.terms)):
            raise NarxError(
                f"search.terms must be a list like ['sqrt(z(k))'], of at most {MAX_TERMS} terms"
            )
        require_integer("search.restarts", self.restarts, 1, 100_000)
        if self.n_trials is not None:
            require_integer("search.n_trials", self.n_trials, 1)

    @property
    def sampler_name(self) -> str:
        if isinstance(self.sampler, OwnSampler):
            return self.sampler.name
        return self.sampler if isinstance(self.sampler, str) else type(self.sampler).__name__


# The class search that comes before refinement: short, small and with linear classes in it.
AUTOMATIC_SEARCH = Search(
    feedthrough="auto",
    ranges=Ranges(n_units=(0, 8), leak_rate=(0.1, 1.0)),
    stopping=Stopping(max_iterations=14, tolerance=1e-14, prune_tolerance=0.02, patience=2),
    restarts=2,
)
