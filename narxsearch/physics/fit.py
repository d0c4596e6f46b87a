"""One fit of a set of equations by the Levenberg–Marquardt method: the task that workers run."""

import hashlib
import json
import math
import time
from dataclasses import asdict, dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from narxsearch.data.gaps import rms_of, spread_of
from narxsearch.data.record import Array, Recording
from narxsearch.model.bands import independent_samples
from narxsearch.numerics.filters import bank_poles, filter_bank
from narxsearch.numerics.levenberg_marquardt import (
    Evaluation,
    LeastSquaresProblem,
    NormalEquations,
    minimise,
)
from narxsearch.physics.files import columns_of
from narxsearch.physics.kalman import ENDLESS, FrozenFilter
from narxsearch.physics.log import Log
from narxsearch.physics.predictor import predictor_of
from narxsearch.physics.structure import Structure
from narxsearch.problem.metrics import Scores, fit_percent, set_distance
from narxsearch.problem.training_data import TrainingData
from narxsearch.thresholds import EXACT

# The filter is tuned again after so many steps, and at most so often with a short memory.
_STEPS = 8
_ROUNDS_WITH_SHORT_MEMORY = 2
# No step changes a logarithm, or a value over its guess, by more than this.
_LONGEST_STEP = 1.0
# The standard deviation of the prior on those. It only holds what the log says nothing of.
VAGUE = 7.0
# The disturbance model reads so many past errors, and their low-pass filters.
_NOISE_LAGS = 3
_SLOWEST_NOISE = 200


@dataclass(frozen=True)
class Task:
    """All that a worker needs for one fit.

    Attributes:
        vector: The values to begin with.
        dropped: The places of the optional parameters that are held at zero.
        fold: The fold that is held out, if any.
        memories: Those of the filters to fit behind, before the endless one.
        predicts: Whether the disturbance is modelled too, which gives the prediction error.
        abridged: Whether only the most informative parts of a long log are used.
        rounds: The most times that the last filter is tuned.
        tolerance: The fit ends once it gains less than this share of its cost.
        shrinkage: The pull on each learnt weight, as one over a prior's standard deviation.
        anchor: The vector that the fit is pulled towards, if not its own with weights of zero.
        pull: The least pull towards that.
        surrogates: The consensus of other fits on new inputs, which is learnt beside the log.
        usual_states: The states' means and scales, if an earlier fit has found them.
    """

    structure: Structure
    vector: tuple[float, ...]
    dropped: tuple[int, ...] = ()
    fold: int | None = None
    memories: tuple[float, ...] = ()
    predicts: bool = False
    abridged: bool = False
    rounds: int = 10
    tolerance: float = 1e-3
    shrinkage: float = 1.0
    anchor: tuple[float, ...] = ()
    pull: float = 0.0
    surrogates: tuple[Recording, ...] = ()
    usual_states: tuple[tuple[float, ...], ...] = ()

    def digest(self) -> str:
        text = json.dumps(
            asdict(self), default=lambda rows: hashlib.sha256(rows.tobytes()).hexdigest()
        )
        return hashlib.sha256(text.encode()).hexdigest()[:32]


class Estimate(NamedTuple):
    """The result of a task.

    Attributes:
        error: The geometric mean of the outputs' relative errors in training, under its criterion.
        held_out: Each output's mean squared relative error on the fold, likewise.
        n_independent: The number of independent values that the training errors are worth.
        train: The scores of the errors themselves, without any model of the disturbance.
        early: The vector after the shortest memory, which feedback misleads least.
    """

    vector: list[float]
    error: float
    held_out: list[float]
    n_independent: float
    train: Scores
    validation: Scores
    early: list[float]
    growth: float
    state_means: list[float]
    state_scales: list[float]
    slopes: list[list[float]]

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Estimate":
        scores: dict[str, Any] = {
            name: Scores.from_json(fields[name]) for name in ("train", "validation")
        }
        return cls(**fields | scores)


def run_task(data: TrainingData, task: Task, deadline: float) -> dict[str, Any] | None:
    """Runs a task. Gives its estimate as JSON, or None if the equations cannot be run."""
    try:
        with np.errstate(all="ignore"):
            fit = Fit(data, task)
            early = fit.vector
            for memory in task.memories:
                fit.descend(memory, _ROUNDS_WITH_SHORT_MEMORY, deadline)
                early = fit.vector if memory == task.memories[0] else early
            fit.descend(ENDLESS, task.rounds, deadline)
            estimate = fit.estimate(early)
    except np.linalg.LinAlgError:
        return None
    scores = {name: getattr(estimate, name).to_json() for name in ("train", "validation")}
    numbers = [*estimate.vector, estimate.error, *estimate.held_out, *np.ravel(estimate.slopes)]
    return estimate._asdict() | scores if np.isfinite(numbers).all() else None


