"""`controller.json`. Its times are in samples, and an infinite value is null."""

import json
import math
from typing import Any

import numpy as np

from narxsearch.control.laws import N_WEIGHTS, Feedforward, Loop, Pid, Scheduler
from narxsearch.control.loops import Loops
from narxsearch.control.mpc import Predictive
from narxsearch.data.notes import Note, code_of
from narxsearch.data.units import TIME_UNITS
from narxsearch.errors import NarxError, require_choice, require_integer, require_number
from narxsearch.limits import MAX_HORIZON, MAX_LAG
from narxsearch.model.file_format import reporting_damage, versioned_fields
from narxsearch.model.model import Model
from narxsearch.model.stored_numbers import stored_numbers

FORMAT = "narxsearch-controller"
VERSION = 1
KINDS = ("pi", "pid", "scheduled", "network", "mpc")
_NAMES = ("inputs", "outputs", "disturbances")
_PLAIN = ("kind", "sample_time", "time_unit", "max_sensitivity", "model_digest")


def encode(controller: Any) -> str:
    """Returns the text for a `Controller`."""
    law = controller.law
    fields = {"format": FORMAT, "version": VERSION}
    fields |= {name: getattr(controller, name) for name in (*_PLAIN, *_NAMES, "units")}
    if isinstance(law, Loops):
        fields["loops"] = law.loops
    else:
        settings = {name: getattr(law, name) for name in law.__dataclass_fields__}
        fields["mpc"] = settings | {"model": json.loads(law.model.to_json())}
    fields["margins"] = controller.margin_rows
    fields["notes"] = [{"code": code_of(note), "text": str(note)} for note in controller.notes]
    lines = (f'"{name}": {json.dumps(_plain(value))}' for name, value in fields.items())
    return "{\n  " + ",\n  ".join(lines) + "\n}\n"


def decode(text: str | bytes) -> dict[str, Any]:
    """Returns the checked arguments of `Controller`."""
    fields = versioned_fields(text, "controller", FORMAT, VERSION)
    with reporting_damage():
        return _build(fields)


def _plain(value: Any) -> Any:
    if hasattr(value, "_asdict") or hasattr(value, "items"):
        items = value._asdict() if hasattr(value, "_asdict") else value
        return {name: _plain(own) for name, own in items.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(own) for own in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _build(fields: dict[str, Any]) -> dict[str, Any]:
    require_choice("kind", fields["kind"], KINDS)
    if fields["sample_time"] is not None:
        require_number("sample_time", fields["sample_time"], 0, ends="()")
    if fields["time_unit"] is not None:
        require_choice("time_unit", fields["time_unit"], TIME_UNITS)
    names = {side: tuple(map(str, fields[side])) for side in _NAMES}
    m, p, d = map(len, names.values())
    law: Loops | Predictive
    if fields["kind"] == "mpc":
        law = _predictive(fields["mpc"], m, p, d)
    else:
        law = Loops([_loop(own, d) for own in fields["loops"]], d)
        if not 0 < m == p == len(law.loops):
            raise NarxError("each loop needs one input and one output")
    return {
        **{name: fields[name] for name in _PLAIN},
        **names,
        "law": law,
        "units": {str(name): str(unit) for name, unit in fields["units"].items()},
        "margin_rows": [
            {
                k: (math.nan if k == "crossover" else math.inf) if v is None else v
                for k, v in row.items()
            }
            for row in fields["margins"]
        ],
        "notes": [Note(note["code"], note["text"]) for note in fields["notes"]],
    }


def _loop(fields: dict[str, Any], n_disturbances: int) -> Loop:
    low, high = stored_numbers(fields, "limits", 2).tolist()
    levels = stored_numbers(fields, "levels", len(fields["gains"]))
    gains = [
        Pid(*(float(stored_numbers(own, name)) for name in Pid._fields)) for own in fields["gains"]
    ]
    if low >= high or (np.diff(levels) <= 0).any() or not gains:
        raise NarxError("its limits or levels do not rise")
    if any(pid.integral_time <= 0 or pid.derivative_time < 0 for pid in gains):
        raise NarxError("an integral or derivative time is not positive")
    feedforward = [Feedforward(**own) for own in fields["feedforward"]]
    for own in feedforward:
        require_integer("a delay", own.delay, 0, 4 * MAX_LAG)
        for name, least in (("gain", -math.inf), ("lead", -math.inf), ("lag", 0)):
            require_number(name, getattr(own, name), least)
    if len(feedforward) != n_disturbances:
        raise NarxError("each disturbance needs one feedforward")
    scheduler = None
    if (network := fields["scheduler"]) is not None:
        pairs = zip(Scheduler._fields, (2, 2, 2, N_WEIGHTS), strict=True)
        scheduler = Scheduler(*(stored_numbers(network, *pair).tolist() for pair in pairs))
        if min(scheduler.scales) <= 0 or min(scheduler.lags) < 0:
            raise NarxError("a scale or a lag is not positive")
    return Loop((low, high), levels.tolist(), gains, feedforward, scheduler)


def _predictive(fields: dict[str, Any], m: int, p: int, d: int) -> Predictive:
    model = Model.from_json(json.dumps(fields["model"]))
    system = model.system
    require_integer("horizon", fields["horizon"], 2, MAX_HORIZON)
    require_number("move_price", fields["move_price"], 0, ends="()")
    for side, count in zip(_NAMES, (m, p, d), strict=True):
        for place in np.reshape(fields[side], count).tolist():
            last = (system.n_outputs if side == "outputs" else system.n_inputs) - 1
            require_integer(f"a place among its {side}", place, 0, last)
    ends = np.array(fields["output_limits"], float).reshape(p, 2)
    return Predictive(
        model,
        *(fields[side] for side in _NAMES),
        stored_numbers(fields, "usual", system.n_inputs),
        stored_numbers(fields, "limits", m, 2),
        np.nan_to_num(np.array(fields["rates"], float).reshape(m), nan=np.inf),
        np.where(np.isnan(ends), [-np.inf, np.inf], ends),
        fields["horizon"],
        fields["move_price"],
        stored_numbers(fields, "trusted", m, 2),
        stored_numbers(fields, "slopes", system.n_states + p, m),
        stored_numbers(fields, "loads", m + p, p),
        stored_numbers(fields, "gain", system.n_states + p, p),
    )  # type: ignore[call-arg]
