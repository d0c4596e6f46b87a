"""The errors to expect during a test: white noise, and a part that lasts."""

from typing import NamedTuple

import numpy as np

from narxsearch.data.record import Array
from narxsearch.model.bands import ONE_SIGMA, half_width
from narxsearch.numerics.filters import low_pass
from narxsearch.planning.rig import Rig

# A model's errors last for about this share of the settling time.
_ERROR_LAG = 0.3


class ModelErrors(NamedTuple):
    """Each scaled output's error, as white noise plus a first-order process with this `pole`.

    Attributes:
        white: The standard deviations of the white noise.
        lasting: Those of the first-order process.
    """

    white: Array
    lasting: Array
    pole: float

    @classmethod
    def of(cls, rig: Rig) -> "ModelErrors":
        """Returns errors of the sizes that the rig's model has had, one step ahead and in a run."""
        model = rig.model
        scale = model.scaling.output_scale
        ahead = None if model.gains is None else model.gains.bands
        whole = model.error_bound / 3 if ahead is None else half_width(ahead[-1], ONE_SIGMA)
        whole = whole if model.band is None else half_width(model.band, ONE_SIGMA)
        whole = np.clip(whole / scale, 1e-6, 1e3)
        white = whole / 2 if ahead is None else half_width(ahead[0], ONE_SIGMA) / scale
        # A log cannot exclude a small lasting part, so that is at least a tenth of the whole.
        white = np.clip(white, 1e-3 * whole, 0.995 * whole)
        pole = float(np.exp(-1 / max(_ERROR_LAG * rig.settling, 1)))
        return cls(white, np.sqrt(whole**2 - white**2), pole)

    def drawn(self, n_samples: int, rng: np.random.Generator) -> Array:
        """Returns random errors, as (samples, outputs)."""
        white, drive = rng.normal(size=(2, n_samples, len(self.white)))
        lasting = low_pass(drive, self.pole) * np.sqrt((1 + self.pole) / (1 - self.pole))
        return self.white * white + self.lasting * lasting

    def whitened(self, columns: Array, output: int) -> Array:
        """Passes `columns` through the steady Kalman filter that whitens one output's errors."""
        pole = self.pole
        noise = self.white[output] ** 2
        drive = self.lasting[output] ** 2 * (1 - pole**2)
        half = (drive - noise * (1 - pole**2)) / 2
        innovations = noise + half + np.sqrt(half**2 + drive * noise)
        zero = pole * noise / innovations
        changes = columns - pole * np.vstack([0 * columns[:1], columns[:-1]])
        changes[0] *= 1 - pole
        return low_pass(changes, zero) / (1 - zero) / np.sqrt(innovations)
