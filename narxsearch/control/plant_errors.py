"""How far a model's frequency response may be from the plant's."""

import numpy as np

from narxsearch.control.frequency import ANGLES
from narxsearch.data.record import Array
from narxsearch.model.bands import COVERAGES, ONE_SIGMA, half_width
from narxsearch.model.model import Model
from narxsearch.model.uncertainty import BANDS

# The error of the static gain counts for at most this share of it. More would forbid integral
# action, though the gain's sign is known. A faster error may be some times the response.
MOST_ERROR = 0.4
_MOST_UNSEEN = 3.0
# Standard errors come from a linearisation, and fall short once they are large.
_SHORTFALL = 2.5


def noise_of(model: Model) -> Array:
    """Returns each output's error in predicting one sample ahead, which stands for its noise."""
    gains = model.gains
    if gains is None or gains.bands is None or len(gains.bands[0]) != len(COVERAGES):
        return 1e-2 * model.scaling.output_scale
    return half_width(gains.bands[0], ONE_SIGMA)


def relative_errors(
    model: Model, inputs: Array, steps: Array, dead_times: Array, gains: np.ndarray
) -> Array:
    """Returns the relative standard errors of the scaled `gains` about the scaled `inputs`.

    At the frequency ω, that is the step response's at 1/ω after its dead time. Where the log has
    hardly moved the input, the noise alone leaves more open, whatever the model claims.
    """
    errors = np.zeros(gains.shape)
    uncertainty = model.uncertainty
    if uncertainty is None:
        return errors
    sizes = np.maximum.accumulate(np.abs(steps), axis=0) + 1e-300
    noises = noise_of(model) / model.scaling.output_scale
    for output, column in np.ndindex(dead_times.shape):
        own = model.responses.scaled_errors(inputs, column, output, len(steps))
        times = dead_times[output, column] + 1 + 1 / ANGLES.clip(1e-9)
        shares = np.interp(times, np.arange(len(steps)), own / sizes[:, output, column])
        shares = _with_known_sign(shares * (1 + _SHORTFALL * shares))
        if uncertainty.excitation is not None:
            moved = _excitation(uncertainty.excitation[:, column])
            unseen = noises[output] / moved / (np.abs(gains[:, output, column]) + 1e-300)
            shares = np.maximum(shares, unseen.clip(max=_MOST_UNSEEN))
        errors[:, output, column] = shares
    return errors


def _excitation(in_bands: Array) -> Array:
    """Returns how much the log moved an input at each of `ANGLES`."""
    # A slow response is tied to the faster ones, so only faster ones can be unseen.
    moved = np.maximum.accumulate(in_bands[::-1])[::-1]
    return np.exp(np.interp(np.log(ANGLES + 1e-9), np.log(BANDS), np.log(moved + 1e-9)))


def _with_known_sign(errors: Array) -> Array:
    """Lowers relative errors, slowest first, so that the static one leaves the gain's sign known.

    None is lowered further than that one, or a very uncertain plant would pass for an exact one.
    """
    excess = max(errors[0] - MOST_ERROR, 0)
    return np.clip(errors - excess, np.minimum(errors, MOST_ERROR), _MOST_UNSEEN)
