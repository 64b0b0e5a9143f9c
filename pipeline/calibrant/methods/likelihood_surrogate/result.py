"""From the surrogate's posterior to a calibration: noise levels, predictions from stored runs, and the summary.

The surrogate knows no curves and no noise levels. For those, each draw borrows from a nearby parameter set that was
run, so that no new run is needed. A *set* is one value for each parameter, run on every experiment. The *survey* holds
the sets, their misfits and the surrogate that was fitted to them.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize, special

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.checks.fit.residuals import describe_misfit, poor_fit
from calibrant.hashing import generator
from calibrant.infer.diagnostics import Diagnostics
from calibrant.infer.draws import Posterior, spread_draws
from calibrant.kernels import squared_distances
from calibrant.learn.lost_runs import find_lost_runs
from calibrant.learn.stored_sets import StoredSets
from calibrant.methods.likelihood_surrogate.cautions import failure_cautions, is_clear, surrogate_cautions
from calibrant.methods.likelihood_surrogate.misfits import noise_quadrature
from calibrant.methods.likelihood_surrogate.sizes import surrogate_sizes
from calibrant.methods.likelihood_surrogate.surrogate import Surrogate
from calibrant.methods.likelihood_surrogate.survey import Survey
from calibrant.methods.likelihood_surrogate.trajectories import Pooled
from calibrant.methods.shared.calibration import Calibration, predictive_values
from calibrant.methods.shared.leave_one_out import left_out_group
from calibrant.methods.shared.scatter import scatter_report, undeclared_in_sets
from calibrant.model.errors.catalogue import errors_of
from calibrant.model.errors.integration import integrate_shapes
from calibrant.model.errors.measurement import MeasurementErrors
from calibrant.store.ledger import Ledger
from calibrant.store.results import Group, Variable

# Draws borrow from so many of the best-fitting sets. More would show more of the spread, but let in worse fits.
_LENDING_SETS = 24
_MOST_STORED_DRAWS = 2000


def conclude(
    campaign: Campaign, stored_sets: StoredSets, ledger: Ledger, survey: Survey, of_mean: Posterior, pooled: Pooled
) -> Calibration:
    """Return the calibration to publish, with the posterior that the campaign asks for.

    That is either `of_mean`, through the surrogate's mean, or the one `pooled` over its random trajectories.
    """
    posterior = of_mean if campaign.options.posterior == "mean" else pooled.posterior
    draws = spread_draws(posterior.values, 1000)

    with_noise = _with_noise_levels(stored_sets, ledger, survey, posterior, draws)

    nearest = _nearest_good_sets(survey, draws, predictive_values(campaign, posterior))
    lenders, lender_of_draw = np.unique(nearest, return_inverse=True)
    simulated = survey.simulated(stored_sets, ledger, lenders)
    predicted = {name: curves[lender_of_draw] for name, curves in simulated.items()}

    cautions = surrogate_cautions(campaign, survey, pooled.variance_share, draws)
    draws_with_noise = spread_draws(with_noise.values, 1000)
    if not survey.is_settled:
        cautions = undeclared_in_sets(stored_sets, ledger, draws_with_noise) + cautions
    if not cautions:  # Otherwise a poor fit may be the surrogate's fault, and not the simulator's.
        cautions = poor_fit(
            describe_misfit(campaign, campaign.data.compared(predicted), predictive_values(campaign, with_noise))
        )

    unusable_runs: dict[int, str] = {}
    if survey.reasons:
        lost = find_lost_runs(stored_sets, ledger, survey.sets.rows)
        unusable_runs = lost.unusable
        cautions += failure_cautions(campaign, lost, survey, draws)

    groups = {"surrogate": _both_posteriors(of_mean, pooled), "leave_one_out": _leave_one_out(survey.surrogate)}
    details = {"emulator": _details(campaign, survey, of_mean, pooled)}
    if survey.smoothed is not None:
        details["scatter"], groups["scatter"] = scatter_report("numerical", survey.smoothed.sizes(draws_with_noise))
    return Calibration(
        with_noise,
        predicted,
        cautions,
        details=details,
        least_squares=_peak(campaign, survey.surrogate, draws),
        groups=groups,
        unusable_runs=unusable_runs,
        is_clear=is_clear(survey, pooled.variance_share),
    )


def _nearest_good_sets(survey: Survey, draws: Array, values: Array) -> Array:
    """Return, for each row of values, the nearest of the few sets that fit best, as an index into the usable sets.

    The distance is Mahalanobis's, by the covariance of the posterior's `draws` (draws, parameters).
    """
    log_likelihoods = survey.surrogate.kriging.y[:, 0]
    best = np.argsort(-log_likelihoods, kind="stable")[:_LENDING_SETS]
    best_values = survey.sets.values[survey.usable[best]]

    covariance = np.atleast_2d(np.cov(draws, rowvar=False))
    whitening = np.linalg.inv(np.linalg.cholesky(covariance)).T
    distances = squared_distances(values @ whitening, best_values @ whitening)
    return np.asarray(best[distances.argmin(axis=1)])


def _details(campaign: Campaign, survey: Survey, of_mean: Posterior, pooled: Pooled) -> dict[str, Any]:
    """Return what the summary says of the surrogate."""

    def by_parameter(numbers: Array) -> dict[str, float]:
        return dict(zip(campaign.prior.parameters, numbers.tolist(), strict=True))

    return {
        "sets": len(survey.usable),
        "stopped_early": survey.is_settled and survey.sets.spent < surrogate_sizes(campaign).budget,
        "variance_share": by_parameter(pooled.variance_share),
        "sd_of_mean": by_parameter(of_mean.values.std(axis=(0, 1))),
        "sd_of_trajectories": by_parameter(pooled.posterior.values.std(axis=(0, 1))),
    }


def _both_posteriors(of_mean: Posterior, pooled: Pooled) -> Group:
    """Return a group for the store with equally many draws through the surrogate's mean and its trajectories."""
    mean_values = of_mean.values
    pooled_values = pooled.posterior.values
    count = min(_MOST_STORED_DRAWS, mean_values[..., 0].size, pooled_values[..., 0].size)
    return {
        "of_mean": Variable(("draw", "parameter"), spread_draws(mean_values, count)),
        "of_trajectories": Variable(("draw", "parameter"), spread_draws(pooled_values, count)),
    }


