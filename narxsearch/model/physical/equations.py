"""A user's equations, read and checked. docs/physics.md describes their format."""

import ast
import difflib
import json
import keyword
import math
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple, NoReturn

from narxsearch.data.units import TIME_UNITS
from narxsearch.errors import NarxError, require_choice
from narxsearch.limits import (
    MAX_EQUATION_FILE_BYTES,
    MAX_EXPRESSION_PARTS,
    MAX_LEARNT_TERMS,
    MAX_PARAMETERS,
    MAX_SIGNS_OF_STATES,
    MAX_STATES,
)
from narxsearch.model.physical.expression import calls_in, names_in, parse

_SECTIONS = ("time_unit", "states", "outputs", "let", "parameters")
_STATE_KEYS = ("rate", "next", "start", "guess", "low", "high", "unit")
_PARAMETER_KEYS = ("guess", "value", "low", "high", "unit", "optional")
_TRUTHS = {"true": True, "yes": True, "false": False, "no": False}

# The keys that lead to an entry, such as ("states", "level", "rate").
Place = tuple[str, ...]


class Parameter(NamedTuple):
    """A parameter that is to be fitted."""

    name: str
    guess: float
    low: float
    high: float
    unit: str
    optional: bool


class State(NamedTuple):
    """A state. `change` is its rate, or in discrete time its next value."""

    name: str
    change: ast.expr
    start: float | None
    guess: float | None
    low: float
    high: float
    unit: str


