"""From the surrogate's posterior to a calibration: noise levels, predictions from stored runs, and warnings."""

from dataclasses import replace

import numpy as np
from scipy import optimize, special

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.checks.caution import Caution
from calibrant.checks.extrapolation import beyond_the_runs
from calibrant.checks.failures import failed_runs, nearness_to_failures, whereabouts
from calibrant.checks.residuals import misfit, poor_fit
from calibrant.emulators.kernels import squared_distances
from calibrant.hashing import generator
from calibrant.methods.likelihood_surrogate.misfits import noise_posterior
from calibrant.methods.likelihood_surrogate.rounds import Survey, sizes
from calibrant.methods.likelihood_surrogate.trajectories import Pooled
from calibrant.methods.shared.calibration import Calibration, predictive_values
from calibrant.methods.shared.leave_one_out import left_out_group
from calibrant.methods.shared.stored_sets import StoredSets
from calibrant.samplers.diagnostics import Diagnostics
from calibrant.samplers.posterior import Posterior, spread_draws
from calibrant.store.ledger import Ledger
from calibrant.store.store import Group, Variable

SHARE_LIMIT, ERROR_LIMIT = 0.06, 1.5
_NEAREST_SETS = 24


def conclude(stored_sets: StoredSets, ledger: Ledger, found: Survey, of_mean: Posterior, pooled: Pooled) -> Calibration:
    campaign, sets = stored_sets.campaign, found.sets
    posterior = of_mean if campaign.keys.method.posterior == "mean" else pooled.posterior
    draws = spread_draws(posterior.values, 1000)
    nearest = _nearest(found, draws, predictive_values(campaign, posterior))
    chosen, which = np.unique(nearest, return_inverse=True)
    simulated = stored_sets.simulated(ledger, sets.rows[found.usable[chosen]])[0]
    cautions = _error_cautions(campaign, found, pooled.share, draws) or poor_fit(
        misfit(campaign, campaign.compared(simulated))
    )
    if found.reasons:
        ended = np.append(found.usable, list(found.reasons))
        failed, to_unit = np.arange(len(ended)) >= len(found.usable), found.surrogate.region.to_unit
        runs = sets.having(ledger, "failed").sum(), np.sum(sets.rows[ended] >= 0)
        nearness = f"The {len(found.reasons)} parameter sets that they belong to have no likelihood. "
        nearness += nearness_to_failures(to_unit(draws), to_unit(sets.values[ended]), failed)
        where = whereabouts(campaign.space.parameters, sets.values[ended], failed)
        cautions.append(
            failed_runs(
                max(int(runs[0]), len(found.reasons)), int(runs[1]), list(found.reasons.values()), where, nearness
            )
        )
    names = campaign.space.parameters
    details = {
        "sets": len(found.usable),
        "stopped_early": found.is_settled and sets.spent < sizes(campaign).budget,
        "variance_share": dict(zip(names, pooled.share.tolist(), strict=True)),
        "sd_of_mean": dict(zip(names, of_mean.values.std(axis=(0, 1)).tolist(), strict=True)),
        "sd_of_trajectories": dict(zip(names, pooled.posterior.values.std(axis=(0, 1)).tolist(), strict=True)),
    }
    posterior = _with_noise_levels(campaign, found, posterior, draws)
    peak = dict(zip(names, draws[found.surrogate(draws).argmax()].tolist(), strict=True))
    predicted = {name: own[which] for name, own in simulated.items()}
    baseline, groups = _polished(campaign, found, peak), _groups(found, of_mean, pooled)
    return Calibration(posterior, predicted, cautions, {"emulator": details}, least_squares=baseline, groups=groups)


def _groups(found: Survey, of_mean: Posterior, pooled: Pooled) -> dict[str, Group]:
    """Both posteriors, and the surrogate's check on the better half of its sets."""
    both = {"of_mean": of_mean, "of_trajectories": pooled.posterior}
    count, kriging = min(2000, *(one.values[..., 0].size for one in both.values())), found.surrogate.kriging
    (errors, relative), y = kriging.leave_one_out(), kriging.y[:, 0]
    top = y >= np.median(y)
    check = "log-likelihood", y[top], errors[top, 0], found.surrogate.variance * relative[top]
    draws = {key: Variable(("draw", "parameter"), spread_draws(one.values, count)) for key, one in both.items()}
    return {"surrogate": draws, "leave_one_out": left_out_group([check])}


