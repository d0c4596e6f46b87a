"""What a tournament opens with: the search's best classes, and every kind of linear start."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from narxsearch.data.record import Dataset
from narxsearch.diagnosis.dead_time import long_dead_times
from narxsearch.model.model_class import ModelClass
from narxsearch.model.names import resolve
from narxsearch.optimize.costs import step_cost
from narxsearch.problem.training_set import TrainingSet
from narxsearch.refine.checkpoint import GENTLE, PLAIN, Checkpoint, Fitting
from narxsearch.refine.starts.banks import BankStart, bank_starts
from narxsearch.refine.starts.base import (
    DEAD_TIME_MARGIN,
    HIGHEST_FREE_ORDER,
    Start,
    StartContext,
    linear_class,
)
from narxsearch.refine.starts.classes import ClassStart, arx_starts
from narxsearch.refine.starts.random_units import Draw
from narxsearch.search.records import ClassSearch, Trial
from narxsearch.search.space import SearchSpace

# Every kind of linear start. Random units are added to the best of them.
PROPOSERS: list[Callable[[StartContext], Iterable[Start]]] = [arx_starts, bank_starts]

_FINALISTS = 4
# A start is small enough for the usual work to pay for this many of its steps.
_STEPS_IN_WORK = 300
_LEAST_SAMPLES_PER_WEIGHT = 3


class StartSpace:
    """The starts that suit `training_set`, the first fold, within the limits on size and `work`."""

    def __init__(
        self,
        classes: ClassSearch,
        space: SearchSpace,
        training_set: TrainingSet,
        max_units: int,
        dataset: Dataset,
        work: float,
        polynomials: Sequence[Sequence[str]] = (),
    ) -> None:
        self._space = space
        self._training_set = training_set
        self._max_units = max_units
        self._regressors = resolve(space.candidates, training_set.signals)
        self._dead_times = [0] * space.n_outputs + dataset.waits
        # A short one may be the slow start of a smooth response, which ordinary lags must keep.
        long = [0] * space.n_outputs + long_dead_times(dataset)
        context = StartContext(
            training_set, self._regressors, [max(time - DEAD_TIME_MARGIN, 0) for time in long]
        )
        self._trials = classes.ranked()
        ranked = [trial.model_class for trial in self._trials]
        accepted = {step.model_class for step in classes.steps}
        # Probes differ from an accepted step by one move, so the steps are the more varied.
        varied = [c for c in ranked if c in accepted] or ranked
        # With little effort there are no rounds, and these are the only starts with tanh units.
        self._finalists = [c for c in varied if c.n_units > 0][:_FINALISTS]
        linear = [*[c for c in varied if c.n_units == 0][:_FINALISTS], *ranked[:2]]
        self._lags = list(dict.fromkeys(c.regressors for c in [*linear, *self._finalists[:2]]))
        self._lags += [lags for lags in self._first_order() if lags not in self._lags]
        self._linear = [
            start
            for propose in PROPOSERS
            for start in propose(context)
            if self.allows(start.model_class)
        ]
        # With many signals, the budget cannot pay for the larger ones.
        costs = [self._cost(start.model_class) for start in self._linear]
        most = max(work / _STEPS_IN_WORK, min(costs, default=0))
        self._linear = [
            start for start, cost in zip(self._linear, costs, strict=True) if cost <= most
        ]
        cheapest = min(self._lags, key=len, default=())
        self._lags = [
            lags
            for lags in self._lags
            if lags == cheapest or self._cost(linear_class(lags)) <= most
        ]
        self._polynomials = [
            lags
            for lags in polynomials
            if lags not in self._lags and self._cost(linear_class(lags)) <= most
        ]

    def openers(self, rng: np.random.Generator) -> Iterator[tuple[Start, Fitting]]:
        for regressors in self._lags:
            yield ClassStart(linear_class(regressors)), PLAIN
        for finalist in self._finalists:
            yield ClassStart(finalist), GENTLE
        for start in self._linear:
            is_long_arx = isinstance(start, BankStart) and start.bank.feedback
            yield start, Fitting() if is_long_arx else Draw.at_random(rng).fitting
        for regressors in self._polynomials:
            yield ClassStart(linear_class(regressors)), PLAIN

    def parent(self, origin: ModelClass) -> str:
        """The class's own trial, or else the best of those closest to it in their regressors."""

        def distance(trial: Trial) -> tuple[int, bool]:
            differing = set(trial.model_class.regressors) ^ set(origin.regressors)
            return len(differing), trial.model_class != origin

        return min(self._trials, key=distance).label

    def has_room(self, n_units: int) -> bool:
        """Whether a model may have so many units. Ask first, as no class may pass `MAX_UNITS`."""
        return n_units <= self._max_units

    def allows(self, model_class: ModelClass) -> bool:
        return self.has_room(model_class.n_units) and self._space.fits(model_class)

    def affordable(self, model_class: ModelClass, n_fixed: int, training_set: TrainingSet) -> bool:
        n_weights = model_class.n_weights(self._space.n_outputs) - n_fixed**2
        has_data = n_weights * _LEAST_SAMPLES_PER_WEIGHT <= training_set.train.n_values
        return has_data and self.allows(model_class)

    def within_means(self, draw: Draw, base: Checkpoint, work: float) -> Draw:
        """Returns the draw with fewer units, if the data or the budget cannot pay for them."""
        while draw.size > 0:
            if self.has_room(base.model_class.n_units + draw.n_units):
                larger = draw.enlarged(base.model_class)
                cost = step_cost(larger, base.n_fixed, self._training_set)
                is_cheap = cost <= work / _STEPS_IN_WORK
                if is_cheap and self.affordable(larger, base.n_fixed, self._training_set):
                    break
            draw = draw._replace(size=draw.size - 1)
        return draw

    def _cost(self, model_class: ModelClass) -> float:
        return step_cost(
            model_class,
            model_class.n_units * (model_class.n_units > HIGHEST_FREE_ORDER),
            self._training_set,
        )

    def _first_order(self) -> Iterator[Sequence[str]]:
        """The classic lag behind a dead time, whose estimate may be a few samples too long."""
        signals = self._training_set.signals
        n_outputs = self._space.n_outputs
        for early in (
            range(DEAD_TIME_MARGIN + 1) if max(self._dead_times) > DEAD_TIME_MARGIN else ()
        ):
            delays = [max(wait + 1 - early, 1) for wait in self._dead_times]
            chosen = [r for r in self._regressors if r.delay == delays[r.signal]]
            linear = linear_class([regressor.name(signals) for regressor in chosen])
            if len(chosen) > n_outputs and self.allows(linear):
                yield self._space.canonical(linear).regressors
