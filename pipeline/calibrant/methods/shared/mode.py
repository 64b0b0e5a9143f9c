"""The posterior's best point, for the summary."""

import numpy as np

from calibrant.arrays import Array, even_indices
from calibrant.config.campaign import Campaign
from calibrant.infer.best_point import climb
from calibrant.infer.draws import Posterior
from calibrant.methods.shared.calibration import Calibration
from calibrant.methods.shared.quantities import draws_by_name
from calibrant.store.stages import Stages

_DRAWS = 2000


def log_densities(campaign: Campaign, posterior: Posterior) -> Array:
    """Return each draw's log-likelihood plus its log-prior (chain, draw). It is NaN if no sampler made the draws."""
    prior = campaign.prior
    log_prior = posterior.chains.log_prior if prior.populations else prior.log_density(posterior.values)
    return np.asarray(log_prior + posterior.chains.log_likelihood)


def mode_of(campaign: Campaign, calibration: Calibration, stages: Stages) -> dict[str, float]:
    """Return each quantity's value at the best point. Without densities, that is the draw nearest to the medians."""
    draws = {name: chains.ravel() for name, chains in draws_by_name(campaign, calibration).items()}
    heights = log_densities(campaign, calibration.posterior).ravel()
    if np.isnan(heights).all():
        heights = -np.sum([((row - np.median(row)) / (row.std() or 1)) ** 2 for row in draws.values()], axis=0)
    best = int(np.nanargmax(heights))
    mode = {name: float(row[best]) for name, row in draws.items()}

    target = calibration.sampled
    if target is None or campaign.prior.populations:  # With specimens, the density is highest where all are alike.
        return mode
    rows = np.append(best, even_indices(len(heights), _DRAWS))
    values = np.column_stack([draws[name][rows] for name in target.prior.names])
    (record,) = stages.each("mode", (target.digest, values), climb, target, [values])
    return mode | dict(zip(target.prior.names, target.prior.rounded(record["values"]).tolist(), strict=True))