class Fit(LeastSquaresProblem):
    """A task as a least-squares problem. Turn floating-point warnings off.

    Its coordinates are the logarithms of the parameters whose sign is known, and the others over a
    usual size. So nothing needs scaling by hand.
    """

    def __init__(self, data: TrainingData, task: Task) -> None:
        self.task = task
        self._data = data
        structure = task.structure
        self.parameters = parameters = structure.equations.parameters
        self.predictor = predictor_of(structure)
        self.columns = columns_of(structure.equations, data.dataset.signals)
        self.log = log = Log(data.dataset, structure, self.columns, task.abridged, task.surrogates)
        self.held_out = log.held_out(task.fold)
        self.trained = log.known & ~self.held_out
        self.vector = np.array(task.vector)
        self.vector[list(task.dropped)] = 0
        self.free = np.delete(np.arange(structure.n_fitted), task.dropped)
        self.filter = FrozenFilter(self.predictor, log, self.vector, task.usual_states)
        self._damping = math.nan

        def padded(values: list[float], rest: float) -> Array:
            return np.r_[values, [rest] * (structure.n_fitted - len(values))][self.free]

        self._low = padded([p.low for p in parameters], -np.inf)
        self._high = padded([p.high for p in parameters], np.inf)
        values = self.vector[self.free]
        self.is_weight = self.free >= len(parameters)
        self._is_logarithm = ((self._low >= 0) | (self._high <= 0)) & (values != 0)
        sizes = np.maximum(np.abs(padded([p.guess for p in parameters], 1)), np.abs(values))
        if not sizes.all():
            effects = np.sqrt(np.mean((self.slopes()[:, self.free] / log.spread) ** 2, axis=(0, 2)))
            sizes = np.where(sizes > 0, sizes, np.where(effects > 0, 0.1 / effects, 1))
        self._sizes = np.where(self._is_logarithm, values, np.where(self.is_weight, 1, sizes))
        self._z = np.where(self._is_logarithm, 0, values / self._sizes)
        self._anchor = np.where(self.is_weight, 0, self._z)
        self.pulls = np.where(self.is_weight, task.shrinkage, 1 / VAGUE)
        if task.anchor:
            ratios = np.array(task.anchor)[self.free] / self._sizes
            self._anchor = np.where(self._is_logarithm, np.log(ratios.clip(1e-9)), ratios)
            self.pulls = np.maximum(self.pulls, task.pull)

    @property
    def units(self) -> Array:
        """The change of each free value for a unit of its coordinate."""
        return np.where(self._is_logarithm, self.vector[self.free], self._sizes)

    def descend(self, memory: float, rounds: int, deadline: float) -> None:
        """Tunes the filter and takes steps in turn, until they gain nothing."""
        tolerance = self.task.tolerance if memory == ENDLESS else 1e-2
        self._damping = math.nan
        for _ in range(rounds):
            first = point = self.tuned(memory)
            if time.time() >= deadline or not len(self.free):
                return
            if math.isnan(self._damping):
                self._damping = 1e-3 * self.linearised(point).curvature.diagonal().max()
            path = minimise(self, point, self._damping)
            for reached, damping in islice(path, _STEPS):
                gain = 1 - reached.cost / point.cost
                point, self._damping = reached, damping
                if gain < tolerance / _STEPS or time.time() >= deadline:
                    break
            self._z = point.parameters
            self.vector = self._vector(self._z)
            self.filter.smooth(self._slopes[:, self.task.structure.n_fitted :], self._errors)
            if point.cost > first.cost * (1 - tolerance):
                return

    def settle(self) -> None:
        """Finds the first states again, for values that were fitted elsewhere."""
        for _ in range(2):
            self.tuned()
            self.filter.smooth(
                self.slopes()[:, self.task.structure.n_fitted :], self.errors(self.vector)
            )
        self.tuned()

    def distance(self, *structures: Structure) -> Array:
        """Returns each output's root mean square distance between the runs of two structures."""
        first, second = (predictor_of(s).run(self.filter.rows, self.vector) for s in structures)
        return rms_of((first - second) * self.filter.weights)

    def tuned(self, memory: float = ENDLESS) -> Evaluation:
        """Tunes the filter and each output's weight for the present values, and evaluates them."""
        self.filter.tune(self.vector, memory)
        self._linearised: tuple[Any, NormalEquations] | None = None
        errors = self.log.y - self.filter.run.predicted
        residuals = np.where(self.trained, self._whitened(errors)[0], np.nan)
        self._noise = rms_of(residuals) + EXACT * self.log.spread
        return self._evaluated(self._z, errors)

    def errors(self, vector: Array) -> Array:
        """Returns the measured outputs less the predicted ones."""
        return self.log.y - self.predictor.run(self.filter.rows, vector)

    def slopes(self) -> Array:
        """Returns the predictions' derivatives at the present values, as `Predictor` does."""
        return np.nan_to_num(self.predictor.derivatives(self.filter.rows, self.vector))

    def jacobian(self, errors: Array, slopes: Array) -> tuple[Array, Array]:
        """Returns the residuals of the training values, and their Jacobian for these `slopes`."""
        residuals, jacobian = self._whitened(errors, slopes)
        rows, outputs = np.nonzero(self.trained)
        noise = self._noise[outputs]
        return residuals[rows, outputs] / noise, -jacobian[rows, :, outputs] / noise[:, None]

    def moved(self, point: Evaluation, step: Array, *kept: Evaluation) -> Evaluation:
        z = point.parameters + step.clip(-_LONGEST_STEP, _LONGEST_STEP)
        ratios = self._vector(z)[self.free] / self._sizes
        z = np.where(self._is_logarithm, np.log(ratios), ratios)
        return self._evaluated(z, self.errors(self._vector(z)))

    def linearised(self, point: Evaluation) -> NormalEquations:
        if self._linearised and self._linearised[0] is point:
            return self._linearised[1]
        self.vector = self._vector(point.parameters)
        self._slopes, self._errors = self.slopes(), self.errors(self.vector)
        rows = self.jacobian(self._errors, self._slopes[:, self.free])[1] * self.units
        rows = np.vstack([rows, np.diag(self.pulls)]).T
        # A parameter that is pushed against its bound stays there.
        downhill = -(rows @ point.residuals) * self.units
        values = self.vector[self.free]
        rows[np.where(downhill < 0, values <= self._low, values >= self._high)] = 0
        self._linearised = point, NormalEquations(rows, rows @ point.residuals, rows @ rows.T)
        return self._linearised[1]

    def estimate(self, early: Array) -> Estimate:
        log = self.log
        self.tuned()
        run = self.filter.run
        errors = log.y - run.predicted
        residuals = self._whitened(errors)[0] / log.spread
        trained = np.where(self.trained, residuals, np.nan)
        held_out = self.held_out if self.held_out.any() else self.trained
        return Estimate(
            self.vector.tolist(),
            float(np.exp(np.log(rms_of(trained) + EXACT).mean())),
            np.nan_to_num(rms_of(np.where(held_out, residuals, np.nan)) ** 2).tolist(),
            float(independent_samples(trained)),
            self._scores(errors * self.filter.weights, self.trained),
            self._scores(errors * self.filter.weights, held_out),
            early.tolist(),
            float(self.filter.growth),
            run.states.mean(axis=0).tolist(),
            self.filter.scales.tolist(),
            run.slopes.tolist(),
        )

    def _vector(self, z: Array) -> Array:
        vector = self.vector.copy()
        values = self._sizes * np.where(self._is_logarithm, np.exp(z.clip(-200, 200)), z)
        vector[self.free] = values.clip(self._low, self._high)
        return vector

    def _evaluated(self, z: Array, errors: Array) -> Evaluation:
        residuals = (self._whitened(errors)[0] / self._noise)[self.trained]
        residuals = np.r_[residuals, self.pulls * (z - self._anchor)]
        return Evaluation(z, residuals, float(np.fmin(residuals @ residuals, np.inf)))

    def _whitened(self, errors: Array, slopes: Array | None = None) -> tuple[Array, Array]:
        """Weights the errors and their slopes, and takes out what earlier errors foretell.

        That regression is solved anew for each point, which is variable projection.
        """
        slopes = np.zeros((len(errors), 0, errors.shape[1])) if slopes is None else slopes
        both = np.concatenate([errors[:, None], slopes], axis=1)
        is_usable = self.task.predicts and np.abs(errors[self.log.known]).max() < 1e100
        if not is_usable:
            both *= self.filter.weights[:, None]
        for output, known in enumerate(self.log.known.T if is_usable else ()):
            own = both[known, :, output]
            counts = np.add.reduceat(known, self.log.firsts, dtype=int)
            poles = bank_poles(min(_SLOWEST_NOISE, len(own) / 10))
            parts = [part for part in np.split(own, np.cumsum(counts)[:-1]) if len(part)]
            past = np.vstack([filter_bank(part, _NOISE_LAGS, poles) for part in parts])
            # A recording's first errors have no past to be foretold from.
            has_past = np.concatenate([np.arange(count) >= _NOISE_LAGS for count in counts])
            weights = (self.filter.weights[known, output] * has_past)[:, None]
            own, past = own * weights, past * weights[:, None]
            trained = self.trained[known, output]
            regressors = past[trained, 0]
            own = own - past @ np.linalg.lstsq(regressors, own[trained, 0])[0]
            if own.shape[1] > 1:
                own[:, 1:] -= past[:, 0] @ np.linalg.lstsq(regressors, own[trained, 1:])[0]
            both[known, :, output] = own
        return both[:, 0], both[:, 1:]

    def _scores(self, errors: Array, is_scored: np.ndarray) -> Scores:
        training_set = self._data.own_split
        order = self.log.order
        errors, measured = (np.where(is_scored, each, np.nan) for each in (errors, self.log.y))
        sizes = rms_of(errors)
        scaled = np.nan_to_num(errors) / training_set.scaling.output_scale[order]
        weights = training_set.output_weights[order] / np.maximum(is_scored.mean(axis=0), EXACT)
        return Scores(
            set_distance(scaled, training_set.tube[order], weights),
            float(fit_percent(sizes, spread_of(measured)).mean()),
            float(sizes.mean()),
            float((sizes / self.log.spread).mean()),
        )
