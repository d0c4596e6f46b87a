"""Fitted equations whose parameters are inputs, so that one graph runs for any values of them."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from narxsearch.data.record import Array
from narxsearch.model.physical.system import PhysicalSystem
from narxsearch.model.system import System

# A delay may grow by its own length and so many samples.
_LONGER_DELAY = 10


class ParametricSystem(System):
    """A physical system whose inputs are followed by the parameters in `names`.

    Attributes:
        names: The fitted parameters, without any that was dropped.
        values: Their fitted values.
        errors: Their standard errors, which are infinite where they are unknown.
    """

    def __init__(self, system: PhysicalSystem) -> None:
        fitted = system.plant.parameters
        self.names = [p.name for p in system.plant.equations.parameters if fitted[p.name]]
        self.values = np.array([fitted[name] for name in self.names])
        self.errors = np.array([system.accuracies.get(n, (np.inf,))[0] for n in self.names])
        depths = {name: d and 2 * d + _LONGER_DELAY for name, d in system.depths.items()}
        self._system = replace(system)
        self.n_states = len(system.offsets) + sum(depths.values())
        vars(self._system).update(depths=depths, n_states=self.n_states)
        self.n_inputs = system.n_inputs + len(self.names)
        self.n_outputs = system.n_outputs
        self.sources = self._system.sources
        self.injection = system.injection

    def equations(self, x: list[Any], u: list[Any]) -> tuple[list[Any], list[Any]]:
        system = copy.copy(self._system)
        given = dict(zip(self.names, u[system.n_inputs :], strict=True))
        plant = replace(system.plant, parameters={**system.plant.parameters, **given})
        vars(system).update(plant=plant)
        return system.equations(x, u[: system.n_inputs])

    def with_values(self, rows: Array, values: Array) -> Array:
        """Appends the parameters' `values` to each of the `rows`."""
        return np.hstack([rows, np.tile(values, (len(rows), 1))])
