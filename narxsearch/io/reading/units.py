"""Units in names and header rows, and the step that a header states."""

import re
import unicodedata
from collections.abc import Sequence

from narxsearch.data.units import TIME_UNITS

_BRACKETS = re.compile(r"(.*?)\s*[\[(]([^\[\]()]*)[\])]\s*", re.DOTALL)
_UNIT = re.compile(
    r"[^a-z]*|[kmµμunc]?(?:s|v|a|m|g|l|n|w|k|c|h|pa|hz|bar|ah|wh|nm|ohm)|.{0,4}[/°].{0,4}"
    r"|rpm|min|psi|ppm|deg ?[cf]?|rad|(?:unit|sec|second|volt|amp|ampere|watt)s?",
    re.I,
)
_SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "μs", "usec", "micros", "microseconds"), 1e-6),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86_400.0),
    "ns": 1e-9,
}
_HERTZ = {"": 1.0, "hz": 1.0, "s/s": 1.0, "sa/s": 1.0, "khz": 1e3, "ks/s": 1e3, "ksa/s": 1e3}
_HERTZ |= {"mhz": 1e6, "ms/s": 1e6, "msa/s": 1e6, "gsa/s": 1e9}
_STEP = re.compile(
    r"ts|dt|(?:sampl(?:e|ing)|logging|scan|time|x)?(?:interval|increment)|x?inc|delta[xt]"
    r"|sampl(?:e|ing)(?:time|period)|timestep|(fs|sampl(?:e|ing)(?:rate|freq|frequency))"
)
_AMOUNT = re.compile(r"(?:\w+:)?\s*\+?(\d*[.,]?\d+(?:e[+-]?\d+)?)\s*([^\d\s:]*)", re.I)


def split_unit(name: str) -> tuple[str, str]:
    """The name without what follows it in brackets, or without a unit after a slash; and that."""
    if match := _BRACKETS.fullmatch(name):
        return match[1], unicodedata.normalize("NFKC", match[2]).strip()
    stem, _, unit = name.partition("/")
    return (stem, unit.strip()) if stem and unit and is_unit(unit.strip()) else (name, "")


def units_in_names(names: Sequence[str]) -> dict[str, str]:
    """Returns the unit of each name like `level [m]`. In `m[0]` the brackets hold a position."""
    found = {name: split_unit(name)[1] for name in names}
    return {name: unit for name, unit in found.items() if unit and not unit.isdigit()}


def is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(text) or re.fullmatch(r"[\[(].*[\])]", text))


def seconds_in(unit: str) -> float | None:
    return _SECONDS.get(unicodedata.normalize("NFKC", unit).strip("[]() ").lower())


def words_in(label: str) -> list[str]:
    """Runs of letters, also split where the case changes, as in `runTimeMs`."""
    return re.findall(r"[A-Z]?[^\W\d_A-Z]+|[A-Z]+", label)


def time_unit(labels: Sequence[str]) -> str:
    """Returns the unit that ends one of a column's labels, as in `Time/s` and `time_us`."""
    sizes = (seconds_in(words[-1]) for x in labels if (words := words_in(x)) and not is_compound(x))
    size = next(filter(None, sizes), None)
    return next((symbol for symbol, own in TIME_UNITS.items() if own == size), "")


def is_compound(label: str) -> bool:
    """Whether a label ends with a product or ratio of a unit and a time: `Amp-hr`, `l/min`."""
    words = words_in(label)
    if len(words) < 2 or not seconds_in(words[-1]):
        return False
    # In `X (s)`, the brackets hold the whole unit.
    is_whole = bool(re.search(rf"[\[(]\s*{words[-1]}\s*[\])]\s*$", label))
    return not is_whole and (is_unit(words[-2]) or words[-2].lower() == "per")


def stated_step(rows: Sequence[Sequence[str]]) -> float | None:
    """Finds a setting like "Sample interval", whose value is beside it or below it."""
    cells = [[part for cell in row for part in _setting(cell)] for row in rows]
    for index, row in enumerate(cells):
        below = cells[index + 1] if index + 1 < len(cells) else []
        for place, cell in enumerate(row):
            name, unit = split_unit(cell)
            kind = _STEP.fullmatch(re.sub(r"[^a-z]", "", name.lower()))
            for value in (*row[place + 1 : place + 2], *below[place : place + 1]) if kind else ():
                unit = unit or next((c for c in row[place + 2 : place + 3] if c.isalpha()), "")
                if kind and (step := _step(value, unit, is_rate=bool(kind[1]))):
                    return step
    return None


def _setting(cell: str) -> list[str]:
    parts = [part.strip() for part in re.split(r"[:=]", cell, maxsplit=1)]
    is_step = _STEP.fullmatch(re.sub(r"[^a-z]", "", split_unit(parts[0])[0].lower()))
    return [part for part in parts if part] if is_step else [cell.strip()]


def _step(text: str, unit: str, is_rate: bool) -> float | None:
    if not (match := _AMOUNT.fullmatch(text)):
        return None
    amount = float(match[1].replace(",", "."))
    unit = (match[2] or unit).lower()
    factor = _HERTZ.get(unit) if is_rate else seconds_in(unit or "s")
    if not factor or not 0 < amount < 1e100:
        return None
    return 1 / (amount * factor) if is_rate else amount * factor