class Equations:
    """The equations in `entries`, which is a file's content. `source` and `lines` are for errors.

    Attributes:
        entries: That content, with numbers as numbers and expressions as text.
        inputs: The place at which each input is first read.
        learnt: The place of each call of `learn`.
        delays: The calls of `delay`.
        switches: The calls of `sign` through which the states act on their own rates.
    """

    def __init__(
        self, entries: Any, source: str = "physics", lines: Mapping[Place, int] | None = None
    ) -> None:
        self._source = source
        self._lines = lines or {}
        self._trees: dict[Place, ast.expr] = {}
        self._declared: dict[str, Place] = {}
        with self.at():
            entries = _mapping(entries, _SECTIONS)
        self.entries: dict[str, Any] = {name: {} for name in _SECTIONS[1:]}
        self.time_unit: str | None = entries.get("time_unit")
        if self.time_unit is not None:
            with self.at("time_unit"):
                require_choice("it", self.time_unit, TIME_UNITS)
            self.entries["time_unit"] = self.time_unit
        self.constants: dict[str, float] = {}
        self.parameters: list[Parameter] = []
        self.states: list[State] = []
        self.lets: dict[str, ast.expr] = {}
        self.outputs: dict[str, ast.expr] = {}
        for section in ("parameters", "states", "let", "outputs"):
            self._read(section, entries.get(section) or {})
        if "pi" not in self._declared:
            self.constants["pi"] = math.pi
        self.is_discrete = any("next" in own for own in self.entries["states"].values())
        self.inputs: dict[str, Place] = {}
        # The states, inputs and parameters that each name stands for.
        self._roots: dict[str, set[str]] = {}
        self._check_names()
        self.learnt = {c: p for p, tree in self._trees.items() for c in calls_in(tree, "learn")}
        self.delays = [call for tree in self._trees.values() for call in calls_in(tree, "delay")]
        self.switches = [] if self.is_discrete else self._switches()
        self._check_whole()

    def __reduce__(self) -> tuple[Any, tuple[str]]:
        return from_json, (self.to_json(),)

    def __repr__(self) -> str:
        return f"Equations({', '.join(self.outputs)} from {', '.join(self.inputs) or 'nothing'})"

    def to_json(self) -> str:
        return json.dumps(self.entries)

    @contextmanager
    def at(self, *place: str) -> Iterator[None]:
        """Puts the file, the line and the entry before the message of any error."""
        try:
            yield
        except NarxError as error:
            known = (place[:count] for count in range(len(place), 0, -1))
            line = next((f"line {self._lines[p]}" for p in known if p in self._lines), "")
            where = ", ".join(filter(None, (self._source, line, ".".join(place)[:80])))
            raise NarxError(f"{where}: {error}") from None

    def refuse_input(self, name: str, columns: Sequence[str]) -> NoReturn:
        """Raises the error for a name that is neither declared nor one of the log's `columns`."""
        close = difflib.get_close_matches(name, [*self._declared, *columns], 1)
        hint = f"; did you mean {close[0]!r}?" if close else ""
        with self.at(*self.inputs[name]):
            raise NarxError(f"{name!r} is no state, no parameter and no input of the log{hint}")

    def roots(self, tree: ast.expr) -> set[str]:
        """Returns the states, inputs and parameters that an expression depends on."""
        return set[str]().union(*(self._roots.get(name, {name}) for name in names_in(tree)))

    def _read(self, section: str, entries: Any) -> None:
        with self.at(section):
            entries = _mapping(entries)
            most = MAX_STATES if section == "states" else MAX_PARAMETERS
            if len(entries) > most:
                raise NarxError(f"there are {len(entries)}, and the limit is {most}")
        for name, entry in entries.items():
            with self.at(section, name):
                name = name if section == "outputs" else self._declare(section, name)
                if section == "parameters":
                    entry = self._parameter(name, entry)
                elif section == "states":
                    entry = _state_entry(entry)
            if section == "states":
                key = "rate" if "rate" in entry else "next"
                change = self._parsed((section, name, key), entry[key])
                own = entry.get("start"), entry.get("guess"), *_bounds(entry), entry.get("unit", "")
                self.states.append(State(name, change, *own))
            elif section != "parameters":
                trees = self.lets if section == "let" else self.outputs
                trees[name] = self._parsed((section, name), entry)
                entry = str(entry)
            self.entries[section][name] = entry

    def _declare(self, section: str, name: str) -> str:
        # Python's parser reads names in this form.
        name = unicodedata.normalize("NFKC", name)
        if keyword.iskeyword(name):
            raise NarxError(f"{name!r} is a word of Python's syntax, so choose another name")
        if not name.isidentifier():
            raise NarxError("a name has only letters, digits and _, and begins with no digit")
        if name in self._declared:
            raise NarxError(f"this name is in {self._declared[name][0]} too")
        self._declared[name] = section, name
        return name

    def _parameter(self, name: str, entry: Any) -> Any:
        entry = _numbers(entry if isinstance(entry, Mapping) else {"value": entry}, _PARAMETER_KEYS)
        if ("value" in entry) == ("guess" in entry):
            raise NarxError("give either a fixed number, or a guess as in {guess: 2, low: 0}")
        if "value" in entry:
            self.constants[name] = entry["value"]
            return entry
        own = entry.get("unit", ""), entry.get("optional", False)
        self.parameters.append(Parameter(name, entry["guess"], *_bounds(entry), *own))
        return entry

    def _parsed(self, place: Place, text: Any) -> ast.expr:
        with self.at(*place):
            if not _is_plain(text) or not str(text).strip():
                raise NarxError("this must be an expression")
            if len(str(text)) > MAX_EQUATION_FILE_BYTES:
                raise NarxError(f"it is over {MAX_EQUATION_FILE_BYTES:,} characters long")
            self._trees[place] = parse(str(text))
        return self._trees[place]

    def _check_names(self) -> None:
        lets_first = sorted(self._trees, key=lambda place: place[0] != "let")
        for place in lets_first:
            for name in names_in(self._trees[place]):
                with self.at(*place):
                    if name in self.lets and name not in self._roots:
                        raise NarxError(f"{name!r} must be defined above the let that uses it")
                    if name in self.outputs and name not in self._declared:
                        raise NarxError(f"{name!r} is an output; use a state or a let in its place")
                if name not in self._declared and name not in self.constants:
                    self.inputs.setdefault(name, place)
            if place[0] == "let":
                self._roots[place[1]] = self.roots(self._trees[place])
        varying = {*self.inputs, *(state.name for state in self.states)}
        for place, tree in self._trees.items():
            for signal, time in (call.args for call in calls_in(tree, "delay")):
                with self.at(*place):
                    if getattr(signal, "id", None) not in self.inputs:
                        raise NarxError("delay takes an input's name, as in delay(valve, 2.5)")
                    if self.roots(time) & varying or calls_in(time, "learn"):
                        raise NarxError("the time of a delay may depend only on parameters")

    def _switches(self) -> list[ast.Call]:
        states = {state.name for state in self.states}
        trees = [tree for place, tree in self._trees.items() if place[0] != "outputs"]
        calls = [call for tree in trees for call in calls_in(tree, "sign")]
        return [call for call in calls if self.roots(call.args[0]) & states]

    def _check_whole(self) -> None:
        if not self.outputs:
            with self.at("outputs"):
                raise NarxError("name each measured column and its expression, as in level: h")
        for name, entry in self.entries["states"].items():
            if ("next" in entry) != self.is_discrete:
                with self.at("states", name):
                    raise NarxError("either every state has a rate, or every state has a next")
        nodes = [node for tree in self._trees.values() for node in ast.walk(tree)]
        sizes = {
            "names, numbers and operations": (
                sum(isinstance(node, ast.expr) for node in nodes),
                MAX_EXPRESSION_PARTS,
            ),
            "learnt terms": (len(self.learnt), MAX_LEARNT_TERMS),
            "signs of states": (len(self.switches), MAX_SIGNS_OF_STATES),
        }
        for what, (count, most) in sizes.items():
            if count > most:
                with self.at():
                    raise NarxError(f"there are {count:,} {what}, and the limit is {most:,}")


