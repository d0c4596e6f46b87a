"""Fitting a model's observer to the errors of its predictions, from one to many samples ahead.

The gains are steady Kalman gains (Anderson and Moore, Optimal Filtering, chapter 4). The offset is
a disturbance state, as in offset-free MPC.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.linalg import block_diag

from narxsearch.data.gaps import mean_of, rms_of, usual_interval
from narxsearch.data.record import Array, Recording
from narxsearch.data.splits import informative_parts
from narxsearch.model.model import Model
from narxsearch.model.observer.filter import Filter
from narxsearch.model.observer.gains import Gains, innovation_width
from narxsearch.model.observer.online import errors_ahead, scaled_signals
from narxsearch.model.observer.start import runs_after_washout
from narxsearch.model.stability import spectral_radius
from narxsearch.numerics.kalman import steady_gain
from narxsearch.numerics.ridge import cross_validated_ridge
from narxsearch.thresholds import CLEAR, EXACT, ROWS_PER_WEIGHT, SLIGHT, WORTHWHILE, gains_enough

Option = TypeVar("Option")
# The samples on which the gain is chosen, and the innovation model fitted.
_SAMPLES = 3000
_REGRESSION_SAMPLES = 12_000
# The next sample counts twice.
_HORIZONS = (1, 1, 3, 10, 22)
_LONG_HORIZONS = (50, 150, 400)
# Forecasts begin at about so many rows, or at fewer if they would take too many steps in all.
_ORIGINS = 400
_FORECAST_STEPS = 30_000
_ORDERS = (2, 10, 35)
_MOST_FEATURES = 350
# The share of the innovation model that is left after each sample without a measurement.
_TRUSTS = (0.9, 0.0, 0.995)
# The measurements for which an offset is kept without a new one.
_HOLDS = (1000.0, 100.0, 30.0)
# The sizes to try for each kind of noise.
_VARIANCES = (1e-2, 1e2)
_RESTARTS = 32
_RESTART_SAMPLES = 300
# In samples: how long a passing disturbance lasts, and how soon an offset is followed.
_PASSING_TIME = 20
_OFFSET_TIME = 50
# Counts again, so many times, what a prediction loses to the free run.
_PRICE_OF_HARM = 10
# The observer was fitted on the rows that give its bands.
_LEAST_OPTIMISM = 1.05


class _Noise(NamedTuple):
    """The noise that a Kalman filter assumes. Variances are multiples of the measurements' own."""

    passing: float = 1.0
    # In the direction of the fed-back output, and in those that the state takes by itself.
    equation: float = 0.0
    state: float = 0.0


def fitted_gains(model: Model, recordings: list[Recording], start: Array | None = None) -> Gains:
    """The observer's gains for a model, without bands. Turn floating-point warnings off.

    The gain of a run's `start` is fitted too, unless it is given.
    """
    few, many = (
        informative_parts(recordings, size, model.washout)
        for size in (_SAMPLES, _REGRESSION_SAMPLES)
    )
    tuner = _Tuner(model, few)
    gains = tuner.tracking_gains(tuner.start_gain() if start is None else start)
    foreseeing = _with_innovation_model(
        tuner, gains, [scaled_signals(model.scaling, r) for r in many]
    )
    options = [gains, *(replace(g, trust=trust) for g in foreseeing for trust in _TRUSTS)]
    gains = _simplest(options, tuner.error)
    holds = [replace(gains, hold=hold * tuner.interval) for hold in _HOLDS]
    return _simplest(holds, lambda gains: tuner.error(gains, _LONG_HORIZONS))


def with_observer(
    model: Model, recordings: list[Recording], held_out_errors: Array, *, refit_start: bool
) -> Model:
    """The model with a fitted observer, and bands for its predictions."""
    gains = fitted_gains(model, recordings, None if refit_start else model.system.injection)
    return with_prediction_bands(replace(model, gains=gains), recordings, held_out_errors)


def with_prediction_bands(
    model: Model, recordings: list[Recording], held_out_errors: Array
) -> Model:
    """The model with bands for its observer's predictions.

    `recordings` are those that it was fitted on, so their errors are too low. The free run's
    `held_out_errors` show by how much. A short prediction's are less so.
    """
    parts = informative_parts(recordings, _REGRESSION_SAMPLES, model.washout)
    own = rms_of(_free_run_errors(model, parts)) * model.scaling.output_scale
    optimism = np.fmax(rms_of(held_out_errors) / own, 1)

    def widened(errors: Array) -> Array:
        return (
            errors
            * _LEAST_OPTIMISM
            * np.fmax(optimism ** np.fmin(rms_of(errors) / own, 1) ** 0.5, 1)
        )

    return model.with_prediction_bands(parts, widened)


