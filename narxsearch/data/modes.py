"""A text column of modes, as inputs: one for each mode but the first, which is 1 while it is on."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from narxsearch.data.record import Array
from narxsearch.errors import NarxError
from narxsearch.words import counted

MOST_MODES = 20


def modes_in(name: str, cells: Iterable[Any]) -> tuple[str, ...] | None:
    """The sorted labels of a column that holds words and no number; otherwise None."""
    labels = set(map(_label, cells)) - {""}
    if not labels or any(map(_is_number, labels)):
        return None
    if not 2 <= len(labels) <= MOST_MODES:
        raise NarxError(
            f"column {name!r} has {counted(len(labels), 'different text')}, such as "
            f"{min(labels)[:40]!r}; an input must hold numbers, or from 2 to {MOST_MODES} "
            "names of modes"
        )
    return tuple(sorted(labels))


def indicator_names(name: str, modes: tuple[str, ...]) -> list[str]:
    return [f"{name}={mode}" for mode in modes[1:]]


def indicators(name: str, modes: tuple[str, ...], cells: Iterable[Any]) -> Array:
    """Returns a column of 0 or 1 for each mode but the first. It is NaN where none is logged."""
    places = {mode: place for place, mode in enumerate((*modes, ""))}
    labels = [_label(cell) for cell in cells]
    for row, label in enumerate(labels):
        if label not in places:
            raise NarxError(
                f"column {name!r} has {label[:40]!r} in row {row} (counted from 0), but the model "
                f"knows only the modes {list(modes)}"
            )
    table = np.vstack([np.eye(len(modes))[:, 1:], np.full(len(modes) - 1, np.nan)])
    return table[[places[label] for label in labels]]


def _label(cell: Any) -> str:
    text = str(cell).strip()
    return "" if text in ("None", "nan", "<NA>") else text


def _is_number(label: str) -> bool:
    try:
        float(label.replace(",", ".", 1))
    except ValueError:
        return label in ("True", "False")
    return True
