"""Logs from closed loops: whether the feedback misleads a fit, and how to fit them if it does.

A controller turns disturbances into input, so the best free run is partly the controller's
inverse. Fitting only what a model could not foresee, with the right kind of disturbance, is not
misled. This is the prediction error method, and linear models choose its form.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np

from narxsearch.data.feedback import feedback_strengths
from narxsearch.data.record import Dataset, Recording
from narxsearch.data.splits import estimation_data, folds, informative_parts
from narxsearch.model.model_class import ModelClass
from narxsearch.model.network import Network
from narxsearch.model.regressors import Regressor, resolve
from narxsearch.model.stability import saturated_radius
from narxsearch.training.disturbance import WHITE, Disturbance
from narxsearch.training.metrics import schwarz_price
from narxsearch.training.problem import Loop, Problem
from narxsearch.training.readout import ReadoutTrainer
from narxsearch.training.training_data import TrainingData

_SAMPLES, _FOLDS = 4000, 4
# The strengths from which feedback is possible, and certain.
_POSSIBLE, _CERTAIN = 0.4, 0.85
# The free run's bias grows with the square of what it cannot explain on held-out rows, so below
# this share of the spread it is the better fit: it stands up to a wrong model structure too.
_MISLEADING_ERROR = 0.42

_MEMORIES_OF_ERROR = (1.0, 0.9, 0.7, 0.4, 0.1)
# Time constants, and the shares of white noise.
_KINDS = {10: (0.1, 1e-3), 40: (0.03, 1e-4), 1e4: (3e-3, 3e-4, 1e-5, 1e-7)}
_DISTURBANCES = (WHITE, *(Disturbance(t, 1 - white) for t in _KINDS for white in _KINDS[t]))
_FIRST_FORMS = (Loop(0.1, Disturbance(40, 0.97)), Loop(1.0, Disturbance(1e4, 1 - 1e-5)))
_ORDERS, _DELAYS, _ROUNDS = (1, 2, 3), range(1, 9), 2
# A plant whose state outlasts this share of the record integrates, as far as the record shows.
_INTEGRATING, _LONGEST_HORIZON = 0.05, 20


def examine_loop(data: TrainingData) -> tuple[Loop | None, list[str]]:
    """How to fit the data, unless by its free run; and notes for the user."""
    dataset = data.dataset
    parts = informative_parts(estimation_data(dataset), _SAMPLES, dataset.washout)
    tape = data.problem(parts, []).train.filled
    rows = (tape.signals[span.first : span.stop] for span in tape.spans)
    strengths = feedback_strengths(
        [Recording(r[:, tape.n_outputs :], r[:, : tape.n_outputs]) for r in rows]
    )
    if strengths.max(initial=0) < _POSSIBLE:
        return None, []
    names = ", ".join(
        repr(dataset.signals.inputs[i]) for i in np.flatnonzero(strengths >= _POSSIBLE)
    )
    found = f"Feedback: the input {names} answers to the outputs, as in a closed loop."
    with np.errstate(all="ignore"):
        loop = _identify(data, parts)
        error = _free_run_error(data, parts, loop.regressors)
    if error < _MISLEADING_ERROR:
        kept = f"{found} The disturbances are too small to mislead the usual fit, so it is kept."
        return None, [kept] * bool(strengths.max() >= _CERTAIN)
    notes = [
        f"{found} So the model is fitted to what it could not foresee, and not by its free run, "
        "which would learn the controller; treat.feedback=false fits the free run."
    ]
    if loop.radius < 1 - 1 / (_INTEGRATING * len(tape.targets)):
        return loop, notes
    growth = max(math.log(loop.radius), 1e-9)
    horizon = int(np.clip(1 / growth, 1, _LONGEST_HORIZON))
    notes.append(
        f"By itself the plant is integrating or unstable (a pole at {loop.radius:.3f}), so the "
        f"free run is no measure here. All errors are for a horizon of {horizon} samples."
    )
    return loop._replace(horizon=horizon), notes


def with_loop_dead_times(dataset: Dataset, loop: Loop) -> Dataset:
    """An estimate that ignores the feedback is biased."""
    signals, firsts = dataset.signals, dict(resolve(loop.regressors, dataset.signals)[::-1])
    times = tuple(firsts[s] - 1 for s in range(len(signals.outputs), len(signals.names)))
    return replace(dataset, dead_times=times * dataset.treat.dead_time)


def _identify(data: TrainingData, parts: list[Recording]) -> Loop:
    """The likeliest disturbance and linear class, chosen in turn, at Schwarz's price."""

    @cache
    def problem_of(form: Loop) -> Problem:
        return data.in_loop(form).problem(parts, [])

    @cache
    def fitted(form: Loop, regressors: tuple[str, ...]) -> tuple[float, Network]:
        problem = problem_of(form)
        network, tape = _linear_fit(problem, regressors), problem.train
        size = math.log(problem.score(network, tape).relative_error + 1e-12)
        size -= form.disturbance.log_scale(len(tape.targets) // len(tape.spans))
        # Each part of the form is a weight too: a spare one trades off against the plant's gain.
        n_weights = network.n_weights + (form.memory_of_error < 1) + (form.disturbance != WHITE)
        return size + schwarz_price(n_weights, tape.n_values), network

    forms = [Loop(*form) for form in product(_MEMORIES_OF_ERROR, _DISTURBANCES)]
    classes, ends = list(_linear_classes(problem_of(forms[0]), data.dataset.waits)), []
    for form in _FIRST_FORMS:
        for _ in range(_ROUNDS):
            regressors = classes[np.argmin([fitted(form, other)[0] for other in classes])]
            form = forms[np.argmin([fitted(other, regressors)[0] for other in forms])]
        ends.append((form, regressors))
    form, regressors = min(ends, key=lambda end: fitted(*end)[0])
    return form._replace(
        regressors=regressors, radius=saturated_radius(fitted(form, regressors)[1])
    )


def _free_run_error(data: TrainingData, parts: list[Recording], regressors: Sequence[str]) -> float:
    problems = (data.problem(*cut) for cut in folds(parts, _FOLDS, data.dataset.washout))
    errors = [p.scores(_linear_fit(p, regressors))[1].relative_error for p in problems]
    return float(np.mean(np.minimum(errors, 1)))


def _linear_fit(problem: Problem, regressors: Sequence[str]) -> Network:
    linear = ModelClass(regressors=regressors, n_units=0, n_nonlinear=0)
    return ReadoutTrainer(problem, linear).train("gauss_newton").network


def _linear_classes(problem: Problem, dead_times: Sequence[int]) -> Iterator[tuple[str, ...]]:
    signals, n_outputs = problem.signals, problem.train.n_outputs
    delays = [[delay] * len(dead_times) for delay in _DELAYS] + [[time + 1 for time in dead_times]]
    for order, firsts in product(_ORDERS, delays):
        for n_lags in sorted({1, order}):
            lags = [Regressor(s, lag + 1) for s in range(n_outputs) for lag in range(order)]
            lags += [
                Regressor(s, first + lag)
                for s, first in enumerate(firsts, n_outputs)
                for lag in range(n_lags)
            ]
            if max(lag.delay for lag in lags) <= problem.memory:
                yield tuple(lag.name(signals) for lag in lags)