def _free_run_errors(model: Model, recordings: list[Recording]) -> Array:
    """Returns the scaled errors after each washout. They are infinite where the run is lost."""
    parts = [scaled_signals(model.scaling, recording) for recording in recordings]
    run = np.vstack(runs_after_washout(model.system, parts, model.washout))
    measured = np.vstack([part[model.washout :, : run.shape[1]] for part in parts])
    return np.where(np.isnan(run), np.inf, run) - measured


def _simplest(
    options: Sequence[Option], error: Callable[[Option], float], margin: float = SLIGHT
) -> Option:
    """The first option that no other beats by `margin`. `error` is logarithmic."""
    errors = np.array([error(option) for option in options])
    ratios = np.exp(errors - errors.min())
    return options[int(np.argmin([gains_enough(ratio, 1, margin) for ratio in ratios]))]


def _varied(noise: _Noise, name: str, value: float) -> _Noise:
    return noise._replace(**{name: value})


def _log_sizes(errors: Array) -> Array:
    """Returns the logarithm of the RMS error over the first axis. NaN is not measured."""
    return np.log(np.fmin(rms_of(errors), 1e9) + EXACT)


class _Tuner:
    """Steady Kalman gains for the model's mean slopes, judged on `parts` of scaled signals."""

    def __init__(self, model: Model, recordings: list[Recording]) -> None:
        parts = [scaled_signals(model.scaling, r) for r in recordings]
        system = model.system
        self.model = model
        self.parts = parts
        self.interval = usual_interval([recording.y for recording in recordings])
        self._forcing = Gains.forcing(system)
        self._feedback = system.injection
        n, p = self._feedback.shape
        forced = self.filter(self._forcing)
        states = np.vstack([h[:, :n] for part in parts for _, h, _ in forced.histories(part)])
        states = np.nan_to_num(states).clip(-1e3, 1e3)
        self._loop, self._readout = system.loop
        self._slopes = np.ones(n + 2 * p)
        squares = np.mean(states[:, : system.n_saturated] ** 2, axis=0)
        self._slopes[: system.n_saturated] = np.maximum(1 - squares, EXACT)
        states -= states.mean(axis=0)
        self._spread = states.T @ states / len(states)
        self._free_size = _log_sizes(_free_run_errors(model, recordings))
        errors = errors_ahead(forced, parts, (self.interval,))[:, 0]
        variances = np.fmin(mean_of(errors**2), 1) + EXACT**2
        self._variances = np.diag(variances / variances.mean())
        # A plant that keeps its state would hide an offset of its output, but not a load.
        loop = self._slopes[:n, None] * self._loop
        self._integrates = spectral_radius(loop) > 1 - 1 / sum(map(len, parts))
        reach = np.zeros((n, n))
        for _ in range(_OFFSET_TIME):
            reach = loop @ reach + np.diag(self._slopes[:n])
        # What a lasting push on the state does to the outputs within that time, squared.
        seen = self._readout @ reach
        self._load_gain = max(float(np.sum((seen @ self._feedback + np.eye(p)) ** 2)) / p, 1e-2)
        self._state_gain = float(np.trace(seen @ self._spread @ seen.T)) / p

    def filter(self, gains: Gains) -> Filter:
        return Filter(self.model.system, gains, self.model.washout)

    def error(self, gains: Gains, horizons: Sequence[int] = _HORIZONS) -> float:
        horizons = [min(horizon * self.interval, _LONG_HORIZONS[-1]) for horizon in horizons]
        origins = min(_ORIGINS, _FORECAST_STEPS // max(horizons))
        errors = errors_ahead(self.filter(gains), self.parts, horizons, origins)
        sizes = _log_sizes(errors)
        return float(np.mean(sizes + _PRICE_OF_HARM * np.maximum(sizes - self._free_size, 0)))

    def start_gain(self) -> Array:
        """Returns the gain after whose washout the free run is best. Training used the first."""
        washout = self.model.washout
        signals = max(self.parts, key=len)
        steps = min(_RESTART_SAMPLES, (len(signals) - washout) // 2)
        if washout == 0 or steps < 1:
            return self._feedback
        rows = np.linspace(0, len(signals) - washout - steps, _RESTARTS).astype(int)
        measured = signals[(rows + washout)[:, None] + np.arange(steps), : len(self._readout)]

        def error(gain: Array) -> float:
            observer = self.filter(replace(self._forcing, start=gain))
            states = observer.at_rest(len(rows))
            observer.follow(states, signals, rows, washout)
            run = observer.forecast(states, signals, rows + washout, steps, steps)
            errors = np.where(np.isnan(run), np.inf, run) - measured
            return float(np.mean(_log_sizes(errors.reshape(-1, errors.shape[2]))))

        noises = [
            _varied(_Noise(0.0), name, size)
            for name in ("equation", "state")
            for size in _VARIANCES
        ]
        gains = [g for noise in noises if (g := self._kalman(noise, with_offset=False)) is not None]
        best = min((gain[: len(self._loop)] for gain in gains), key=error, default=self._feedback)
        return _simplest([self._feedback, best], error, CLEAR)

    def tracking_gains(self, start: Array) -> Gains:
        """Returns the best gains that assume one kind of noise beside the offset, or none."""
        noises = [_Noise(0.0)]
        noises += [_varied(_Noise(), name, size) for name in _Noise._fields for size in _VARIANCES]
        pole = math.exp(-1 / _PASSING_TIME)
        options = [
            Gains(start=start, tracking=gain, pole=pole, offset_is_load=self._integrates)
            for noise in noises
            if (gain := self._kalman(noise)) is not None
        ]
        return min(options, key=self.error, default=replace(self._forcing, start=start))

    def _kalman(self, noise: _Noise, *, with_offset: bool = True) -> Array | None:
        (n, p) = self._feedback.shape
        feedback = self._feedback
        variances = self._variances
        pole = math.exp(-1 / _PASSING_TIME)
        is_load = self._integrates and with_offset
        identity = np.eye(p)
        a = block_diag(self._loop, pole * identity, with_offset * identity)
        a[:n, -p:] = is_load * feedback
        c = np.hstack([self._readout, identity, identity])
        # The offset competes with all the other noises, at their slowest.
        slow = (
            1
            + noise.passing * _PASSING_TIME**2
            + noise.equation * self._load_gain
            + noise.state * self._state_gain
        )
        offset = slow / _OFFSET_TIME**2 * with_offset
        offset /= self._load_gain if is_load else 1
        within = noise.equation * feedback @ variances @ feedback.T + noise.state * self._spread
        q = block_diag(within + EXACT * np.eye(n), noise.passing * variances, offset * variances)
        # The error in the fed-back output is in the measured one too.
        shared = np.vstack([noise.equation * feedback @ variances, np.zeros((2 * p, p))])
        r = (1 + noise.equation) * variances
        slopes = self._slopes[:, None]
        q = slopes * (q + q.T) / 2 * slopes.T
        # The gain acts before the saturation, which scales it by the slopes.
        with contextlib.suppress(np.linalg.LinAlgError):
            return steady_gain(slopes * a, c, q, r, slopes * shared) / slopes
        return None


def _with_innovation_model(tuner: _Tuner, gains: Gains, parts: list[Array]) -> list[Gains]:
    """Fits a ridge regression that foretells the innovations, where they are not white."""
    model = tuner.model
    n_inputs = len(model.signals.inputs)
    n_outputs = len(model.signals.outputs)
    width = innovation_width(1, n_inputs, n_outputs)
    count = sum(map(len, parts))
    orders = [
        order for order in _ORDERS if order * width <= min(count / ROWS_PER_WEIGHT, _MOST_FEATURES)
    ]
    if not orders:
        return []
    observer = tuner.filter(
        replace(gains, innovation_model=np.zeros((n_outputs, orders[-1] * width)))
    )
    features = []
    innovations = []
    for part in parts:
        for start, states, predicted in observer.histories(part):
            rows = part[start : start + len(states)]
            kept = slice(max(model.washout - start, 1), None)
            values = np.hstack(
                [0 * predicted, rows[:, n_outputs:], predicted, states[:, observer.lags]]
            )
            features.append(observer.features(values[kept]))
            innovations.append((rows[:, :n_outputs] - predicted)[kept])
    x = np.vstack(features)
    y = np.vstack(innovations)
    usable = np.isfinite(x).all(axis=1) & np.isfinite(y).all(axis=1)
    if usable.sum() < orders[-1] * width * ROWS_PER_WEIGHT / 2:
        return []
    x = x[usable]
    y = y[usable]
    # One scale for all the lags of a signal, and none for a signal that never changes.
    sizes = np.tile(rms_of(x[:, :width]), orders[-1])
    x = x / (sizes := np.where(sizes > EXACT, sizes, np.inf))
    y_size = rms_of(y) + EXACT
    if not x.any():
        return []
    fits = [cross_validated_ridge(x[:, : order * width], y / y_size) for order in orders]
    weights, errors = _simplest(fits, lambda fit: math.log(np.mean(fit.errors**2) + EXACT) / 2)
    error = float(np.mean(errors**2))
    weights = y_size[:, None] * weights / sizes[: weights.shape[1]]
    return [replace(gains, innovation_model=weights)] if gains_enough(1, error, WORTHWHILE) else []
