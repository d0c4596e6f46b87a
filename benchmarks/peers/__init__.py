"""Other tools, which run in an environment of their own. Nothing here imports narxsearch."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

Recording = tuple[np.ndarray, np.ndarray]
# simulate(u, y), where y is zero after the washout.
Simulate = Callable[[np.ndarray, np.ndarray], np.ndarray]
# One setting of a peer: calling it fits a model.
Setting = Callable[[], Simulate]


class Case(NamedTuple):
    """Standardised."""

    train: list[Recording]
    washout: int

    def head(self, size: int) -> list[Recording]:
        """On long records slow peers train on less, to get through more settings."""
        return [(u[:size], y[:size]) for u, y in self.train]


Peer = Callable[[Case], Iterator[Setting]]
# Each peer's module and function.
PEERS = {
    "ARX": "polynomial.arx",
    "filter bank": "random_features.filter_bank",
    "SysIdentPy": "polynomial.sysidentpy",
    "fastcan": "polynomial.fastcan",
    "ReservoirPy": "random_features.reservoirpy",
    "jax-sysid": "state_space.jax_sysid",
    "deepSI": "state_space.subnet",
}
