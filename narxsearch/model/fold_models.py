"""The best model of each fold. Where their runs part from the model's, its band is wider."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from narxsearch.data.record import Array
from narxsearch.model.network import Network
from narxsearch.model.network_system import NetworkSystem
from narxsearch.model.observer.start import runs_after_washout
from narxsearch.numerics.filters import low_pass

# From a median distance to a standard deviation of normal errors.
_PER_MEDIAN = 1.48
# The folds share most of their data, so their models are more alike than independent fits.
_SHARED_DATA = 1.3
# In the outputs' standard deviations. A model that is further off has run away.
_FURTHEST = 5.0


@dataclass(frozen=True, eq=False)
class FoldModels:
    """Networks that fit the record about as well as the model, in scaled units.

    Attributes:
        usual: The variance of their runs about the model's on the training inputs. The held-out
            errors include that much already.
    """

    networks: tuple[Network, ...]
    usual: Array

    @classmethod
    def of(
        cls, networks: Sequence[Network], runs: list[Array], washout: int, usual: Any = np.mean
    ) -> "FoldModels":
        """Builds it from the model's own `runs` on the training data, as [outputs, inputs]."""
        variances = np.vstack([_variances(networks, run, washout)[washout:] for run in runs])
        return cls(tuple(networks), usual(variances, axis=0))

    def further_variances(self, run: Array, washout: int) -> Array:
        """Returns the variance of the networks about a run, beyond that in training."""
        variances = low_pass(_variances(self.networks, run, washout), 1 - 2 / max(washout, 2))
        return _SHARED_DATA**2 * np.maximum(variances - self.usual, 0)


def _variances(networks: Sequence[Network], run: Array, washout: int) -> Array:
    """Returns the variance about `run` of the networks' free runs from its first rows."""
    distances = []
    for network in networks:
        p = network.n_outputs
        (later,) = runs_after_washout(NetworkSystem(network, run.shape[1] - p), [run], washout)
        with np.errstate(invalid="ignore"):
            distance = np.abs(np.vstack([run[:washout, :p], later]) - run[:, :p])
        distances.append(np.fmin(distance, _FURTHEST))
    return (_PER_MEDIAN * np.median(distances, axis=0)) ** 2
