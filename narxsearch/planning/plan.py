"""`plan_test`: the inputs for the next test of a plant."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from narxsearch.data.input_signals import KINDS
from narxsearch.data.notes import Note
from narxsearch.data.quantities import duration
from narxsearch.data.record import Array
from narxsearch.data.units import SampleTime, require_same_step
from narxsearch.errors import NarxError, require_choice, require_integer
from narxsearch.io.indexed import stated_step
from narxsearch.limits import MAX_TEST_SAMPLES
from narxsearch.model.bands import COVERAGE, normal_quantile
from narxsearch.model.model import Model
from narxsearch.model.model_file import given_model
from narxsearch.planning.design import Design, Test
from narxsearch.planning.information import Information, information_of
from narxsearch.planning.request import checked_limits, checked_loop, checked_rates, in_samples
from narxsearch.planning.rig import Rig, rate_limited
from narxsearch.threads import one_thread
from narxsearch.thresholds import FEWEST_ROWS

# A test lasts at least so many settling times for its first input, and half as many for each other.
_SETTLINGS = 8
_FEWEST_SAMPLES = 200
# A test is long enough if it leaves each 90% interval within this share of its value.
_ACCURACY = 0.2
# The length that it needs is a rough estimate, so it may fall short of that by this factor.
_NEARLY = 1.25
# Unless a length is asked for, a test lasts at most so many times its least.
_MOST_LENGTHENING = 5
# Where a model's response is not determined, the plant may take at least so many samples to settle.
_UNKNOWN_SETTLING = 60
_SHORTEST_SETTLING = 8


@dataclass(frozen=True)
class Plan:
    """A test and what to expect of it, in the data's units.

    Attributes:
        inputs: A column for each input, or for a loop's set point, with the time as its index.
        moved: The columns that the test moves.
        forecasts: The run of each output and of a loop's input, with the edges of its band.
        intervals: A row for each figure that the test should tell.
    """

    inputs: pd.DataFrame
    moved: list[str]
    limits: dict[str, tuple[float, float]]
    step: SampleTime | None
    notes: list[str]
    units: dict[str, str] = field(default_factory=dict)
    forecasts: dict[str, tuple[Array, Array, Array]] = field(default_factory=dict)
    intervals: list[dict[str, Any]] = field(default_factory=list)


def plan_test(
    model: Any = None,
    *,
    limits: Any,
    n_samples: int | None = None,
    settling_time: Any = None,
    kind: str = "steps",
    rates: Any = None,
    loop: Any = None,
    sample_time: Any = None,
    random_state: int = 0,
) -> pd.DataFrame:
    """Plans a test of a plant: the one that most reduces what a model leaves uncertain.

    A test that is too short for its purpose gives a `UserWarning` with the length that it needs.

    Args:
        model: A `Model` or the path of its file, or None for a plant's first test.
        limits: The (low, high) of each input that can be set, and of any output, by name. An input
            without limits is left alone, and its column holds its mean.
        n_samples: The test's length. By default it is as long as it needs to be.
        settling_time: Roughly how long the plant takes to settle after a step: a number in the unit
            of the sample time, or a text like "90s". Only without a model is it required.
        kind: "steps" to many levels, a "binary" sequence, or a "multisine".
        rates: The largest change of each input in one unit of time, by name.
        loop: A loop that must stay closed: a `Controller`, or (input, output, gain, integral_time).
            The test then moves its set point, in the column "OUTPUT set point".
        sample_time: Without a model, the time between rows: a number, or a text like "2s".
        random_state: The seed.

    Returns:
        A DataFrame with a column for each input, and the time as its index. With a model, its
        `attrs["intervals"]` has a dict for each gain or parameter. That gives the half-width of the
        90% interval `now`, from the `test` alone, and from `both`.

    Examples:
        >>> test = plan_test(model, limits={"valve": (0, 1), "level": (0.5, 4)}, n_samples=600)
        >>> test.shape
        (600, 1)
    """
    plan = make_plan(
        given_model(model, "model"),
        limits,
        n_samples,
        settling_time,
        kind,
        rates,
        loop,
        sample_time,
        random_state,
    )
    for note in plan.notes:
        warnings.warn(note, stacklevel=2)
    plan.inputs.attrs["intervals"] = plan.intervals
    return plan.inputs


def make_plan(
    model: Model | None,
    limits: Any,
    n_samples: int | None,
    settling_time: Any,
    kind: str,
    rates: Any,
    loop: Any,
    sample_time: Any,
    seed: int,
) -> Plan:
    """Returns the whole `Plan` for the arguments of `plan_test`."""
    require_choice("kind", kind, KINDS)
    require_integer("the seed", seed, 0)
    if n_samples is not None:
        require_integer("the number of samples", n_samples, FEWEST_ROWS, MAX_TEST_SAMPLES)
    step = None if sample_time is None else stated_step(sample_time)
    if model is not None:
        require_same_step(step, model.sampling)
        step = model.sampling or step
    limits = checked_limits(limits, model)
    inputs = [name for name in limits if model is None or name in model.signals.inputs]
    rates = checked_rates(rates, inputs, step)
    settling = None if settling_time is None else in_samples("settling_time", settling_time, step)
    if model is None:
        if settling is None or loop is not None:
            raise NarxError(
                "without a model, give a rough settling time, and name any loop's set point in the "
                "limits as an input"
            )
        return _first_plan(limits, rates, step, settling, n_samples, kind, seed)
    if not inputs and loop is None:
        raise NarxError(
            f"give limits for each input that can be set, of {list(model.signals.inputs)}"
        )
    with np.errstate(all="ignore"), one_thread():
        rig = _rig(model, limits, rates, loop, settling)
        return _best_plan(rig, limits, step, n_samples, kind, seed)


def _first_plan(
    limits: dict[str, tuple[float, float]],
    rates: dict[str, float],
    step: SampleTime | None,
    settling: float,
    n_samples: int | None,
    kind: str,
    seed: int,
) -> Plan:
    needed = _least_samples(settling, len(limits))
    n_samples = n_samples or min(needed, MAX_TEST_SAMPLES)
    if n_samples < 4 * len(limits):
        raise NarxError(f"{n_samples} samples are too few for {len(limits)} inputs")
    rng = np.random.default_rng(seed)
    shares = KINDS[kind](n_samples, len(limits), min(settling, n_samples / 4), rng)
    low, high = np.transpose(list(limits.values()))
    wanted = np.clip(low + shares * (high - low), low, high)
    values = rate_limited(wanted, np.array([rates.get(n, np.inf) for n in limits]), wanted[0])
    notes = _too_short(n_samples, needed, step, "to show the plant settle often enough")
    return Plan(_frame(values, list(limits), step), list(limits), limits, step, notes)


def _rig(model: Model, limits: Any, rates: Any, loop: Any, settling: float | None) -> Rig:
    if model.conventions.inputs or model.conventions.n_memory:
        raise NarxError(
            "a test cannot be planned on a model with angles or counters; omit the model"
        )
    if settling is None:
        settling = max(model.responses.settling_samples(), _SHORTEST_SETTLING)
        if not model.dynamics().determined.all():
            settling = max(settling, _UNKNOWN_SETTLING)
    own = checked_loop(loop, model, limits)
    # A loop settles in a few of its integral times.
    settling = max(settling, 2 * own.integral_time) if own else settling
    return Rig(model, limits, rates, own, min(max(settling, 2), MAX_TEST_SAMPLES / _SETTLINGS))


def _best_plan(
    rig: Rig, limits: Any, step: SampleTime | None, n_samples: int | None, kind: str, seed: int
) -> Plan:
    model = rig.model
    scaling = model.scaling
    information = information_of(rig)
    least = _least_samples(rig.settling, len(rig.settable))
    longest = n_samples or min(_MOST_LENGTHENING * least, MAX_TEST_SAMPLES)
    n_samples = n_samples or min(least, MAX_TEST_SAMPLES)
    while True:
        test = Design(rig, information, kind, n_samples, seed).best()
        needed = max(_needed(information, test), least)
        if n_samples == longest or needed <= _NEARLY * n_samples:
            break
        n_samples = min(needed, longest)
    if not np.isfinite(test.cost):
        raise NarxError(
            "the model's run diverges during any test within these limits. If the plant is "
            "unstable by itself, name the loop that holds it"
        )
    names = list(model.signals.inputs)
    watched = list(model.signals.outputs)
    units = dict(model.units)
    offsets, scales = scaling.input_offset.copy(), scaling.input_scale.copy()
    places = list(range(len(watched)))
    if (loop := rig.loop) is not None:
        places.append(len(watched) + loop.input)
        watched.append(names[loop.input])
        names[loop.input] = name = f"{watched[loop.output]} set point"
        units[name] = units.get(watched[loop.output], "")
        offsets[loop.input], scales[loop.input] = (
            scaling.offsets[loop.output],
            scaling.scales[loop.output],
        )
    ends = np.transpose([limits.get(name, (-np.inf, np.inf)) for name in names])
    values = np.clip(test.commands * scales + offsets, *ends)
    run = test.run * scaling.scales[places] + scaling.offsets[places]
    margins = rig.margins(test.commands, test.run)
    widths = margins * scaling.scales[places]
    notes = _too_short(n_samples, needed, step, f"to tell each figure within {_ACCURACY:.0%}")
    notes += _doubts(rig, test, margins)
    return Plan(
        _frame(values, names, step),
        [names[column] for column in rig.settable],
        limits,
        step,
        notes,
        units,
        {n: (z, z - w, z + w) for n, z, w in zip(watched, run.T, widths.T, strict=True)},
        _intervals(information, information.expected_errors(test.commands, test.run, seed)),
    )


def _least_samples(settling: float, n_inputs: int) -> int:
    return max(math.ceil(_SETTLINGS * settling * (n_inputs + 1) / 2), _FEWEST_SAMPLES)


def _needed(information: Information, test: Test) -> int:
    """Returns the samples of such a test after which each target is accurate enough."""
    factors = [0.0]
    for target, error in zip(information.targets, test.errors, strict=True):
        wanted = (normal_quantile(COVERAGE) / (_ACCURACY * target.size)) ** 2
        factors.append((wanted - max(target.error, 1e-150) ** -2.0) * error**2)
    return math.ceil(min(np.nanmax(factors) * len(test.run), 1e12))


def _too_short(n_samples: int, needed: int, step: SampleTime | None, purpose: str) -> list[str]:
    if needed <= _NEARLY * n_samples:
        return []
    count = int(float(f"{needed:.2g}"))
    time = f", which is {duration(count, step)}" if step and step.unit else ""
    advice = f"It needs about {count:,} samples{time}. Wider limits would shorten that."
    if needed > MAX_TEST_SAMPLES:
        advice = "No length within reason is enough, so widen the limits or measure more signals."
    return [Note("short_test", f"A test of {n_samples:,} samples is too short {purpose}. {advice}")]


def _doubts(rig: Rig, test: Test, margins: Array) -> list[str]:
    """Returns a warning if the outputs may pass their limits after all."""
    if not np.isfinite(rig.bounds).any():
        return []
    cause = ""
    if rig.excess(test.run, margins) > 0.02 * np.ptp(test.run, axis=0).max():
        cause = "The model's band passes a limit during this test"
    elif not rig.model.dynamics().determined.all():
        cause = "The model's responses are not all determined, so its forecast may be wrong"
    text = f"{cause}. Watch the outputs, and stop the test if one nears its limit."
    return [Note("unsure_forecast", text)] if cause else []


def _intervals(information: Information, errors: Array) -> list[dict[str, Any]]:
    z = normal_quantile(COVERAGE)
    return [
        {
            "name": target.name,
            "value": float(target.value),
            "now": float(z * target.error),
            "test": float(z * error),
            "both": float(z * (error**-2.0 + max(target.error, 1e-150) ** -2.0) ** -0.5),
            "unit": target.unit,
        }
        for target, error in zip(information.targets, errors, strict=True)
        if target.name
    ]


def _frame(values: Array, names: list[str], step: SampleTime | None) -> pd.DataFrame:
    rows = np.arange(len(values))
    index = pd.Index(rows * step.size if step else rows, name="time")
    return pd.DataFrame(values, index, names)
