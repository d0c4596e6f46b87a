"""The paper's baseline: an incremental grid search."""

from collections.abc import Iterator
from itertools import product

from narxsearch.model.model_class import ModelClass
from narxsearch.model.names import reach
from narxsearch.pickling import public
from narxsearch.search.planned import Plan, PlannedSampler
from narxsearch.search.settings import Grid
from narxsearch.search.space import SearchSpace
from narxsearch.search.values import spread


@public
class IncrementalGridSampler(PlannedSampler):
    """The paper's baseline, as an Optuna sampler: a grid with all lags up to order 1, 2 and so on.

    Args:
        space: The objective's `SearchSpace`.
        grid: The values to try. By default, those of the paper's that lie in the space. A family of
            your own has up to five values of each number, and every choice.

    Examples:
        >>> sampler = IncrementalGridSampler(objective.space)
    """

    def __init__(self, space: SearchSpace, grid: Grid | None = None) -> None:
        self._arguments = (space, grid)
        self._options = {}
        self.grid = grid or _within(space)
        plans = [(order, self._plan(space, names)) for order, names in orders(space)]
        super().__init__(space, plans, at_once=len(plans))
        self.size = len(self._queue)

    def _plan(self, space: SearchSpace, regressors: list[str]) -> Plan:
        if space.own is not None:
            names = space.hyperparameters
            points = product(*map(spread, space.hyperparameters.values()))
            yield [space.class_of(regressors, dict(zip(names, p, strict=True))) for p in points]
            return
        yield [
            ModelClass(
                regressors=regressors,
                n_units=n_units,
                n_nonlinear=n_nonlinear,
                spectral_radius=radius,
                feedback_gain=gain,
                leak_rate=space.ranges.leak_rate[1],
            )
            for n_units, n_nonlinear, radius, gain in product(*vars(self.grid).values())
            if n_nonlinear <= n_units
        ]


def _within(space: SearchSpace) -> Grid:
    values = dict(vars(Grid()))
    for name in ("n_units", "spectral_radius", "feedback_gain"):
        low, high = getattr(space.ranges, name)
        values[name] = tuple(value for value in values[name] if low <= value <= high) or (high,)
    values["n_nonlinear"] = tuple(
        n for n in values["n_nonlinear"] if n <= max(values["n_units"])
    ) or (0,)
    return Grid(**values)


def orders(space: SearchSpace) -> Iterator[tuple[int, list[str]]]:
    """Each order, with the candidates that reach no further back."""
    delays = {name: reach(name) for name in space.candidates}
    for order in range(1, max(1, *delays.values()) + 1):
        yield order, [name for name, delay in delays.items() if delay <= order]
