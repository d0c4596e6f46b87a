"""Ridge regressions on fixed functions of the inputs. Neither feeds its output back."""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.signal import lfilter

from benchmarks.peers import Case, Setting, Simulate

_LAGS, _TANH_FEATURES, _RESERVOIR_UNITS = 10, 100, 300


def filter_bank(case: Case) -> Iterator[Setting]:
    """Lags and low-pass filters of the inputs, and perhaps tanh functions of three of those."""
    from sklearn.linear_model import RidgeCV

    data = case.head(20_000)
    targets = np.vstack([y[case.washout :] for _, y in data])

    def filtered(signals: np.ndarray, time_constants: np.ndarray) -> np.ndarray:
        poles, change = np.exp(-1 / time_constants), signals - signals[0]
        once = [lfilter([1 - p], [1, -p], change, axis=0) for p in poles]
        twice = [lfilter([1 - p], [1, -p], x, axis=0) for p, x in zip(poles, once, strict=True)]
        return np.hstack([x + signals[0] for x in once + twice])

    def fit(slowest: float, n_tanh: int, strength: float) -> Simulate:
        time_constants = np.geomspace(2, max(slowest * len(targets), 5), 6)

        def features(u: np.ndarray) -> np.ndarray:
            lagged = [u[np.maximum(np.arange(len(u)) - lag, 0)] for lag in range(_LAGS)]
            linear, rng = (
                np.hstack([*lagged, filtered(u, time_constants)]),
                np.random.default_rng(0),
            )
            picks = rng.integers(linear.shape[1], size=(3, n_tanh))
            sums = sum(linear[:, pick] * rng.normal(0, 0.7, n_tanh) for pick in picks)
            units = np.tanh(sums + rng.uniform(-1, 1, n_tanh))
            return np.hstack([linear, units, filtered(units[:, :15], time_constants[::2])])

        rows = np.vstack([features(u)[case.washout :] for u, _ in data])
        ridge = RidgeCV(strength * len(rows) * np.array([1, 3, 10]), cv=5).fit(rows, targets)
        return lambda u, y: ridge.predict(features(u)).reshape(y.shape)

    settings = itertools.product((1e-2, 1e-4, 1e-6), (0.01, 0.1), (0, _TANH_FEATURES))
    return (partial(fit, slowest, n_tanh, strength) for strength, slowest, n_tanh in settings)


def reservoirpy(case: Case) -> Iterator[Setting]:
    from reservoirpy.nodes import Reservoir, Ridge

    def fit(seed: int) -> Simulate:
        rng, data = np.random.default_rng(seed), case.head(20_000)
        leak, scale, bias, ridge = 10 ** rng.uniform([-1.5, -2, -1.5, -9], [0, 0.3, 0.3, 0])
        units = Reservoir(
            _RESERVOIR_UNITS,
            lr=leak,
            sr=rng.uniform(0.3, 1.2),
            input_scaling=scale,
            input_connectivity=1.0,
            bias=rng.uniform(-bias, bias, _RESERVOIR_UNITS),
            seed=seed,
        )

        def states(u: np.ndarray) -> np.ndarray:
            run = units.run(u)
            units.reset()
            return run

        features = np.vstack([states(u)[case.washout :] for u, _ in data])
        readout = Ridge(ridge).fit(features, np.vstack([y[case.washout :] for _, y in data]))
        return lambda u, y: readout.run(states(u))

    return (partial(fit, seed) for seed in itertools.count())
