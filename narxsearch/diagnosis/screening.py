"""Whether suspect values are faults. A value that a model can explain is data.

The rest are left out only if the fit without them is clearly better on the same rows.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from narxsearch.data.gaps import filled, runs_of
from narxsearch.data.record import Array
from narxsearch.diagnosis.quick_model import QuickModel
from narxsearch.thresholds import (
    FEWEST_ROWS,
    LARGE,
    MOST_ROWS,
    ROWS_TO_JUDGE_INPUT,
    SIGNIFICANT,
    gains_enough,
)

# A model that has learnt from the other suspects explains one if it gives this share of it.
_EXPLAINED = 0.3
# Outputs answer an input within so many rows.
_REACH = 12


class Finding(NamedTuple):
    """The rows to leave out, and each fit's negative log-likelihood per row."""

    rows: np.ndarray
    without: float = np.nan
    with_it: float = np.nan


def faulty_outputs(
    output: Array, inputs: Array, suspects: np.ndarray, may_fit: np.ndarray
) -> Finding:
    """Finds the runs of `suspects` that no fit explains, if the description length falls."""
    faults = np.zeros(len(output), bool)
    costs = np.zeros(2)
    n_rows = 0
    for rows in _stretches(suspects, output):
        model = QuickModel(inputs[rows], output[rows], _enough(may_fit[rows]))
        known = ~np.isnan(output[rows])
        untreated = model.errors()
        is_suspect = suspects[rows][known]
        own = np.zeros(len(known), bool)
        own[known] = _unexplained(untreated[known], model.errors(suspects[rows])[known], is_suspect)
        own &= ~_after_new_inputs(inputs[rows], own)
        treated = model.errors(own)[known & ~own]
        # A fault could be any value in the range, and each run's two ends must be named.
        naming = own.sum() * np.log(np.ptp(output[rows][known]) + 1e-300)
        naming += 2 * len(runs_of(own[known])) * np.log(known.sum())
        pair = known.sum() * _cost(untreated[known]), len(treated) * _cost(treated) + naming
        faults[rows] = own & (pair[1] < pair[0])
        costs = costs + pair
        n_rows = n_rows + known.sum()
    return Finding(faults, *(costs / n_rows if n_rows else (np.nan, np.nan)))


def stale_outputs(
    output: Array, inputs: Array, repeats: np.ndarray, may_fit: np.ndarray
) -> Finding:
    """Finds the `repeats` to leave out, if the fresh values are fitted clearly better then."""
    for rows in _stretches(repeats, output)[:1]:
        model = QuickModel(inputs[rows], output[rows], _enough(may_fit[rows]))
        fresh = ~repeats[rows] & ~np.isnan(output[rows])
        errors = model.errors()
        # Values that are held grow more wrong until the next one comes.
        stalest = np.r_[fresh[1:], False] & repeats[rows]
        treated = model.errors(repeats[rows])
        without = _cost(errors[fresh | stalest])
        with_it = _cost(treated[fresh])
        return Finding(repeats & is_clear_gain(without, with_it), without, with_it)
    return Finding(np.zeros(len(output), bool))


def faulty_inputs(
    outputs: Array, inputs: Array, column: int, suspects: np.ndarray, may_fit: np.ndarray
) -> tuple[float, float]:
    """The costs of the outputs in the other rows, with an input as logged and with it mended."""
    mended = inputs.copy()
    costs = [np.zeros((2, 0))]
    mended[suspects, column] = np.nan
    mended = filled(mended, 0)
    for rows in _stretches(suspects, inputs[:, column]):
        for output in outputs[rows].T:
            if (judged := ~suspects[rows] & ~np.isnan(output)).sum() >= ROWS_TO_JUDGE_INPUT:
                models = (
                    QuickModel(u[rows], output, _enough(may_fit[rows])) for u in (inputs, mended)
                )
                costs.append(np.array([[_cost(model.errors()[judged])] for model in models]))
    without, with_it = np.hstack(costs).mean(axis=1) if len(costs) > 1 else (np.nan, np.nan)
    return float(without), float(with_it)


def is_clear_gain(before: float, after: float) -> bool:
    """Whether a negative log-likelihood per row has fallen by enough to act on."""
    return gains_enough(np.exp(before), np.exp(after), LARGE)


def _unexplained(untreated: Array, treated: Array, suspects: np.ndarray) -> np.ndarray:
    """The runs of `suspects` that stand out from the errors around them, in both fits."""
    flags = np.zeros(len(suspects), bool)
    n_explained = 0
    n_left = 0
    trusted = np.where(suspects, np.nan, treated)
    usual: dict[int, float] = {}
    if suspects.all():
        return flags
    around = [filled(np.where(suspects, np.nan, e)[:, None])[:, 0] for e in (untreated, treated)]
    for start, stop in runs_of(suspects):
        lag = 2 ** int(np.log2(max((stop - start) // 2, 1)))
        for each in {1, lag} - usual.keys():
            moves = (trusted[each:] - trusted[:-each]) ** 2
            usual[each] = np.sqrt(np.nanmean(moves) / 2) if np.isfinite(moves).any() else np.inf
        heights = [
            errors[start:stop] - level[start:stop]
            for errors, level in zip((untreated, treated), around, strict=True)
        ]
        # The whole run may stand out, or the jump that ends it.
        own, other = (np.sqrt(np.mean(height**2)) for height in heights)
        if other < SIGNIFICANT * usual[lag]:
            own, other = (abs(height[-1]) for height in heights)
            if other < 2 * SIGNIFICANT * usual[1]:
                continue
        if own < (1 - _EXPLAINED) * other:
            n_explained += 1
        else:
            flags[start:stop] = True
            n_left = n_left + 1
    # Where the inputs give most such values, they give the others too, only less exactly.
    return flags & (n_left > n_explained)


def _after_new_inputs(inputs: Array, suspects: np.ndarray) -> np.ndarray:
    """The runs that follow inputs far beyond all the others. No fit can say what those would do."""
    near = maximum_filter1d(suspects, 2 * _REACH + 1)
    excused = np.zeros(len(suspects), bool)
    if near.all():
        return excused
    inputs = filled(inputs, 0)
    low = inputs[~near].min(axis=0)
    high = inputs[~near].max(axis=0)
    is_new = (np.maximum(low - inputs, inputs - high) > (high - low) / 2).any(axis=1)
    for start, stop in runs_of(suspects):
        excused[start:stop] = is_new[max(start - _REACH, 0) : start + 1].any()
    return excused


def _cost(errors: Array) -> float:
    """Returns the negative log-likelihood of Gaussian residuals, for one row."""
    return float((1 + np.log(2 * np.pi * np.mean(errors**2) + 1e-300)) / 2) if errors.size else 0


def _stretches(suspects: np.ndarray, values: Array) -> list[slice]:
    edges = np.linspace(0, len(suspects), -(-len(suspects) // MOST_ROWS) + 1).astype(int)
    return [
        rows
        for rows in map(slice, edges, edges[1:])
        if suspects[rows].any() and np.sum(~np.isnan(values[rows])) >= FEWEST_ROWS
    ]


def _enough(may_fit: np.ndarray) -> np.ndarray:
    """Returns the rows to fit. A stretch of test rows alone is fitted by itself."""
    return may_fit if may_fit.sum() >= FEWEST_ROWS else np.ones(len(may_fit), bool)
