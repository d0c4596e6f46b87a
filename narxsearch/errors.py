"""The one exception that means "the input is wrong", and checks that raise it."""

import math
from collections.abc import Collection
from numbers import Integral, Real

# The plain types come first, since testing for an abstract one is slow.
_WHOLE = (int, Integral)
_REAL = (float, int, Real)


class NarxError(ValueError):
    """Bad data, settings or files: a `ValueError` whose message names the cause.

    Examples:
        >>> load_model("absent.json")
        Traceback (most recent call last):
        narxsearch.errors.NarxError: cannot load the model absent.json: No such file or directory
    """


def require_integer(name: str, value: object, low: int, high: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, _WHOLE) or not low <= int(value) <= high:
        limits = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise NarxError(f"{name} must be a whole number {limits}, not {value!r}")


def require_number(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, ends: str = "[]"
) -> None:
    """Refuses a value outside an interval. With `ends` of "[)", `low` is in and `high` is out."""
    if isinstance(value, _REAL) and not isinstance(value, bool) and math.isfinite(value):
        number = float(value)
        above = number >= low if ends[0] == "[" else number > low
        below = number <= high if ends[1] == "]" else number < high
        if above and below:
            return
    interval = f"{ends[0]}{low:g}, {high:g}{ends[1] if high < math.inf else ')'}"
    limits = f" in {interval}" if low > -math.inf else ""
    raise NarxError(f"{name} must be a finite number{limits}, not {value!r}")


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise NarxError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