def _polished(campaign: Campaign, found: Survey, start: dict[str, float]) -> dict[str, float]:
    """The surrogate's peak."""
    space = campaign.space.of_parameters()
    peak = optimize.minimize(
        lambda point: -found.surrogate(space.values(point[None]))[0],
        space.points(np.array(list(start.values()))),
        bounds=space.bounds().T,
    )
    return dict(zip(start, space.values(peak.x).tolist(), strict=True))


def _nearest(found: Survey, draws: Array, values: Array) -> Array:
    """For each row of values, the nearest of the few usable sets that fit best, by the posterior's own measure."""
    best = np.argsort(-found.surrogate.kriging.y[:, 0], kind="stable")[:_NEAREST_SETS]
    scale = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(draws, rowvar=False)))).T
    return np.asarray(
        best[squared_distances(values @ scale, found.sets.values[found.usable[best]] @ scale).argmin(axis=1)]
    )


def _error_cautions(campaign: Campaign, found: Survey, share: Array, draws: Array) -> list[Caution]:
    problems, region = [], found.surrogate.region
    if count := found.surrogate.contradictions:
        message = (
            f"Within this posterior, {count} of the sets that were run fit far worse than the surrogate claims. The "
            "simulator may jump there. Rule that region out with the priors or `constraints`, or raise `budget`."
        )
        return [Caution("emulator-error", message)]
    if share.max() > SHARE_LIMIT:
        ignored = ', which posterior = "mean" leaves out' * (campaign.keys.method.posterior == "mean")
        problems.append(
            f"More runs would change the answer: the surrogate's error makes up {share.max():.0%} of the variance "
            f"of {campaign.space.parameters[int(share.argmax())]}{ignored}."
        )
    elif found.error is not None and found.error > ERROR_LIMIT:
        problems.append(f"The surrogate missed its latest sets' log-likelihoods by {found.error:.2g}.")
    elif found.error is None and (gap := float(np.median(found.surrogate(draws))) - found.surrogate.top) > 3:
        problems.append(f"No set that was run fits as well as the posterior claims, by {gap:.0f} in log-likelihood.")
    if sentence := beyond_the_runs(region.names, found.surrogate.kriging.x, region.to_unit(draws), not campaign.table):
        problems.append(sentence)
    mend = (
        "Raise `budget` and run again; the runs made so far are kept."
        if campaign.simulator.exists
        else "Add runs there."
    )
    return [Caution("emulator-error", " ".join([*problems, mend]))] if problems else []


def _with_noise_levels(campaign: Campaign, found: Survey, posterior: Posterior, draws: Array) -> Posterior:
    """Each drawn given the misfit of the nearest set, which varies little over the posterior."""
    shape, rng, levels = posterior.values.shape, generator(campaign.keys.seed, "levels"), {}
    nearest, which = np.unique(_nearest(found, draws, posterior.values.reshape(-1, shape[2])), return_inverse=True)
    for (_, measured), squares in zip(campaign.measured, found.squares[nearest].T, strict=True):
        if name := measured.noise.estimated:
            nodes, terms = noise_posterior(campaign, name, len(measured.values), squares)
            weights, drawn = special.softmax(terms, axis=1), rng.random(len(which))
            for index, (own, mass) in enumerate(zip(nodes, weights, strict=True)):
                drawn[which == index] = np.interp(drawn[which == index], np.cumsum(mass) - mass / 2, own)
            levels[name] = drawn.reshape(shape[:2])
    if not levels:
        return posterior
    extra = np.stack([levels[name] for name in campaign.space.names[shape[2] :]], axis=-1)
    pairs = zip(vars(posterior.chains.diagnostics).values(), vars(Diagnostics.of(extra)).values(), strict=True)
    chains = replace(posterior.chains, diagnostics=Diagnostics(*(np.append(*pair) for pair in pairs)))
    return replace(posterior, chains=chains, values=np.concatenate([posterior.values, extra], axis=-1))
