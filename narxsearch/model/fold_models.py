"""The best model of each fold. Where their runs part from the model's, its band is wider."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from narxsearch.data.record import Array
from narxsearch.model.network import Network
from narxsearch.model.simulation import Simulator, with_history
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
    def of(cls, networks: Sequence[Network], runs: list[Array], washout: int) -> "FoldModels":
        """`runs` are the model's own on the training data, as rows of [outputs, inputs]."""
        variances = np.vstack([_variances(networks, run, washout)[washout:] for run in runs])
        return cls(tuple(networks), variances.mean(axis=0))

    def further_variances(self, run: Array, washout: int) -> Array:
        """Returns the variance of the networks about a run, beyond that in training."""
        variances = low_pass(_variances(self.networks, run, washout), 1 - 2 / max(washout, 2))
        return _SHARED_DATA**2 * np.maximum(variances - self.usual, 0)


def _variances(networks: Sequence[Network], run: Array, washout: int) -> Array:
    """Each network starts from the first rows of `run`, and then runs free on its inputs."""
    distances = []
    for network in networks:
        first = network.memory
        signals = with_history(run, first)
        Simulator(network).run(signals, first, min(first + washout, len(signals)), len(signals))
        with np.errstate(invalid="ignore"):
            distance = np.abs(signals[first:] - run)[:, : network.n_outputs]
        distances.append(np.fmin(distance, _FURTHEST))
    return (_PER_MEDIAN * np.median(distances, axis=0)) ** 2
