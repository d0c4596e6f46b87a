"""The settings of a search that an earlier release began, which lack the keys that came later."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from narxsearch.data.treatments import NOTHING
from narxsearch.runtime.journal import Journal
from narxsearch.settings import Refine

# What such a search did, where the default of a later key is something else.
_BEFORE: dict[str, dict[str, Any]] = {
    "search": {"degree": 1, "break_ties": False},
    "refine": {"size_tolerance": 0.0},
}
# Likewise for the keys that came with 0.3.0.
_BEFORE_0_3: dict[str, dict[str, Any]] = {
    "search": {"centred": False},
    "treat": {"jumps": False, "limits": False},
}
# Old and new. A journal of version 1 that has the old default resumes with the new.
_CHANGED_DEFAULTS = {"refine.max_units": (24, 40)}
# Among a journal's settings, this came with the offer of u(k+1) only where the data show it.
STEP_KEY = "the step"

Config = TypeVar("Config", bound=Any)


def completed_config(values: dict[str, Any]) -> dict[str, Any]:
    """A stored `config.yaml`, with every key that it lacks as it then was."""
    for before in (_BEFORE, _BEFORE_0_3):
        values = values | {group: keys | values.get(group, {}) for group, keys in before.items()}
    return values


def changed_settings(journal: Journal, now: dict[str, Any], defaults: dict[str, Any]) -> list[str]:
    """Lists how `now` differs from the journal's settings. Keys are flat, as `search.degree`."""
    old = {f"{group}.{key}": was for group, keys in _BEFORE.items() for key, was in keys.items()}
    then: dict[str, Any] = (
        defaults | {"start_from": None, "known": {}, "search.centred": False} | old
    )
    before = {name: then[name] for name in now if name in then} | journal.notes["settings"]
    excused = _CHANGED_DEFAULTS if journal.first_version == 1 else {}
    return [
        f"{name} was {was} and is {now.get(name)}"
        for name, was in before.items()
        if now.get(name) != was and (was, now.get(name)) != excused.get(name)
    ]


def as_begun(config: Config, journal: Path) -> Config:
    """The command's config for a resume, with the choices of the release that began `journal`."""
    stored = _stored_keys(journal)
    if not stored:
        return config
    if not any(key.startswith("treat.") for key in stored):
        config = replace(config, treat=NOTHING)
    if "treat.jumps" not in stored:
        groups = _BEFORE_0_3.items()
        config = replace(config, **{g: replace(getattr(config, g), **keys) for g, keys in groups})
    if "search.degree" not in stored and config.refine.size_tolerance == Refine.size_tolerance:
        search = _BEFORE["search"] | {"degree": config.search.degree or 1}
        config = replace(
            config,
            search=replace(config.search, **search),
            refine=replace(config.refine, **_BEFORE["refine"]),
        )
    if STEP_KEY not in stored and config.search.feedthrough == "auto":
        config = replace(config, search=replace(config.search, feedthrough=True))
    return config


def _stored_keys(journal: Path) -> set[str]:
    """Returns the keys of a journal's settings, or nothing if it has none."""
    if not journal.is_file():
        return set()
    with journal.open("rb") as lines:
        line = next((line for line in lines if b'"system_attr":{"settings":' in line), b"")
    try:
        return set(json.loads(line)["system_attr"]["settings"])
    except ValueError:
        return set()
