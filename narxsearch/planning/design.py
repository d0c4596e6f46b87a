"""The search for the test that most reduces what is uncertain, among tests of one kind."""

import math
from typing import NamedTuple

import numpy as np

from narxsearch.data.input_signals import (
    KINDS,
    SHORTEST_HOLD,
    SHORTEST_TEST_HOLD,
    held,
    spread_levels,
    step_starts,
)
from narxsearch.data.record import Array
from narxsearch.planning.information import Information
from narxsearch.planning.rig import Rig
from narxsearch.thresholds import FOLDS

# So many tests are compared, unless that would take more than so many samples in all.
_TESTS = 240
_MOST_SAMPLES = 400_000
# This share of them is drawn afresh. Each of the others is the best so far, with a few changes.
_DRAWN = 0.3
_FIRST_ROWS = 3
# The holds are up to this many times as long as usual.
_HOLD_FACTOR = 1.3
# The strongest trend of the levels. With a stronger one, a test would lack large steps.
_MOST_TREND = 2.0
# The band depends on the test, so a test is fitted to its own band so many times.
_BAND_ROUNDS = 6


class Test(NamedTuple):
    """A test in scaled units, with the standard errors that a fit to it would have."""

    wanted: Array
    commands: Array
    run: Array
    errors: Array
    cost: float


class Design:
    """Compares tests of a `kind` and length on a rig."""

    def __init__(
        self, rig: Rig, information: Information, kind: str, n_samples: int, seed: int
    ) -> None:
        self._rig = rig
        self._information = information
        self._kind = kind
        self._n_samples = n_samples
        self._rng = np.random.default_rng(seed)
        self._before = np.array([target.error for target in information.targets])
        self._sizes = np.array([target.size for target in information.targets])

    def best(self) -> Test:
        """Returns the best test that is found, within the limits by the margin of its own band."""
        count = max(min(_TESTS, _MOST_SAMPLES // self._n_samples), 4)
        is_steps = self._kind == "steps"
        n_drawn = math.ceil(count * _DRAWN)
        best = min((self._judged(self._drawn()) for _ in range(n_drawn)), key=lambda t: t.cost)
        for _ in range(count - n_drawn if is_steps else 0):
            best = min(best, self._judged(self._changed(best.wanted)), key=lambda t: t.cost)
        rig = self._rig
        margins = rig.margin
        for _ in range(_BAND_ROUNDS):
            own = rig.margins(best.commands, best.run)
            if rig.excess(best.run, own) <= 0:
                break
            # Only part of the way, since a shorter step has a narrower band.
            margins = np.maximum(margins, margins + (1.1 * own - margins) / 2)
            best = self._judged(best.wanted, margins)
        return best

    def _judged(self, wanted: Array, margins: Array | None = None) -> Test:
        rig = self._rig
        within_limits = rig.followed if self._kind == "steps" else rig.rescaled
        commands, run = within_limits(wanted, margins)
        if not np.abs(run).max() < 1e6:
            return Test(wanted, commands, run, np.full(len(self._sizes), np.inf), np.inf)
        errors = self._information.errors(rig.applied(commands, run))
        # What is known already counts as an independent estimate.
        after = (errors**-2.0 + np.maximum(self._before, 1e-300) ** -2.0) ** -0.5
        cost = np.log(np.mean(after / self._sizes)) + np.log(np.mean(errors / self._sizes))
        return Test(wanted, commands, run, errors, float(cost))

    def _drawn(self) -> Array:
        rig = self._rig
        rng = self._rng
        count = len(rig.settable)
        settling = min(rig.settling, self._n_samples / 4) * _HOLD_FACTOR ** rng.uniform(0, 1)
        if self._kind == "steps":
            least = rng.uniform(SHORTEST_TEST_HOLD, SHORTEST_HOLD)
            starts = step_starts(self._n_samples, settling, least, rng)
            trend = rng.uniform(0, _MOST_TREND)
            # From evenly spread levels to ones that crowd at the ends of the range.
            levels = np.transpose([spread_levels(len(starts), rng, trend) for _ in range(count)])
            levels = 2 * levels - 1
            levels = 0.5 + np.sign(levels) * np.abs(levels) ** rng.uniform(0.5, 1) / 2
            shares = held(starts, levels, self._n_samples)
        else:
            shares = KINDS[self._kind](self._n_samples, count, settling, rng)
        wanted = np.tile(rig.centre, (self._n_samples, 1))
        low, high = rig.ranges[:, rig.settable]
        wanted[:, rig.settable] = low + shares * (high - low)
        if self._kind == "steps":
            # The first rows state the level from which the plant is to start at rest.
            wanted[:_FIRST_ROWS] = rig.centre
        return wanted

    def _changed(self, wanted: Array) -> Array:
        """Swaps two levels of one input, or two holds, within a quarter of the test."""
        starts = np.flatnonzero(np.diff(wanted, axis=0, prepend=np.nan).any(axis=1))
        levels = wanted[starts]
        holds = np.diff(starts, append=len(wanted))
        quarters = np.array_split(np.arange(1, len(starts)), min(FOLDS, len(starts) - 1))
        for _ in range(1 + len(starts) // 40):
            pair = self._rng.choice(quarters[self._rng.integers(len(quarters))], 2)
            if self._rng.random() < 0.5:
                holds[pair] = holds[pair[::-1]]
            else:
                column = self._rng.choice(self._rig.settable)
                levels[pair, column] = levels[pair[::-1], column]
        return np.repeat(levels, holds, axis=0)
