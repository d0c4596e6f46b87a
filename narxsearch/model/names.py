"""The names of regressors: lagged signals such as `valve(k-1)`, and terms such as `u(k)^2`.

Names are matched against patterns. Nothing in them is ever evaluated.
"""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from narxsearch.data.record import Signals
from narxsearch.errors import NarxError
from narxsearch.limits import MAX_DEGREE, MAX_LAG
from narxsearch.model.regressors import Regressor
from narxsearch.model.terms import FUNCTIONS, Factor, Term

_TIME = r"\(\s*k\s*(?:(?P<sign>[+-])\s*(?P<shift>[0-9]{1,9})\s*)?\)"
_LAG = re.compile(rf"(?P<name>.+){_TIME}", re.DOTALL)
# A signal's name may hold any sign, so a factor is known by its end.
_FACTOR = re.compile(
    rf"(?P<name>.+?){_TIME}(?P<closed>(?:\s*\))*)\s*(?:(?:\^|\*\*)\s*(?P<power>[0-9]{{1,9}})\s*)?"
    r"(?:\*(?=.)\s*|\Z)",
    re.DOTALL,
)
_CALL = re.compile(r"\s*(\w+)\s*\(\s*(.+)", re.DOTALL)
_GRAMMAR = (
    "write a lag as z(k) or u(k-2), and a term as a product of lags, of their whole powers, and "
    "of their abs, sign, sqrt or centred, such as z(k)*abs(u(k-1))^2"
)


class NamedFactor(NamedTuple):
    signal: str
    delay: int
    function: int = 0


@lru_cache(maxsize=8192)
def parse(text: str) -> tuple[NamedFactor, ...]:
    """A regressor's factors. A plain lag has one."""
    factors: list[NamedFactor] = []
    start = 0
    while start < len(text) or not factors:
        if (match := _FACTOR.match(text, start)) is None:
            raise NarxError(f"{text!r} is not a regressor; {_GRAMMAR}")
        name = match["name"]
        pattern = "{}"
        for _ in range(match["closed"].count(")")):
            call = _CALL.fullmatch(name)
            pattern, name = (pattern.format(call[1] + "({})"), call[2]) if call else ("", name)
        patterns = [function.pattern for function in FUNCTIONS]
        if pattern not in patterns:
            raise NarxError(f"regressor {text!r} has a function that is not known; {_GRAMMAR}")
        power = int(match["power"] or 1)
        if not 1 <= power <= MAX_DEGREE - len(factors):
            raise NarxError(f"regressor {text!r} must have from 1 to {MAX_DEGREE} factors")
        factors += [NamedFactor(name, _delay(match), patterns.index(pattern))] * power
        start = match.end()
    return tuple(factors)


def _delay(match: re.Match[str]) -> int:
    delay = 1 - int(match["sign"] + match["shift"]) if match["sign"] else 1
    if not 0 <= delay <= MAX_LAG:
        raise NarxError(f"regressor {match.string!r} must lie between k+1 and k-{MAX_LAG - 1}")
    return delay


def check_name(text: str) -> None:
    """Refuses a regressor's name, as far as that can be done without knowing the signals."""
    if match := _LAG.fullmatch(text):
        _delay(match)
    else:
        parse(text)


def is_term(text: str) -> bool:
    factors = parse(text)
    return len(factors) > 1 or factors[0].function > 0


def reach(text: str) -> int:
    """The longest delay in a regressor."""
    return max(factor.delay for factor in parse(text))


@lru_cache(maxsize=8192)
def resolve_one(text: str, signals: Signals) -> Term:
    """A regressor's factors in their one order, even if it is a plain lag."""
    indices = _signal_indices(signals)
    whole = _LAG.fullmatch(text)
    is_lag = whole is not None and whole["name"] in indices
    named = [NamedFactor(whole["name"], _delay(whole))] if whole and is_lag else parse(text)
    factors = []
    for name, delay, function in named:
        if (signal := indices.get(name, indices.get(name.strip()))) is None:
            raise NarxError(
                f"regressor {text!r} names none of the signals {list(signals.names)} by {name!r}; "
                + _GRAMMAR
            )
        if delay == 0 and signal < len(signals.outputs):
            raise NarxError(f"regressor {text!r} is the output being predicted")
        factors.append(Factor(Regressor(signal, delay), function))
    return Term(sorted(factors))


def resolve(names: Iterable[str], signals: Signals) -> tuple[Regressor, ...]:
    """The plain lags among `names`, in their one order: outputs first, recent before old."""
    return tuple(term[0].lag for term in _ordered(names, signals) if term.is_plain)


def resolve_terms(names: Iterable[str], signals: Signals) -> tuple[Term, ...]:
    """The terms among `names`, in their one order."""
    return tuple(term for term in _ordered(names, signals) if not term.is_plain)


def in_order(names: Iterable[str], signals: Signals) -> tuple[str, ...]:
    """The same regressors, each once, as the weights list and spell them."""
    spelled = {resolve_one(name, signals).name(signals) for name in names}
    return tuple(term.name(signals) for term in _ordered(spelled, signals))


def _ordered(names: Iterable[str], signals: Signals) -> list[Term]:
    found = set()
    for text in names:
        if (term := resolve_one(text, signals)) in found:
            raise NarxError(f"regressor {text!r} is given twice")
        found.add(term)
    return sorted(found, key=lambda term: (not term.is_plain, len(term), term))


@lru_cache(maxsize=64)
def _signal_indices(signals: Signals) -> dict[str, int]:
    # The paper's letters always work; the user's own names win a clash.
    letters = Signals.unnamed(len(signals.inputs), len(signals.outputs))
    return {name: i for names in (letters.names, signals.names) for i, name in enumerate(names)}
