"""The covariance Σ = K + N of one group of points: that of a discrepancy, plus that of the noise.

The *discrepancy* is the simulator's own error, a centred Gaussian process. Each point has a coordinate t, such as a
time, and belongs to a *site* s, which is one setting of the controls. Between points i and j,

    Kᵢⱼ = scale² wᵢ wⱼ C[sᵢ, sⱼ] k((tᵢ − tⱼ) / length)
    Nᵢᵢ = noise_level² / precisionᵢ

where w is a weight, C the correlation between the sites, and k the kernel. N is diagonal unless the noise is
correlated. Long curves never form Σ: each solver is a `Factor` that uses some structure of it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array, square_root
from calibrant.kernels import KERNELS


def correlation(kernel: str, distance: Array) -> Array:
    """Return the kernel k at each signed `distance`, which is in units of the correlation length."""
    if kernel == "exponential":
        return np.asarray(np.exp(-np.abs(distance)))
    return KERNELS[kernel].value(distance**2)


@dataclass(frozen=True)
class Group:
    """Points whose errors are independent of all others: what Σ depends on that stays the same during sampling."""

    kernel: str
    """The name of k: "squared-exponential", "matern52" or "exponential"."""
    coordinate: Array
    """t, in ascending order: (points,)."""
    site: Array
    """s, the index of each point's site: (points,)."""
    weights: Array
    """w, the factor on the discrepancy's sd at each point: (points,)."""
    precision: Array
    """1 / sd² of the noise at a level of 1, or 0 at a point that was not measured: (points,)."""
    noise_correlation: Array | None
    """The noise's correlation (points, points), or None if it is independent."""


class DiscrepancyHyperparameters(NamedTuple):
    """What Σ depends on that may be estimated, and so may change at each evaluation."""

    scale: float
    """The discrepancy's sd where the weight is 1."""
    length: float
    """Its correlation length along the coordinate."""
    site_correlation: Array
    """C, its correlation between the sites: (sites, sites)."""
    noise_level: float
    """The factor on the noise's sd."""

    @property
    def sites(self) -> int:
        return len(self.site_correlation)

    def site_mixing(self) -> Array:
        """Return M (sites, processes) with M Mᵀ = C, which mixes independent processes into correlated sites."""
        if self.sites > 1:
            return square_root(self.site_correlation)
        return np.ones((1, 1))


class Factor(ABC):
    """A factorisation of Σ, for one group at one value of the hyperparameters."""

    log_det: float
    """log det Σ + Σᵢ log precisionᵢ, which leaves out the noise's fixed sds. It needs all points to be measured."""

    @abstractmethod
    def solve(self, columns: Array) -> Array:
        """Return Σ⁻¹ times `columns` (points, k)."""

    @abstractmethod
    def gram(self, columns: Array) -> Array:
        """Return columnsᵀ Σ⁻¹ columns (k, k), for `columns` (points, k)."""

    @abstractmethod
    def draw(self, residuals: Array, rng: np.random.Generator) -> Array:
        """Draw the discrepancy at all the points (points, k), once given each column of `residuals` (points, k)."""
