"""A few sites that stand for many, where the emulator varies too smoothly between them for the noise to tell."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from calibrant.arrays import Array
from calibrant.emulators.kernels import KERNELS, squared_distances
from calibrant.emulators.kriging import trend_terms
from calibrant.likelihoods.emulated.link import Link

_FEWEST_SITES = 32
# What interpolation misses, as a χ² over all the measured values together.
_MISSED = 0.1


@dataclass(frozen=True)
class Landmarks:
    link: Link
    """Of the landmarks' own measured values."""
    weights: Array
    """From the landmarks to all the sites: (sites, landmarks)."""

    @classmethod
    def find(cls, link: Link, sd: Array) -> "Landmarks | None":
        """None unless half of the sites will do. `sd` is the noise of each of the link's values.

        They are the pivots of the process's covariance between the sites before any run, which does not depend on
        the parameters. Runs can only lessen what interpolation misses.
        """
        if len(link.sites) < _FEWEST_SITES:
            return None
        covariance = _prior_covariance(link, sd)
        most, tolerance = len(link.sites) // 2, _MISSED / len(link.sites)
        factor, order, rank, _ = linalg.lapack.dpstrf(covariance, tol=tolerance, lower=True)
        if not 0 < rank <= most or tolerance < 1e-15 * covariance.max():
            return None
        factor, order = np.tril(factor)[np.argsort(order), :rank], order[:rank] - 1
        weights = linalg.solve_triangular(factor[order], factor.T, lower=True, trans="T").T
        own, site = np.nonzero(link.site[:, None] == order)
        kept = {"positions": link.positions[own], "site": site, "column": link.column[own]}
        return cls(Link(link.emulator, link.region, link.sites[order], **kept), weights)


def _prior_covariance(link: Link, sd: Array) -> Array:
    """Summed over the values of the most precise site, in units of their noise."""

    def whitened(variances: Array, basis: Array) -> float:
        return float(link.whitened_by_site(variances, basis, sd**-2.0).max())

    sites, covariance = link.sites.copy(), np.zeros((len(link.sites),) * 2)
    sites[:, : link.region.parameters] = 0.5
    for part in link.emulator.parts:
        hyperparameters = part.kriging.hyperparameters
        scaled, terms = hyperparameters.scaled(sites), trend_terms(hyperparameters.trend, sites)
        correlation = KERNELS[hyperparameters.kernel].value(squared_distances(scaled, scaled))
        covariance += whitened(part.variances, part.basis) * (correlation + part.kriging.nugget * np.eye(len(sites)))
        # The trend's coefficients have no prior, so they get several times the size of the runs themselves.
        covariance += 100 * whitened(np.mean(part.kriging.y**2, axis=0), part.basis) * (terms @ terms.T)
    return covariance
