"""Signals to excite a plant with. Each has a column for each input, with values from 0 to 1."""

import numpy as np

from narxsearch.data.record import Array
from narxsearch.thresholds import FOLDS

# Of so many draws, the one whose inputs are least correlated is taken.
_DRAWS = 40
# The holds of steps, as shares of the settling time. A test also has short ones, since many steps
# tell a response from a slow disturbance, and from a controller's answer to it.
_LONGEST_HOLD = 0.8
SHORTEST_HOLD = 0.3
SHORTEST_TEST_HOLD = 0.1
# A binary sequence may switch so many times within the settling time.
_SWITCHES = 6
# The periods of a multisine span these multiples of the settling time.
_PERIODS = (4.0, 0.1)
_SINES = 12


def step_starts(
    n_samples: int, settling: float, least: float, rng: np.random.Generator
) -> np.ndarray:
    """Returns the rows at which steps begin.

    Their holds are spread on a logarithmic scale, from the share `least` of the settling time.
    """
    shortest, longest = np.maximum(np.multiply((least, _LONGEST_HOLD), settling), (1, 2))
    count = max(round(n_samples / np.geomspace(shortest, longest, 20).mean()), 2)
    holds = shortest * (longest / shortest) ** spread_levels(count, rng)
    return np.unique((n_samples * (holds.cumsum() - holds) / holds.sum()).astype(int))


def spread_levels(count: int, rng: np.random.Generator, trend: float = 0.0) -> Array:
    """Returns evenly spaced levels in an order in which each part of a test spans their range.

    A fit holds out each quarter in turn, and should then lack no part of the range. With a `trend`,
    a quarter's levels tend to rise or to fall, so that more of its steps are small.
    """
    levels = np.linspace(0, 1, count)
    quarters = [rng.permutation(levels[i::FOLDS]) for i in rng.permutation(FOLDS)]
    for own in quarters if trend else ():
        own[:] = own[np.argsort(trend * rng.choice([-1, 1]) * own + rng.random(len(own)))]
    return np.concatenate(quarters)


def held(starts: np.ndarray, levels: Array, n_samples: int) -> Array:
    """Returns each of the `levels` from its own of the `starts` on."""
    return np.repeat(levels, np.diff(starts, append=n_samples), axis=0)


def steps(
    n_samples: int,
    n_inputs: int,
    settling: float,
    rng: np.random.Generator,
    least: float = SHORTEST_HOLD,
) -> Array:
    """Returns steps to evenly spaced levels, in random order and with holds of many lengths."""

    def column() -> Array:
        starts = step_starts(n_samples, settling, least, rng)
        return held(starts, spread_levels(len(starts), rng), n_samples)

    draws = (np.transpose([column() for _ in range(n_inputs)]) for _ in range(_DRAWS))
    return min(draws, key=largest_correlation) if n_inputs > 1 else next(draws)


def crowded_steps(
    n_samples: int, n_inputs: int, settling: float, rng: np.random.Generator
) -> Array:
    """Returns a test's steps, whose levels crowd at the ends, where a gain is hardest to tell."""
    return (1 - np.cos(np.pi * steps(n_samples, n_inputs, settling, rng, SHORTEST_TEST_HOLD))) / 2


def binary(n_samples: int, n_inputs: int, settling: float, rng: np.random.Generator) -> Array:
    """Returns a maximum-length sequence, which each input follows with a shift of its own."""
    from scipy.signal import max_len_seq

    starts = np.arange(0, n_samples, max(round(settling / _SWITCHES), 1))
    sequence = max_len_seq(max(int(np.ceil(np.log2(len(starts) + 1))), 3))[0].astype(float)
    shifts = np.arange(n_inputs) * len(sequence) // n_inputs
    places = np.arange(len(starts))[:, None] + shifts
    draws = (
        held(starts, sequence.take(places + first, mode="wrap"), n_samples)
        for first in rng.integers(len(sequence), size=_DRAWS)
    )
    return min(draws, key=largest_correlation)


def multisine(n_samples: int, n_inputs: int, settling: float, rng: np.random.Generator) -> Array:
    """Returns sums of sines with whole periods. No two inputs share a frequency."""
    lowest, highest = (max(n_samples / (period * settling), 1) for period in _PERIODS)
    count = _SINES * n_inputs
    cycles = np.geomspace(lowest, max(min(highest, n_samples / 4), lowest), count).astype(int)
    cycles = np.maximum.accumulate(cycles - np.arange(count)) + np.arange(count)
    cycles = cycles[cycles < n_samples / 2]

    def sines(own: np.ndarray) -> Array:
        spectrum = np.zeros(n_samples // 2 + 1, complex)
        spectrum[own] = np.exp(2j * np.pi * rng.random(len(own)))
        return np.fft.irfft(spectrum, n_samples)

    # The phases with the lowest peaks put most power within the limits.
    waves = [
        min((sines(cycles[index::n_inputs]) for _ in range(_DRAWS)), key=np.ptp)
        for index in range(n_inputs)
    ]
    return np.transpose([(wave - wave.min()) / np.ptp(wave) for wave in waves])


KINDS = {"steps": crowded_steps, "binary": binary, "multisine": multisine}


def largest_correlation(inputs: Array) -> float:
    """Returns the largest correlation between two inputs, or 1 if one of them is constant."""
    if not np.ptp(inputs, axis=0).all():
        return 1.0
    return float(np.abs(np.triu(np.atleast_2d(np.corrcoef(inputs.T)), 1)).max())
