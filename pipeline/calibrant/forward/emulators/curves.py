"""An emulator of curves, built on the kriging core. A scalar is a curve of one point.

A curve is an offset plus a weighted sum of fixed shapes, its *components*. The *weights* are Gaussian processes over
the emulator's inputs, and a *part* is a group of components whose weights share their length scales. In arrays'
shapes, `columns` counts the points of a curve.
"""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from calibrant.arrays import Array, square_root
from calibrant.forward.emulators.kriging import Hyperparameters, Kriging
from calibrant.forward.emulators.transform import OutputTransform

# Directions in which the runs vary by less than this share of the largest hold only rounding error.
_RANK_TOLERANCE = 1e-9
# The first component of each part of a reduced basis. The leading components each have their own length scales. Later
# ones share theirs, and the last part holds all the rest, so that what a truncation would drop is counted.
_PART_STARTS = (0, 1, 2, 3, 4, 5, 6, 8, 12)
# A value whose variance is below this share of the largest is constant but for rounding, and tests no interval.
_CONSTANT_SHARE = 1e-20


@dataclass(frozen=True)
class Part:
    """The sum Σ_q w_q(z) basis[q] over some components q, at the emulator's inputs z.

    The weights w_q are independent Gaussian processes with one relative covariance c(z, z'). So the part's covariance
    is separable: c(z, z') R_t, where R_t = basisᵀ diag(variances) basis is the covariance along the curve (Perrin's
    eq. 21–27). R_t is never formed.
    """

    kriging: Kriging
    """The process of the weights, with an output for each component."""
    basis: Array
    """The components' shapes: (components, columns)."""
    variances: Array
    """The factor on c for each component's weight: (components,)."""
    depth: int = 0
    """How many of the simulator's levels below the emulated one its runs were made."""

    @classmethod
    def create(
        cls,
        hyperparameters: Hyperparameters,
        x: Array,
        scores: Array,
        basis: Array,
        roughness: Array | None = None,
        smooths: bool = False,
    ) -> "Part":
        """Return the part for runs at `x` (runs, inputs), whose weights on `basis` are `scores` (runs, components).

        The scores and the basis are rotated together, so that the weights become uncorrelated. See `Kriging` for the
        `roughness`, and for `smooths`.
        """
        unrotated = Kriging.condition(hyperparameters, x, scores, roughness)
        variances, rotation = np.linalg.eigh(unrotated.output_covariance())
        kriging = replace(unrotated, y=scores @ rotation, smooths=smooths)
        return cls(kriging, rotation.T @ basis, np.maximum(variances, 0))


@dataclass(frozen=True)
class CurveEmulator:
    """A curve as an offset plus the sum of independent parts. The separable emulator has one part.

    Arrays of weights hold the components of all the parts, side by side.
    """

    offset: Array
    """The curve where all weights are zero: (columns,)."""
    parts: tuple[Part, ...]
    transform: OutputTransform = field(default_factory=OutputTransform)
    """What was done to the curves before they were emulated. All the methods here give compressed values."""

    @property
    def basis(self) -> Array:
        """Return the shapes of all the parts' components: (components, columns)."""
        return np.vstack([part.basis for part in self.parts])

    def mean_weights(self, x: Array) -> Array:
        """Return the mean of the weights (…, components) at the points `x` (…, inputs)."""
        return np.concatenate([part.kriging.mean(x) for part in self.parts], axis=-1)

    def predict(self, x: Array, columns: Array | slice = slice(None)) -> tuple[Array, Array]:
        """Return the mean and the variance (…, columns) of the chosen `columns` of the curves at `x` (…, inputs)."""
        mean = self.offset[columns]
        variance = np.zeros(())
        for part in self.parts:
            weights, relative_variance = part.kriging.predict(x)
            column_variance = part.variances @ part.basis[:, columns] ** 2
            mean = mean + weights @ part.basis[:, columns]
            variance = variance + relative_variance[..., None] * column_variance
        return mean, variance

    def parts_at(self, depth: int) -> list[Part]:
        return [part for part in self.parts if part.depth == depth]

    def leave_one_out(self, depth: int = 0) -> tuple[Array, Array]:
        """Return each run's curve less its prediction from the other runs, and that prediction's variance.

        Both are (runs, columns). The runs are those of the level at some `depth`, and all cheaper runs stay known.
        """
        errors = np.zeros(())
        variance = np.zeros(())
        count = min(len(part.kriging.x) for part in self.parts_at(depth))  # Points that pin a part follow its runs.
        for part in self.parts_at(depth):
            weight_errors, relative_variance = (of_runs[:count] for of_runs in part.kriging.leave_one_out())
            column_variance = part.variances @ part.basis**2
            errors = errors + weight_errors @ part.basis
            variance = variance + relative_variance[:, None] * column_variance
        return errors, variance

    def blind_to(self, runs: Array, depth: int = 0) -> "CurveEmulator":
        """Return an emulator whose mean is as if the runs with these indices at some `depth` had not been made."""
        parts = [
            replace(part, kriging=part.kriging.blind_to(runs)) if part.depth == depth else part for part in self.parts
        ]
        return replace(self, parts=tuple(parts))

    def calibrated(self) -> "CurveEmulator":
        """Return the emulator widened, if need be, until its 95% intervals hold 95% of the values of left-out runs."""
        errors, variance = self.leave_one_out()
        varies = variance > _CONSTANT_SHARE * variance.max()
        if not varies.any():
            return self

        squared_scores = errors[varies] ** 2 / variance[varies]
        # 95% of a standard normal lies within 1.96.
        widening = max(1.0, float(np.quantile(squared_scores, 0.95)) / 1.96**2)
        parts = [part if part.depth else replace(part, variances=widening * part.variances) for part in self.parts]
        return replace(self, parts=tuple(parts))

    def draw_errors(self, x: Array, rng: np.random.Generator) -> Array:
        """Draw the weights' errors (…, points, components), jointly within each set of `x` (…, points, inputs)."""
        errors = []
        for part in self.parts:
            independent = rng.standard_normal((*x.shape[:-1], len(part.basis))) * np.sqrt(part.variances)
            errors.append(square_root(part.kriging.predict_jointly(x)[1]) @ independent)
        return np.concatenate(errors, axis=-1)


def principal_components(curves: Array, scale: Array, centred: bool) -> tuple[Array, Array, Array]:
    """Return the offset, scores and basis that decompose `curves` (runs, columns) as offset + scores @ basis.

    The offset (columns,) is the mean curve if `centred`, and else zero. The scores are (runs, components). The basis
    (components, columns) is orthonormal once divided by `scale` (columns,). Only rounding error is dropped.
    """
    offset = curves.mean(axis=0)
    if not centred:
        offset *= 0

    left, singular_values, right = np.linalg.svd((curves - offset) / scale, full_matrices=False)
    is_significant = singular_values > _RANK_TOLERANCE * singular_values[0]
    rank = max(1, int(np.sum(is_significant)))

    scores = left[:, :rank] * singular_values[:rank]
    basis = right[:rank] * scale
    return offset, scores, basis


def component_groups(kind: str, count: int) -> list[slice]:
    """Return which of `count` components each part holds, for an emulator of kind "separable" or "reduced-basis"."""
    possible_starts = (0,) if kind == "separable" else _PART_STARTS
    starts = [start for start in possible_starts if start < count]
    return [slice(start, stop) for start, stop in pairwise([*starts, count])]
