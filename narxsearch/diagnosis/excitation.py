"""Records whose inputs move too little."""

import numpy as np

from narxsearch.data.gaps import filled, mean_of
from narxsearch.data.record import Array, Recording
from narxsearch.data.splits import folds
from narxsearch.numerics.filters import low_pass
from narxsearch.thresholds import FEWEST_ROWS, FOLDS

# A move is a change by this share of an input's range.
_MOVE = 0.1
# The pole of a filter that takes noise off an output.
_SMOOTHING = 0.9
# The share of an input's variance that a washout may hide.
_SWALLOWED = 0.5
NEARLY_ALL = 0.9
_FEWEST_FOR_LINE = 4
# An input with less of its variance to itself cannot be told from the others.
_OWN_SHARE = 0.005
# What a sine leaves to its own past, as a share of its changes.
_FORESEEN = 1e-3
# The share of a step test that should precede the step, and the chance of a trend seen in rest.
_BEFORE_STEP = 0.1
_FALSE_TREND = 0.01


def washout_before_moves(recordings: list[Recording], washout: int) -> int:
    """Shortens the washout to end before the first move of an input that mostly moves in it.

    The level before that move is then scored too.
    """
    inputs = np.vstack([recording.u for recording in recordings])
    later = np.vstack([recording.u[min(washout, len(recording) - 1) :] for recording in recordings])
    is_hidden = later.var(axis=0) < (1 - _SWALLOWED) * inputs.var(axis=0)
    moves = (np.abs(r.u - r.u[0]) > _MOVE * np.ptp(inputs, axis=0) for r in recordings)
    firsts = [np.flatnonzero(moved[:, is_hidden].any(axis=1))[:1] for moved in moves]
    return int(min([washout, *(np.concatenate(firsts) // 3 + 1)]))


def is_step_test(recordings: list[Recording], washout: int) -> bool:
    """Whether all that happens lies in one stretch, so that no other can be held out.

    Outputs that still answer to what went before the record give another stretch.
    """
    # Inputs that are tested one after another leave stretches to hold out.
    variances = _variances_by_quarter(recordings)
    if not _is_concentrated((variances / (variances.sum(axis=0) + 1e-300)).sum(axis=1)):
        return False
    for recording in recordings:
        still = _first_move(recording)
        # Unless the inputs move only in what would be held out.
        if 2 * washout < still < (1 - 1 / FOLDS) * len(recording):
            smooth = low_pass(filled(recording.y - mean_of(recording.y[:washout]), 0), _SMOOTHING)
            if (np.ptp(smooth[:still], axis=0) > _MOVE * np.ptp(smooth, axis=0)).any():
                return False
    return True


def in_stretches(recordings: list[Recording], washout: int) -> list[Recording]:
    """The recordings, cut into quarters if an input makes all its many moves in one of those.

    A part of each quarter can then be held out. Otherwise a fold would lack that input.
    """
    quarters = [held for _, tails in folds(recordings, FOLDS, washout) for held in tails]
    if min(map(len, quarters)) < FOLDS * max(washout, FEWEST_ROWS):
        return recordings
    return quarters if moves_once(quarters).sum() < moves_once(recordings).sum() else recordings


def with_steady_start(recording: Recording, washout: int) -> Recording:
    """Replaces the washout's outputs by a line through those before the inputs first move.

    After one step, a single noisy sample would otherwise set the level that the gain starts from.
    """
    still = _first_move(recording)
    y = recording.y.copy()
    for column in y.T if still >= washout else ():
        if len(rows := np.flatnonzero(~np.isnan(column[:still]))) >= _FEWEST_FOR_LINE:
            column[:washout] = np.polyval(np.polyfit(rows, column[rows], 1), np.arange(washout))
    return Recording(recording.u, y)


def rest_before(recording: Recording, washout: int) -> list[Recording]:
    """The rest that a step test begins from, if too little of it is logged and nothing denies it.

    Without it, a response to the step cannot be told from one to what went before the record.
    """
    still = _first_move(recording)
    length = round(_BEFORE_STEP * len(recording))
    before = recording[:still]
    if not 0 < still < length or np.isnan(before.y).all(axis=0).any():
        return []
    if any(map(_has_trend, before.y.T)):
        return []
    levels = (np.nanmean(values, axis=0) for values in (before.u, before.y))
    return [Recording(*(np.tile(level, (washout + length, 1)) for level in levels))]


def _first_move(recording: Recording) -> int:
    moved = np.abs(recording.u - recording.u[0]) > _MOVE * np.ptp(recording.u, axis=0)
    return int(np.argmax(moved.any(axis=1)))


def _has_trend(values: Array) -> bool:
    from scipy.stats import linregress

    rows = np.flatnonzero(~np.isnan(values))
    can_tell = len(rows) >= _FEWEST_FOR_LINE and np.ptp(values[rows]) > 0
    return bool(can_tell and linregress(rows, values[rows]).pvalue < _FALSE_TREND)


def moves_once(recordings: list[Recording]) -> np.ndarray:
    """Returns, for each input, whether nearly all its movement lies in one quarter of the rows."""
    return _is_concentrated(_variances_by_quarter(recordings))


def _is_concentrated(variances: Array) -> np.ndarray:
    return variances.max(axis=0) > NEARLY_ALL * variances.sum(axis=0)


def _variances_by_quarter(recordings: list[Recording]) -> Array:
    variances = np.zeros((FOLDS, recordings[0].u.shape[1]))
    for recording in recordings:
        for quarter, rows in enumerate(np.array_split(np.arange(1, len(recording)), FOLDS)):
            variances[quarter] += (
                recording.u[rows[0] - 1 : rows[-1] + 1].var(axis=0) if len(rows) else 0
            )
    return variances


def followers(inputs: Array) -> np.ndarray:
    """Returns, for each input, whether the others nearly determine it."""
    correlations = np.atleast_2d(np.corrcoef(inputs.T)) + 1e-12 * np.eye(inputs.shape[1])
    return 1 / np.linalg.inv(correlations).diagonal() < _OWN_SHARE


def narrow_band(recordings: list[Recording]) -> np.ndarray:
    """Returns, for each input, whether it holds one frequency at most, fixing two parameters."""
    found = []
    for column in range(recordings[0].u.shape[1]):
        liveliest = max(recordings, key=lambda each: len(each) * each.u[:, column].var())
        values = np.diff(liveliest.u[:, column])
        past = np.c_[values[1:-1], values[:-2]]
        errors = values[2:] - past @ np.linalg.lstsq(past, values[2:])[0]
        # Any smooth signal is foreseen closely, but a sine far more so than its curvature.
        factor = values[1:-1] @ (values[2:] + values[:-2]) / (values[1:-1] @ values[1:-1] + 1e-300)
        curvature = (2 - factor) * values.std()
        found.append(errors.std() < _FORESEEN * min(values[2:].std(), 100 * curvature))
    return np.array(found, bool)
