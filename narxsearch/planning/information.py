"""How well a test would tell what is uncertain: a network's responses, or physical parameters.

The covariance of a fit is the inverse of the Fisher information, which is the sum of squares of the
whitened output's derivatives. For a network, the derivatives are those of a flexible stand-in. That
is a sum of Wiener–Hammerstein models for each input: a lag, a curved static map, and another lag.
"""

from abc import ABC, abstractmethod
from itertools import cycle
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from narxsearch.data.input_signals import steps
from narxsearch.data.quantities import gain_unit, rate_unit
from narxsearch.data.record import Array
from narxsearch.model.bands import ONE_SIGMA, half_width
from narxsearch.model.experiments import LEVELS
from narxsearch.model.model import Model
from narxsearch.model.physical.parametric import ParametricSystem
from narxsearch.model.physical.system import PhysicalSystem
from narxsearch.numerics.filters import low_pass
from narxsearch.planning.rig import Rig
from narxsearch.thresholds import FOLDS

# The stand-in's lags before and after its static map, as shares of the settling time. With lags
# only after it, large steps would seem to tell a gain as well as steps between nearby levels do.
_LAGS = np.array([(0, 0.04), (0, 0.15), (0, 0.45), (0.04, 0.15), (0.25, 0.04)])
_DEGREE = 9
# The size of each degree's factor before a test. The first is open, and the higher ones fall off.
_PRIORS = np.r_[3, 0.15 * 0.45 ** np.arange(_DEGREE - 1)]
_NUDGE = 1e-4
_MOST_CORRECTION = 9.0
_MOST_ROWS = 20_000
# A model's errors last for about this share of the settling time.
_ERROR_LAG = 0.3


class Target(NamedTuple):
    """A figure that a test should tell, in the data's units.

    Attributes:
        size: What its error is to be compared with.
        error: Its standard error before the test.
    """

    name: str
    value: float
    size: float
    error: float
    unit: str


class Information(ABC):
    """The `targets` of a test on a rig, and the errors with which a fit to that test gives them."""

    targets: list[Target]

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        model = rig.model
        lasting, passing = _error_sizes(model)
        self._pole = pole = float(np.exp(-1 / max(_ERROR_LAG * rig.settling, 1)))
        # The steady Kalman filter of white noise plus a first-order process whitens their sum.
        drive = lasting**2 * (1 - pole**2)
        half = (drive - passing**2 * (1 - pole**2)) / 2
        variance = half + np.sqrt(half**2 + drive * passing**2)
        self._innovations = np.sqrt(variance + passing**2)
        self._zeros = pole * passing**2 / self._innovations**2

    @abstractmethod
    def errors(self, inputs: Array) -> Array:
        """Returns each target's standard error in a fit to these scaled inputs alone."""

    def _whitened(self, columns: Array, output: int) -> Array:
        """Whitens the derivatives of one output, from which a free level is taken out."""
        columns = np.c_[np.ones(len(columns)), columns]
        changes = columns - self._pole * np.vstack([0 * columns[:1], columns[:-1]])
        changes[0] *= 1 - self._pole
        zero = self._zeros[output]
        level, own = np.hsplit(
            low_pass(changes, zero) / (1 - zero) / self._innovations[output], [1]
        )
        return own - level @ (level.T @ own) / (level.T @ level)


