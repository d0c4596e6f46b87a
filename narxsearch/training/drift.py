"""Following a drifting operating point with one more linear unit for each output."""

from dataclasses import replace

import numpy as np

from narxsearch.training.refinement import Checkpoint

# The unit settles to within e^-2.5 during the washout, and fades over five times the record.
_SETTLING = 2.5
_FADING = 5
_FASTEST_GAIN = 0.25


def with_offset_units(checkpoint: Checkpoint, washout: int, n_samples: int) -> Checkpoint:
    """Add d to each prediction, with d(k+1) = a d(k) + g (z(k+1) - prediction).

    While measured outputs drive the model, d learns the present offset. In the free run the
    bracket is zero, so d holds it.
    """
    old = checkpoint.network
    count, at = old.n_outputs, [old.n_units] * old.n_outputs
    weights = np.insert(np.insert(old.weights, at, 0, axis=0), at, 0, axis=1)
    offsets, outputs = slice(old.n_units, old.n_units + count), slice(-count, None)
    gain = min(_SETTLING / washout, _FASTEST_GAIN)
    weights[outputs, offsets] = np.eye(count)
    weights[offsets] = -gain * weights[outputs]
    weights[offsets, outputs] = gain * np.eye(count)
    weights[offsets, offsets] += (1 - 1 / (_FADING * n_samples)) * np.eye(count)
    return replace(
        checkpoint,
        model_class=replace(checkpoint.model_class, n_units=old.n_units + count),
        network=old.with_weights(weights),
        anchor=weights,
    )
