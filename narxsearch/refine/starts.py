"""What a tournament opens with, and its random starts."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from narxsearch.data.record import Dataset
from narxsearch.diagnosis.dead_time import long_dead_times
from narxsearch.model.model_class import ModelClass
from narxsearch.model.names import resolve
from narxsearch.search.records import ClassSearch, Trial
from narxsearch.search.space import SearchSpace
from narxsearch.training.checkpoint import PLAIN, Checkpoint, Fitting
from narxsearch.training.costs import step_cost
from narxsearch.training.disturbance import WHITE, Disturbance
from narxsearch.training.filter_bank import Bank
from narxsearch.training.problem import Problem
from narxsearch.training.refinement import HIGHEST_FREE_ORDER
from narxsearch.training.starts import BankStart, ClassStart, Start

_FINALISTS = 4
# An opener is small enough for the usual work to pay for this many of its steps.
_STEPS_IN_WORK = 300
# The samples by which the estimate of a dead time may be too long.
_DOUBT = 3
_ARX_ORDERS = (1, 2, 4, 10)
# Each bank, with the orders that it is cut to.
_BANKS = {
    Bank(lags=8, slowest=1 / 8): (2, 3, 6, 10),
    Bank(lags=8, slowest=1 / 100): (4, 10),
    Bank(lags=8, slowest=1 / 50, integrates=True): (1, 3, 6),
    Bank(lags=10, slowest=1 / 30, feedback=True): (2, 3, 6),
    Bank(lags=10, slowest=0, feedback=True): (4, 10),
    Bank(lags=30, slowest=0, feedback=True): (16, 30),
}
# A bank needs this many training samples for each of its lags, and each state that it keeps.
_SAMPLES_PER_LAG, _SAMPLES_PER_STATE = 5, 40

# The choices of a random start. Sizes are the units added, and how many of them are tanh.
_SIZES = ((1, 1), (2, 2), (3, 2), (4, 3), (6, 4), (8, 5), (11, 7))
_LEAK_RATES = (1.0, 1.0, 0.5, 0.2)
_SHRINKAGES = (0.0, 0.02, 0.05, 0.15, 0.5, 2.0)
_DISTURBANCES = (
    WHITE,
    WHITE,
    Disturbance(30, 0.95),
    Disturbance(300, 0.9),
    Disturbance(300, 0.999),
)
_CHOICES = (_SIZES, _LEAK_RATES, _SHRINKAGES, _DISTURBANCES)
_START_RADIUS = 0.3
_LEAST_SAMPLES_PER_WEIGHT = 3


class Draw(NamedTuple):
    """A random start, as indices into `_CHOICES`."""

    size: int
    leak_rate: int
    shrinkage: int
    disturbance: int

    @classmethod
    def at_random(cls, rng: np.random.Generator) -> "Draw":
        return cls(*rng.integers([len(choices) for choices in _CHOICES]).tolist())

    @property
    def fitting(self) -> Fitting:
        return Fitting(_SHRINKAGES[self.shrinkage], _DISTURBANCES[self.disturbance])

    def enlarged(self, base: ModelClass) -> ModelClass:
        return replace(
            base,
            n_units=base.n_units + _SIZES[self.size][0],
            n_nonlinear=_SIZES[self.size][1],
            spectral_radius=_START_RADIUS,
            leak_rate=_LEAK_RATES[self.leak_rate],
        )


SMALLEST_DRAW = Draw(size=0, leak_rate=0, shrinkage=0, disturbance=0)


class StartSpace:
    """The starts that suit `problem`, the first fold, within the limits on size and `work`."""

    def __init__(
        self,
        classes: ClassSearch,
        space: SearchSpace,
        problem: Problem,
        max_units: int,
        dataset: Dataset,
        work: float,
        polynomials: Sequence[Sequence[str]] = (),
    ) -> None:
        self._space, self._problem, self._max_units = space, problem, max_units
        self._regressors = resolve(space.candidates, problem.signals)
        self._dead_times = [0] * space.n_outputs + dataset.waits
        # A short one may be the slow start of a smooth response, which ordinary lags must keep.
        long = [0] * space.n_outputs + long_dead_times(dataset)
        self._waits = [max(time - _DOUBT, 0) for time in long]
        self._trials = classes.ranked()
        ranked = [trial.model_class for trial in self._trials]
        accepted = {step.model_class for step in classes.steps}
        # Probes differ from an accepted step by one move, so the steps are the more varied.
        varied = [c for c in ranked if c in accepted] or ranked
        self._finalists = [c for c in varied if c.n_units > 0][:_FINALISTS]
        linear = [*[c for c in varied if c.n_units == 0][:_FINALISTS], *classes.ladder, *ranked[:2]]
        self._lags = list(dict.fromkeys(c.regressors for c in [*linear, *self._finalists[:2]]))
        self._lags += [lags for lags in self._first_order() if lags not in self._lags]
        self.linear = [s for s in (*self._arx(), *self._banks()) if self.allows(s.model_class)]
        # With many signals, the budget cannot pay for the larger ones.
        costs = [self._cost(start.model_class) for start in self.linear]
        most = max(work / _STEPS_IN_WORK, min(costs, default=0))
        self.linear = [
            start for start, cost in zip(self.linear, costs, strict=True) if cost <= most
        ]
        cheapest = min(self._lags, key=len, default=())
        self._lags = [
            lags for lags in self._lags if lags == cheapest or self._cost(_linear(lags)) <= most
        ]
        self._polynomials = [
            lags
            for lags in polynomials
            if lags not in self._lags and self._cost(_linear(lags)) <= most
        ]

    def openers(self, rng: np.random.Generator) -> Iterator[tuple[Start, Fitting]]:
        for regressors in self._lags:
            yield ClassStart(_linear(regressors)), PLAIN
        for finalist in self._finalists:
            yield ClassStart(finalist), Fitting(shrinkage=0.05)
        for start in self.linear:
            is_long_arx = isinstance(start, BankStart) and start.bank.feedback
            yield start, Fitting() if is_long_arx else Draw.at_random(rng).fitting
        for regressors in self._polynomials:
            yield ClassStart(_linear(regressors)), PLAIN

    def parent(self, origin: ModelClass) -> str:
        """The class's own trial, or else the best of those closest to it in their regressors."""

        def distance(trial: Trial) -> tuple[int, bool]:
            differing = set(trial.model_class.regressors) ^ set(origin.regressors)
            return len(differing), trial.model_class != origin

        return min(self._trials, key=distance).label

    def allows(self, model_class: ModelClass) -> bool:
        return model_class.n_units <= self._max_units and self._space.fits(model_class)

    def affordable(self, model_class: ModelClass, n_fixed: int, problem: Problem) -> bool:
        n_weights = model_class.n_weights(self._space.n_outputs) - n_fixed**2
        has_data = n_weights * _LEAST_SAMPLES_PER_WEIGHT <= problem.train.n_values
        return has_data and self.allows(model_class)

    def within_means(self, draw: Draw, base: Checkpoint, most_cost: float) -> Draw:
        """With fewer units, if the data or the budget cannot pay for them."""
        while draw.size > 0:
            larger = draw.enlarged(base.model_class)
            is_cheap = step_cost(larger, base.n_fixed, self._problem) <= most_cost
            if is_cheap and self.affordable(larger, base.n_fixed, self._problem):
                break
            draw = draw._replace(size=draw.size - 1)
        return draw

    def _cost(self, model_class: ModelClass) -> float:
        return step_cost(
            model_class,
            model_class.n_units * (model_class.n_units > HIGHEST_FREE_ORDER),
            self._problem,
        )

    def _first_order(self) -> Iterator[Sequence[str]]:
        """The classic lag behind a dead time, whose estimate may be a few samples too long."""
        signals, n_outputs = self._problem.signals, self._space.n_outputs
        for early in range(_DOUBT + 1) if max(self._dead_times) > _DOUBT else ():
            delays = [max(wait + 1 - early, 1) for wait in self._dead_times]
            chosen = [r for r in self._regressors if r.delay == delays[r.signal]]
            linear = _linear([regressor.name(signals) for regressor in chosen])
            if len(chosen) > n_outputs and self.allows(linear):
                yield self._space.canonical(linear).regressors

    def _arx(self) -> Iterator[Start]:
        ages = {
            r.name(self._problem.signals): r.delay - self._waits[r.signal] for r in self._regressors
        }
        orders = (tuple(n for n in ages if 0 <= ages[n] <= order) for order in _ARX_ORDERS)
        return (ClassStart(_linear(names), "least_squares") for names in dict.fromkeys(orders))

    def _banks(self) -> Iterator[Start]:
        signals, tape = self._problem.signals, self._problem.train
        firsts = {r.signal: r for r in self._regressors[::-1] if r.delay >= self._waits[r.signal]}
        present = _linear([firsts[s].name(signals) for s in sorted(firsts) if s >= tape.n_outputs])
        for bank, orders in _BANKS.items() if self._problem.settings.family.bias else ():
            for order in orders if bank.feedback or signals.inputs else ():
                if tape.n_values / tape.n_outputs >= max(
                    _SAMPLES_PER_LAG * bank.lags, _SAMPLES_PER_STATE * order
                ):
                    n_units = order + tape.n_outputs * bank.integrates
                    yield BankStart(replace(present, n_units=n_units), bank)


def _linear(regressors: Sequence[str]) -> ModelClass:
    return ModelClass(regressors=regressors, n_units=0, n_nonlinear=0)
