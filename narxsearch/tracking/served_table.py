"""The table that a logged model is given: its clocks, and its columns' units."""

import re
from collections.abc import Container

import numpy as np
import pandas as pd

from narxsearch.data.arrays import as_matrix
from narxsearch.data.time_index import index_seconds
from narxsearch.data.units import SampleTime, conversion
from narxsearch.errors import NarxError
from narxsearch.io.reading.units import split_unit, time_unit, units_in_names, words_in
from narxsearch.model.model import Model

_CLOCK_WORD = re.compile(r"(elapsed|date|sample)?(time|timestamp|zeit)|date|epoch", re.I)
_DATED = r"\s*(?:\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d+:\d\d)"
# A step this many times the usual one is a hole.
_HOLE = 1.5


def in_model_units(table: pd.DataFrame, model: Model) -> pd.DataFrame:
    """A column like `level [mm]` becomes the model's `level`, in the model's unit."""
    signals = model.signals
    units = units_in_names(signals.names) | dict(model.units)
    others = [name for name in table.columns if name not in (*signals.columns, *signals.outputs)]
    for name in (name for name in signals.outputs if name not in table.columns):
        stem = split_unit(name)[0].casefold()
        for given in [other for other in others if split_unit(str(other))[0].casefold() == stem][
            :1
        ]:
            values = as_matrix(table[[given]], [given], "y", gaps=True)[:, 0]
            unit = split_unit(given)[1]
            known = values[~np.isnan(values)]
            usual = (float(np.median(known)), model.means[name]) if len(known) else None
            found = conversion(unit or units.get(name, ""), units.get(name, unit), given, usual)
            if found is None:
                raise NarxError(f"{given!r} cannot be converted with certainty to {units[name]!r}")
            table = table.drop(columns=given).assign(**{name: values * found[0] + found[1]})
    return table


def require_even_time(table: pd.DataFrame, model: Model, clocks: Container[str]) -> None:
    """Refuses rows that do not follow one another at the model's step.

    `clocks` are columns that hold the time, whatever their names.
    """
    if (seconds := index_seconds(table)) is not None:
        _require_step("the index", seconds, "s", model.sampling)
    for name in table.columns.difference([*model.signals.columns, *model.signals.names]):
        stem, unit = split_unit(str(name))
        is_named = name in clocks or stem == "t" or any(map(_CLOCK_WORD.fullmatch, words_in(stem)))
        cells = table[name].dropna()
        if (moments := _moments(cells)) is not None:
            _require_step(repr(name), moments, "s", model.sampling)
        elif is_named:
            times = pd.to_numeric(cells, errors="coerce").to_numpy(float)
            _require_step(repr(name), times, time_unit([unit, stem]) or None, model.sampling)


def _moments(cells: pd.Series) -> np.ndarray | None:
    """The seconds of a column of dates or durations; None if it holds something else."""
    readings = [cells]
    if cells.dtype.kind not in "mM" and not isinstance(cells.dtype, pd.PeriodDtype):
        text = cells.astype(str)
        if not text.str.match(_DATED).all() or text.empty:
            return None
        # Of day-first and month-first, the true one spaces the rows evenly.
        readings = [
            pd.to_datetime(text, format="mixed", dayfirst=is_first, errors="coerce", utc=True)
            for is_first in (False, True)
        ]
    found = [index_seconds(pd.Series(0, pd.Index(each))) for each in readings]
    known = [times for times in found if times is not None and not np.isnan(times).all()]
    if known and cells.astype(str).str.match(r"\s*\d+:").all():
        return np.unwrap(known[0], period=86_400)
    return min(known, key=lambda times: np.nanstd(np.diff(times)), default=None)


def _require_step(
    name: str, times: np.ndarray, unit: str | None, fitted: SampleTime | None
) -> None:
    """Refuses times at another step. Numbers without a `unit` count in the model's own."""
    steps = np.diff(times[~np.isnan(times)])
    # A date beside a time of day, or a stamp that is coarser than the step, repeats itself.
    if not len(steps) or (size := float(np.median(steps))) == 0:
        return
    if (steps < 0).any():
        raise NarxError(f"{name} runs backwards at row {(steps < 0).argmax() + 1}; sort the rows")
    if (steps > _HOLE * size).any():
        raise NarxError(
            f"{name} has a hole before row {(steps > _HOLE * size).argmax() + 1}; give each "
            "unbroken stretch by itself, or use narxsearch simulate"
        )
    # Dates can be compared only with a step whose unit is known.
    if fitted is None or (unit and not fitted.unit):
        return
    if not (given := SampleTime(float(steps.mean()), unit or fitted.unit)).matches(fitted):
        raise NarxError(
            f"the rows are {given} apart, but the model takes a row every {fitted}; resample them "
            "to that step, or use narxsearch simulate with --resample"
        )
