"""Converting signals between units, and comparing sample times across them."""

import re
from functools import cache
from typing import Any, NamedTuple

from narxsearch.errors import NarxError

# The units that a model's time may have, and their seconds.
TIME_UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86_400.0}
# Steps that differ by less than this share are the same.
SAME_STEP = 0.01
# Pint evaluates arithmetic, so it sees only products and ratios of words with small powers.
_WORD = r"(?:[^\W\d]|[°%])+(?:\^?-?\d)?"
_LETTERS = re.compile(r"(?:[^\W\d²³]|[°%])+")
_PLAIN_UNIT = re.compile(rf"(?:1|{_WORD})(?: ?[/*·. ] ?{_WORD}){{0,4}}")
# What loggers mean, where Pint would read a coulomb, a farad, a textile unit or a smaller barrel.
_AS_LOGGED = {"C": "degC", "F": "degF", "deg C": "degC", "deg F": "degF"}
_WORDS_AS_LOGGED = {"bbl": "oil_barrel", "barrel": "oil_barrel", "barrels": "oil_barrel"}
_TORQUE = re.compile(r"([kmcM]?N)([cm]?m)")
# Only words with one meaning in a plant are converted. That excludes `ton`, `gal`, `hp` and `MBtu`,
# and `MA` or `MV`, which are mostly `mA` and `mV` in capitals.
_CERTAIN = re.compile(
    r"[nuµμmcdhk]?(?:m|g|s|A|V|W|J|N|Pa|bar|Hz|[lL]|Wh|Ah|VA|S|K|[oO]hm|[ΩΩ]|mol|rad)"
    r"|[MG](?:W|J|N|Pa|Hz|Wh|VA|[oO]hm|[ΩΩ])|[kM]?cal|k?psi|k?lbf?|mmHg|inHg|[tT]orr|atm"
    r"|m?sec|min|h|hr|d|day|week|in|inch|ft|foot|feet|yd|mi|mile|mph|kph|knot|t|Btu|BTU"
    r"|rpm|rps|deg|°|degC|degF|°C|°F|%|ppm|(?!gallon|horse|ounce|pint|quart|tons?$)[a-z_]{4,}"
)
# Names of temperatures that are differences, which a change of unit does not shift.
_DIFFERENCE = re.compile(
    r"(?:super.?heat|sub.?cool)(?!e[rd])|delta|Δ|∆|diff(?!us)"
    r"|(?<![a-z])(?:d_?t|rise|drop|approach|error|deviation)(?![a-z])",
    re.I,
)
# Only an absolute scale lies further than this from another scale's zero, in its degrees.
_FAR = 200


class SampleTime(NamedTuple):
    """A sample time. `unit` is one of `TIME_UNITS`, or None where the log gave none."""

    size: float
    unit: str | None = None

    def __str__(self) -> str:
        return f"{self.size:g} {self.unit or '(no unit is given)'}"

    @property
    def seconds(self) -> float | None:
        return self.size * TIME_UNITS[self.unit] if self.unit else None

    def matches(self, other: "SampleTime") -> bool:
        """Whether two sample times agree: in seconds if both have a unit, or else as numbers."""
        if self.seconds and other.seconds:
            return abs(self.seconds / other.seconds - 1) <= SAME_STEP
        return abs(self.size / other.size - 1) <= SAME_STEP

    def suited_to(self, n_samples: float) -> "SampleTime":
        """The same step, in the largest unit of which `n_samples` span at least five."""
        if self.seconds is None:
            return self
        span = self.seconds * n_samples
        unit = max(
            (u for u in TIME_UNITS if span >= 5 * TIME_UNITS[u]),
            key=TIME_UNITS.__getitem__,
            default="ns",
        )
        return SampleTime(self.seconds / TIME_UNITS[unit], unit)


def require_same_step(
    given: SampleTime | None, fitted: SampleTime | None, model: str = "the model"
) -> None:
    """Refuse data at another step than a model's, naming the option that mends it."""
    if given is None or fitted is None or given.matches(fitted):
        return
    fault = f"the data is sampled every {given}, but {model} was fitted at a step of {fitted}"
    size = f"{fitted.size:.9g}"
    if given.unit and fitted.unit:
        raise NarxError(f"{fault}; set data.resample={size}{fitted.unit} to bring it to that step")
    raise NarxError(
        f"{fault}. If both count in one unit, set data.resample={size}; if the two steps are "
        f"really the same, set data.sample_time={size}{fitted.unit or ''}"
    )


def conversion(
    unit: str, wanted: str, name: str = "", usual: tuple[float, float] | None = None
) -> tuple[float, float] | None:
    """The factor and offset that take a value in `unit` to `wanted`; None unless that is certain.

    A difference of temperatures has no offset. Its `name` may show that it is one; or its `usual`
    values, which are one in `unit` and one that is expected in `wanted`.

    >>> conversion("MPa", "bar")
    (10.0, 0.0)
    """
    if unit == wanted:
        return 1.0, 0.0
    # A word that both have cancels, whatever it means.
    shared = set(_LETTERS.findall(unit)) & set(_LETTERS.findall(wanted))
    source = _parse(unit, shared)
    target = _parse(wanted, shared)
    if source is None or target is None:
        # Case tells mV from MV, but not Bar from bar.
        is_alike = unit.casefold() == wanted.casefold() and {unit[0], wanted[0]} != {"m", "M"}
        return (1.0, 0.0) if is_alike else None
    registry = _registry()
    # Unlike dimensions, root units keep radians, so that rpm is never taken to Hz by way of 2π.
    if registry.get_root_units(source)[1] != registry.get_root_units(target)[1]:
        return None
    try:
        zero, one, two = (registry.Quantity(x, source).m_as(target) for x in (0.0, 1e6, 2e6))
    except (TypeError, ArithmeticError):
        return None
    if not abs((two - one) / (one - zero) - 1) < 1e-9:  # such as decibels
        return None
    factor, offset = float(f"{(one - zero) / 1e6:.13g}"), float(f"{zero:.13g}")
    is_difference = bool(_DIFFERENCE.search(name))
    if usual is not None and abs(offset) > _FAR:
        miss = usual[0] * factor - usual[1]
        is_difference = abs(miss) < abs(miss + offset)
    return factor, 0.0 if is_difference else offset


def _parse(unit: str, shared: set[str]) -> Any:
    text = _AS_LOGGED.get(unit, unit).replace("º", "°")
    if not _PLAIN_UNIT.fullmatch(text):
        return None

    def meant(match: re.Match[str]) -> str:
        word = _WORDS_AS_LOGGED.get(match[0], match[0])
        # With a power, Nm is a normal cubic metre.
        if (torque := _TORQUE.fullmatch(word)) and not re.match(r"\^?\d|[²³]", text[match.end() :]):
            return f"({torque[1]}*{torque[2]})"
        return word if _CERTAIN.fullmatch(word) or (word in shared and not torque) else "unknown_"

    text = _LETTERS.sub(meant, text)
    text = re.sub(r"(?<=[^\W\d])\^?(-?\d)", r"**\1", text).replace(".", "*")
    try:
        return _registry().parse_units(text)
    except Exception:  # Pint has several, of unrelated types
        return None


@cache
def _registry() -> Any:
    """Returns Pint's registry. That is slow to build, so only units that differ ask for it."""
    import pint

    return pint.UnitRegistry()
