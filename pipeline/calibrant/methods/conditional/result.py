"""From the planes of `conditional` to a calibration: joint draws, the summary, and what the store keeps."""

import numpy as np

from calibrant.arrays import Array
from calibrant.checks.compensation import agreement
from calibrant.checks.fit.residuals import describe_misfit, poor_fit
from calibrant.config.campaign import Campaign
from calibrant.hashing import generator
from calibrant.infer.chains import Chains
from calibrant.infer.cut.posterior import CutPosterior
from calibrant.infer.diagnostics import Diagnostics
from calibrant.infer.draws import Posterior
from calibrant.infer.target import Counts
from calibrant.learn.conditional.upstream import Upstream
from calibrant.learn.lost_runs import LostRuns
from calibrant.methods.conditional.planes import Planes
from calibrant.methods.conditional.warnings import (
    approximation_warnings,
    compensation_warnings,
    failure_warnings,
    inherited_warnings,
)
from calibrant.methods.shared.calibration import Calibration, predictive_values
from calibrant.store.results import Variable

_CHAINS = 4
# The steps along each upstream parameter at which θ is summarised for the report's chart.
_BAND_STEPS = 60


def conclude(campaign: Campaign, upstream: Upstream, planes: Planes, lost: LostRuns) -> Calibration:
    """Interpolate the upstream points' posteriors, draw λ and then θ given each, and check the result."""
    cut = planes.cut
    rng = generator(campaign.seed, "conditional")
    upstream_draws = upstream.draw(_CHAINS * campaign.options.ess, rng)
    posterior = _as_posterior(cut.draw(upstream_draws, rng))

    # The planes hold only at the upstream points, so the predictions take draws of their own, there.
    predictive_draws = cut.draw_at_points(len(predictive_values(campaign, posterior)), rng)
    simulated = planes.simulate(None, predictive_draws, rng)

    interpolation_shares = _interpolation_shares(cut, upstream_draws[:1000])
    agreement_by_value = agreement(planes.posteriors)
    mean_agreement = float(agreement_by_value.mean())

    warnings = approximation_warnings(planes, interpolation_shares, cut.is_beyond(upstream_draws).mean())
    if not warnings:  # Otherwise a poor fit may be the approximation's fault, and not the simulator's.
        warnings = poor_fit(describe_misfit(campaign, campaign.data.compared(simulated), predictive_draws))
    warnings += compensation_warnings(mean_agreement)
    warnings += failure_warnings(planes, lost)
    warnings += inherited_warnings(campaign.samples)

    details = {
        "posterior": campaign.options.posterior or "cut",
        "upstream": upstream.prior.names,
        "upstream_points": len(cut.given),
        "sweeps": max(point.sweeps for point in planes.points),
        "linearisation_shift": planes.shift,
        "interpolation_share": interpolation_shares,
        "compensation": mean_agreement,
    }
    groups = {"conditional": _stored_group(cut, upstream_draws, agreement_by_value, rng)}
    return Calibration(
        posterior, simulated, warnings, {"conditional": details}, groups=groups, unusable_runs=lost.unusable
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
        counts=Counts(),
    )
    return Posterior(chains, values, log_evidence=None, converged=True, counts=Counts())


def _interpolation_shares(cut: CutPosterior, upstream_draws: Array) -> dict[str, float]:
    """Return the share of each θ's variance that comes from interpolating, on average over rows of λ."""
    moments = cut.moments(upstream_draws)
    shares = moments.interpolation_variances / moments.covariances.diagonal(axis1=1, axis2=2)
    return dict(zip(cut.split.calibrated.names, shares.mean(axis=0).tolist(), strict=True))


def _stored_group(
    cut: CutPosterior, upstream_draws: Array, agreement_by_value: Array, rng: np.random.Generator
) -> dict[str, Variable]:
    """Return the store's group: the points' posteriors, from which `predict` interpolates, and the report's figures."""
    steps = np.quantile(upstream_draws, np.linspace(0.01, 0.99, _BAND_STEPS), axis=0).T
    bands = np.array([cut.summarise(line, rng) for line in _lines_along(steps, upstream_draws)])
    group = {
        "given": Variable(("point", "upstream"), cut.given),
        "mean": Variable(("point", "parameter"), cut.means),
        "covariance": Variable(("point", "parameter", "other"), cut.covariances),
        "estimate": Variable(("point", "parameter"), cut.split.calibrated.values(cut.means)),
        "along": Variable(("upstream", "step"), steps),
        "band": Variable(("upstream", "step", "parameter", "statistic"), bands),
        "compensation": Variable(("value",), agreement_by_value),
    }
    if cut.standardised is not None:
        group["standardised"] = Variable(("point", "particle", "parameter"), cut.standardised)
    return group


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
