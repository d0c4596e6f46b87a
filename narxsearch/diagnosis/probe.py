"""A quick nonlinear model of one output, to ask what the inputs can explain.

It is a ridge regression on delays and low-pass filters of the inputs, and on bends of those.
"""

import numpy as np

from narxsearch.data.filters import bank_poles, lagged_products, low_pass
from narxsearch.data.gaps import filled, rms_of
from narxsearch.data.record import Array
from narxsearch.thresholds import FOLDS

_POLES = bank_poles(200)
_LAGS = 4
_STEPS = 16
_BENDS = 60
_BLOCKS_PER_FOLD = 4
_RIDGES = (1e-7, 1e-5, 1e-3, 1e-1, 10.0)


class Probe:
    """That model, for one recording. It learns only from the rows `may_fit`.

    With `changes`, it fits each measurement's step from the last, so a lasting jump is one error.
    """

    def __init__(
        self, inputs: Array, output: Array, may_fit: np.ndarray, *, changes: bool = False
    ) -> None:
        self._features = _features(filled(inputs, 0), filled(output[:, None], 0)[:, 0])
        if changes:
            rows = np.flatnonzero(~np.isnan(output))
            self._features[rows[1:]] = np.diff(self._features[rows], axis=0)
            self._features /= rms_of(self._features[rows[1:]]) + 1e-300
            steps = np.full(len(output), np.nan)
            steps[rows[1:]] = np.diff(output[rows])
            output = steps
        self.output = output
        self._may_fit = may_fit & ~np.isnan(output)
        self._folds = np.arange(len(output)) * FOLDS * _BLOCKS_PER_FOLD // len(output) % FOLDS

    def errors(self, left_out: np.ndarray | None = None) -> Array:
        """The error in every row, of a fit that has seen neither its block nor those `left_out`."""
        used = self._may_fit if left_out is None else self._may_fit & ~left_out
        features = self._features
        errors = np.zeros((len(self.output), len(_RIDGES)))
        target = self.output - (self.output[used].mean() if used.any() else 0)
        parts = [used & (self._folds == fold) for fold in range(FOLDS)]
        grams = np.array([features[rows].T @ features[rows] for rows in parts])
        moments = np.array([target[rows] @ features[rows] for rows in parts])
        for fold in range(FOLDS):
            sizes, directions = np.linalg.eigh(grams.sum(axis=0) - grams[fold])
            pulls = np.add.outer(sizes, np.multiply(_RIDGES, max(used.sum(), 1)))
            moment = directions.T @ (moments.sum(axis=0) - moments[fold])
            rows = self._folds == fold
            errors[rows] = target[rows, None] - features[rows] @ directions @ (
                moment[:, None] / pulls
            )
        return errors[:, np.abs(errors[used]).sum(axis=0).argmin()]


def smooth_features(inputs: Array) -> Array:
    """Filters of scaled inputs, those squared, and filters of the inputs' squares and product."""
    columns = []
    for values in (*inputs.T, *inputs.T**2, inputs.prod(axis=1)):
        earlier = _delayed(values, 1)
        columns += [low_pass(earlier - values[0], pole) + values[0] for pole in _POLES[:-1]]
    linear = np.transpose(columns[: inputs.shape[1] * (len(_POLES) - 1)])
    return np.c_[np.transpose(columns), linear**2]


def _features(inputs: Array, output: Array) -> Array:
    n_rows, n_inputs = inputs.shape
    linear = [np.arange(n_rows, dtype=float)]
    steps = []
    speeds = np.abs(np.diff(output, prepend=output[0]))
    activity = np.cumsum(speeds - speeds.mean())
    for values in inputs.T:
        late = _delayed(values, _echo(values, output))
        linear += [_delayed(values, lag) for lag in range(_LAGS + 1)]
        linear += [_delayed(late, 1), late, np.cumsum(_delayed(values, 1) - values.mean())]
        for source in (values, late):
            change = _delayed(source, 1) - source[0]
            linear += [low_pass(change, pole) for pole in _POLES]
        # A plant may answer each move of an input with a brief pulse, of either sign or of one.
        moves = np.diff(values, prepend=values[0]) / (values.std() + 1e-300)
        echo = _echo(np.cumsum(np.abs(moves) - np.abs(moves).mean()), activity)
        near = range(max(echo - 1, 0), echo + _LAGS)
        steps += [_delayed(each, lag) for each in (moves, np.abs(moves)) for lag in near]
        # A plant may switch at some level of an input.
        edges = np.quantile(values, np.linspace(0, 1, max(_STEPS // n_inputs, 2), endpoint=False))
        steps += [_delayed(values, lag) > edge for edge in np.unique(edges) for lag in (0, 1)]
    base = np.transpose(linear)
    base = (base - base.mean(axis=0)) / (base.std(axis=0) + 1e-300)
    rng = np.random.default_rng(0)
    # Each bend hears about two of the filters, and never the clock.
    mixes = rng.normal(size=(base.shape[1] - 1, _BENDS * bool(n_inputs)))
    mixes *= rng.random(mixes.shape) * len(mixes) < 2
    bends = np.tanh(base[:, 1:] @ mixes + rng.normal(size=mixes.shape[1]))
    return np.column_stack([np.ones(n_rows), base, bends, *steps])


def _delayed(values: Array, lag: int) -> Array:
    return values[np.maximum(np.arange(len(values)) - lag, 0)]


def _echo(values: Array, output: Array) -> int:
    """The delay, less one, at which the output's changes are most like the input's."""
    products = lagged_products(
        np.diff(output, prepend=output[0]), np.diff(values, prepend=values[0])
    )
    return max(int(np.abs(products[: len(values) // 3 + 1]).argmax()) - 1, 0)
