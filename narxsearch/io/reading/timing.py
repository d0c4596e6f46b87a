"""What a column of times says: the step, the holes, and whether the rows are even."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter

from narxsearch.data.gaps import name_rows
from narxsearch.data.record import Array
from narxsearch.data.units import SampleTime
from narxsearch.errors import NarxError
from narxsearch.io.reading.table import Column
from narxsearch.io.reading.units import seconds_in

_EVEN = 0.01
_MOST_JITTER = 0.3
_HOLE = 1.5
_FINEST_GRID = 10
# Steps that differ by a smaller share differ only in how floats round.
_EXACT = 1e-6
# Shares of the rows: those that may follow a hole, and those whose stamp may be wrong.
_MOST_HOLES = 0.1
_MOST_SLIPS = 0.02


@dataclass(frozen=True)
class Timing:
    step: float
    # Each row that does not follow on, and how many rows are absent before it; 0 if unknown.
    breaks: dict[int, int]
    # Rows whose time the next row has too.
    repeats: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def parse_step(key: str, step: float | str, unit: str = "") -> float:
    """Parses a step. One that names a unit of its own is converted to `unit`."""
    try:
        value = float(step)
    except (TypeError, ValueError):
        match = re.fullmatch(r"(\d*\.?\d*(?:[eE][+-]?\d+)?)\s*([^\d\s]+)", str(step).strip())
        amount = pd.to_numeric(match[1] or "1", errors="coerce") if match else np.nan
        value = amount * (seconds_in(match[2] if match else "") or 0) / (seconds_in(unit) or 1)
    if not 0 < value < np.inf:
        raise NarxError(f"data.{key} must be a step like 0.5, 10s or 15min, not {step!r}")
    return float(f"{value:.12g}")


def given_step(key: str, step: float | str) -> SampleTime:
    """Parses a user's step. It is in seconds if it has a unit, as "250ms" does."""
    return SampleTime(parse_step(key, step), "s" if str(step).strip()[-1].isalpha() else None)


def runs_backwards(times: Array) -> bool:
    steps = np.diff(times[~np.isnan(times)])
    return bool(np.sum(steps < 0) > 2 * np.sum(steps > 0))


def suggest_resampling(*clocks: Array) -> str:
    """A round step that few rows are closer than."""
    steps = np.concatenate([np.diff(np.unique(times[~np.isnan(times)])) for times in clocks])
    step = np.quantile(steps, 0.25, method="lower") if len(steps) else 1
    # A log of changes keeps to the grid on which the logger looked.
    if (
        len(steps)
        and (grid := steps.min()) * _FINEST_GRID >= step
        and np.allclose(steps / grid, np.round(steps / grid), 0, 0.01)
    ):
        step = grid
    digits = 3 if step >= 100 else 2
    rounded = round(step) if step % 60 == 0 else float(f"{step:.{digits}g}")
    return f"set data.resample={rounded:g} to bring it to an even step"


def analyse_timing(column: Column, times: Array) -> Timing | None:
    steps = np.diff(times)
    name = f"the time column {column.name!r}"
    if not np.isfinite(steps).any():
        return None
    if np.ptp(steps) < _EXACT * steps[0]:
        return Timing(_tidy(steps.mean()), {})
    if (rounded := _rounded(name, times)) is not None:
        return rounded
    if (step := float(np.nanmedian(steps))) <= 0:
        raise NarxError(
            f"{name} repeats its values; {suggest_resampling(times)}, or set data.time=null and "
            "data.sample_time if the rows are evenly spaced"
        )
    ratios, is_slipped = _without_slips(steps / step)
    # A missing time, a jump ahead and a clock that starts again all end a recording.
    broken = ~((ratios < _HOLE) & (ratios >= 0))
    repeated = ratios == 0
    deviations = np.where(broken | repeated, 0, np.abs(ratios - 1))
    odd = repeated | (deviations > _MOST_JITTER)
    few = max(_MOST_SLIPS * len(steps), 2)
    if odd.sum() > few or broken.sum() > max(_MOST_HOLES * len(steps), 2):
        row = int(np.argmax(odd if odd.sum() > few else broken))
        raise NarxError(
            f"{name} is unevenly sampled: its usual step is {step:g}, but the step to "
            f"{column.place(row + 1)} is {steps[row]:g}; {suggest_resampling(times)}"
        )
    notes = []
    if is_slipped.any():
        notes.append(
            f"The time stamp in {name_rows(is_slipped)}, is early or late. It is taken as "
            "even with the others, which is harmless unless the sample itself was late."
        )
    if deviations.max() > _EVEN:
        notes.append(
            f"Sampling is uneven: steps of {name} differ from {step:g} by up to "
            f"{deviations.max():.0%}. The model takes them as even."
        )
    if repeated.any():
        notes.append(f"Left out {name_rows(repeated)}: the next row has the same time.")
    mean = _tidy(step * ratios[~broken & ~odd].mean())
    return Timing(mean, _breaks(ratios, broken), np.flatnonzero(repeated).tolist(), notes)


