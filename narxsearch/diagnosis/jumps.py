"""Lasting jumps of an output that no input explains.

Either the sensor has moved, and the output keeps its new level; or the plant has started again from
where the record began, as when several runs share one table. An ARX model tells which, as in
intervention analysis.
"""

from itertools import pairwise

import numpy as np
from scipy.ndimage import maximum_filter1d

from narxsearch.data.gaps import filled
from narxsearch.data.notes import Note
from narxsearch.data.record import Array, Recording, Signals
from narxsearch.diagnosis.quick_model import QuickModel
from narxsearch.threads import one_thread
from narxsearch.thresholds import LAGS, MOST_ROWS, ROWS_TO_JUDGE_INPUT
from narxsearch.words import abridged, listed_rows

# A jump is so many times as large as the steps beside it, and as any that is not a jump.
_STANDS_OUT = 2.5
_BESIDE = 3
# Jumps are rare: there is at most one in so many rows.
_ROWS_PER_JUMP = 40
# A sensor is moved so many times at most. More jumps are a disturbance, which the band must hold.
_MOST_MOVES = 4
_WINDOWS = (1, 3, 10, 30)


def without_jumps(
    recordings: list[Recording], signals: Signals, test: float
) -> tuple[list[Recording], list[str]]:
    """The recordings at the sensors' last levels, and split where the plant started again.

    The last share `test` of each recording decides nothing.
    """
    result: list[Recording] = []
    notes: list[str] = []
    for recording in recordings:
        seen = round(len(recording) * (1 - test))
        starts = set()
        for column, name in enumerate(signals.outputs) if signals.inputs else ():
            with one_thread(), np.errstate(all="ignore"):
                output = recording.y[:, column]
                rows, sizes = _jumps(recording.u[:seen], output[:seen])
                is_moved = len(rows) and _keeps_level(
                    recording.u[:seen], output[:seen], rows, sizes
                )
            if is_moved and len(rows) <= _MOST_MOVES:
                sizes = _refined(recording.u[:seen], output[:seen], rows, sizes)
                result = [_shifted(earlier, column, sizes.sum()) for earlier in result]
                recording = _shifted(recording, column, _to_last_level(len(output), rows, sizes))
                notes.append(_moved(name, rows, sizes))
            elif len(rows) and not is_moved and _start_alike(output, rows, sizes):
                later = sudden_rows(output, np.abs(sizes).min() / 2)
                starts |= {*rows.tolist(), *later[later >= seen].tolist()}
        edges = [0, *sorted(starts), len(recording)]
        result += [recording[start:stop] for start, stop in pairwise(edges)]
        notes += [_restarted(sorted(starts))] if starts else []
    return result, notes


def sudden_rows(output: Array, least: float = 0.0) -> np.ndarray:
    """The rows whose step from the last measurement stands out from the steps beside it."""
    rows = np.flatnonzero(~np.isnan(output))
    steps = np.abs(np.diff(output[rows])) / np.diff(rows)
    padded = np.pad(steps, _BESIDE, constant_values=np.inf)
    beside = [padded[shift:][: len(steps)] for shift in range(2 * _BESIDE + 1) if shift != _BESIDE]
    return rows[1:][(steps > _STANDS_OUT * np.max(beside, axis=0)) & (steps > least)]


