"""JᵀJ and Jᵀr of the free run, accumulated block by block."""

import numpy as np
from numpy.typing import NDArray

from narxsearch.data.record import Array
from narxsearch.model.network import Network
from narxsearch.training.disturbance import WHITE, Disturbance
from narxsearch.training.sensitivities import jacobian_blocks
from narxsearch.training.tape import Tape


def normal_equations(
    network: Network,
    tape: Tape,
    trainable: NDArray[np.bool_],
    tube: Array,
    weights: Array,
    disturbance: Disturbance = WHITE,
    dtype: type = np.float64,
) -> tuple[Array, Array]:
    """Curvature and gradient of half the weighted mean squared excess over the tube."""
    count = int(trainable.sum())
    curvature, gradient = np.zeros((count, count)), np.zeros(count)
    for jacobian, errors in jacobian_blocks(network, tape, trainable, disturbance, dtype):
        for output, weight in enumerate(weights / tape.share / len(tape.targets)):
            rows, excess = jacobian[:, output, :count], errors[:, output]
            if tube[output] > 0 or tape.share[output] < 0.5:
                # A sample that is inside the tube, or not measured, adds nothing.
                outside = np.abs(excess) > tube[output]
                rows, excess = rows[outside], excess[outside]
                excess -= np.copysign(tube[output], excess)
            product = rows.T @ rows
            product *= weight
            curvature += product
            gradient += weight * (excess.astype(dtype, copy=False) @ rows)
    return curvature, gradient
