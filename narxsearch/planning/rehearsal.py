"""A planned test, run on the model and then fitted as the plant's log will be.

The Fisher information ranks tests well, but a fit's intervals are often wider than it says. They
also hold the spread among the folds and the distance from a linear model, which only a fit shows.
"""

import warnings
from contextlib import suppress

import numpy as np

from narxsearch.data.record import Array
from narxsearch.errors import NarxError
from narxsearch.estimator import NarxSearch
from narxsearch.model.model import Model
from narxsearch.planning.disturbance import ModelErrors
from narxsearch.planning.rig import Rig


def rehearsed_log(rig: Rig, commands: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Returns the scaled inputs that a test moves, and the outputs with errors like the model's."""
    errors = ModelErrors.of(rig).drawn(len(commands), rng)
    start = rig.start(commands[0])
    if rig.loop is not None:
        # To a controller, an error of its measurement is the same as a move of its set point.
        commands = commands.copy()
        commands[:, rig.loop.input] -= errors[:, rig.loop.output]
    run = rig.system.run(start, commands)[1]
    return rig.applied(commands, run)[:, rig.settable], run[:, : errors.shape[1]] + errors


def rehearsed_fit(rig: Rig, commands: Array, seed: int) -> Model | None:
    """Returns the default fit to a `rehearsed_log`, or None if a fit refuses that log."""
    log = rehearsed_log(rig, commands, np.random.default_rng(seed))
    with suppress(NarxError), warnings.catch_warnings(action="ignore"):
        return NarxSearch(n_jobs=1).fit(*log).model_
    return None
