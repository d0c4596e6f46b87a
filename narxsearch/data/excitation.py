"""How inputs move: signals for simulated experiments, and records that move too little."""

import numpy as np

from narxsearch.data.record import Array, Recording

# A move is a change by this share of an input's range.
_MOVE = 0.1
# The share of an input's moves that a washout may hide.
_SWALLOWED = 0.3
_QUARTERS, _NEARLY_ALL, _FEWEST_FOR_LINE = 4, 0.9, 4
# An input with less of its variance to itself cannot be told from the others.
_OWN_SHARE = 0.005
# The share of a step test that should precede the step, and the chance of a trend seen in rest.
_BEFORE_STEP, _FALSE_TREND = 0.1, 0.01


def multilevel_pseudo_random(
    n_samples: int, amplitude: float, longest_hold: int, rng: np.random.Generator
) -> Array:
    """Random levels within ±amplitude, each held for 1 to `longest_hold` samples: (samples, 1)."""
    levels = rng.uniform(-amplitude, amplitude, n_samples)
    holds = rng.integers(1, longest_hold + 1, n_samples)
    return np.repeat(levels, holds)[:n_samples, None]


def washout_before_moves(recordings: list[Recording], washout: int) -> int:
    """`washout`, or one that ends well before the first move of an input that mostly moves in it.

    The level before that move is then scored too.
    """
    spans = np.ptp(np.vstack([recording.u for recording in recordings]), axis=0)
    moves = [np.abs(np.diff(recording.u, axis=0)) for recording in recordings]
    moves = [np.where(move > _MOVE * spans, move, 0) for move in moves]
    early = sum(move[: washout - 1].sum(axis=0) for move in moves)
    swallowed = early > _SWALLOWED * sum(move.sum(axis=0) for move in moves)
    firsts = (np.flatnonzero(move[:, swallowed].any(axis=1))[:1] for move in moves)
    return int(min([washout, *(np.concatenate(list(firsts)) // 3 + 1)]))


def with_steady_start(recording: Recording, washout: int) -> Recording:
    """The washout's outputs as a line through all those before the inputs first move.

    After one step, a single noisy sample would otherwise set the level that the gain starts from.
    """
    still, y = _first_move(recording), recording.y.copy()
    for column in y.T if still >= washout else ():
        if len(rows := np.flatnonzero(~np.isnan(column[:still]))) >= _FEWEST_FOR_LINE:
            column[:washout] = np.polyval(np.polyfit(rows, column[rows], 1), np.arange(washout))
    return Recording(recording.u, y)


def rest_before(recording: Recording, washout: int) -> list[Recording]:
    """The rest that a step test begins from, if too little of it is logged and nothing denies it.

    Without it, a response to the step cannot be told from one to what went before the record.
    """
    still = _first_move(recording)
    length, before = round(_BEFORE_STEP * len(recording)), recording[:still]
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
    """For each input, whether nearly all its movement lies in one quarter of the recordings."""
    variances = np.zeros((_QUARTERS, recordings[0].u.shape[1]))
    for recording in recordings:
        for quarter, rows in enumerate(np.array_split(np.arange(1, len(recording)), _QUARTERS)):
            variances[quarter] += (
                recording.u[rows[0] - 1 : rows[-1] + 1].var(axis=0) if len(rows) else 0
            )
    return variances.max(axis=0) > _NEARLY_ALL * variances.sum(axis=0)


def followers(inputs: Array) -> np.ndarray:
    """For each input, whether the others nearly determine it."""
    correlations = np.atleast_2d(np.corrcoef(inputs.T)) + 1e-12 * np.eye(inputs.shape[1])
    return 1 / np.linalg.inv(correlations).diagonal() < _OWN_SHARE
