"""The recordings that equations are fitted to, laid end to end."""

from collections.abc import Mapping, Sequence

import numpy as np

from narxsearch.data.gaps import spread_of
from narxsearch.data.record import Dataset, Recording
from narxsearch.data.splits import estimation_data, folds, informative_parts
from narxsearch.physics.structure import Structure
from narxsearch.thresholds import FOLDS

# Starts and learnt terms are tried on about so many rows of a longer log.
_ABRIDGED_ROWS = 6000


class Log:
    """The inputs and outputs of all the recordings, in the equations' order.

    Attributes:
        firsts: The row at which each recording begins.
        fold_of: The fold in which each value is held out, or -1.
    """

    def __init__(
        self,
        dataset: Dataset,
        structure: Structure,
        columns: Mapping[str, int],
        abridged: bool,
        surrogates: Sequence[Recording] = (),
    ) -> None:
        self.is_borrowed = dataset.validation_is_borrowed
        parts = (
            [estimation_data(dataset)] if self.is_borrowed else [dataset.train, dataset.validation]
        )
        if abridged:
            parts = [informative_parts(part, _ABRIDGED_ROWS, dataset.washout) for part in parts]
        parts[0] = [*parts[0], *surrogates]
        self.recordings = recordings = [recording for part in parts for recording in part]
        self.order = [columns[name] for name in structure.equations.outputs]
        self.u = np.vstack([structure.delayed_inputs(r.u, columns) for r in recordings])
        self.y = np.vstack([recording.y for recording in recordings])[:, self.order]
        self.known = ~np.isnan(self.y)
        self.spread = spread_of(self.y)
        self.lengths = np.array([len(recording) for recording in recordings])
        self.firsts = np.cumsum(self.lengths) - self.lengths
        self.fold_of = np.full(self.y.shape, -1)
        if not self.is_borrowed:
            self.fold_of[self.firsts[len(parts[0])] :] = FOLDS - 1
            return
        # Each value's own number shows where the folds of the black box put it.
        numbers = np.where(self.known, np.arange(self.y.size).reshape(self.y.shape), np.nan)
        numbered = [Recording(own, own) for own in np.split(numbers, self.firsts[1:])]
        cuts = folds(numbered, FOLDS, dataset.washout, dataset.validation_is_interleaved)
        for fold, (_, held_out) in enumerate(cuts):
            own = np.concatenate([recording.y[dataset.washout :].ravel() for recording in held_out])
            self.fold_of.flat[own[~np.isnan(own)].astype(int)] = fold

    def held_out(self, fold: int | None) -> np.ndarray:
        """Returns the values that are not trained on. Validation data of its own never is."""
        if fold is None and self.is_borrowed:
            return np.zeros(self.y.shape, bool)
        return self.known & (self.fold_of == (FOLDS - 1 if fold is None else fold))


def is_long(dataset: Dataset) -> bool:
    """Whether an abridged log lacks any of the rows."""
    recordings = estimation_data(dataset)
    return informative_parts(recordings, _ABRIDGED_ROWS, dataset.washout) is not recordings
