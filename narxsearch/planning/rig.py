"""What a test can do: the signals that it sets, their limits, and the model's forecast of it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from narxsearch.data.input_signals import steps
from narxsearch.data.quantities import figure
from narxsearch.data.record import Array
from narxsearch.errors import NarxError
from narxsearch.model.bands import half_width
from narxsearch.model.model import Model
from narxsearch.model.system import System
from narxsearch.planning.loop import ClosedLoop, Loop

# The share of the plant's runs that the margin to each limit allows for.
_COVERAGE = 0.9
# A step that would pass a limit is shortened to each of these shares in turn.
_SHARES = np.linspace(1, 0, 21)
# The levels at which each input is tried for what the limits allow.
_LEVELS = 41
# A trial test lasts so many settling times.
_TRIAL = 8


class Rig:
    """A model with the limits of a test. All its arrays are in scaled units.

    The test sets the *commands*, which are the inputs, with a `loop`'s set point in place of its
    input. The *watched* signals are the outputs, and after them that loop's input.

    Attributes:
        settable: The commands that can be moved. The others stay at their means.
        ranges: The lowest and the highest value of each command, as two rows.
        bounds: Likewise for the watched signals.
        centre: The commands at which the watched signals lie furthest from their bounds.
    """

    def __init__(
        self,
        model: Model,
        limits: Mapping[str, tuple[float, float]],
        rates: Mapping[str, float],
        loop: Loop | None,
        settling: float,
    ) -> None:
        self.model = model
        self.loop = loop
        self.settling = int(settling)
        scaling = model.scaling
        p = len(scaling.output_scale)
        ends = np.transpose([limits.get(name, (-np.inf, np.inf)) for name in model.signals.names])
        self.bounds, ranges = np.hsplit((ends - scaling.offsets) / scaling.scales, [p])
        self.rates = np.array([rates.get(name, np.inf) for name in model.signals.inputs])
        self.rates = self.rates / scaling.input_scale
        self.system: System = model.system
        self._applied_rate = np.inf
        if loop is not None:
            self.system = ClosedLoop(model.system, loop)
            self.bounds = np.c_[self.bounds, ranges[:, loop.input]]
            ranges[:, loop.input] = self.bounds[:, loop.output]
            # A step of the set point moves the input at once, by the controller's gain.
            self.rates[loop.input] /= 2 * abs(loop.gain)
        self.settable = np.flatnonzero(np.isfinite(ranges).all(axis=0))
        self.ranges = np.where(np.isfinite(ranges), ranges, model.experiments.usual)
        self._limits = self.ranges
        self.margin = self._least_margin()
        self.centre = self.ranges.mean(axis=0)
        self.ranges = self._allowed_ranges()

    def start(self, commands: Array) -> Array:
        """Returns the state after these commands have been held until the plant is at rest."""
        first = self.system.first_state(np.r_[np.zeros(self.model.system.n_outputs), commands])
        state, run = self.system.run(first, np.tile(commands, (4 * self.settling, 1)))
        if np.ptp(run[-self.settling :], axis=0).max() < 0.1:
            return state
        # An integrator never comes to rest, so the test begins midway between its limits.
        middles = np.nan_to_num(self.bounds.mean(axis=0), posinf=0, neginf=0)
        rows = np.tile(np.r_[middles[: self.model.system.n_outputs], commands], (self.settling, 1))
        return first if self.loop else self.model.start_estimator.follow(rows)[0]

    def followed(self, wanted: Array, margins: Array | None = None) -> tuple[Array, Array]:
        """Returns commands that follow the `wanted` steps within all limits, and the watched run.

        A step that would take a watched signal within `margins` of a bound is shortened.
        """
        margins = np.broadcast_to(
            self.margin if margins is None else margins, (len(wanted), len(self.margin))
        )
        state = self.start(self.centre)
        last = self.centre
        starts = np.flatnonzero(np.diff(wanted, axis=0, prepend=np.nan).any(axis=1))
        commands, runs = [], []
        for start, stop in zip(starts, [*starts[1:], len(wanted)], strict=True):
            margin = margins[start : stop + self.settling // 4].max(axis=0)
            own = self._step(state, last, wanted[start], int(stop - start), margin)
            state, run = self.system.run(state, own)
            last = own[-1]
            commands.append(own)
            runs.append(run)
        return np.vstack(commands), np.vstack(runs)

    def rescaled(self, wanted: Array, margins: Array | None = None) -> tuple[Array, Array]:
        """As `followed`, but the whole signal is scaled, so that it keeps its shape."""
        # A plant smooths a quick signal, which may then go beyond the levels that can be held.
        for share in np.r_[1 + _SHARES[:-1], _SHARES]:
            commands = self.centre + share * (wanted - self.centre)
            if share > 1 and (commands != commands.clip(*self._limits)).any():
                continue
            commands = rate_limited(commands, self.rates, commands[0])
            run = self.system.run(self.start(commands[0]), commands)[1]
            if self.excess(run, self.margin if margins is None else margins) <= 0:
                break
        return commands, run

    def applied(self, commands: Array, run: Array) -> Array:
        """Returns the plant's own inputs during a test."""
        inputs = commands.copy()
        if self.loop is not None:
            inputs[:, self.loop.input] = run[:, -1]
        return inputs

    def input_ranges(self) -> Array:
        """Returns `ranges` for the plant's own inputs. A loop's are those of a trial test."""
        if self.loop is None:
            return self.ranges
        rng = np.random.default_rng(0)
        shares = steps(_TRIAL * self.settling, len(self.centre), self.settling, rng)
        inputs = self.applied(*self.followed(self.ranges[0] + shares * np.ptp(self.ranges, axis=0)))
        ranges = self.ranges.copy()
        own = inputs[:, self.loop.input]
        ranges[:, self.loop.input] = own.min(), own.max()
        return ranges

    def margins(self, commands: Array, run: Array) -> Array:
        """Returns the half-width of the band about each row of the watched `run`."""
        model = self.model
        scaling = model.scaling
        margins = np.tile(self.margin, (len(run), 1))
        if model.band is not None and self.loop is None:
            own = scaling.restore_inputs(commands), scaling.restore_outputs(run)
            margins = model.half_widths(*own, _COVERAGE) / scaling.output_scale
        return margins

    def excess(self, run: Array, margins: Any) -> float:
        """Returns how far a run with its margins passes a bound. It is negative within them."""
        low, high = self.bounds
        beyond = np.maximum(run + margins - high, low - run + margins)
        return float(np.nan_to_num(beyond, nan=np.inf, neginf=-1e9).max())

    def _least_margin(self) -> Array:
        model = self.model
        gains = model.gains
        if self.loop is not None and gains is not None and gains.bands is not None:
            # The controller takes up what lasts, so only errors over a short horizon remain.
            widths = half_width(gains.bands[len(gains.bands) // 2], _COVERAGE)
        elif model.band is not None:
            widths = half_width(model.band, _COVERAGE)
        else:
            widths = model.error_bound
        margin = widths / model.scaling.output_scale
        if self.loop is None:
            return margin
        return np.r_[margin, abs(self.loop.gain) * margin[self.loop.output]]

    def _allowed_ranges(self) -> Array:
        """Narrows each command to the levels that can be held, and moves `centre` among them."""
        ranges = self.ranges.copy()
        if not np.isfinite(self.bounds).any():
            return ranges
        for column in [*self.settable] * min(len(self.settable), 2):
            levels = np.tile(self.centre, (_LEVELS, 1))
            levels[:, column] = np.linspace(self.ranges[0, column], self.ranges[1, column], _LEVELS)
            runs = [self._held(self.start(own), own, self.settling) for own in levels]
            excesses = np.array([self.excess(run, self.margin) for run in runs])
            self.centre = levels[excesses.argmin()]
            # An integrator passes its limits at any level but one, so it is steered instead.
            is_at_rest = all(np.ptp(run, axis=0).max() < 0.1 for run in runs[:: _LEVELS - 1])
            if is_at_rest and np.sum(excesses <= 0) > 1:
                allowed = np.flatnonzero(excesses <= 0)
                ranges[:, column] = levels[
                    [max(allowed[0] - 1, 0), min(allowed[-1] + 1, _LEVELS - 1)], column
                ]
                self.centre = levels[allowed[len(allowed) // 2]]
        if excesses.min() > 0:
            widths = zip(
                self.model.signals.outputs,
                self.margin,
                self.model.scaling.output_scale,
                strict=False,
            )
            band = ", ".join(f"±{figure(width * scale, 2)} for {n!r}" for n, width, scale in widths)
            advice = (
                "Check that the loop's gain and integral time hold the plant, or widen the limits"
                if self.loop
                else "Widen the limits, name a loop that stays closed, or leave out the outputs' "
                "limits and watch them during the test"
            )
            raise NarxError(
                "no input within its limits keeps the outputs within theirs, once the model's band "
                f"of {band} is allowed for. {advice}"
            )
        return ranges

    def _held(self, state: Array, commands: Array, n_samples: int) -> Array:
        return self.system.run(state, np.tile(commands, (n_samples, 1)))[1]

    def _step(self, state: Array, last: Array, wanted: Array, length: int, margin: Array) -> Array:
        """Returns the commands of the longest step towards `wanted` that keeps the limits."""
        # Past the centre lie the levels that bring an integrator back.
        shares = np.r_[_SHARES, -_SHARES[-2::-2]]
        # A closed loop is safe wherever it is, so its set point may get far in several short steps.
        is_closed = self.loop is not None
        origin = last if is_closed else self.centre
        tried = []
        for share in shares if np.isfinite(self.bounds).any() else shares[:1]:
            level = np.clip(origin + share * (wanted - origin), *self.ranges)
            commands = ramp(last, level, self.rates, length)
            # An open loop must be able to go back to the centre afterwards.
            safe = commands[-1] if is_closed else self.centre
            after = ramp(commands[-1], safe, self.rates, self.settling // 2 + 1)
            excess = self.excess(self.system.run(state, np.vstack([commands, after]))[1], margin)
            if excess <= 0:
                return commands
            tried.append((excess, commands))
        return min(tried, key=lambda pair: pair[0])[1]


def ramp(start: Array, end: Array, rates: Array, n_samples: int) -> Array:
    """Returns the way from `start` to `end` at no more than `rates`, which then stays there."""
    reach = np.outer(np.arange(1, n_samples + 1), rates)
    return np.clip(end, start - reach, start + reach)


def rate_limited(wanted: Array, rates: Array, start: Array) -> Array:
    """Returns the signal that follows `wanted` from `start`, at no more than `rates`."""
    if np.isinf(rates).all():
        return wanted
    followed = np.empty(wanted.shape)
    for row, values in enumerate(wanted):
        followed[row] = start = np.clip(values, start - rates, start + rates)
    return followed
