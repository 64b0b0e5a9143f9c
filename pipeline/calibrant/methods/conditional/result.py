"""From the sweeps of `conditional` to a calibration: joint draws, the summary, and what the store keeps.

λ are the upstream parameters, whose distribution stays as it is, and θ those that are calibrated for each λ. An
upstream *point* is one value of λ, and its *sweeps* are the batches of runs over θ that were made there.
"""

from collections.abc import Sequence

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.checks.fit.residuals import describe_misfit, poor_fit
from calibrant.hashing import generator
from calibrant.infer.chains import Chains
from calibrant.infer.diagnostics import Diagnostics
from calibrant.infer.draws import Posterior
from calibrant.infer.target import Tally
from calibrant.learn.lost_runs import LostRuns
from calibrant.methods.conditional import upstream
from calibrant.methods.conditional.cautions import (
    approximation_cautions,
    compensation_cautions,
    failure_cautions,
    inherited_cautions,
)
from calibrant.methods.conditional.compensation import agreement
from calibrant.methods.conditional.posterior import ConditionalPosterior
from calibrant.methods.conditional.split import Split
from calibrant.methods.conditional.sweeps import UpstreamPoint
from calibrant.methods.conditional.swept import SweptPoints
from calibrant.methods.shared.calibration import Calibration, predictive_values
from calibrant.store.results import Variable

_CHAINS = 4
# The steps along each upstream parameter at which θ is summarised for the report's chart.
_BAND_STEPS = 60


def conclude(campaign: Campaign, split: Split, points: Sequence[UpstreamPoint], lost: LostRuns) -> Calibration:
    """Interpolate the upstream points' posteriors, draw λ and then θ given each, and check the result."""
    swept = SweptPoints.of(split, points)
    conditional = swept.interpolated()

    rng = generator(campaign.seed, "conditional")
    upstream_draws = upstream.draw(campaign, _CHAINS * campaign.options.ess, rng)
    posterior = _as_posterior(conditional.draw(upstream_draws, rng))

    # The linearisations hold only at the upstream points, so the predictions take draws of their own, there.
    predictive_count = len(predictive_values(campaign, posterior))
    predictive_draws = swept.sample(None, rng, predictive_count)
    simulated = swept.simulate(None, predictive_draws, rng)

    shift = max(local.shift for local in swept.posteriors)
    interpolation_share = _interpolation_share(conditional, upstream_draws[:1000])
    share_beyond = float(conditional.is_beyond(upstream_draws).mean())
    agreement_by_value = agreement(swept.posteriors)
    mean_agreement = float(agreement_by_value.mean())

    cautions = approximation_cautions(split, shift, interpolation_share, share_beyond)
    if not cautions:  # Otherwise a poor fit may be the approximation's fault, and not the simulator's.
        cautions = poor_fit(describe_misfit(campaign, campaign.data.compared(simulated), predictive_draws))
    cautions += compensation_cautions(mean_agreement)
    cautions += failure_cautions(points, len(swept.point_values), lost)
    cautions += inherited_cautions(campaign)

    details = {
        "posterior": campaign.options.posterior or "cut",
        "upstream": campaign.prior.with_role("upstream"),
        "upstream_points": len(swept.point_values),
        "sweeps": max(point.sweeps for point in points),
        "linearisation_shift": shift,
        "interpolation_share": dict(zip(split.calibrated_prior.names, interpolation_share.tolist(), strict=True)),
        "compensation": mean_agreement,
    }
    groups = {"conditional": _stored_group(conditional, upstream_draws, agreement_by_value)}
    return Calibration(
        posterior, simulated, cautions, {"conditional": details}, groups=groups, unusable_runs=lost.unusable
    )


def _as_posterior(draws: Array) -> Posterior:
    """Arrange rows of draws as chains. No sampler made them, so they have no densities and count as converged."""
    values = draws.reshape(_CHAINS, -1, draws.shape[1])
    unknown = np.full(values.shape[:2], np.nan)
    chains = Chains(
        points=values,
        log_prior=unknown,
        log_likelihood=unknown,
        diagnostics=Diagnostics.of(values),
        converged=True,
        tally=Tally(),
    )
    return Posterior(chains, values, log_evidence=None, converged=True, tally=Tally())


def _interpolation_share(conditional: ConditionalPosterior, upstream_draws: Array) -> Array:
    """Return the share of each θ's variance that comes from interpolating, on average over rows of λ."""
    normals = conditional.normals(upstream_draws)
    variances = normals.covariances.diagonal(axis1=1, axis2=2)
    return np.asarray(np.mean(normals.interpolation_variances / variances, axis=0))


def _stored_group(
    conditional: ConditionalPosterior, upstream_draws: Array, agreement_by_value: Array
) -> dict[str, Variable]:
    """Return the store's group: the points' posteriors, from which `predict` interpolates, and the report's figures."""
    steps = np.quantile(upstream_draws, np.linspace(0.01, 0.99, _BAND_STEPS), axis=0).T
    bands = np.array([conditional.summarise(line) for line in _lines_along(steps, upstream_draws)])
    estimates = conditional.split.calibrated_prior.values(conditional.means)
    return {
        "given": Variable(("point", "upstream"), conditional.point_values),
        "mean": Variable(("point", "parameter"), conditional.means),
        "covariance": Variable(("point", "parameter", "other"), conditional.covariances),
        "estimate": Variable(("point", "parameter"), estimates),
        "along": Variable(("upstream", "step"), steps),
        "band": Variable(("upstream", "step", "parameter", "statistic"), bands),
        "compensation": Variable(("value",), agreement_by_value),
    }


def _lines_along(steps: Array, upstream_draws: Array) -> Array:
    """Return rows of λ along each upstream parameter, with the shape (moved parameter, step, upstream parameter).

    The moved parameter takes its row of `steps`. The others follow it as they do on average: by their regression on it
    over the draws, within the draws' range.
    """
    centre = upstream_draws.mean(axis=0)
    covariance = np.atleast_2d(np.cov(upstream_draws, rowvar=False))
    slopes = covariance / covariance.diagonal()[:, None]
    offsets = steps - centre[:, None]
    lines = centre + offsets[:, :, None] * slopes[:, None]
    return np.asarray(np.clip(lines, upstream_draws.min(axis=0), upstream_draws.max(axis=0)))
