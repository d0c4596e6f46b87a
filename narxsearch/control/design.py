"""From a model to a controller of any kind."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from narxsearch.control import network
from narxsearch.control.controller import Controller
from narxsearch.control.feedforward import feedforward
from narxsearch.control.file_format import KINDS
from narxsearch.control.laws import Loop, Pid
from narxsearch.control.loops import Loops
from narxsearch.control.margins import margin_rows, noise_share, worst_peak
from narxsearch.control.mpc import Predictive, load_observer
from narxsearch.control.operating_range import OperatingRange, checked_ends
from narxsearch.control.pid import STANDARD_ERRORS, fixed_gains, schedule
from narxsearch.data.notes import Note
from narxsearch.errors import NarxError, require_choice, require_integer, require_number
from narxsearch.limits import MAX_HORIZON
from narxsearch.model.model import Model
from narxsearch.model.model_file import given_model, model_digest
from narxsearch.threads import one_thread

# A network's loop may have this multiple of the limit on its peak sensitivity.
_NETWORK_ALLOWANCE = 2.5
# MPC's settings, from the boldest on: the price of a move, and the variance of the loads.
# The observer does most to decide the margins, so it is slowed before the moves cost more.
_MPC_SETTINGS = list(product((0.1, 3.0, 100.0, 3e3), np.geomspace(10, 1e-7, 33)))
_SHORTEST_HORIZON = 20
_LONGEST_HORIZON = 200


@dataclass(frozen=True, kw_only=True)
class Wishes:
    """What a controller is asked to be. `tune` describes each."""

    kind: str = "pi"
    limits: Any = None
    input: Any = None
    output: Any = None
    max_sensitivity: float = 1.6
    max_noise: float = 0.1
    feedforward: Any = None
    rate_limits: Any = None
    output_limits: Any = None
    horizon: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        require_choice("kind", self.kind, KINDS)
        require_number("max_sensitivity", self.max_sensitivity, 1.05, 10)
        require_number("max_noise", self.max_noise, 0, ends="()")
        require_integer("the seed", self.seed, 0)
        if self.horizon is not None:
            require_integer("horizon", self.horizon, 4, MAX_HORIZON)
        for name in ("rate_limits", "output_limits", "horizon"):
            if self.kind != "mpc" and getattr(self, name) is not None:
                raise NarxError(f"{name} goes with kind=mpc")


class Design(NamedTuple):
    """A controller, what it was designed for, and any networks that were trained on the way."""

    controller: Controller
    scope: OperatingRange
    candidates: list[network.Candidate]


def tune(
    model: Any,
    kind: str = "pi",
    *,
    limits: Any = None,
    input: Any = None,
    output: Any = None,
    max_sensitivity: float = 1.6,
    max_noise: float = 0.1,
    feedforward: Any = None,
    rate_limits: Any = None,
    output_limits: Any = None,
    horizon: int | None = None,
    random_state: int = 0,
) -> Controller:
    """Designs a controller for a model. It refuses if the log does not determine the plant.

    Args:
        model: A `Model`, or the path of its file.
        kind: "pi", "pid", "scheduled", "network" or "mpc". docs/tuning.md compares them.
        limits: The input's (low, high), or a dict of them by name. By default, the log's range.
        input: The name of the input to set, or a list. By default, those that `limits` names, or
            else all. Unless both sides are given, the relative gain array chooses the pairs.
        output: The name of the output to hold, or a list.
        max_sensitivity: The largest peak sensitivity Ms. 1.4 is cautious, and 2 is aggressive.
        max_noise: The share of the input's range by which the sensor's noise
            may move it, as a standard deviation.
        feedforward: The names of measured inputs that are fed forward.
        rate_limits: For MPC, an input's largest change in a unit of time, or a dict of them.
        output_limits: For MPC, an output's (low, high), or a dict of them. None is no limit.
        horizon: For MPC, the samples that it looks ahead. By default, about the settling time.
        random_state: For a network, the seed.

    Returns:
        The `Controller`.

    Examples:
        >>> controller = tune(model, "pid", limits=(0, 1))
    """
    wishes = Wishes(
        kind=kind,
        limits=limits,
        input=input,
        output=output,
        max_sensitivity=max_sensitivity,
        max_noise=max_noise,
        feedforward=feedforward,
        rate_limits=rate_limits,
        output_limits=output_limits,
        horizon=horizon,
        seed=random_state,
    )
    return design(given_model(model, "model"), wishes).controller


def design(model: Model | None, wishes: Wishes, scope: OperatingRange | None = None) -> Design:
    """Designs a controller. A `scope` from an earlier design for the same signals saves time."""
    if model is None:
        raise NarxError("name a model, as in: narxsearch tune fit/model.json")
    is_paired = wishes.kind != "mpc"
    with one_thread(), np.errstate(all="ignore"):
        own = wishes.input, wishes.output, wishes.limits, wishes.feedforward
        scope = scope or OperatingRange(model, *own, is_paired)
        notes = list(scope.notes)
        candidates: list[network.Candidate] = []
        law: Loops | Predictive
        if is_paired:
            scope.require_known_effects(list(zip(scope.inputs, scope.outputs, strict=True)))
            law = _loops(scope, wishes, notes)
        else:
            law = _predictive(scope, wishes, notes)
        if wishes.kind == "network":
            assert isinstance(law, Loops)
            law, candidates = _network(scope, law, wishes, notes)
        return Design(controller_of(model, scope, wishes, law, notes), scope, candidates)


def controller_of(
    model: Model, scope: OperatingRange, wishes: Wishes, law: Loops | Predictive, notes: list[str]
) -> Controller:
    """Makes a `Controller` of a law, with its margins on the model."""
    names = {side: scope.names(side) for side in ("inputs", "outputs", "disturbances")}
    used = {name for side in names.values() for name in side}
    return Controller(
        kind=wishes.kind,
        **names,  # type: ignore[arg-type]
        law=law,
        sample_time=model.sample_time,
        time_unit=model.time_unit,
        units={name: unit for name, unit in model.units.items() if name in used},
        max_sensitivity=wishes.max_sensitivity,
        model_digest=model_digest(model),
        margin_rows=margin_rows(scope, law),
        notes=notes,
    )


def loop_of(scope: OperatingRange, place: int, table: list[tuple[float, Pid]] | Pid) -> Loop:
    """Makes a loop of a schedule, or of one set of gains, which has the middle as its level."""
    column = scope.inputs[place]
    table = [(float(scope.covered[column].mean()), table)] if isinstance(table, Pid) else table
    low, high = scope.limits[column].tolist()
    return Loop((low, high), [level for level, _ in table], [pid for _, pid in table])


def _loops(scope: OperatingRange, wishes: Wishes, notes: list[str]) -> Loops:
    limit = wishes.max_sensitivity
    if wishes.kind == "network" and len(scope.inputs) > 1:
        raise NarxError(
            "a network controls one loop, so name its input and output; or try kind=mpc"
        )
    fixed = fixed_gains(scope, limit, wishes.max_noise, wishes.kind == "pid")
    loops = []
    for place, pid in enumerate(fixed):
        table = (
            schedule(scope, place, fixed, limit, wishes.max_noise)
            if wishes.kind in ("scheduled", "network")
            else None
        )
        if table is None and wishes.kind == "scheduled":
            name = scope.names("outputs")[place]
            text = f"A schedule would gain under 10% for {name!r}, so there is one set of gains."
            notes.append(Note("no_schedule", text))
        forward = [feedforward(scope, place, pid, column) for column in scope.disturbances]
        loops.append(loop_of(scope, place, table or pid)._replace(feedforward=forward))
    return Loops(loops, len(scope.disturbances))


def _network(
    scope: OperatingRange, law: Loops, wishes: Wishes, notes: list[str]
) -> tuple[Loops, list[network.Candidate]]:
    limit = wishes.max_sensitivity
    points = [point for point in scope.points if not point.is_end]
    crossovers = [row["crossover"] for row in margin_rows(scope, law)]
    crossover = float(np.nanmedian(crossovers)) * (scope.model.sample_time or 1)

    def is_safe(loop: Loop) -> bool:
        return worst_peak(scope, loop, points, STANDARD_ERRORS) <= _NETWORK_ALLOWANCE * limit

    found, best = network.candidates(scope, law.loops[0], crossover, limit, wishes.seed, is_safe)
    if best is found[0]:
        text = (
            "No network was both safe and better than the PI gains, so the controller uses "
            "those gains alone. You can enter them in an ordinary PI controller."
        )
        notes.append(Note("no_network", text))
    return replace(law, loops=[best.loop]), found


def _predictive(scope: OperatingRange, wishes: Wishes, notes: list[str]) -> Predictive:
    model = scope.model
    scope.require_known_gain_matrix()
    if len(scope.inputs) < len(scope.outputs):
        text = (
            "There are fewer inputs than outputs, so MPC can only balance their errors, and "
            "offsets will remain. To hold some outputs exactly, name only those as output."
        )
        notes.append(Note("too_few_inputs", text))
    rates = _by_name("rate_limits", wishes.rate_limits, scope.names("inputs"))
    for rate in (rate for rate in rates if rate is not None):
        require_number("a rate limit", rate, 0, ends="()")
    ends = _by_name("output_limits", wishes.output_limits, scope.names("outputs"))
    horizon = wishes.horizon or int(
        np.clip(scope.settling_samples(), _SHORTEST_HORIZON, _LONGEST_HORIZON)
    )
    plant, slow_gains = scope.middle_plant()
    law = Predictive(
        replace(model, uncertainty=None, fold_models=None, gains=None),
        scope.inputs,
        scope.outputs,
        scope.disturbances,
        model.scaling.restore_inputs(model.experiments.usual),
        scope.limits[scope.inputs],
        np.array([rate or math.inf for rate in rates]) * (model.sample_time or 1),
        np.array(
            [checked_ends("output_limits", own or (None, None), may_be_open=True) for own in ends]
        ),
        horizon,
        1.0,
        scope.covered[scope.inputs],
        np.vstack([plant.B, plant.D]),
        *load_observer(plant, slow_gains, 1.0),
    )
    points = [point for point in scope.points if point.place % 2]
    peaks = {}
    for price, variance in _MPC_SETTINGS:
        loads, gain = load_observer(plant, slow_gains, variance)
        own = replace(law, move_price=price, loads=loads, gain=gain)
        is_quiet = noise_share(scope, own) <= wishes.max_noise
        peaks[own] = worst_peak(scope, own, points, STANDARD_ERRORS) if is_quiet else math.inf
        if peaks[own] <= wishes.max_sensitivity:
            return own
    best = min(peaks, key=peaks.__getitem__)
    if peaks[best] > _NETWORK_ALLOWANCE * wishes.max_sensitivity:
        raise NarxError(
            "no MPC is safely stable on this model within its uncertainty. Give a longer horizon "
            "or narrower limits, or fit a better log"
        )
    text = (
        f"No MPC keeps the peak sensitivity within the limit. This one has {peaks[best]:.2f}, "
        "so it is less robust than you asked. Try a longer horizon, or narrower limits."
    )
    notes.append(Note("sensitivity", text))
    return best


def _by_name(key: str, given: Any, names: tuple[str, ...]) -> list[Any]:
    """Returns a setting's value for each signal. For one signal it need not be a dict."""
    if given is not None and not isinstance(given, Mapping):
        if len(names) > 1:
            raise NarxError(f"{key} must be a dict by the names {list(names)}")
        given = {names[0]: given}
    for name in given or ():
        require_choice(f"a name in {key}", name, names)
    return [(given or {}).get(name) for name in names]
