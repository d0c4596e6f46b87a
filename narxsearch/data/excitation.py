"""Input signals for simulated experiments."""

import numpy as np

from narxsearch.data.record import Array


def multilevel_pseudo_random(
    n_samples: int, amplitude: float, longest_hold: int, rng: np.random.Generator
) -> Array:
    """Random levels within ±amplitude, each held for 1 to `longest_hold` samples: (samples, 1)."""
    levels = rng.uniform(-amplitude, amplitude, n_samples)
    holds = rng.integers(1, longest_hold + 1, n_samples)
    return np.repeat(levels, holds)[:n_samples, None]
