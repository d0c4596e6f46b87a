"""A stored model's whole range, of which a new log often covers only a part."""

import math
import warnings

import numpy as np

from narxsearch.data.input_signals import steps
from narxsearch.data.record import Array, Recording
from narxsearch.model.check.result import Check
from narxsearch.model.check.runs import Runs
from narxsearch.model.domain import OUTPUT_MARGIN
from narxsearch.model.model import Model

# The random steps are so many runs, each of which lasts so many settling times.
_RUNS = 6
_SETTLINGS = 5
_SETTLING_SAMPLES = (20, 400)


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


def unvisited_share(stored: Model, log: list[Recording]) -> float:
    """Returns the share of the model's range that a log leaves out, as a mean over the inputs."""
    if not stored.signals.inputs:
        return 0.0
    experiments = stored.experiments
    inputs = stored.scaling.inputs(np.vstack([recording.u for recording in log]))
    low, high = experiments.low, experiments.high
    visited = np.ptp(inputs.clip(low, high), axis=0)[high > low] / (high - low)[high > low]
    return float(1 - visited.mean()) if len(visited) else 0.0


def with_other_time_constants(stored: Model, check: Check | None) -> list[Recording]:
    """Returns the model's runs at the speeds that a check has found. Empty if none has changed."""
    changes = [_changes(stored, check, name) if check else {} for name in stored.signals.outputs]
    if not any(changes):
        return []
    scaling = stored.scaling
    washout = max(stored.washout, 1)
    dead_times = [time or 0 for time in stored.responses.dead_times().values()]
    recordings = []
    for test in random_steps(stored):
        u, y = scaling.inputs(test.u), scaling.outputs(run_on(stored, test))
        runs = Runs(stored.system, [Recording(u, y.copy())], washout, dead_times)
        for output, own in enumerate(changes):
            y[washout:, output] = runs.changed(own)[:, output]
        if stored.domain is not None:
            # An integrator's run leaves the range, and the model knows nothing of what lies there.
            y[~(stored.domain.excess(np.c_[y, u]).max(axis=1) <= OUTPUT_MARGIN)] = np.nan
        y[: stored.washout] = scaling.outputs(test.y)
        if not np.isnan(y[washout:]).all():
            recordings.append(Recording(test.u, scaling.restore_outputs(y)))
    return recordings


def _changes(stored: Model, check: Check, output: str) -> dict[int, Array]:
    """Returns an output's changes of time constant, as `Runs.changed` takes them."""
    sizes = {(c.input, c.kind): c.size for c in check.estimates if c.output == output}
    # The dead time was estimated with the time constant, and makes up for a part of it.
    return {
        stored.signals.inputs.index(c.input): np.array(
            [0, math.log(c.size), sizes[c.input, "dead_time"]]
        )
        for c in check.estimates
        if c.is_clear and c.input and (c.output, c.kind) == (output, "time_constant")
    }
