"""The solver for the squared-exponential kernel, whose process is a short Fourier series.

Along a curve, the process cannot be told from a periodic one whose period P exceeds the curve's extent by the distance
beyond which the kernel is negligible. The periodic process is a sum of modes, which are the cosines and the sines
of the frequencies ω = 2πj / P, whose coefficients are independent with the variance

    scale² √(2π) (length / P) exp(−(ω length)² / 2),    doubled where ω > 0

The discrepancy at the sites mixes as many independent processes. The latent variables are their coefficients in units
of their sds, in the order (processes, modes).
"""

import numpy as np

from calibrant.arrays import Array
from calibrant.model.errors.solvers.covariance import Covariance, Group, Whitening
from calibrant.model.errors.solvers.latent import BasisFactor

# Modes come in blocks of this many. Larger blocks make fewer calls of BLAS, but round a series further up.
MODES_PER_BLOCK = 16


class FourierBasis:
    """The modes of one period at a group's points, and what of the algebra depends on no hyperparameter.

    The constant comes first, then a cosine and a sine of each frequency in ascending order. `modes` is a multiple of
    `MODES_PER_BLOCK`.

    Attributes:
        frequencies: Each mode's ω: (modes,).
        points_by_site: For each site, the indices of its points.
        waves_by_site: For each site, the modes at its points, times the points' weights: (modes, points of the site).
        products: For each site, waves diag(1 / sd²) wavesᵀ: (sites, modes, modes).
    """

    def __init__(self, group: Group, period: float, modes: int) -> None:
        number = np.arange(1, modes + 1)
        is_sine = (number % 2 == 1) & (number > 1)
        phase = np.where(is_sine, np.pi / 2, 0)[:, None]
        self.period = period
        self.frequencies = 2 * np.pi / period * (number // 2)

        sites = group.site.max() + 1
        self.points_by_site = [np.flatnonzero(group.site == site) for site in range(sites)]
        self.waves_by_site = []
        self.products = np.empty((sites, modes, modes))
        for site, points in enumerate(self.points_by_site):
            angles = np.outer(self.frequencies, group.coordinate[points] - group.coordinate[0]) - phase
            waves = np.cos(angles) * group.weights[points]
            self.waves_by_site.append(waves)
            _fill_products(self.products[site], waves, group.inverse_sd[points] ** 2)

    def products_under(self, noise: Whitening, modes: int) -> Array:
        """Return for each site waves N⁻¹ wavesᵀ, of the first so many `modes`: (sites, modes, modes)."""
        if noise.level is not None:
            return self.products[:, :modes, :modes] / noise.level**2

        waves = np.empty((len(noise.diagonal), modes))
        for points, site_waves in zip(self.points_by_site, self.waves_by_site, strict=True):
            waves[points] = site_waves[:modes].T
        whitened = noise(waves)  # W ties only points of one curve, and so of one site.
        by_site = [whitened[points] for points in self.points_by_site]
        return np.array([of_site.T @ of_site for of_site in by_site])


def _fill_products(products: Array, waves: Array, precision: Array) -> None:
    """Write waves diag(precision) wavesᵀ into `products` (modes, modes), for `waves` (modes, points).

    It goes a block of modes at a time, so that a product's rounding does not depend on how many modes are held.
    """
    for start in range(0, len(waves), MODES_PER_BLOCK):
        stop = start + MODES_PER_BLOCK
        block = slice(start, stop)
        products[block, :stop] = (waves[block] * precision) @ waves[:stop].T
        products[:start, block] = products[block, :start].T


class FourierFactor(BasisFactor):
    """The Cholesky factor of the precision of the coefficients of a basis's first `modes`, given the measurements."""

    def __init__(self, covariance: Covariance, noise: Whitening, basis: FourierBasis, modes: int) -> None:
        self._basis = basis
        self._modes = modes
        # From the independent processes to the sites: (sites, processes).
        self._mixing = covariance.site_mixing

        length = covariance.length
        frequencies = basis.frequencies[:modes]
        spectrum = np.sqrt(2 * np.pi) * np.exp(-0.5 * (frequencies * length) ** 2) * length / basis.period
        self._mode_sd = covariance.scale * np.sqrt(spectrum * np.where(frequencies > 0, 2, 1))
        super().__init__(noise, self._measurement_precision(noise))

    def _measurement_precision(self, noise: Whitening) -> Array:
        """Return ΦᵀN⁻¹Φ: (processes × modes, processes × modes)."""
        sites = len(self._mixing)
        modes = self._modes
        products: Array = self._basis.products_under(noise, modes) * np.outer(self._mode_sd, self._mode_sd)

        if sites > 1:
            mixing_products = self._mixing[:, :, None] * self._mixing[:, None, :]
            # From (sites, modes, modes) to (processes, modes, processes, modes).
            products = np.tensordot(mixing_products, products, (0, 0)).transpose(0, 2, 1, 3)
        return products.reshape(sites * modes, -1)

    def _to_latent(self, columns: Array) -> Array:
        """Return Φᵀ times `columns` (points, k): (processes × modes, k)."""
        sums = []
        for waves, points in zip(self._basis.waves_by_site, self._basis.points_by_site, strict=True):
            sums.append(waves[: self._modes] @ columns[points])

        by_site = np.array(sums) * self._mode_sd[:, None]
        by_process = self._mixing.T @ by_site.reshape(len(by_site), -1)
        return np.asarray(by_process).reshape(-1, columns.shape[1])

    def _to_points(self, latent: Array) -> Array:
        """Return Φ times `latent` (processes × modes, k): (points, k)."""
        sites = len(self._mixing)
        by_site = (self._mixing @ latent.reshape(sites, -1)).reshape(sites, self._modes, -1)

        at_points = np.empty((len(self._noise.diagonal), latent.shape[1]))
        for site, points in enumerate(self._basis.points_by_site):
            waves = self._basis.waves_by_site[site][: self._modes]
            coefficients = by_site[site] * self._mode_sd[:, None]
            at_points[points] = waves.T @ coefficients
        return at_points
