"""Whether chains have converged, by the rank-normalised R-hat and the effective sample sizes of ArviZ."""

from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array

R_HAT_LIMIT = 1.01


@dataclass(frozen=True)
class Diagnostics:
    r_hat: Array
    ess_bulk: Array
    ess_tail: Array

    @classmethod
    def of(cls, draws: Array) -> "Diagnostics":
        """From draws (chain, draw, axis). An axis that never moved gets the worst marks."""
        from arviz_stats.base import array_stats

        series = np.moveaxis(draws, -1, 0)
        with np.errstate(all="ignore"):
            r_hat = array_stats.rhat(series)
            bulk = array_stats.ess(series, method="bulk")
            tail = array_stats.ess(series, method="tail", prob=(0.05, 0.95))
        stuck = np.ptp(series, axis=2).max(axis=1) == 0
        return cls(
            np.where(stuck | np.isnan(r_hat), np.inf, r_hat),
            np.where(stuck, 0, np.nan_to_num(bulk)),
            np.where(stuck, 0, np.nan_to_num(tail)),
        )

    def shortfall(self, ess: int) -> Array:
        """For each axis, roughly how many times longer the chains must be. Below 1, they have converged."""
        needs = ((self.r_hat - 1) / (R_HAT_LIMIT - 1), ess / (self.ess_bulk + 1e-9), 0.4 * ess / (self.ess_tail + 1e-9))
        return np.asarray(np.max(needs, axis=0))


def effective_share(log_weights: Array) -> float:
    """The effective size of an importance sample, as a share of its draws."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.mean() ** 2 / np.mean(weights**2))
