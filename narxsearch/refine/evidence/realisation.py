"""Box–Jenkins models of all the outputs as one network."""

import numpy as np
from scipy.linalg import block_diag

from narxsearch.data.record import Array
from narxsearch.diagnosis.box_jenkins import BoxJenkins
from narxsearch.model.network import Network
from narxsearch.model.regressors import Regressor
from narxsearch.problem.batch import Batch
from narxsearch.refine.starts.filter_bank import StateSpace, kalman_gain

# The gain that sets the units in a washout is tried for white noise of these sizes.
_NOISES = (1.0, 0.01)


def linear_network(models: list[BoxJenkins], batch: Batch) -> Network:
    """The plants of `models` as one network of linear units on the delayed inputs.

    Prediction errors cannot tell a level, or an integrator's drift, from a slow disturbance. So
    those are fitted to the runs on `batch`, and so is the Kalman gain of the washout.
    """
    pairs = {pair for model in models for pair in enumerate(model.form.delays, len(models))}
    regressors = tuple(Regressor(*pair) for pair in sorted(pairs))

    def network(levels: Array, gain: Array | None) -> Network:
        return _system(models, regressors, levels).network(regressors, gain)

    def errors(levels: Array, gain: Array | None) -> Array:
        return np.where(batch.known, batch.free_run(network(levels, gain)) - batch.targets, 0)

    zeros = np.zeros(len(models))
    found = []
    for noise in _NOISES:
        try:
            gain = kalman_gain(_system(models, regressors, zeros), zeros + noise**2, batch.washout)
        except np.linalg.LinAlgError:
            gain = None
        # Each output's errors are linear in its own level.
        base = errors(zeros, gain)
        slopes = errors(zeros + 1, gain) - base
        levels = np.nan_to_num(-np.sum(base * slopes, axis=0) / np.sum(slopes**2, axis=0))
        size = np.nan_to_num(np.mean((base + levels * slopes) ** 2), nan=np.inf)
        found.append((size, network(levels, gain)))
    return min(found, key=lambda pair: pair[0])[1]


def _system(
    models: list[BoxJenkins], regressors: tuple[Regressor, ...], levels: Array
) -> StateSpace:
    parts = []
    for model, level in zip(models, levels, strict=True):
        own = _one_output(model, level)
        places = [regressors.index(pair) for pair in enumerate(model.form.delays, len(models))]
        spread = np.eye(len(regressors) + 1)[[*places, -1]]
        parts.append(StateSpace(own.a, own.b @ spread, own.c, own.d @ spread))
    a, b, c, d = zip(*parts, strict=True)
    return StateSpace(block_diag(*a), np.vstack(b), block_diag(*c), np.vstack(d))


def _one_output(model: BoxJenkins, level: float) -> StateSpace:
    """Realises one output, with two states for each input, or one and a shared integrator."""
    drives = np.eye(model.series.n_inputs + 1)
    blocks = []
    b = []
    c = []
    for drive, (now, later), (_, first, second), rate in zip(
        drives, model.numerators, model.denominators, model.gains, strict=False
    ):
        if model.form.integrates:
            # By partial fractions, what is not the integrator's is a lag with the pole `second`.
            blocks.append([[second]])
            b.append(drive * second * (now - rate))
            c.append(1.0)
        else:
            # The states are the response, and its change: both are of a sensible size.
            blocks.append([[-first - second, 1], [-second * (1 + first + second), second]])
            b += [drive * (later - first * now), drive * second * (later - (first + 1) * now)]
            c += [1.0, 0.0]
    if model.form.integrates:
        blocks.append([[1.0]])
        b.append(np.r_[model.gains, level])
        c.append(1.0)
    d = np.r_[model.numerators[:, 0], 0 if model.form.integrates else level]
    system = StateSpace(block_diag(*blocks), np.array(b), np.array([c]), d[None])
    if not model.form.shared_pole:
        return system
    # A further state holds the last output.
    output = np.c_[system.c, model.pole]
    a = np.vstack([np.pad(system.a, ((0, 0), (0, 1))), output])
    return StateSpace(a, np.vstack([system.b, system.d]), output, system.d)