def _jumps(inputs: Array, output: Array) -> tuple[np.ndarray, Array]:
    """The rows and sizes of the sudden steps that a quick model misses by far the most."""
    found = []
    edges = np.linspace(0, len(output), -(-len(output) // MOST_ROWS) + 1).astype(int)
    for start, stop in pairwise(edges):
        own = output[start:stop]
        rows = np.flatnonzero(~np.isnan(own))
        if len(rows) < ROWS_TO_JUDGE_INPUT:
            continue
        steps = np.diff(own[rows])
        sudden = np.isin(rows[1:], sudden_rows(own, _STANDS_OUT * np.quantile(np.abs(steps), 0.9)))
        if not sudden.any():
            continue
        model = QuickModel(inputs[start:stop], own, np.ones(len(own), bool), changes=True)
        missed = model.errors()[rows[1:]]
        # The jumps spoil that fit, so a step counts for no more than its own size.
        sizes = np.minimum(np.abs(missed), np.abs(steps))
        order = np.argsort(-sizes)[: len(rows) // _ROWS_PER_JUMP + 1]
        is_jump = np.logical_and.accumulate((sudden & (missed / steps > 0.5))[order])
        stands_out = sizes[order[:-1]] > _STANDS_OUT * sizes[order[1:]]
        count = np.flatnonzero(is_jump[:-1] & stands_out).max(initial=-1) + 1
        if len(jumps := rows[order[:count] + 1]):
            errors = model.errors(np.isin(np.arange(len(own)), jumps))
            found += [(start + row, errors[row]) for row in jumps]
    rows, sizes = np.reshape(sorted(found), (-1, 2)).T
    return rows.astype(int), sizes


def _refined(inputs: Array, output: Array, rows: np.ndarray, sizes: Array) -> Array:
    """The sizes from the mean errors on either side, over the window that is least noisy."""
    shifted = output + _to_last_level(len(output), rows, sizes)
    corrections = []
    for row in rows:
        near = slice(max(row - MOST_ROWS // 2, 0), row + MOST_ROWS // 2)
        errors = QuickModel(inputs[near], shifted[near], np.ones(len(shifted[near]), bool)).errors()
        totals = np.r_[0, np.cumsum(filled(errors[:, None], 0))]
        place = row - near.start
        steps = {
            n: (totals[2 * n :] - 2 * totals[n:-n] + totals[: -2 * n]) / n
            for n in _WINDOWS
            if n <= min(place, len(errors) - place)
        }
        best = min(steps, key=lambda n: np.median(np.abs(steps[n])))
        corrections.append(steps[best][place - best])
    return sizes + corrections


def _start_alike(output: Array, rows: np.ndarray, sizes: Array) -> bool:
    """Whether most jumps end near the output's first value."""
    first = output[~np.isnan(output)][0]
    return bool(np.median(np.abs((output[rows] - first) / sizes)) < 1 / _STANDS_OUT)


def _to_last_level(length: int, rows: np.ndarray, sizes: Array) -> Array:
    """Returns what to add to each row, so that all are at the level after the last jump."""
    return (np.arange(length)[:, None] < rows) @ sizes


def _keeps_level(inputs: Array, output: Array, rows: np.ndarray, sizes: Array) -> bool:
    """Whether an ARX model fits the other rows better once the jumps are taken out."""
    is_jump = np.isin(np.arange(len(output)), rows)
    is_clear = ~maximum_filter1d(is_jump, 2 * LAGS + 1) & ~np.isnan(output)
    used = np.flatnonzero(is_clear[LAGS:]) + LAGS
    used = used[:: len(used) // MOST_ROWS + 1]

    def error(values: Array) -> float:
        signals = filled(np.c_[values, inputs], 0)
        signals = (signals - signals.mean(axis=0)) / (signals.std(axis=0) + 1e-300)
        past = [signals[used - lag] for lag in range(1, LAGS + 1)]
        features = np.column_stack([*past, signals[used, 1:], np.ones(len(used))])
        return float(np.std(values[used] - features @ np.linalg.lstsq(features, values[used])[0]))

    return error(output + _to_last_level(len(output), rows, sizes)) < error(output)


def _shifted(recording: Recording, column: int, shift: Array | float) -> Recording:
    outputs = [recording.y.copy(), recording.as_logged().y.copy()]
    for values in outputs:
        values[:, column] += shift
    return Recording(recording.u, *outputs)


def _moved(name: str, rows: np.ndarray, sizes: Array) -> Note:
    jumps = abridged([f"by {size:.3g} at row {row}" for row, size in zip(rows, sizes, strict=True)])
    return Note(
        "level_shift",
        f"{name!r} jumps {jumps}, and no input explains that. The earlier rows are shifted to its "
        "last level, as for a sensor that was moved; treat.jumps=false leaves them.",
    )


def _restarted(rows: list[int]) -> Note:
    return Note(
        "restart",
        f"The outputs jump at {listed_rows(rows)}, as where a new run begins, "
        "so the recording is split there. If a column numbers the runs, name it as data.run; "
        "treat.jumps=false splits nothing.",
    )
