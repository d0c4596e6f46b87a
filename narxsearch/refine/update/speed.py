"""A stored model at the speed that a new log shows.

No few weights set a network's speed. Its runs can be stretched in time, though, and the network
can then be trained to follow those.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares

from narxsearch.data.record import Array, Recording
from narxsearch.model.check.result import Check
from narxsearch.model.check.runs import Runs
from narxsearch.model.domain import OUTPUT_MARGIN
from narxsearch.model.model import Model
from narxsearch.refine.update.old_range import random_steps, run_on
from narxsearch.thresholds import MATERIAL

_MOST_EVALUATIONS = 15
# The time constants change by no more than this factor, in either direction.
_LARGEST_FACTOR = 20.0
# In the outputs' spreads. A run that is further off has diverged.
_FURTHEST = 1e3


class StretchedRuns(Runs):
    """Runs that change speed by a change of the time axis, which also stretches any dead time.

    Unlike partial steps, this keeps the damping of an oscillation. It blurs an input that changes
    in every sample, which is why a check does not use it.
    """

    def __init__(self, model: Model, recordings: list[Recording]) -> None:
        scaling = model.scaling
        parts = [Recording(scaling.inputs(own.u), scaling.outputs(own.y)) for own in recordings]
        super().__init__(model.system, parts, max(model.washout, 1), dead_times=[])

    def _run(self, inputs: Callable[[Array], Array], lag: float, shift: float = 0.0) -> Array:
        runs = []
        for part in self.parts:
            u = inputs(part.u)[self.washout :]
            # The model takes one step from each of these times to the next, on the mean input.
            times = lag * np.arange(math.ceil(len(u) / lag) + 2)
            held = np.pad(u, ((0, math.ceil(times[-1]) - len(u)), (0, 0)), "edge")
            sums = np.vstack([0 * u[:1], held.cumsum(axis=0)])
            at_times = [np.interp(times, np.arange(len(sums)), own) for own in sums.T]
            run = self.system.run(self.state_after_washout(part), np.diff(at_times).T / lag)[1]
            run = np.nan_to_num(run, nan=_FURTHEST).clip(-_FURTHEST, _FURTHEST)
            runs.append(CubicSpline(times[:-1], run)(np.arange(len(u))))
        return np.vstack(runs)


def runs_at_new_speed(stored: Model, check: Check | None, log: list[Recording]) -> list[Recording]:
    """Returns runs over the model's whole range, or none if no time constant has changed."""
    guesses = [_guesses(stored, check, name) for name in stored.signals.outputs]
    log = [recording for recording in log if len(recording) > 2 * stored.washout]
    if not (any(guesses) and log):
        return []
    along_log = StretchedRuns(stored, log)
    changes = [_fitted(along_log, output, own) for output, own in enumerate(guesses)]
    runs = (_changed_run(stored, test, changes) for test in random_steps(stored))
    return [run for run in runs if run is not None]


def _changed_run(
    stored: Model, test: Recording, changes: list[dict[int, Array]]
) -> Recording | None:
    """Returns the run on a `test` with each output's changes, unless it starts out of range."""
    # The run starts at rest on its first level, or the network would learn only one first state.
    lead = len(test.u) // 2
    repeats = np.where(np.arange(len(test.u)) == stored.washout, 1 + lead, 1)
    test = Recording(np.repeat(test.u, repeats, axis=0), test.y)
    runs = StretchedRuns(stored, [Recording(test.u, run_on(stored, test))])
    u, y = runs.parts[0].u, runs.parts[0].y.copy()
    later = y[runs.washout :]
    for output, own in enumerate(changes):
        later[:, output] = runs.changed(own)[:, output]
    if stored.domain is not None:
        # An integrator's run leaves the range, and the model knows nothing of what lies there.
        excess = stored.domain.excess(np.c_[later, u[runs.washout :]]).max(axis=1)
        later[~(excess <= OUTPUT_MARGIN)] = np.nan
    run = Recording(test.u, stored.scaling.restore_outputs(y))[lead:]
    return run if np.isfinite(run.y[: runs.washout + 1]).all() else None


def _guesses(stored: Model, check: Check | None, output: str) -> dict[int, Array]:
    """Returns the check's changes of an output's time constants, as `Runs.changed` takes them."""
    if check is None or check.holds:
        return {}
    sizes = {(c.input, c.kind): c.size for c in check.estimates if c.output == output}
    guesses = {}
    for column, (name, dead_time) in enumerate(stored.responses.dead_times().items()):
        factor = sizes.get((name, "time_constant"), 1)
        if abs(math.log(factor)) > MATERIAL:
            delay = sizes[name, "dead_time"] - (dead_time or 0) * (factor - 1)
            guesses[column] = np.array([0, math.log(factor), delay])
    return guesses


def _fitted(runs: Runs, output: int, guesses: dict[int, Array]) -> dict[int, Array]:
    """Refines the guesses on the log. Gains and the level are free, but are not passed on."""
    if not guesses:
        return {}
    measured = runs.measured[:, output]
    is_known = ~np.isnan(measured)
    limit = math.log(_LARGEST_FACTOR)

    def changes(values: Array) -> dict[int, Array]:
        rows = values.reshape(-1, 3).clip([-np.inf, -limit, -np.inf], [np.inf, limit, np.inf])
        return dict(zip(guesses, rows, strict=True))

    def errors(values: Array) -> Array:
        own = (runs.changed(changes(values))[:, output] - measured)[is_known]
        return own - own.mean()

    first = np.concatenate(list(guesses.values()))
    best = least_squares(errors, first, max_nfev=_MOST_EVALUATIONS).x
    return {column: own * [0, 1, 1] for column, own in changes(best).items()}