class ResponseInformation(Information):
    """The targets are each gain at three levels, and how far each response has come on its way.

    The levels are shares of `ends`, which are the lowest and the highest of each scaled input.
    """

    def __init__(self, rig: Rig, ends: Array) -> None:
        super().__init__(rig)
        model = rig.model
        self._poles = np.exp(-1 / np.maximum(_LAGS * rig.settling, 1e-3))
        self._columns = rig.settable.tolist()
        self._ends = ends[:, self._columns]
        self.targets = []
        self._units: list[float] = []
        self._ramps = np.zeros((len(self._columns), model.system.n_outputs), bool)
        for output in range(model.system.n_outputs):
            for place, column in enumerate(self._columns):
                self._add_targets(place, column, output)

    def errors(self, inputs: Array) -> Array:
        low, high = self._ends
        own = (2 * inputs[:, self._columns] - low - high) / (high - low)
        lagged = np.stack([_through_map(own, *poles) for poles in self._poles], axis=-1)
        shares = 2 * np.array(list(LEVELS.values())) - 1
        slopes = legendre.legval(shares, legendre.legder(np.eye(_DEGREE + 1)))[1:]
        # Each level's gain, and then the middle level's response after a third of its time.
        step = np.ones((self._rig.settling // 3 + 1, 1))
        early = [low_pass(low_pass(step, first), second)[-1, 0] for first, second in self._poles]
        weights = [np.outer(slope, np.ones(len(_LAGS))) for slope in slopes.T]
        weights.append(np.outer(slopes[:, 1], early))
        priors = np.tile(np.repeat(_PRIORS, len(_LAGS)), len(low))
        found = []
        for output, ramps in enumerate(self._ramps.T):
            summed = np.cumsum(lagged, axis=0) / self._rig.settling if ramps.any() else lagged
            columns = np.where(ramps[:, None, None], summed, lagged).reshape(len(own), -1)
            whitened = self._whitened(columns, output)
            covariance = np.linalg.inv(whitened.T @ whitened + np.diag(priors**-2.0))
            for place, unit in enumerate(np.eye(len(low))):
                rows = np.array([np.outer(unit, weight).ravel() for weight in weights])
                errors = np.sqrt(np.einsum("ti,ij,tj->t", rows, covariance, rows))
                found.append(errors * 2 / (high - low)[place])
        return np.concatenate(found) * self._units

    def calibrate(self) -> None:
        """Moves the stand-in's errors halfway towards those that the model's own fit has had.

        That fit is taken to have been to random steps over the model's range. A network finds some
        levels far harder than others, which the stand-in cannot know.
        """
        rig = self._rig
        model = rig.model
        if model.domain is None or not model.domain.horizon:
            return
        ends = np.array([model.experiments.low, model.experiments.high])
        old = ResponseInformation(rig, ends)
        n_rows = min(FOLDS * model.domain.horizon, _MOST_ROWS)
        shares = steps(n_rows, len(rig.centre), rig.settling, np.random.default_rng(0))
        errors, sizes = np.transpose([(target.error, target.size) for target in old.targets])
        ratios = errors / old.errors(ends[0] + shares * np.ptp(ends, axis=0))
        ratios = np.clip(ratios, 1 / _MOST_CORRECTION, _MOST_CORRECTION)
        # Where the log has hardly told a figure, it was not such a test.
        factors = np.where(errors < sizes / 4, ratios**0.5, 1).reshape(-1, len(LEVELS) + 1)
        for own, new, before in zip(factors, cycle(self._levels), cycle(old._levels)):
            own[:-1] = np.interp(new, before, own[:-1])
        self._units = list(self._units * factors.ravel())

    @property
    def _levels(self) -> Array:
        """The levels of each input that is moved, as (inputs, levels)."""
        return self._ends[0, :, None] + np.outer(np.ptp(self._ends, axis=0), [*LEVELS.values()])

    def _add_targets(self, place: int, column: int, output: int) -> None:
        model = self._rig.model
        source, name = model.signals.inputs[column], model.signals.outputs[output]
        unit = model.scaling.output_scale[output] / model.scaling.input_scale[column]
        text = gain_unit(model.units.get(name), model.units.get(source))
        found = []
        for value in self._levels[place]:
            inputs = model.experiments.usual.copy()
            inputs[column] = value
            found.append(model.responses.figures_at(inputs, column, output))
        ramps = self._ramps[place, output] = found[1].ramps
        step = model.sample_time or 1
        per_time = 1 / (self._rig.settling * step) if ramps else 1
        values = np.array([each.ramp / step if ramps else each.gain for each in found])
        # A small gain is judged beside the usual one. An unknown one may be as large as any.
        least = (0.2 if found[1].is_determined else 0.5) * unit * per_time
        size = max(np.nan_to_num(np.abs(values), posinf=0).mean(), least)
        for level, figures, value in zip(LEVELS, found, values, strict=True):
            ends = (figures.ramp_interval if ramps else figures.gain_interval)(ONE_SIGMA)
            error = np.nan_to_num(np.ptp(ends) / 2, nan=np.inf, posinf=np.inf)
            error /= step if ramps else 1
            title = f"{'rate' if ramps else 'gain'} of {source} → {name} at the {level} level"
            own = rate_unit(text, model.sampling) if ramps else text
            self.targets.append(Target(title, float(value), float(size), float(error), own))
        self.targets.append(self.targets[-2]._replace(name=""))
        self._units += [unit * per_time] * (len(LEVELS) + 1)


class ParameterInformation(Information):
    """The targets are the parameters of a physical model."""

    def __init__(self, rig: Rig) -> None:
        super().__init__(rig)
        assert isinstance(rig.model.system, PhysicalSystem)
        self._system = system = ParametricSystem(rig.model.system)
        units = {p.name: p.unit for p in rig.model.system.plant.equations.parameters}
        self.targets = [
            Target(name, value, abs(value), error, units[name] or "")
            for name, value, error in zip(system.names, system.values, system.errors, strict=True)
        ]
        state = rig.start(rig.centre)[: len(rig.model.system.offsets)]
        lines = system.first_state(np.r_[np.zeros(system.n_outputs), rig.centre])[len(state) :]
        self._state = np.r_[state, lines]

    def errors(self, inputs: Array) -> Array:
        system = self._system
        count = len(system.values)
        # In a loop, each run is on the inputs that the controller gave in the first.
        usual, *moved = (
            system.run(self._state, system.with_values(inputs, system.values * factors))[1]
            for factors in 1 + _NUDGE * np.eye(count + 1, count, -1)
        )
        slopes = np.nan_to_num((np.array(moved) - usual) / _NUDGE).clip(-1e6, 1e6)
        whitened = np.vstack([self._whitened(own, output) for output, own in enumerate(slopes.T)])
        covariance = np.linalg.inv(whitened.T @ whitened + 1e-2 * np.eye(count))
        return np.sqrt(np.abs(covariance.diagonal())) * np.abs(system.values)


def information_of(rig: Rig) -> Information:
    if isinstance(rig.model.system, PhysicalSystem):
        return ParameterInformation(rig)
    information = ResponseInformation(rig, rig.input_ranges())
    information.calibrate()
    return information


def _through_map(inputs: Array, before: float, after: float) -> Array:
    """Returns each polynomial of each input between two lags, as (rows, inputs, degrees)."""
    bases = legendre.legvander(inputs[0] + low_pass(inputs - inputs[0], before), _DEGREE)[..., 1:]
    return low_pass((bases - bases[0]).reshape(len(inputs), -1), after).reshape(bases.shape)


def _error_sizes(model: Model) -> tuple[Array, Array]:
    """Returns the standard deviations of the lasting and the passing part of the scaled errors."""
    scale = model.scaling.output_scale
    ahead = None if model.gains is None else model.gains.bands
    whole = model.error_bound / 3 if ahead is None else half_width(ahead[-1], ONE_SIGMA)
    whole = whole if model.band is None else half_width(model.band, ONE_SIGMA)
    whole = np.clip(whole / scale, 1e-6, 1e3)
    passing = whole / 2 if ahead is None else half_width(ahead[0], ONE_SIGMA) / scale
    # A log cannot exclude a small lasting part, so that is at least a tenth of the whole.
    passing = np.clip(passing, 1e-3 * whole, 0.995 * whole)
    return np.sqrt(whole**2 - passing**2), passing