def _leave_one_out(surrogate: Surrogate) -> Group:
    """Return a group for the store on how well each set in the better half is predicted from all the others."""
    errors, relative_variances = surrogate.kriging.leave_one_out()
    below_top = surrogate.kriging.y[:, 0]
    is_better = below_top >= np.median(below_top)
    variances = surrogate.variance * relative_variances[is_better]
    return left_out_group([("log-likelihood", below_top[is_better], errors[is_better, 0], variances)])


def _peak(campaign: Campaign, surrogate: Surrogate, draws: Array) -> dict[str, float]:
    """Return the parameters at which the surrogate is highest, by climbing from the best of the draws."""
    prior = campaign.prior.of_parameters()

    def loss(point: Array) -> float:
        return float(-surrogate(prior.values(point[None]))[0])

    best_draw = draws[surrogate(draws).argmax()]
    optimum = optimize.minimize(loss, prior.points(best_draw), bounds=prior.bounds().T)
    return dict(zip(campaign.prior.parameters, prior.values(optimum.x).tolist(), strict=True))


def _with_noise_levels(
    stored_sets: StoredSets, ledger: Ledger, survey: Survey, posterior: Posterior, draws: Array
) -> Posterior:
    """Return the posterior of the parameters with an axis added for each quantity that is estimated of the errors.

    Each is drawn given the misfit of the nearest well-fitting set, which varies little over the posterior.
    `draws` (draws, parameters) give the measure of nearness.
    """
    campaign = stored_sets.problem
    chain_count, draw_count, parameter_count = posterior.values.shape
    nearest = _nearest_good_sets(survey, draws, posterior.values.reshape(-1, parameter_count))
    lenders, lender_of_draw = np.unique(nearest, return_inverse=True)

    rng = generator(campaign.seed, "levels")
    levels: dict[str, Array] = {}
    for (output, measured), squares in zip(campaign.data.measured, survey.squares[lenders].T, strict=True):
        name = measured.noise.estimated
        errors = errors_of(measured, campaign.prior)
        if errors.shape_axes:
            simulated = survey.simulated(stored_sets, ledger, lenders)
            shapes = _draw_shapes(errors, simulated[output.name], lender_of_draw, rng)
            levels |= dict(zip(measured.noise.quantities, shapes.T.reshape(-1, chain_count, draw_count), strict=True))
        elif name:
            nodes, log_terms = noise_quadrature(campaign, name, len(measured.values), squares)
            drawn = _draw_from_quadratures(nodes, log_terms, lender_of_draw, rng)
            levels[name] = drawn.reshape(chain_count, draw_count)
    if not levels:
        return posterior

    level_names = campaign.prior.names[parameter_count:]
    level_values = np.stack([levels[name] for name in level_names], axis=-1)
    of_parameters = posterior.chains.diagnostics
    of_levels = Diagnostics.of(level_values)
    diagnostics = Diagnostics(
        r_hat=np.append(of_parameters.r_hat, of_levels.r_hat),
        ess_bulk=np.append(of_parameters.ess_bulk, of_levels.ess_bulk),
        ess_tail=np.append(of_parameters.ess_tail, of_levels.ess_tail),
    )
    values = np.concatenate([posterior.values, level_values], axis=-1)
    return replace(posterior, chains=replace(posterior.chains, diagnostics=diagnostics), values=values)


def _draw_shapes(errors: MeasurementErrors, curves: Array, set_of_draw: Array, rng: np.random.Generator) -> Array:
    """Draw the errors' estimated shapes (draws, shapes), each given its set's row of `curves` (sets, values)."""
    drawn = np.empty((len(set_of_draw), len(errors.shape_axes)))
    for index, curve in enumerate(curves):
        is_of_set = set_of_draw == index
        drawn[is_of_set] = integrate_shapes(errors, curve).draw(is_of_set.sum(), rng)
    return drawn


def _draw_from_quadratures(nodes: Array, log_terms: Array, set_of_draw: Array, rng: np.random.Generator) -> Array:
    """Draw a number for each entry of `set_of_draw`, by inverting the distribution function of that entry's set.

    Each set's distribution is a row of `nodes` and of `log_terms`, the logarithms of their unnormalised masses.
    """
    masses = special.softmax(log_terms, axis=1)
    uniforms = rng.random(len(set_of_draw))
    drawn = np.empty(len(set_of_draw))
    for index, mass in enumerate(masses):
        mass_below_node = np.cumsum(mass) - mass / 2
        is_of_set = set_of_draw == index
        drawn[is_of_set] = np.interp(uniforms[is_of_set], mass_below_node, nodes[index])
    return drawn
