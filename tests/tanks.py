"""A second kind of system, which gives nothing but its equations."""

from dataclasses import dataclass

import numpy as np

from narxsearch import Model, ModelClass
from narxsearch.data.record import Signals
from narxsearch.data.scaling import Scaling
from narxsearch.model.system import System
from narxsearch.symbols import root


@dataclass
class Tanks(System):
    """Two pumps fill two tanks in series. The levels are deviations from 4."""

    pump: float = 0.1
    n_states = n_inputs = n_outputs = 2

    def equations(self, x, u):
        first, second = (0.4 * root(level + 4) - 0.8 for level in x)
        filled = [x[0] + self.pump * u[0] - first, x[1] + u[1] / (10 + u[1] * u[1]) - second]
        return [filled[0], filled[1] + first], x


def simulated(u, pump=0.1, state=(0.0, 0.0)):
    """The same plant in plain NumPy."""
    levels = [np.array(state)]
    for a, b in u[:-1]:
        flows = 0.4 * np.sqrt(levels[-1] + 4) - 0.8
        levels.append(levels[-1] + [pump * a, b / (10 + b * b) + flows[0]] - flows)
    return np.array(levels)


def tanks_model(pump=0.1):
    return Model(
        system=Tanks(pump),
        model_class=ModelClass(regressors=[], n_units=0, n_nonlinear=0),
        signals=Signals.unnamed(2, 2),
        scaling=Scaling.identity(2, 2),
        washout=8,
        sample_time=None,
        noise_bound=np.zeros(2),
        error_bound=np.full(2, 0.02),
    )
