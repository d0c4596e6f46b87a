"""The least-squares readout and its covariance."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from narxsearch.data.record import Array

# Linear units repeat lags, so Ψ is often rank-deficient; weaker directions are left at zero.
_RANK_TOLERANCE = 1e-9
_BLOCK_ROWS = 16384


@dataclass(frozen=True)
class LeastSquares:
    """The SVD Ψ = U S Vᵀ, kept as V, S and Uᵀy."""

    directions: Array
    strengths: Array
    projections: Array

    @classmethod
    def of(cls, regression: Array, n_outputs: int, bias: bool) -> "LeastSquares":
        n_columns = regression.shape[1]
        triangle = np.zeros((n_columns, n_columns))
        for start in range(0, len(regression), _BLOCK_ROWS):
            block = np.asfortranarray(regression[start : start + _BLOCK_ROWS])
            triangle = lapack.dtpqrt(0, min(8, n_columns), triangle, block)[0]
        features = triangle[:, :-n_outputs].copy()
        features[:, -1] *= bias
        left, strengths, right = np.linalg.svd(features, full_matrices=False)
        kept = strengths > _RANK_TOLERANCE * strengths[0]
        right[:, -1] *= bias
        return cls(right[kept].T, strengths[kept], left[:, kept].T @ triangle[:, -n_outputs:])

    def readout(self, ridge: float = 0.0) -> Array:
        """Returns θ_LS as (outputs, features). `ridge` is relative to ΨᵀΨ's largest eigenvalue."""
        gains = self.strengths / (self.strengths**2 + ridge * self.strengths[:1] ** 2)
        return ((self.directions * gains) @ self.projections).T

    def covariance_root(self) -> Array:
        """The symmetric root of (ΨᵀΨ)⁻¹. Unlike V S⁻¹, it varies smoothly between classes."""
        return (self.directions / self.strengths) @ self.directions.T


def residuals(regression: Array, readout: Array) -> Array:
    """One-step errors y(k+1) - θᵀψ(k), as (samples, outputs)."""
    n_features = readout.shape[1]
    return regression[:, n_features:] - regression[:, :n_features] @ readout.T
