"""Linear models beyond the reach of a few lags: a large ridge regression, cut to a few units.

The regression's features come from a bank of delays and low-pass filters, which is a linear system
itself. Balanced truncation keeps the states that matter most, and these become linear units.

The truncation is Moore's (1981), with the covariance of the states on the data in place of the
controllability Gramian.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_discrete_lyapunov

from narxsearch.data.gaps import mean_of
from narxsearch.data.record import Array
from narxsearch.model.bands import independent_samples
from narxsearch.model.model_class import ModelClass
from narxsearch.model.names import resolve
from narxsearch.model.network import Network
from narxsearch.model.regressors import Regressor
from narxsearch.model.stability import spectral_radius
from narxsearch.numerics.filters import bank_poles, filter_bank
from narxsearch.numerics.kalman import steady_gain
from narxsearch.numerics.ridge import cross_validated_ridge
from narxsearch.problem.batch import Batch
from narxsearch.problem.disturbance import WHITE, Disturbance
from narxsearch.problem.training_set import TrainingSet
from narxsearch.thresholds import EXACT

# Reduction costs the cube of the bank's states, so with many signals it has fewer lags.
_MOST_DELAYS = 200
# Whatever would grow fades instead, over this many times the record.
_FADING = 10


class Bank(NamedTuple):
    """The delays and low-pass filters that each signal passes through. Each filter acts twice."""

    lags: int
    # The slowest filter's time constant, as a share of the record.
    slowest: float
    # Whether past outputs pass through the bank too, which makes it a long ARX model.
    feedback: bool = False

    @property
    def kind(self) -> str:
        return "long arx" if self.feedback else "filter bank"


class StateSpace(NamedTuple):
    """The linear system x⁺ = a x + b [u; 1], with the output c x + d [u; 1]."""

    a: Array
    b: Array
    c: Array
    d: Array

    def network(self, regressors: tuple[Regressor, ...], gain: Array | None = None) -> Network:
        """Returns the system as a network, whose units `gain` corrects in the washout."""
        a, b, c, d = self
        gain = np.zeros_like(c.T) if gain is None else gain
        rows = [[a - gain @ c, b - gain @ d, gain], [c, d, np.zeros((len(c), len(c)))]]
        return Network(regressors, len(c), 0, np.block(rows))


def reduced_network(
    training_set: TrainingSet, model_class: ModelClass, bank: Bank, disturbance: Disturbance
) -> Network:
    """Fits a regression on the bank, and reduces it to a network of linear units.

    The class has one regressor for each input, at its dead time, and linear units.
    """
    batch = training_set.train
    regressors = resolve(model_class.regressors, training_set.signals)
    # Past outputs explain a disturbance by themselves.
    full, states = _regress(batch, regressors, bank, WHITE if bank.feedback else disturbance)
    if not (np.isfinite(full.c).all() and full.c.any()):
        raise np.linalg.LinAlgError("nothing moves in this part of the record")
    if bank.feedback:
        pole = 1 - 1 / (_FADING * len(batch.targets))
        full = full._replace(a=full.a * pole / max(spectral_radius(full.a), pole))
        traces = batch.traces(full.network(regressors), free=True)
        states = np.vstack([trace[:, : len(full.a)] for trace in traces])
    system = _truncated(full, states, model_class.n_units)
    errors = batch.free_run(system.network(regressors)) - batch.filled.targets
    washout = training_set.washout
    # Errors that last tell less than white noise of their size would.
    lasting = [min(len(column) / independent_samples(column), washout) for column in errors.T]
    variances = (errors.var(axis=0) + EXACT) * lasting
    return system.network(regressors, kalman_gain(system, variances, washout))


def _regress(
    batch: Batch, regressors: tuple[Regressor, ...], bank: Bank, disturbance: Disturbance
) -> tuple[StateSpace, Array]:
    """The whole bank's free run, and its states on the batch."""
    n_outputs = batch.n_outputs
    n_signals = batch.signals.shape[1]
    first = 0 if bank.feedback else n_outputs
    lags = max(min(bank.lags, _MOST_DELAYS // (n_signals - first)), 1)
    poles = bank_poles(bank.slowest * len(batch.targets))
    signals = batch.filled.signals
    rows = []
    for start, free_from, stop in batch.spans:
        inputs = np.empty((stop - start, len(regressors)))
        for column, (signal, delay) in enumerate(regressors):
            inputs[:, column] = signals[start - delay : stop - delay, signal]
        drive = np.hstack([signals[start:stop, :n_outputs], inputs])[:, first:]
        states = filter_bank(drive, lags, poles).reshape(len(drive), -1)
        rows.append(np.hstack([states, inputs])[free_from - start :])
    features = np.concatenate(rows)
    x, y = (_whitened(each, batch, disturbance) for each in (features, batch.filled.targets))
    weights = cross_validated_ridge(x, y).weights

    blocks = [np.eye(lags, k=-1), *(np.array([[p, 0], [p * (1 - p), p]]) for p in poles)]
    entry = np.concatenate([np.eye(lags)[0], *([1 - p, (1 - p) ** 2] for p in poles)])
    a = block_diag(*blocks * (n_signals - first))
    feedback, b = np.hsplit(np.kron(np.eye(n_signals + 1)[first:-1], entry[:, None]), [n_outputs])
    c, d = np.hsplit(weights, [len(a)])
    d = np.c_[d, mean_of(batch.targets - features @ weights.T)]
    # In the free run, the prediction takes the measured output's place.
    system = StateSpace(a + feedback @ c, b + feedback @ d, c, d)
    return system, features[:, : len(a)]


def _whitened(rows: Array, batch: Batch, disturbance: Disturbance) -> Array:
    """Returns scored `rows` near measurements, without their means and the disturbance."""
    filled = batch.filled
    columns = (np.tile(column[:, None], batch.n_outputs) for column in (rows - rows.mean(axis=0)).T)
    whitened = [disturbance.whitened(column, filled)[:, 0] for column in columns]
    return np.transpose(whitened)[batch.near_measurements]


def _truncated(system: StateSpace, states: Array, order: int) -> StateSpace:
    """Reduces a system by balanced truncation, to states of unit size on the data."""
    a, b, c, d = system
    excited = states.T @ states / len(states)
    shown = solve_discrete_lyapunov(a.T, c.T @ c)
    roots = []
    for gramian in (excited, shown):
        strengths, directions = np.linalg.eigh(gramian)
        roots.append(directions * np.sqrt(np.maximum(strengths, 0)))
    left, strengths, right = np.linalg.svd(roots[1].T @ roots[0])
    kept = np.flatnonzero(strengths > EXACT * strengths[0])[:order]
    if len(kept) == 0:
        raise np.linalg.LinAlgError("no state is both excited and seen")
    expand = roots[0] @ right[kept].T
    reduce = (roots[1] @ left[:, kept] / strengths[kept]).T
    return StateSpace(reduce @ a @ expand, reduce @ b, c @ expand, d)


def kalman_gain(system: StateSpace, variances: Array, washout: int) -> Array:
    """The steady Kalman gain by which measurements set the slow states in a washout.

    `variances` are those of each output's white noise.
    """
    return steady_gain(system.a, system.c, np.eye(len(system.a)) / washout**2, np.diag(variances))
