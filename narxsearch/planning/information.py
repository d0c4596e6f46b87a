"""How well a test would tell what is uncertain: a network's responses, or physical parameters.

The covariance of a fit is the inverse of the Fisher information, which is the sum of squares of the
whitened output's derivatives. For a network, the derivatives are those of a flexible stand-in. That
is a sum of Wiener–Hammerstein models for each input: a lag, a curved static map, and another lag.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from narxsearch.data.quantities import gain_unit, rate_unit
from narxsearch.data.record import Array
from narxsearch.model.bands import ONE_SIGMA
from narxsearch.model.experiments import LEVELS
from narxsearch.model.physical.parametric import ParametricSystem
from narxsearch.model.physical.system import PhysicalSystem
from narxsearch.model.step_figures import StepFigures
from narxsearch.numerics.filters import low_pass
from narxsearch.planning.disturbance import ModelErrors
from narxsearch.planning.rehearsal import rehearsed_fit
from narxsearch.planning.rig import Rig

# The stand-in's lags before and after its static map, as shares of the settling time. With lags
# only after it, large steps would seem to tell a gain as well as steps between nearby levels do.
_LAGS = np.array([(0, 0.04), (0, 0.15), (0, 0.45), (0.04, 0.15), (0.25, 0.04)])
_DEGREE = 9
# The size of each degree's factor before a test. The first is open, and the higher ones fall off.
_PRIORS = np.r_[3, 0.15 * 0.45 ** np.arange(_DEGREE - 1)]
_NUDGE = 1e-4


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
        self._model_errors = ModelErrors.of(rig)

    @abstractmethod
    def errors(self, inputs: Array) -> Array:
        """Returns each target's standard error in a fit to these scaled inputs alone."""

    def expected_errors(self, commands: Array, run: Array, seed: int) -> Array:
        """Returns the errors to tell the user of. Finding them may take as long as a fit."""
        return self.errors(self._rig.applied(commands, run))

    def _whitened(self, columns: Array, output: int) -> Array:
        """Whitens the derivatives of one output, from which a free level is taken out."""
        columns = np.c_[np.ones(len(columns)), columns]
        level, own = np.hsplit(self._model_errors.whitened(columns, output), [1])
        return own - level @ (level.T @ own) / (level.T @ level)


class ResponseInformation(Information):
    """The targets are each gain at three levels, and how far each response has come on its way."""

    def __init__(self, rig: Rig) -> None:
        super().__init__(rig)
        model = rig.model
        self._poles = np.exp(-1 / np.maximum(_LAGS * rig.settling, 1e-3))
        self._columns = rig.settable.tolist()
        self._ends = rig.input_ranges()[:, self._columns]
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

    def expected_errors(self, commands: Array, run: Array, seed: int) -> Array:
        """Returns those of a rehearsal's fit. The stand-in's serve for a figure that it lacks."""
        errors = super().expected_errors(commands, run, seed)
        if (fitted := rehearsed_fit(self._rig, commands, seed)) is None:
            return errors
        found = np.full((*self._ramps.T.shape, len(LEVELS) + 1), np.nan)
        for (place, output), ramps in np.ndenumerate(self._ramps):
            for level, share in enumerate(LEVELS.values()):
                inputs = fitted.experiments.inputs_at(place, share)
                figures = fitted.responses.figures_at(inputs, place, output)
                if figures.ramps == ramps:
                    own = _error_of(figures, ramps)
                    found[output, place, level] = own * (self._rig.settling if ramps else 1)
        found = found.ravel() * self._units
        return np.where(np.isfinite(found) & (found > 0), found, errors)

    def _add_targets(self, place: int, column: int, output: int) -> None:
        model = self._rig.model
        source, name = model.signals.inputs[column], model.signals.outputs[output]
        unit = model.scaling.output_scale[output] / model.scaling.input_scale[column]
        text = gain_unit(model.units.get(name), model.units.get(source))
        found = []
        low, high = self._ends[:, place]
        for share in LEVELS.values():
            inputs = model.experiments.usual.copy()
            inputs[column] = low + share * (high - low)
            found.append(model.responses.figures_at(inputs, column, output))
        ramps = self._ramps[place, output] = found[1].ramps
        step = model.sample_time or 1
        per_time = 1 / (self._rig.settling * step) if ramps else 1
        values = np.array([each.ramp / step if ramps else each.gain for each in found])
        # A small gain is judged beside the usual one. An unknown one may be as large as any.
        least = (0.2 if found[1].is_determined else 0.5) * unit * per_time
        size = max(np.nan_to_num(np.abs(values), posinf=0).mean(), least)
        for level, figures, value in zip(LEVELS, found, values, strict=True):
            error = _error_of(figures, ramps) / (step if ramps else 1)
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
    return ResponseInformation(rig)


def _error_of(figures: StepFigures, ramps: bool) -> float:
    """Returns the standard error of a response's rate or gain, which is infinite if unknown."""
    ends = (figures.ramp_interval if ramps else figures.gain_interval)(ONE_SIGMA)
    return float(np.nan_to_num(np.ptp(ends) / 2, nan=np.inf, posinf=np.inf))


def _through_map(inputs: Array, before: float, after: float) -> Array:
    """Returns each polynomial of each input between two lags, as (rows, inputs, degrees)."""
    bases = legendre.legvander(inputs[0] + low_pass(inputs - inputs[0], before), _DEGREE)[..., 1:]
    return low_pass((bases - bases[0]).reshape(len(inputs), -1), after).reshape(bases.shape)
