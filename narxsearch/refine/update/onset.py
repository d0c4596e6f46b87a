"""The rows of a new log that show the plant as it is now."""

from dataclasses import replace

from narxsearch.data.notes import Note
from narxsearch.data.record import Dataset, count_samples
from narxsearch.data.splits import estimation_data, from_row, interleave, split_tail
from narxsearch.model.check.result import Check
from narxsearch.thresholds import FEWEST_ROWS, FOLDS


def since_the_change(dataset: Dataset, check: Check | None) -> Dataset:
    """Leaves out the rows before a change that the check has named. A fit would average the two.

    Without such rows, or if the user has set the validation data apart, it returns `dataset`.
    """
    if check is None or not check.began or not dataset.validation_is_borrowed:
        return dataset
    # A frozen sensor spoils the later rows, and not the earlier ones.
    if check.changes.empty or "sensor" in set(check.changes.kind):
        return dataset
    washout = dataset.washout
    # The check counts its rows through the recordings that are long enough for it.
    whole = from_row(estimation_data(dataset), 0, check.model.washout + FEWEST_ROWS)
    if not (later := from_row(whole, check.began, washout + FEWEST_ROWS)):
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
