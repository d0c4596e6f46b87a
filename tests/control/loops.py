"""Exact models of known plants, and closed loops around those plants."""

from dataclasses import dataclass

import control
import numpy as np

from narxsearch import Model, ModelClass
from narxsearch.data.record import Signals
from narxsearch.data.scaling import Scaling
from narxsearch.model.domain import Domain
from narxsearch.model.system import System
from narxsearch.symbols import times

S = control.tf("s")


@dataclass
class Known(System):
    step_of: object
    n_states: int
    n_inputs: int = 1
    n_outputs: int = 1

    def equations(self, x, u):
        return self.step_of(x, u)


class Exact(Model):
    def to_json(self):
        """Only its digest is needed, and no file can hold a `Known` system."""
        return "{}"


def model_of(system, inputs=("u",), outputs=("y",), reach=3.0):
    """Its inputs range from -1 to 1, and its outputs to ± `reach`."""
    ends = np.r_[[reach] * len(outputs), [1.0] * len(inputs)]
    return Exact(
        system=system,
        model_class=ModelClass(regressors=[], n_units=0, n_nonlinear=0),
        signals=Signals(tuple(inputs), tuple(outputs)),
        scaling=Scaling.identity(len(inputs), len(outputs)),
        washout=8,
        sample_time=0.5,
        time_unit="s",
        noise_bound=np.zeros(len(outputs)),
        error_bound=np.full(len(outputs), 0.02),
        domain=Domain(-ends, ends, 500),
    )


def sampled(transfer, delay=0):
    return control.c2d(transfer, 0.5) * control.tf([1], [1] + [0] * delay, 0.5)


def linear_model(rows, **names):
    """`rows` has a sampled transfer function for each output and input."""
    parts = [[control.ss(each) for each in row] for row in rows]
    whole = control.append(*(each for row in parts for each in row))
    p, m = len(rows), len(rows[0])
    matrix = np.block([[whole.A, whole.B @ np.tile(np.eye(m), (p, 1))]])
    readout = np.kron(np.eye(p), np.ones(m)) @ whole.C
    system = Known(lambda x, u: (times(matrix, x + u), times(readout, x)), len(whole.A), m, p)
    return model_of(system, **names)


def closed_loop(model, controller, set_points, loads=0.0, measured=None, faults=()):
    """Returns the inputs and outputs from rest at zero. `measured` is the last input's values."""
    state = np.zeros(model.system.n_states)
    m = len(controller.inputs)
    measured = np.zeros((len(set_points), 0)) if measured is None else measured[:, None]
    loads = np.broadcast_to(loads, (m, len(set_points))).T
    controller.start(
        [0] * m, [0] * model.system.n_outputs, measured[0, : len(controller.disturbances)]
    )
    rows = []
    for k, set_point in enumerate(set_points):
        y = model.step(state, np.zeros(model.system.n_inputs))[1]
        seen = y * np.nan if k in faults else y
        u = controller.step(set_point, seen, measured[k, : len(controller.disturbances)])
        u = np.ravel(u)[[controller.inputs.index(name) for name in model.signals.inputs[:m]]]
        state = model.step(state, np.r_[u + loads[k], measured[k]])[0]
        rows.append(np.r_[u, y])
    return np.hsplit(np.array(rows), [m])
