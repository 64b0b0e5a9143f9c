"""Whether chains have converged, by the rank-normalised R-hat and the effective sample sizes (ESS) of ArviZ."""

from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array

R_HAT_LIMIT = 1.01
"""Chains agree where R-hat is below this, the customary limit for its rank-normalised form."""
TAIL_ESS_SHARE = 0.4
"""The tail ESS must reach this share of the bulk ESS that is wanted: 400 for the usual 1,000."""
SD_ESS_SHARE = 0.3
"""And the ESS of each sd this share. For the usual 1,000, chance then moves an sd by 4%."""
USUAL_ESS = 1000
"""The bulk ESS that is wanted by default."""


@dataclass(frozen=True)
class Diagnostics:
    """The measures of convergence, each with a number for every axis. The fields' names are keys of the summary."""

    r_hat: Array
    """Near 1 where the chains agree with each other, and larger where they do not."""
    ess_bulk: Array
    """How many independent draws the chains are worth for the middle of the distribution."""
    ess_tail: Array
    """The same for its 5% and 95% quantiles."""

    @classmethod
    def of(cls, draws: Array) -> "Diagnostics":
        """Diagnose draws (chain, draw, axis). An axis on which no chain moved gets an infinite R-hat and no ESS."""
        from arviz_stats.base import array_stats

        by_axis = np.moveaxis(draws, -1, 0)
        with np.errstate(all="ignore"):
            r_hat = array_stats.rhat(by_axis)
            ess_bulk = array_stats.ess(by_axis, method="bulk")
            ess_tail = array_stats.ess(by_axis, method="tail", prob=(0.05, 0.95))

        is_stuck = np.ptp(by_axis, axis=2).max(axis=1) == 0
        r_hat = np.where(is_stuck | np.isnan(r_hat), np.inf, r_hat)
        ess_bulk = np.where(is_stuck, 0, np.nan_to_num(ess_bulk))
        ess_tail = np.where(is_stuck, 0, np.nan_to_num(ess_tail))
        return cls(r_hat, ess_bulk, ess_tail)

    def shortfall(self, ess: int) -> Array:
        """Return, for each axis, roughly how many times longer the chains must be. Below 1, they have converged.

        `ess` is the bulk ESS that is wanted. An ESS grows in proportion to the chains' length, and R-hat − 1 falls
        about as its inverse.
        """
        for_r_hat = (self.r_hat - 1) / (R_HAT_LIMIT - 1)
        for_bulk = ess / (self.ess_bulk + 1e-9)
        for_tail = TAIL_ESS_SHARE * ess / (self.ess_tail + 1e-9)
        return np.asarray(np.max([for_r_hat, for_bulk, for_tail], axis=0))


def sd_ess(values: Array) -> Array:
    """Return how many independent normal draws would give each axis's sd as steadily as `values` (chain, draw, axis).

    The other diagnostics see only ranks, so they pass a thin, far tail that was visited once, and that decides the sd.
    A variance is a mean of squared deviations. For n normal draws, its relative error is √(2 / n).
    """
    from arviz_stats.base import array_stats

    by_axis = np.moveaxis(values, -1, 0)
    with np.errstate(all="ignore"):
        deviations = by_axis - by_axis.mean(axis=(1, 2), keepdims=True)
        squares = (deviations / np.abs(deviations).max(axis=(1, 2), keepdims=True)) ** 2
        ess_of_squares = array_stats.ess(squares, method="mean")
        ess = 2 * ess_of_squares * squares.mean(axis=(1, 2)) ** 2 / squares.var(axis=(1, 2))
    return np.where(np.isnan(ess), np.inf, ess)  # An axis that is held has no sd to be unsure of.


def effective_share(log_weights: Array) -> float:
    """Return the effective size of an importance sample as a share of its draws: mean(weight)² / mean(weight²)."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.mean() ** 2 / np.mean(weights**2))
