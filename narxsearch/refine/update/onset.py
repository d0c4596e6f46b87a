"""The rows of a new log that show the plant as it is now."""

import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np

from narxsearch.data.gaps import mean_of
from narxsearch.data.notes import Note
from narxsearch.data.record import Dataset, Recording, count_samples
from narxsearch.data.splits import estimation_data, interleave, since_row, split_tail
from narxsearch.diagnosis.jumps import sudden_rows
from narxsearch.errors import NarxError
from narxsearch.model.check.check import check as check_model
from narxsearch.model.check.errors import Comparison
from narxsearch.model.check.result import Check
from narxsearch.model.model import Model
from narxsearch.thresholds import FEWEST_ROWS, FOLDS

# A jump of the errors is measured over so many rows on each side.
_BESIDE = 2


def check_before_update(parent: Model, dataset: Dataset) -> Check | None:
    """Checks the stored model on the new log, unless that is too short."""
    with suppress(NarxError), warnings.catch_warnings(action="ignore"):
        # A jump may be where a change began, and the log without it would hide that.
        if dataset.with_jumps:
            found = check_model(parent, list(dataset.with_jumps))
            if _dates_a_change(found):
                return found
        return check_model(parent, estimation_data(dataset))
    return None


def _dates_a_change(check: Check) -> bool:
    # A frozen sensor spoils the later rows, and not the earlier ones.
    return bool(check.began) and not check.changes.empty and "sensor" not in set(check.changes.kind)


def began_with_a_jump(check: Check | None) -> bool:
    """Whether the model's errors jumped where a change began, as when a sensor changes."""
    if check is None or not _dates_a_change(check):
        return False
    errors = check.comparison.measured - check.comparison.run
    rows = np.concatenate([sudden_rows(own) for own in errors.T])
    return bool((np.abs(rows - (check.began or 0)) < _BESIDE).any())


def since_the_change(dataset: Dataset, check: Check | None) -> Dataset:
    """Leaves out the rows before a change that the check has named. A fit would average the two.

    Without such rows, or if the user has set the validation data apart, it returns `dataset`.
    """
    if check is None or not (_dates_a_change(check) and dataset.validation_is_borrowed):
        return dataset
    washout = dataset.washout
    # The check counts its rows through the recordings that are long enough for it.
    least = check.model.washout + FEWEST_ROWS
    whole = [recording for recording in estimation_data(dataset) if len(recording) >= least]
    row = check.began or 0
    if not (later := since_row(_without_jump(check.model, whole, row), row, washout)):
        return dataset
    train, validation = (
        interleave(later, 1 - 1 / FOLDS, 1, washout)
        if dataset.validation_is_interleaved
        else split_tail(later, 1 / FOLDS, washout)
    )
    text = (
        f"The plant changed at about row {check.began} of the new log. The earlier rows show it as "
        f"it was, so they were left out, and {count_samples(later):,} rows remain for the fit."
    )
    notes = (*dataset.notes, Note("changed_within_log", text))
    return replace(dataset, train=train, validation=validation, rests=(), notes=notes)


def _without_jump(model: Model, recordings: list[Recording], row: int) -> list[Recording]:
    """Shifts the outputs before `row` by the jump of the model's errors there.

    Those rows may stay as the washout, and a sensor's old readings would give a wrong first state.
    """
    comparison = Comparison.of(model, recordings)
    errors = comparison.measured - comparison.run
    before, after = errors[max(row - _BESIDE, 0) : row], errors[row : row + _BESIDE]
    jump = np.nan_to_num(mean_of(after) - mean_of(before), posinf=0, neginf=0)
    starts = np.cumsum([0, *map(len, recordings)])
    return [
        Recording(each.u, each.y + np.outer(start + np.arange(len(each)) < row, jump))
        for each, start in zip(recordings, starts, strict=False)
    ]
