"""How far a fit of the free run should give way to the Box–Jenkins model.

Feedback or a slow disturbance biases a fit of the free run. The prediction error method has no such
bias, but only if its model can describe the plant. So each output gets a weight from 0 to 1, which
is the product of four factors:

- The Box–Jenkins model passes two tests of its residuals: a Lagrange multiplier test for missing
  and nonlinear dynamics, and McLeod and Li's test for a changing variance.
- The network predicts no better than it does.
- Their step responses differ where it is precise, which is Hausman's test.
- In an open loop, the network does not simulate held-out rows far better than it does.
"""

from collections.abc import Sequence

import numpy as np

from narxsearch.data.gaps import rms_of
from narxsearch.data.record import Array
from narxsearch.diagnosis.inference import clustering
from narxsearch.model.network import Network
from narxsearch.refine.evidence.evidence import Evidence
from narxsearch.thresholds import MATERIAL

# Each factor goes from 0 at the first value to 1 at the second.
# The tests' statistics, in standard deviations. No real noise is quite steady, so the second test
# is lenient.
_MISFIT = (7.0, 4.0)
_CLUSTERING = (80.0, 30.0)
# The network's prediction error over the Box–Jenkins model's.
_PREDICTION = (0.88, 0.95)
# The Box–Jenkins model's held-out error over the network's. A network gains up to the second value
# merely by following the disturbance.
_SIMULATION = (2.75, 1.75)
# The distance between the responses, in standard errors.
_DISTANCE = (0.8, 1.6)
# A response counts from when it has reached this share of its peak.
_RISEN = 0.25
# A standard error of this share of a response halves what the response counts for.
_VAGUE = 0.3


def box_jenkins_weights(
    evidence: Evidence, network: Network, members: Sequence[Network], held_out_errors: Array
) -> Array:
    """Returns, for each output, the weight of the Box–Jenkins model against the network.

    Under a drift the folds' `members` scatter, and the network may agree only by luck. So their
    median distance counts if it is the greater. `held_out_errors` are theirs.
    """
    clusterings = np.array([clustering(fit.full) for fit in evidence.box_jenkins.fits])
    trust = _ramp(evidence.box_jenkins.misfits, _MISFIT) * _ramp(clusterings, _CLUSTERING)
    if not trust.any():
        return trust
    own, linear = evidence.prediction_errors(network)
    typical = np.median([distances(evidence, each) for each in members or [network]], axis=0)
    apart = np.maximum(distances(evidence, network), typical)
    weights = trust * _ramp(own / linear, _PREDICTION) * _ramp(apart, _DISTANCE)
    # Under feedback the inputs give the disturbance away, so a wrong model can simulate far better.
    if evidence.box_jenkins.fed_back or not weights.any():
        return weights
    return weights * _ramp(rms_of(evidence.held_out_errors) / rms_of(held_out_errors), _SIMULATION)


def distances(evidence: Evidence, network: Network) -> Array:
    """Returns, for each output, the root mean square distance of its most distant response."""
    linear, errors = evidence.linear_steps
    own = np.nan_to_num(evidence.steps_of(network), nan=np.inf).clip(-1e9, 1e9)
    peaks = np.abs(linear).max(axis=0)
    sizes = np.maximum(np.abs(own).max(axis=(0, 1)), peaks)
    # An input of next to no effect has nothing to be wrong about.
    sizes = np.maximum(sizes, MATERIAL * sizes.max(axis=0)) + 1e-300
    apart = np.abs(own - linear) / np.maximum(errors, MATERIAL / 2 * sizes)
    apart /= 1 + (errors / sizes / _VAGUE) ** 2
    has_risen = np.maximum.accumulate(np.abs(linear)) >= _RISEN * peaks
    return np.sqrt(np.mean(apart**2, axis=(0, 1), where=has_risen)).max(axis=0)


def _ramp(values: Array, ends: tuple[float, float]) -> Array:
    return np.nan_to_num((values - ends[0]) / (ends[1] - ends[0])).clip(0, 1)
