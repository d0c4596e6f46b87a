"""A stored model's whole range, of which a new log often covers only a part."""

import warnings

import numpy as np

from narxsearch.data.input_signals import steps
from narxsearch.data.record import Array, Recording
from narxsearch.model.model import Model

# The random steps are so many runs, each of which lasts so many settling times.
_RUNS = 6
_SETTLINGS = 5
_SETTLING_SAMPLES = (20, 400)
# A move that the log shows is borne out elsewhere, up to this multiple of it.
_BORNE_OUT = 2.0
# In the outputs' spreads. A model that is further off has run away.
_FURTHEST = 10.0


def random_steps(stored: Model, horizon: int | None = None) -> list[Recording]:
    """Returns steps over the model's range. Their outputs are only a washout at the mean."""
    rng = np.random.default_rng(0)
    n_inputs = len(stored.signals.inputs)
    start = np.tile(stored.scaling.output_offset, (stored.washout, 1))
    if not n_inputs:
        return [Recording(np.empty((2 * stored.washout + 1, 0)), start)]
    experiments = stored.experiments
    settling = np.clip(stored.responses.settling_samples(), *_SETTLING_SAMPLES)
    length = int(_SETTLINGS * (horizon or settling))
    tests = []
    for _ in range(_RUNS):
        shares = steps(length, n_inputs, length / _SETTLINGS, rng)
        shares = np.where(experiments.is_switch, 0, shares)
        rest = np.tile(experiments.usual, (stored.washout, 1))
        scaled = np.vstack([rest, experiments.low + shares * (experiments.high - experiments.low)])
        tests.append(Recording(stored.scaling.restore_inputs(scaled), start))
    return tests


def run_on(model: Model, test: Recording) -> Array:
    with warnings.catch_warnings(action="ignore"):
        return model.conventions.limited(model.continuous.simulate(test.u, test.y))


def runs_on(model: Model, tests: list[Recording]) -> Array:
    return np.array([run_on(model, test) for test in tests])


def unsupported_move(first: Array, second: Array, seen: Array) -> Array:
    """Returns the squared distance of two models' scaled runs, beyond what a log bears out.

    `seen` is their distance on that log, for each output.
    """
    # An integrator's run outgrows its log, and so does the distance between two of them.
    size = np.fmax(np.fmin(*(runs.std(axis=1).mean(axis=0) for runs in (first, second))), 1)
    squares = np.nan_to_num((first - second) ** 2, nan=np.inf).mean(axis=(0, 1))
    return np.fmax(np.fmin(squares / size**2, _FURTHEST**2) - (_BORNE_OUT * seen) ** 2, 0)
