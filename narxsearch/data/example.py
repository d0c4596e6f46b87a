"""A made-up log, to try the tool without one of your own."""

from typing import Any

import numpy as np
import pandas as pd
import yaml

from narxsearch.errors import require_integer
from narxsearch.limits import MAX_ROWS

EXAMPLE_EQUATIONS = """\
# A valve fills a tank, which drains with the root of its depth.
# This tank is simulated in steps, so it has a next. A real one would have a rate.
states:
  depth:
    next: depth + step * (inflow * valve**shape - outflow * sqrt(depth))
outputs:
  level: depth
parameters:
  step: 0.5
  inflow: {guess: 2, low: 0, unit: m/s at 1 V}
  shape: {guess: 1, low: 0}
  outflow: {guess: 0.1, low: 0, unit: m/s at 1 m}
"""


def example_equations() -> dict[str, Any]:
    """The equations of the tank in `example_log`, with rough guesses of its parameters.

    Returns:
        A dict for `NarxSearch(physics=)`.

    Examples:
        >>> list(example_equations()["states"])
        ['depth']
    """
    return yaml.safe_load(EXAMPLE_EQUATIONS)


def example_log(n_samples: int = 1200, seed: int = 0) -> pd.DataFrame:
    """Simulates a tank that a valve fills, and that drains with the root of its level.

    Args:
        n_samples: The number of rows, half a second apart.
        seed: Draws the valve's steps, and the level's noise of 0.01.

    Returns:
        A DataFrame of `time`, `valve` and `level`.

    Examples:
        >>> example_log().shape
        (1200, 3)
    """
    require_integer("n_samples", n_samples, 1, MAX_ROWS)
    rng = np.random.default_rng(seed)
    valve = np.repeat(rng.uniform(0, 1, -(-n_samples // 15)), 15)[:n_samples]
    level = np.ones(n_samples)
    for k in range(n_samples - 1):
        level[k + 1] = max(level[k] + 0.5 * valve[k] ** 1.5 - 0.2 * np.sqrt(level[k]), 0)
    level += rng.normal(0, 0.01, n_samples)
    return pd.DataFrame({"time": 0.5 * np.arange(n_samples), "valve": valve, "level": level})
