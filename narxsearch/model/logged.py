"""A model's runs and bands as the plant logs them, under its `Conventions`."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from narxsearch.data.conventions import Angle, Conventions, Counter, Limits
from narxsearch.data.gaps import filled, mean_of, rms_of
from narxsearch.data.record import Array
from narxsearch.data.translation import Translator
from narxsearch.errors import NarxError, require_integer, require_number

_KINDS = {"angle": Angle, "counter": Counter, "limits": Limits}
# The errors of totals are measured over this share of the held-out rows.
_TOTALLED = 1 / 8


def logged_run(
    translator: Translator, run: Array, measured: Array, names: tuple[str, ...]
) -> Array:
    """A free run as logged. `translator` has read the `measured` rows with which it begins."""
    conventions = translator.conventions
    count = len(measured)
    start = Translator(conventions).write_outputs(run[:count])
    for index, counter in conventions.counters.items():
        totals = filled(measured[:, [index]], 0)[:, 0]
        start[:, index] = totals
        has_restarted = (totals[1:] < totals[:-1] / 2).any()
        if counter.interval and count and not has_restarted and totals[0] > 2 * counter.usual:
            warnings.warn(
                f"y_init does not show when {names[index]!r} starts again, so it is taken to have "
                f"done so in the first row; give {counter.interval + 1} rows",
                stacklevel=4,
            )
    start = np.where(np.isnan(measured), start, measured)
    return np.vstack([start, translator.write_outputs(run[count:])])


def logged_predictions(
    conventions: Conventions,
    predict: Callable[[int], Array],
    steps: int,
    measured: Array,
    memories: dict[int, Array],
) -> Array:
    """Predictions `steps` ahead, as logged. `predict(n)` gives the network's, n samples ahead."""
    outputs = Translator(conventions).write_outputs(predict(steps))
    rows = np.arange(len(outputs))
    origins = np.maximum(rows - steps, 0)
    totals = {index: list(memories[index][origins].T) for index in conventions.counters}
    # A total is the last one that was measured, plus each increase that is predicted since.
    for ahead in range(1, steps + 1) if totals else ():
        increases = predict(ahead)[np.minimum(origins + ahead, rows)]
        for index, counter in conventions.counters.items():
            total, totals[index] = counter.write(increases[:, index], totals[index])
            outputs[origins + ahead == rows, index] = total[origins + ahead == rows]
    outputs[0] = np.where(np.isnan(measured[0]), outputs[0], measured[0])
    return outputs


def band_edges(conventions: Conventions, run: Array, width: Array, ahead: Any) -> tuple[Any, Any]:
    """The edges around a logged `run`, in its shape.

    `width` is the network's half-width, and `ahead` the samples since the last measurement.
    """
    rows = run.reshape(width.shape)
    width = width.copy()
    for index, counter in conventions.counters.items():
        count = np.broadcast_to(ahead, width.shape)[:, index].clip(1, counter.interval or np.inf)
        count = np.where(np.isinf(count), len(rows), count)
        width[:, index] *= np.hypot(
            count**counter.growth, count * counter.span ** (counter.growth - 1)
        )
    low, high = (conventions.limited(rows + side * width) for side in (-1, 1))
    return low.reshape(run.shape), high.reshape(run.shape)


def with_growth(conventions: Conventions, errors: Array) -> Conventions:
    """Returns the conventions with the growth that each counter's errors show."""
    outputs = dict(conventions.outputs)
    for index, counter in conventions.counters.items():
        own = errors[:, index]
        count = max(min(int(_TOTALLED * len(own)), counter.interval or len(own)), 2)
        totals = np.cumsum(np.where(np.isnan(own), mean_of(own), own))
        ratio = rms_of(totals[count:] - totals[:-count]) / (rms_of(own) + 1e-300)
        # Independent errors grow as the root of their number, and a bias as their number.
        growth = np.clip(np.log(ratio + 1e-300) / np.log(count), 0.5, 1)
        outputs[index] = replace(counter, growth=float(growth), span=len(own))
    return replace(conventions, outputs=tuple(outputs.items()))


def encode_conventions(conventions: Conventions) -> dict[str, Any]:
    """Returns the conventions as plain values, for a model's file."""
    names = {kind: name for name, kind in _KINDS.items()}
    return {
        side: [{"signal": index, "kind": names[type(each)], **vars(each)} for index, each in pairs]
        for side, pairs in vars(conventions).items()
    }


def decode_conventions(fields: dict[str, Any], n_inputs: int, n_outputs: int) -> Conventions:
    """The checked result of `encode_conventions`."""
    sides = []
    for side, count in (("inputs", n_inputs), ("outputs", n_outputs)):
        found = {}
        for entry in map(dict, fields[side]):
            require_integer("a convention's signal", index := entry.pop("signal"), 0, count - 1)
            found[index] = convention = _KINDS[entry.pop("kind")](**entry)
            for name, value in entry.items():
                if name == "span" or (name in ("follows", "interval") and value is not None):
                    require_integer(
                        name, value, *((0, n_inputs - 1) if name == "follows" else (1,))
                    )
                elif name == "unwraps" and not isinstance(value, bool):
                    raise NarxError("unwraps must be true or false")
                elif name not in ("follows", "interval", "unwraps") and (
                    value is not None or not isinstance(convention, Limits)
                ):
                    require_number(name, value, 0 if name == "period" else -np.inf, ends="()")
        sides.append(tuple(sorted(found.items())))
    return Conventions(*sides)
