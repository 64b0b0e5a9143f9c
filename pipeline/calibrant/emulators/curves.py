"""An emulator of curves (a scalar is a curve of one point), built on the kriging core."""

from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array
from calibrant.emulators.kriging import Kriging, Prior

# Directions in which the runs vary by less than this share of the largest hold only rounding error.
_RANK_TOLERANCE = 1e-9


@dataclass(frozen=True)
class CurveEmulator:
    """curve(z) = offset + Σ_q w_q(z) basis[q], where the weights w_q are independent Gaussian processes.

    They share the kriging model's correlation, and have `variances`. So the covariance is separable:
    c(z, z') R_t, with R_t = basisᵀ diag(variances) basis (Perrin's eq. 21–27). R_t is never formed.
    """

    offset: Array
    basis: Array
    variances: Array
    kriging: Kriging

    @classmethod
    def separable(cls, prior: Prior, x: Array, curves: Array) -> "CurveEmulator":
        offset, scores, basis = principal_components(curves)
        variances, rotation = np.linalg.eigh(Kriging.condition(prior, x, scores).output_covariance())
        kriging = Kriging.condition(prior, x, scores @ rotation)
        return cls(offset, rotation.T @ basis, np.maximum(variances, 0), kriging)

    def mean(self, x: Array, columns: Array | slice = slice(None)) -> Array:
        return np.asarray(self.offset[columns] + self.kriging.mean(x) @ self.basis[:, columns])

    def predict(self, x: Array, columns: Array | slice = slice(None)) -> tuple[Array, Array]:
        """The mean and the variance of each point of the curves at `x`."""
        weights, variance = self.kriging.predict(x)
        basis = self.basis[:, columns]
        return self.offset[columns] + weights @ basis, variance[..., None] * (self.variances @ basis**2)

    def draw_errors(self, x: Array, rng: np.random.Generator) -> Array:
        """Joint draws of the weights' errors (…, points, components) at sets of points (…, points, inputs)."""
        spread, axes = np.linalg.eigh(self.kriging.predict_jointly(x)[1])
        noise = rng.standard_normal((*x.shape[:-1], len(self.basis))) * np.sqrt(self.variances)
        return np.asarray((axes * np.sqrt(np.maximum(spread, 0))[..., None, :]) @ noise)


def principal_components(curves: Array) -> tuple[Array, Array, Array]:
    """The mean curve, the runs' scores and an orthonormal basis, with nothing but rounding error left out."""
    offset = curves.mean(axis=0)
    left, sizes, basis = np.linalg.svd(curves - offset, full_matrices=False)
    rank = max(1, int(np.sum(sizes > _RANK_TOLERANCE * sizes[0])))
    return offset, left[:, :rank] * sizes[:rank], basis[:rank]
