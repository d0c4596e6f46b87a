"""A quick nonlinear model of one output, to ask what the inputs can explain.

It is a ridge regression on delays and low-pass filters of the inputs, and on bends of those.
"""

import numpy as np

from narxsearch.data.gaps import filled, rms_of
from narxsearch.data.record import Array, Recording
from narxsearch.diagnosis.dead_time import estimate_dead_times
from narxsearch.numerics.filters import bank_poles, filter_bank
from narxsearch.numerics.ridge import cross_validated_ridge

_POLES = bank_poles(200)
_LAGS = 4
_STEPS = 16
_BENDS = 60
_BLOCKS_PER_FOLD = 4


class QuickModel:
    """The quick model of one recording. It learns only from the rows `may_fit`.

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

    def errors(self, left_out: np.ndarray | None = None) -> Array:
        """The error in every row, of a fit that has seen neither its block nor those `left_out`."""
        used = self._may_fit if left_out is None else self._may_fit & ~left_out
        target = self.output - (self.output[used].mean() if used.any() else 0)
        fit = cross_validated_ridge(self._features, target[:, None], _BLOCKS_PER_FOLD, used)
        return fit.errors[:, 0]


def smooth_features(inputs: Array) -> Array:
    """Returns low-passed inputs, their squares, and the inputs' low-passed squares and product."""
    values = np.c_[inputs, inputs**2, inputs.prod(axis=1)]
    banks = filter_bank(values - values[0], 1, _POLES[:-1], passes=1)[..., 1:] + values[0, :, None]
    return np.hstack([banks, banks[:, : inputs.shape[1]] ** 2]).reshape(len(inputs), -1)


def _features(inputs: Array, output: Array) -> Array:
    n_rows, n_inputs = inputs.shape
    linear = [np.arange(n_rows, dtype=float)]
    steps = []
    speeds = np.abs(np.diff(output, prepend=output[0]))
    for values in inputs.T:
        linear.append(np.cumsum(_delayed(values, 1) - values.mean()))
        late = _dead_time(values, output)
        for source in (_delayed(values, wait) for wait in {0, late * (late >= _LAGS)}):
            linear += [source, *filter_bank(source - source[0], _LAGS, _POLES).T]
        # A plant may answer each move of an input with a brief pulse, of either sign or of one.
        moves = np.diff(values, prepend=values[0]) / (values.std() + 1e-300)
        echo = _dead_time(np.abs(moves), speeds)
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


def _dead_time(values: Array, output: Array) -> int:
    return estimate_dead_times([Recording(values[:, None], output[:, None])])[0] or 0
