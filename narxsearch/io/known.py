"""What the user knows of the plant and its signals, by name."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from narxsearch.data.conventions import Conventions, Declared, Limits
from narxsearch.data.record import Signals
from narxsearch.errors import NarxError, require_choice, require_number
from narxsearch.io.reading.table import bare

_FORMS = {
    "gains": "OUTPUT.INPUT=[low,high]",
    "dead_times": "INPUT=SAMPLES",
    "angles": "SIGNAL=PERIOD",
    "limits": "OUTPUT=[low,high]",
    "before": "INPUT=VALUE",
}


@dataclass(frozen=True, kw_only=True)
class Known:
    """What the user knows, by name and in the data's units."""

    # {output: {input: [low, high]}}: a static gain, or an integrator's rate. None is an open end.
    gains: dict[str, Any] = field(default_factory=dict)
    integrating: Sequence[str] = ()
    # {input: samples}, or a time with its unit, such as "30s".
    dead_times: dict[str, Any] = field(default_factory=dict)
    closed_loop: bool | None = None
    # {signal: the period at which it wraps}.
    angles: dict[str, Any] = field(default_factory=dict)
    # Signals that count up, and may start again from zero.
    counters: Sequence[str] = ()
    # {output: [low, high]}, which it cannot leave.
    limits: dict[str, Any] = field(default_factory=dict)
    # {input: the value at which the plant rested before each recording}.
    before: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, choice: Any) -> "Known":
        """Builds it from None, or from a mapping of the fields."""
        if not isinstance(choice, Mapping | None):
            raise NarxError(f"known must be like {{'closed_loop': True}}, not {choice!r}")
        for name in choice or ():
            require_choice("a key of known", name, list(vars(cls())))
        return cls(**choice or {})

    def __post_init__(self) -> None:
        if not isinstance(self.closed_loop, bool | None):
            raise NarxError(f"known.closed_loop must be true or false, not {self.closed_loop!r}")
        for key, form in _FORMS.items():
            given = getattr(self, key)
            if not isinstance(given, Mapping) or (
                key == "gains" and not all(isinstance(each, Mapping) for each in given.values())
            ):
                raise NarxError(f"give known.{key}.{form}")
        for key in ("integrating", "counters"):
            if not isinstance(getattr(self, key), Sequence):
                raise NarxError(f"known.{key} must be a list of names")

    def declared(self, signals: Signals, inherited: Conventions | None = None) -> Declared:
        """Returns the conventions by position. `inherited` are those of a model to update."""
        names = signals.names
        for name, period in self.angles.items():
            require_number(f"known.angles.{name}", period, 0, ends="()")
        for name, value in self.before.items():
            require_number(f"known.before.{name}", value, -math.inf, ends="()")
        periods = [(place_of(n, names, "signal"), float(p)) for n, p in self.angles.items()]
        counters = [place_of(name, names, "signal") for name in listed(self.counters)]
        limits = []
        for name, ends in self.limits.items():
            low, high = ends_of(f"known.limits.{name}", ends)
            finite = (end if math.isfinite(end) else None for end in (low, high))
            if low == high or (low, high) == (-math.inf, math.inf):
                raise NarxError(f"known.limits.{name} must be a range with an end, not {ends!r}")
            limits.append((place_of(name, signals.outputs, "output"), Limits(*finite)))
        places = [*dict(periods), *set(counters), *dict(limits)]
        for place in (place for place in places if places.count(place) > 1):
            raise NarxError(
                f"{names[place]!r} can be in only one of known.angles, counters and limits"
            )
        if inherited is not None:
            own = [
                *dict(inherited.outputs),
                *(i + len(signals.outputs) for i, _ in inherited.inputs),
            ]
            for place in set(places) - set(own):
                raise NarxError(
                    f"the model of start_from takes {names[place]!r} as a plain signal, and an "
                    "update cannot change that; fit afresh"
                )
        before = [
            (len(signals.outputs) + place_of(name, signals.inputs, "input"), float(value))
            for name, value in self.before.items()
        ]
        return Declared(tuple(periods), tuple(counters), tuple(limits), tuple(before), inherited)


def listed(names: Sequence[str]) -> Sequence[str]:
    """Returns the names as a list, since one name may be given without one."""
    return [names] if isinstance(names, str) else names


def place_of(name: Any, names: tuple[str, ...], role: str) -> int:
    """The position of a name, which may be given without its unit."""
    for alike in (str, bare):
        if len(found := [i for i, own in enumerate(names) if alike(own) == alike(str(name))]) == 1:
            return found[0]
    raise NarxError(f"known names the {role} {name!r}, but the {role}s are {list(names)}")


def ends_of(key: str, ends: Any) -> tuple[float, float]:
    """A range [low, high], in which None is an open end."""
    is_pair = isinstance(ends, Sequence | np.ndarray) and len(ends) == 2
    if is_pair and all(isinstance(end, Real | None) and not isinstance(end, bool) for end in ends):
        low = -math.inf if ends[0] is None else float(ends[0])
        high = math.inf if ends[1] is None else float(ends[1])
        if low <= high and low < math.inf and high > -math.inf:
            return low, high
    raise NarxError(f"{key} must be [low, high], with null for an open end, not {ends!r}")
