"""What is to be controlled: the signals, their limits, and the plant at each operating point."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from narxsearch.control.frequency import ANGLES, Response
from narxsearch.control.plant_errors import MOST_ERROR, relative_errors
from narxsearch.data.conventions import Limits
from narxsearch.data.notes import Note
from narxsearch.data.record import Array
from narxsearch.errors import NarxError, require_choice, require_number
from narxsearch.model.domain import OUTPUT_MARGIN, RANGE_MARGIN
from narxsearch.model.model import Model
from narxsearch.model.system import Linearisation
from narxsearch.words import abridged

# The operating points, as shares of the part of an input's range that the log has covered.
# The margins hold at the inner ones. At the two ends, the loop need only be safely stable.
SHARES = np.r_[0.02, np.linspace(0.15, 0.85, 9), 0.98]
MIDDLE = len(SHARES) // 2
# A response is judged over so many samples. It has begun at this share of its greatest slope.
_SAMPLES = 2000
_BEGUN = 0.1
# A gain under this share of the greatest in the range is next to none.
_NO_GAIN = 1e-3


@dataclass(frozen=True, eq=False)
class Point:
    """The plant about an operating point.

    Attributes:
        place: Which of `SHARES` the input `column` is at.
        inputs: All the inputs there, scaled; and likewise the `state` and the `outputs`.
        response: In the data's units.
        errors: The relative standard error of each of its gains.
        dead_times: In samples, as (outputs, inputs).
        growth: The logarithm of the largest pole.
        steps: The scaled step responses, as (samples, outputs, inputs).
        is_rest: Whether the plant can rest there, within the range of its log.
    """

    column: int
    place: int
    inputs: Array
    state: Array
    outputs: Array
    response: Response
    errors: Array
    dead_times: Array
    growth: float
    steps: Array
    is_rest: bool

    @property
    def is_end(self) -> bool:
        return self.place in (0, len(SHARES) - 1)


class OperatingRange:
    """A model with the inputs that a controller sets, and the outputs that it holds.

    If it is `paired`, the input and the output at each place form a loop. `inputs`, `outputs` and
    `disturbances` are places among the model's signals.
    """

    def __init__(
        self, model: Model, inputs: Any, outputs: Any, limits: Any, disturbances: Any, paired: bool
    ) -> None:
        signals = model.signals
        self.model = model.continuous
        self._experiments = experiments = self.model.experiments
        self.notes: list[str] = []
        self.disturbances = _places("feedforward", disturbances, signals.inputs) or []
        given = list(limits) if inputs is None and isinstance(limits, Mapping) else inputs
        used = [i for i in model.system.used_inputs if not experiments.is_switch[i]]
        offered = [i for i in used if i not in self.disturbances]
        self.inputs = _places("input", given, signals.inputs) or offered
        self.outputs = _places("output", outputs, signals.outputs) or [*range(len(signals.outputs))]
        self._check_signals(model)
        self._set_limits(limits)
        is_stated = inputs is not None and outputs is not None
        count = max(len(self.inputs), len(self.outputs))
        if paired and count > 1 and not (is_stated and len(self.inputs) == len(self.outputs)):
            self._pair()

    def names(self, side: str) -> tuple[str, ...]:
        """Returns the names of the "inputs", "outputs" or "disturbances"."""
        own = self.model.signals.outputs if side == "outputs" else self.model.signals.inputs
        return tuple(own[place] for place in getattr(self, side))

    @cached_property
    def points(self) -> list[Point]:
        """Each input at each of `SHARES`, with the others at their middles."""
        return [
            self._point(column, place) for column in self.inputs for place in range(len(SHARES))
        ]

    def level(self, point: Point) -> float:
        """Returns the value of the input that an operating point varies, in the data's units."""
        return float(self.model.scaling.restore_inputs(point.inputs)[point.column])

    def values_at(self, point: Point) -> tuple[Array, Array, Array]:
        """Returns the controller's inputs, outputs and disturbances there, in the data's units."""
        inputs = self.model.scaling.restore_inputs(point.inputs)
        outputs = self.model.scaling.restore_outputs(point.outputs)
        return inputs[self.inputs], outputs[self.outputs], inputs[self.disturbances]

    def set_points(self, output: int) -> Array:
        """Returns an output's values at the operating points. An integrator's span its range."""
        model = self.model
        values = np.array([point.outputs[output] for point in self.points if not point.is_end])
        if not all(point.is_rest for point in self.points if not point.is_end):
            ends = (
                (model.domain.low[output], model.domain.high[output]) if model.domain else (-1, 1)
            )
            values = np.interp(SHARES[1:-1], [0, 1], ends)
        return values * model.scaling.output_scale[output] + model.scaling.output_offset[output]

    def settling_samples(self) -> float:
        """The samples in which the slowest response makes 95% of its way."""
        middle = self.points[MIDDLE]
        steps = middle.steps[:, self.outputs][:, :, self.inputs]
        is_moving = np.abs(steps - steps[-1]).max(axis=(1, 2)) > 0.05 * np.abs(steps).max()
        return float(np.flatnonzero([True, *is_moving])[-1] + np.max(middle.dead_times))

    def require_known_gain_matrix(self) -> None:
        """Refuses several loops unless each output has a known input, and they stay independent."""
        middle = self.points[MIDDLE]
        scales = self.model.scaling.input_scale
        pairs = []
        for output in self.outputs:
            effects = [abs(static_gain(middle, output, i)) * scales[i] for i in self.inputs]
            pairs.append((self.inputs[np.argmax(effects)], output))
        self.require_known_effects(pairs)
        if len(self.inputs) == len(self.outputs):
            inner = [point.response for point in self.points if not point.is_end]
            places = np.ix_(self.outputs, self.inputs)
            signs = {np.cos(np.angle(np.linalg.det(g[0][places])) + p[0]) > 0 for g, p in inner}
            if len(signs) > 1:
                raise NarxError(
                    "somewhere in their range the inputs cannot move the outputs independently, "
                    "since the gain matrix changes its sign. Give narrower limits"
                )

    def middle_plant(self) -> tuple[Linearisation, Array]:
        """Returns the scaled plant between the controller's signals, and its slow gains."""
        middle = self.points[MIDDLE]
        a, b, c, d = self.model.system.linearise(middle.state, middle.inputs)
        places = np.ix_(self.outputs, self.inputs)
        return Linearisation(a, b[:, self.inputs], c[self.outputs], d[places]), middle.steps[-1][
            places
        ]

    def require_known_effects(self, pairs: Sequence[tuple[int, int]]) -> None:
        """Refuses a pair of an input and an output unless its effect is known, and of one sign."""
        model = self.model
        for column, output in pairs:
            source, target = model.signals.inputs[column], model.signals.outputs[output]
            effect = f"the effect of {source!r} on {target!r}"
            own = [point for point in self.points if point.column == column]
            if not self.is_determined(column, output):
                raise NarxError(
                    f"the log does not determine {effect}, so any gains would be a guess. Log a "
                    f"test in which {source!r} makes large steps, and fit again. narxsearch plan "
                    "writes such a test"
                )
            inner = [point for point in own if not point.is_end]
            gains = np.array([static_gain(point, output, column) for point in inner])
            if abs(gains).max() == 0:
                raise NarxError(f"in this model {source!r} has no effect on {target!r}")
            is_wrong = gains * np.sign(gains[len(gains) // 2]) <= _NO_GAIN * abs(gains).max()
            if is_wrong.any():
                levels = [f"{self.level(inner[i]):.3g}" for i in np.flatnonzero(is_wrong)]
                raise NarxError(
                    f"{effect} changes its sign or vanishes within the range, where {source!r} is "
                    f"{abridged(levels)}. No one controller can hold the plant on both sides. "
                    "Give limits that keep to one side"
                )

    def is_determined(self, column: int, output: int) -> bool:
        model = self.model
        if model.uncertainty is None:
            return True
        middle = next(p for p in self.points if p.column == column and p.place == MIDDLE)
        if middle.growth > 1 / _SAMPLES:
            # An unstable response has no gain, so it is judged while it is still short.
            return bool(middle.errors[0, output, column] < MOST_ERROR)
        at = model.scaling.restore_inputs(middle.inputs)
        return model.responses.is_determined(at, column, output)

    def _check_signals(self, model: Model) -> None:
        signals = model.signals
        if not self.inputs:
            raise NarxError("this model has no input that a controller could set")
        for place in self.inputs:
            if self._experiments.is_switch[place] or place in self.disturbances:
                raise NarxError(
                    f"{signals.inputs[place]!r} is a mode or a disturbance, and cannot be set"
                )
        conventions = model.conventions
        odd = [
            signals.inputs[i]
            for i, _ in conventions.inputs
            if i in (*self.inputs, *self.disturbances)
        ]
        odd += [
            signals.outputs[i]
            for i, own in conventions.outputs
            if i in self.outputs and not isinstance(own, Limits)
        ]
        if odd:
            raise NarxError(
                f"{odd[0]!r} wraps or counts, which these controllers do not allow for. Unwrap it "
                "in the log, and fit again"
            )
        if model.uncertainty is None:
            text = (
                "This model has no intervals, so the design takes it to be exact, and its "
                "margins may be too small. Fit it again with pipeline=refined, or lower "
                "max_sensitivity."
            )
            self.notes.append(Note("no_intervals", text))

    def _set_limits(self, limits: Any) -> None:
        """Sets each input's limits, and the part of them that the log has covered."""
        model = self.model
        names = model.signals.inputs
        seen = model.scaling.restore_inputs(
            np.array([self._experiments.low, self._experiments.high])
        ).T
        if limits is not None and not isinstance(limits, Mapping):
            if len(self.inputs) > 1:
                raise NarxError(f"give limits by name, or name the input among {list(names)}")
            limits = {names[self.inputs[0]]: limits}
        self.limits = seen.copy()
        for name, ends in (limits or {}).items():
            require_choice("a name in limits", name, names)
            self.limits[names.index(name)] = checked_ends(f"the limits of {name!r}", ends)
        # A model is trusted a little beyond its log, since no test quite reaches the limits.
        trusted = seen + RANGE_MARGIN * np.ptp(seen, axis=1, keepdims=True) * [-1, 1]
        self.covered = self.limits.clip(trusted[:, :1], trusted[:, 1:])
        for place in self.inputs:
            low, high = seen[place]
            where = f"The log has {names[place]!r} only from {low:.4g} to {high:.4g}"
            if self.covered[place, 0] >= self.covered[place, 1]:
                raise NarxError(f"{where}, which is outside its limits. Log a test within them")
            if (self.limits[place] != self.covered[place]).any():
                text = (
                    f"{where}. Its limits allow more, but beyond that range the margins are "
                    "unknown. Narrow the limits, or log a test that covers them."
                )
                self.notes.append(Note("beyond_the_log", text))

    def _pair(self) -> None:
        """Pairs the inputs and outputs whose relative gains are nearest to 1."""
        scaling = self.model.scaling
        slow = np.searchsorted(ANGLES, 1 / self._experiments.length)
        gains = self._point(self.inputs[0], MIDDLE).response.gains[slow]
        gains = (gains * scaling.input_scale / scaling.output_scale[:, None])[
            np.ix_(self.outputs, self.inputs)
        ]
        relative = (gains * np.linalg.pinv(gains).T).real
        rows, columns = linear_sum_assignment(np.abs(np.log(relative.clip(1e-9))))
        self.outputs = [self.outputs[row] for row in rows]
        self.inputs = [self.inputs[column] for column in columns]
        values = relative[rows, columns]
        triples = zip(self.names("inputs"), self.names("outputs"), values, strict=True)
        pairs = "; ".join(
            f"{u!r} with {y!r} (relative gain {value:.2g})" for u, y, value in triples
        )
        advice = " The loops interact strongly, so try kind=mpc." * bool(
            len(values) > 1 and (abs(np.log(values.clip(1e-9))) > math.log(2)).any()
        )
        text = (
            f"The relative gain array pairs {pairs}. To choose other pairs, set the keys input and "
            f"output.{advice}"
        )
        self.notes.append(Note("pairing", text))

    def _point(self, column: int, place: int) -> Point:
        model = self.model
        system, scaling = model.system, model.scaling
        levels = scaling.restore_inputs(self._experiments.usual)
        levels[self.inputs] = self.covered[self.inputs].mean(axis=1)
        levels[column] = self.covered[column] @ [1 - SHARES[place], SHARES[place]]
        inputs = scaling.inputs(levels)
        state = system.equilibrium(inputs)
        outputs = None if state is None else system.run(state, inputs[None])[1][0]
        is_rest = outputs is not None and not (
            model.domain and model.domain.excess(np.r_[outputs, inputs]).max() > OUTPUT_MARGIN
        )
        if not is_rest:
            # The plant was never near this rest, so it is taken as the log has seen it.
            first = system.first_state(np.r_[np.zeros(system.n_outputs), inputs])
            state, run = system.run(first, np.tile(inputs, (system.memory, 1)))
            outputs = run[-1]
        assert state is not None
        assert outputs is not None
        a, b, c, d = system.linearise(state, inputs)
        growth = math.log(np.abs(np.linalg.eigvals(a)).max(initial=1e-9))
        steps = _step_responses(a, b, c, d, growth, system.memory)
        slopes = np.abs(np.diff(steps, axis=0, prepend=0))
        dead_times = np.argmax(slopes >= _BEGUN * slopes.max(axis=0), axis=0)
        units = scaling.output_scale[:, None] / scaling.input_scale
        scaled = Response.of(Linearisation(a, b, c, d), measured_first=True)
        errors = relative_errors(model, inputs, steps, dead_times, scaled.gains)
        response = scaled._replace(gains=scaled.gains * units)
        return Point(
            column,
            place,
            inputs,
            state,
            outputs,
            response,
            errors,
            dead_times,
            growth,
            steps,
            is_rest,
        )


def static_gain(point: Point, output: int, column: int) -> float:
    """Returns a size of the slow gain, with the sign that integral action must have."""
    gains, phase = point.response
    sign = np.sign(np.cos(np.angle(gains[0, output, column]) + phase[0]))
    return float(sign * abs(gains[np.searchsorted(ANGLES, 1 / _SAMPLES), output, column]))


def checked_ends(what: str, ends: Any, *, may_be_open: bool = False) -> tuple[float, float]:
    """Returns a user's pair of limits. If it `may_be_open`, None is no limit."""
    if isinstance(ends, str | Mapping) or not hasattr(ends, "__len__") or len(ends) != 2:
        raise NarxError(f"{what} must be a pair, as in [0, 100]")
    for end in (end for end in ends if not (may_be_open and end in (None, -math.inf, math.inf))):
        require_number(f"each of {what}", end)
    low, high = (
        own if end is None else float(end)
        for end, own in zip(ends, (-math.inf, math.inf), strict=True)
    )
    if low >= high:
        raise NarxError(f"{what} must be the low one and then the high one")
    return low, high


def _places(key: str, given: Any, names: Sequence[str]) -> list[int] | None:
    if given is None:
        return None
    given = list(given) if isinstance(given, list | tuple) else [given]
    for name in given:
        require_choice(key, name, names)
    if len(set(given)) < len(given):
        raise NarxError(f"{key} names a signal twice")
    return [names.index(name) for name in given]


def _step_responses(a: Array, b: Array, c: Array, d: Array, growth: float, memory: int) -> Array:
    """Returns (samples, outputs, inputs). An unstable plant's end once they have grown a little."""
    count = int(min(_SAMPLES, memory + 3 + 2 / max(growth, 1e-9)))
    impulses = [b]
    for _ in range(count - 2):
        impulses.append(a @ impulses[-1])
    return np.cumsum([d, *(c @ np.array(impulses))], axis=0)
