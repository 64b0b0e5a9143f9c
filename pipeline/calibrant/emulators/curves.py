"""An emulator of curves (a scalar is a curve of one point), built on the kriging core."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from calibrant.arrays import Array
from calibrant.emulators.kriging import Hyperparameters, Kriging

# Directions in which the runs vary by less than this share of the largest hold only rounding error.
_RANK_TOLERANCE = 1e-9
# On a reduced basis the leading components each have their own length scales. Later ones share theirs in bands,
# and the last band holds all the rest, so that what a truncation would drop is counted.
_BANDS = (0, 1, 2, 3, 4, 5, 6, 8, 12)


@dataclass(frozen=True)
class Part:
    """Σ_q w_q(z) basis[q], where the weights w_q are independent Gaussian processes with one correlation.

    Its covariance is separable: c(z, z') R_t, with R_t = basisᵀ diag(variances) basis (Perrin's eq. 21–27).
    R_t is never formed.
    """

    kriging: Kriging
    basis: Array
    variances: Array

    @classmethod
    def create(cls, hyperparameters: Hyperparameters, x: Array, scores: Array, basis: Array) -> "Part":
        """Turned so that the weights are uncorrelated."""
        variances, turn = np.linalg.eigh(Kriging.condition(hyperparameters, x, scores).output_covariance())
        return cls(Kriging.condition(hyperparameters, x, scores @ turn), turn.T @ basis, np.maximum(variances, 0))


@dataclass(frozen=True)
class CurveEmulator:
    """curve(z) = offset + the sum of independent parts. The separable emulator has one part.

    "Weights" below are those of all the parts' components, side by side.
    """

    offset: Array
    parts: tuple[Part, ...]

    @property
    def basis(self) -> Array:
        return np.vstack([part.basis for part in self.parts])

    def mean_weights(self, x: Array) -> Array:
        return np.concatenate([part.kriging.mean(x) for part in self.parts], axis=-1)

    def predict(self, x: Array, columns: Array | slice = slice(None)) -> tuple[Array, Array]:
        """The mean and the variance of each point of the curves at `x`."""
        mean, variance = self.offset[columns], np.zeros(())
        for part in self.parts:
            weights, relative = part.kriging.predict(x)
            mean = mean + weights @ part.basis[:, columns]
            variance = variance + relative[..., None] * (part.variances @ part.basis[:, columns] ** 2)
        return mean, variance

    def leave_one_out(self) -> tuple[Array, Array]:
        """Each run's curve less its prediction from the other runs, and that prediction's variance."""
        errors, variance = np.zeros(()), np.zeros(())
        for part in self.parts:
            weights, relative = part.kriging.leave_one_out()
            errors = errors + weights @ part.basis
            variance = variance + relative[:, None] * (part.variances @ part.basis**2)
        return errors, variance

    def calibrated(self) -> "CurveEmulator":
        """Widened, if need be, until its 95% intervals hold 95% of the runs' values when each run is left out."""
        errors, variance = self.leave_one_out()
        if not (varies := variance > 1e-20 * variance.max()).any():
            return self
        factor = max(1.0, float(np.quantile(errors[varies] ** 2 / variance[varies], 0.95)) / 1.96**2)
        return replace(self, parts=tuple(replace(part, variances=factor * part.variances) for part in self.parts))

    def draw_errors(self, x: Array, rng: np.random.Generator) -> Array:
        """Joint draws of the weights' errors (…, points, components) at sets of points (…, points, inputs)."""
        errors = []
        for part in self.parts:
            noise = rng.standard_normal((*x.shape[:-1], len(part.basis))) * np.sqrt(part.variances)
            errors.append(square_root(part.kriging.predict_jointly(x)[1]) @ noise)
        return np.concatenate(errors, axis=-1)


def square_root(covariances: Array) -> Array:
    """S with S Sᵀ = each covariance, which rounding may have left slightly indefinite."""
    spread, axes = np.linalg.eigh(covariances)
    return np.asarray(axes * np.sqrt(np.maximum(spread, 0))[..., None, :])


def principal_components(curves: Array, scale: Array, centred: bool) -> tuple[Array, Array, Array]:
    """An offset, the runs' scores, and a basis that is orthonormal once divided by `scale`."""
    offset = curves.mean(axis=0) * centred
    left, sizes, basis = np.linalg.svd((curves - offset) / scale, full_matrices=False)
    rank = max(1, int(np.sum(sizes > _RANK_TOLERANCE * sizes[0])))
    return offset, left[:, :rank] * sizes[:rank], basis[:rank] * scale


def component_groups(kind: str, count: int) -> list[slice]:
    edges = [edge for edge in ([0] if kind == "separable" else _BANDS) if edge < count]
    return [slice(start, stop) for start, stop in pairwise([*edges, count])]