def _tidy(step: float) -> float:
    """Rounds a step to its true digits, of which a date or a single-precision clock has few."""
    rounded = (float(f"{step:.{digits}g}") for digits in (3, 6, 12))
    return next(near for near in rounded if abs(near / step - 1) < _EXACT)


def _breaks(ratios: Array, broken: np.ndarray) -> dict[int, int]:
    absent = np.nan_to_num(np.round(ratios[broken]) - 1).clip(0, 2**31).astype(int)
    return dict(zip((np.flatnonzero(broken) + 1).tolist(), absent.tolist(), strict=True))


def _without_slips(ratios: Array) -> tuple[Array, np.ndarray]:
    """Corrects a few stamps that are early or late, where those around them are on time."""
    offsets = np.r_[0, np.cumsum(np.nan_to_num(ratios - 1))]
    slips = offsets - median_filter(offsets, 3, mode="nearest")
    is_slipped = np.abs(slips) > _MOST_JITTER
    if is_slipped.sum() > max(_MOST_SLIPS * len(ratios), 2):
        return ratios, np.zeros(len(slips), bool)
    return ratios - np.diff(slips * is_slipped), is_slipped


def _rounded(name: str, times: Array) -> Timing | None:
    """Finds the step of stamps that are coarser than it, and so take two steps in turn."""
    steps = np.diff(times)
    if not (positive := steps[steps > 0]).size:
        return None
    scale = np.median(positive)
    levels, counts = np.unique(np.round(steps[steps >= 0] / scale, 3), return_counts=True)
    common = np.argsort(counts)[-2:]
    if len(levels) < 2 or counts[common].min() < 3 or counts[common].sum() < 0.9 * len(steps):
        return None
    short, long = np.sort(levels[common]) * scale
    tick = long - short
    ticks = short / tick
    is_rare = counts[common].min() < _MOST_SLIPS * len(steps)
    if short and (abs(ticks - max(round(ticks), 1)) > 0.1 or is_rare):
        return None
    broken = ~((steps > short - tick / 2) & (steps < long + tick / 2))
    stretches = [s for s in np.split(times, np.flatnonzero(broken) + 1) if len(s) > 2]
    longest = max(stretches, key=len)
    step = float(np.polyfit(np.arange(len(longest)), longest - longest[0], 1)[0])

    def stray(step: float) -> float:
        return max(np.ptp(s - step * np.arange(len(s))) for s in stretches) / tick

    if not step > 0 or stray(step) > 1.25:
        return None
    # The roundest step or rate that gives these stamps.
    guesses = (
        g for n in range(1, 6) for g in (float(f"{step:.{n}g}"), 1 / float(f"{1 / step:.{n}g}"))
    )
    step = next((guess for guess in guesses if stray(guess) < 1.02), step)
    note = (
        f"The stamps of {name} are rounded to {tick:.2g}, so the rows are taken as even, at their "
        f"mean step of {step:.5g}; data.sample_time sets it."
    )
    return Timing(step, _breaks(steps / step, broken), notes=[note])
