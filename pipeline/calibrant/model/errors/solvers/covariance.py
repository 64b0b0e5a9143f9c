"""The covariance Σ = K + N of one group of points: that of a discrepancy, plus that of the noise.

Each point has coordinates x, such as a time, and belongs to a *site* s, which is one setting of the controls. With a
weight w, the correlation C between the sites, and a kernel k,

    Kᵢⱼ = scale² wᵢ wⱼ C[sᵢ, sⱼ] k(‖(xᵢ − xⱼ) / lengths‖)

The noise is given by a matrix W that whitens it, so that N⁻¹ = WᵀW. Each solver is a `Factor` of Σ.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import pdist, squareform

from calibrant.arrays import Array, square_root
from calibrant.kernels import KERNELS


def correlation(kernel: str, squared_distances: Array) -> Array:
    """Return the kernel k at some squared distances in units of the correlation length, which it may overwrite."""
    if kernel == "exponential":
        return np.asarray(np.exp(-np.sqrt(squared_distances)))
    return KERNELS[kernel].value(squared_distances)


def correlation_matrix(kernel: str, points: Array) -> Array:
    """Return the kernel between all pairs of `points` (points, coordinates), which are in units of the lengths."""
    matrix = squareform(correlation(kernel, pdist(points, "sqeuclidean")), checks=False)
    np.fill_diagonal(matrix, 1)
    return np.asarray(matrix)


@dataclass(frozen=True)
class Group:
    """Points whose errors are independent of all others: what Σ depends on that stays the same during sampling."""

    kernel: str
    """The name of k: "squared-exponential", "matern52" or "exponential"."""
    coordinates: Array
    """x, with the first in ascending order: (points, coordinates)."""
    site: Array
    """s, the index of each point's site: (points,)."""
    weights: Array
    """w, the factor on the discrepancy's sd at each point: (points,)."""
    inverse_sd: Array
    """1 / sd of the noise at a level of 1, or 0 at a point that was not measured: (points,)."""

    @property
    def coordinate(self) -> Array:
        """The first of the coordinates, which is a curve's only one."""
        return self.coordinates[:, 0]


@dataclass(frozen=True)
class Covariance:
    """K at one value of the hyperparameters."""

    group: Group
    scale: float
    lengths: Array
    """(coordinates,)"""
    site_correlation: Array
    """C: (sites, sites)."""

    @property
    def length(self) -> float:
        """The length along a curve."""
        return float(self.lengths[0])

    @property
    def sites(self) -> int:
        return len(self.site_correlation)

    @cached_property
    def sds(self) -> Array:
        """scale × w, the discrepancy's sd at each point, up to its sign."""
        return self.scale * self.group.weights

    @cached_property
    def site_mixing(self) -> Array:
        """M (sites, processes) with M Mᵀ = C, which mixes independent processes into correlated sites."""
        return square_root(self.site_correlation) if self.sites > 1 else np.ones((1, 1))

    @cached_property
    def matrix(self) -> Array:
        """All of K: (points, points)."""
        matrix = correlation_matrix(self.group.kernel, self.group.coordinates / self.lengths)
        matrix *= self.sds
        matrix *= self.sds[:, None]
        if self.sites > 1:
            matrix *= self.site_correlation[np.ix_(self.group.site, self.group.site)]
        return matrix

    def entries(self, rows: Array, columns: Array) -> Array:
        """Return K at some indices, which are broadcast against each other."""
        squared_distances = sum((x[rows] - x[columns]) ** 2 for x in (self.group.coordinates / self.lengths).T)
        entries = correlation(self.group.kernel, np.asarray(squared_distances))
        entries *= self.sds[rows]
        entries *= self.sds[columns]
        if self.sites > 1:
            entries *= self.site_correlation[self.group.site[rows], self.group.site[columns]]
        return entries


@dataclass(frozen=True)
class Whitening:
    """The noise at a group's points, as the matrix W. Its rows are 0 for the points that were not measured."""

    diagonal: Array
    level: float | None = None
    """If W is just the group's `inverse_sd` over one number, that number. A solver can then reuse its sums."""
    previous: Array | None = None
    """For noise that is a Markov process: the point before each on its curve, or itself if it is the first."""
    off_diagonal: Array | None = None
    """W's entry in the column of that point."""
    correlation: Array | None = None
    """For any other correlated noise, its correlation (points, points), which W leaves as it is."""

    @property
    def terms(self) -> list[tuple[Array, Array]]:
        """Pairs of a column and an entry for each row of W, which together are all its entries."""
        terms = [(np.arange(len(self.diagonal)), self.diagonal)]
        if self.previous is not None and self.off_diagonal is not None:
            terms.append((self.previous, self.off_diagonal))
        return terms

    @property
    def log_det(self) -> float:
        """log det N over the measured points, but for that of a `correlation`."""
        return float(-2 * np.log(self.diagonal[self.diagonal > 0]).sum())

    def __call__(self, columns: Array) -> Array:
        """Return W times `columns` (points, k)."""
        whitened = self.diagonal[:, None] * columns
        if self.off_diagonal is not None:
            whitened += self.off_diagonal[:, None] * columns[self.previous]
        return np.asarray(whitened)

    def transposed(self, columns: Array) -> Array:
        """Return Wᵀ times `columns` (points, k)."""
        product = self.diagonal[:, None] * columns
        if self.previous is not None and self.off_diagonal is not None:
            later = np.flatnonzero(self.off_diagonal)
            product[self.previous[later]] += self.off_diagonal[later, None] * columns[later]
        return np.asarray(product)


class Factor(ABC):
    """A factorisation of Σ, for one group at one value of the hyperparameters."""

    log_det: float
    """log det Σ over the measured points."""

    @abstractmethod
    def solve(self, columns: Array) -> Array:
        """Return Σ⁻¹ times `columns` (points, k)."""

    @abstractmethod
    def gram(self, columns: Array) -> Array:
        """Return columnsᵀ Σ⁻¹ columns (k, k), for `columns` (points, k)."""

    @abstractmethod
    def leverages(self) -> Array:
        """Return the diagonal (points,) of K Σ⁻¹, for independent noise.

        That is the discrepancy's variance at each point given all the measurements, over the noise's variance there.
        """

    @abstractmethod
    def draw(self, residuals: Array, rng: np.random.Generator) -> Array:
        """Draw the discrepancy at all the points (points, k), once given each column of `residuals` (points, k)."""
