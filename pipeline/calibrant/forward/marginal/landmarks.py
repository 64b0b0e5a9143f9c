"""Choosing a few sites that stand for many, where the emulator varies too smoothly between them for the noise to tell.

At the others it is interpolated: with K its covariance between the sites and m the landmarks, the weights of that
interpolation are W = K[:, m] K[m, m]⁻¹.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from calibrant.arrays import Array
from calibrant.forward.emulators.kriging import trend_terms
from calibrant.forward.link import Link

# With fewer sites than this, evaluating all of them is cheap, and exact.
_FEWEST_SITES = 32
# The most that interpolation may miss, as a χ² over all the measured values together.
_MISSED_CHI_SQUARE = 0.1
# A variance below this share of the largest is lost in rounding.
_ROUNDING = 1e-15
# The trend's coefficients have no prior, so they get this many times the mean square of the runs themselves.
_TREND_VARIANCE = 100


@dataclass(frozen=True)
class Landmarks:
    """The sites at which an emulator is evaluated, and the interpolation from them to all of its link's sites."""

    link: Link
    """The link cut down to the landmarks and their own measured values."""
    weights: Array
    """W, from the landmarks to all the sites: (sites, landmarks)."""

    @classmethod
    def find(cls, link: Link, sd: Array) -> "Landmarks | None":
        """Return landmarks for a link, or None unless half of its sites will do. `sd` is the noise of its values.

        The landmarks are the pivots of a Cholesky factor of the process's covariance between the sites before any run,
        which does not depend on the parameters. Runs can only lessen what interpolation misses.
        """
        sites = len(link.sites)
        if sites < _FEWEST_SITES:
            return None

        covariance = _prior_covariance(link, sd)
        tolerance = _MISSED_CHI_SQUARE / sites
        factor, pivots, rank, _ = linalg.lapack.dpstrf(covariance, tol=tolerance, lower=True)
        if not 0 < rank <= sites // 2 or tolerance < _ROUNDING * covariance.max():
            return None

        # LAPACK counts from 1, and leaves the factor's rows in the pivots' order.
        landmarks = pivots[:rank] - 1
        factor = np.tril(factor)[np.argsort(pivots), :rank]
        # K[:, m] = factor factor[m]ᵀ, so W = factor factor[m]⁻¹.
        weights = linalg.solve_triangular(factor[landmarks], factor.T, lower=True, trans="T").T
        return cls(_at_sites(link, landmarks), weights)


def _at_sites(link: Link, kept_sites: Array) -> Link:
    """Return the link with just the sites whose indices are `kept_sites`, in that order, and their measured values."""
    kept_values, new_site = np.nonzero(link.site_of_value[:, None] == kept_sites)
    return Link(
        emulator=link.emulator,
        region=link.region,
        sites=link.sites[kept_sites],
        positions=link.positions[kept_values],
        site_of_value=new_site,
        column_of_value=link.column_of_value[kept_values],
    )


def _prior_covariance(link: Link, sd: Array) -> Array:
    """Return the emulator's covariance (sites, sites) before any run, in units of the noise's `sd` (measured values,).

    It adds up each part's Gaussian process and its trend. The variance of each is summed over a site's measured
    values, and every site is given that of the most precisely measured one.
    """

    def at_most_precise_site(variances: Array, basis: Array) -> float:
        return float(link.whitened_by_site(variances, basis, sd**-2.0).max())

    # The sites share their parameters, so the kernel between them ignores those. Take the middle of the unit cube.
    points = link.sites.copy()
    points[:, : link.region.parameters] = 0.5

    covariance = np.zeros((len(points), len(points)))
    for part in link.emulator.parts:
        hyperparameters = part.kriging.hyperparameters
        scaled = hyperparameters.scaled(points)
        correlation = hyperparameters.correlation(scaled, scaled)
        process_variance = at_most_precise_site(part.variances, part.basis)
        covariance += process_variance * (correlation + part.kriging.nugget * np.eye(len(points)))

        terms = trend_terms(hyperparameters.trend, points)
        mean_squares = np.mean(part.kriging.y**2, axis=0)
        trend_variance = _TREND_VARIANCE * at_most_precise_site(mean_squares, part.basis)
        covariance += trend_variance * (terms @ terms.T)
    return covariance