@lru_cache(maxsize=8)
def from_json(text: str) -> Equations:
    """Returns the equations of `Equations.to_json`."""
    return Equations(json.loads(text))


def _state_entry(entry: Any) -> dict[str, Any]:
    entry = _numbers(entry, _STATE_KEYS) if isinstance(entry, Mapping) else {}
    if ("rate" in entry) == ("next" in entry):
        raise NarxError("a state needs either a rate or, in discrete time, a next")
    return entry


def _mapping(entries: Any, keys: Sequence[str] | None = None) -> dict[str, Any]:
    if not isinstance(entries, Mapping) or not all(isinstance(key, str) for key in entries):
        raise NarxError(
            "this must hold lines of the form name: value, with a space after the colon"
        )
    for key in (key for key in entries if keys is not None and key not in keys):
        raise NarxError(f"there is no key {key[:40]!r} here; there are {', '.join(keys or ())}")
    return {key: value for key, value in entries.items() if value is not None or keys is None}


def _numbers(entry: Any, keys: Sequence[str]) -> dict[str, Any]:
    """Returns the entry of a state or a parameter, with each value in its own type."""
    entry = _mapping(entry, keys)
    for key, value in entry.items():
        text = str(value).strip().lower().replace("−", "-") if _is_plain(value) else "nan"
        if key == "optional":
            if str(value).lower() not in _TRUTHS:
                raise NarxError("optional must be true or false")
            entry[key] = _TRUTHS[str(value).lower()]
        elif key in ("rate", "next", "unit"):
            entry[key] = str(value) if _is_plain(value) else ""
        else:
            try:
                entry[key] = float(text.replace(".inf", "inf"))
            except ValueError:
                entry[key] = math.nan
            if not (
                math.isfinite(entry[key])
                or (entry[key] == _bounds({})[key == "high"] and key in ("low", "high"))
            ):
                raise NarxError(f"its {key} must be a number, with a point for decimals")
    low, high = _bounds(entry)
    if low >= high:
        raise NarxError("low must be below high")
    for key in (k for k in ("guess", "start", "value") if not low <= entry.get(k, low) <= high):
        raise NarxError(f"its {key} must lie between low and high")
    return {key: value for key, value in entry.items() if value not in (-math.inf, math.inf)}


def _bounds(entry: Mapping[str, Any]) -> tuple[float, float]:
    return entry.get("low", -math.inf), entry.get("high", math.inf)


def _is_plain(value: Any) -> bool:
    return isinstance(value, str | Real) and not isinstance(value, bool)
