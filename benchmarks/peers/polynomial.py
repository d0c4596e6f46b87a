"""Linear and polynomial models of lagged signals."""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.peers import Case, Setting, Simulate

_LAGS = (1, 2, 3, 4, 6, 8, 10)


def arx(case: Case) -> Iterator[Setting]:
    def fit(order: int) -> Simulate:
        def row(u: np.ndarray, y: np.ndarray, k: int) -> np.ndarray:
            return np.concatenate([y[k - order : k].ravel(), u[k - order : k + 1].ravel(), [1]])

        data = case.head(20_000)
        rows = [row(u, y, k) for u, y in data for k in range(order, len(y))]
        theta = np.linalg.lstsq(np.array(rows), np.vstack([y[order:] for _, y in data]))[0]

        def simulate(u: np.ndarray, y: np.ndarray) -> np.ndarray:
            for k in range(case.washout, len(y)):
                y[k] = row(u, y, k) @ theta
            return y

        return simulate

    return (partial(fit, order) for order in (*_LAGS, 15, 20, 30) if order <= case.washout)


def sysidentpy(case: Case) -> Iterator[Setting]:
    from sysidentpy.basis_function import Polynomial
    from sysidentpy.model_structure_selection import FROLS
    from sysidentpy.parameter_estimation import LeastSquares

    inputs, outputs = (np.vstack(signals) for signals in zip(*case.head(20_000), strict=True))

    def fit(lag: int, degree: int, terms: int) -> Simulate:
        models = [
            FROLS(
                ylag=lag,
                xlag=lag if inputs.shape[1] == 1 else [list(range(1, lag + 1))] * inputs.shape[1],
                order_selection=False,
                n_terms=terms,
                estimator=LeastSquares(),
                basis_function=Polynomial(degree=degree),
            ).fit(X=inputs, y=output[:, None])
            for output in outputs.T
        ]

        def simulate(u: np.ndarray, y: np.ndarray) -> np.ndarray:
            start, stop = case.washout - lag, case.washout
            runs = [m.predict(X=u[start:], y=y[start:stop, [i]]) for i, m in enumerate(models)]
            return np.vstack([y[:start], np.hstack(runs)])

        return simulate

    return (partial(fit, *shape) for shape in _shapes(case))


def fastcan(case: Case) -> Iterator[Setting]:
    """Terms are chosen and fitted one step ahead, and then fitted on the free run."""
    from fastcan.narx import make_narx

    data = case.head(10_000)
    inputs, outputs = (np.vstack(signals) for signals in zip(*data, strict=True))
    sizes = [len(y) for _, y in data]

    def fit(lag: int, degree: int, terms: int, free_run: bool) -> Simulate:
        model = make_narx(inputs, outputs, terms, lag, degree, session_sizes=sizes, verbose=0)
        options = {"coef_init": "one_step_ahead", "max_nfev": 10} if free_run else {}
        model.fit(inputs, outputs, session_sizes=sizes, **options)

        def simulate(u: np.ndarray, y: np.ndarray) -> np.ndarray:
            start = case.washout - model.max_delay_
            run = model.predict(u[start:], y_init=y[start : case.washout])
            return np.vstack([y[:start], run.reshape(len(run), -1)])

        return simulate

    return (partial(fit, *shape, free) for shape in _shapes(case) for free in (False, True))


def _shapes(case: Case) -> list[tuple[int, int, int]]:
    """Lags, degrees and terms: shuffled with a lean to the cheap, so that every size is tried."""
    lags = [lag for lag in _LAGS if lag <= case.washout]
    shapes = list(itertools.product(lags, (1, 2, 3), (5, 8, 12, 20, 30, 45)))
    noise = np.random.default_rng(0).normal(0, 1.5, len(shapes))
    return [shapes[i] for i in np.argsort([np.log(lag * n) for lag, _, n in shapes] + noise)]
