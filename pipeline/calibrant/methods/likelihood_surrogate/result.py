"""From the surrogate's posterior to a calibration, with no new run."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize

from calibrant.arrays import Array
from calibrant.checks.fit.residuals import describe_misfit, poor_fit
from calibrant.checks.noisy_simulator import MakeRuns, noise_sds
from calibrant.config.campaign import Campaign
from calibrant.hashing import generator
from calibrant.infer.diagnostics import Diagnostics
from calibrant.infer.draws import Posterior, spread_draws
from calibrant.learn.design.nearness import near
from calibrant.learn.lost_runs import find_lost_runs
from calibrant.learn.problem import Problem
from calibrant.learn.surrogate.sizes import surrogate_sizes
from calibrant.learn.surrogate.smoothing import Smoothed
from calibrant.learn.surrogate.surrogate import Surrogate
from calibrant.learn.surrogate.survey import Survey
from calibrant.learn.surrogate.trajectories import Pooled
from calibrant.methods.likelihood_surrogate.warnings import failure_warnings, is_clear, surrogate_warnings
from calibrant.methods.shared.calibration import Calibration, predictive_values
from calibrant.methods.shared.leave_one_out import left_out_group
from calibrant.methods.shared.scatter import NEAR_RUNS, Sizes, scatter_report, undeclared_in_sets
from calibrant.model.priors.prior import Prior
from calibrant.store.ledger import Ledger
from calibrant.store.results import Group, Variable

_MOST_STORED_DRAWS = 2000


def conclude(
    campaign: Campaign, ledger: Ledger, survey: Survey, of_mean: Posterior, pooled: Pooled, make_runs: MakeRuns
) -> Calibration:
    """Return the calibration to publish, with the posterior that the campaign asks for.

    That is either `of_mean`, through the surrogate's mean, or the one `pooled` over its random trajectories.
    """
    posterior = of_mean if campaign.options.posterior == "mean" else pooled.posterior
    draws = spread_draws(posterior.values, 1000)

    stored_sets = survey.outputs.stored_sets
    rng = generator(campaign.seed, "predictive")
    with_noise = _with_error_draws(campaign.prior, survey, posterior, rng)

    predictive = predictive_values(campaign, with_noise)
    if campaign.data.models_misfit:  # That is drawn from the residuals at each draw's very own parameters.
        predicted = survey.outputs.kriged(predictive, range(len(campaign.data.experiments)), rng)
    else:
        predicted = survey.outputs.of_sets(survey.surrogate.nearest_good_sets(predictive[:, : draws.shape[1]]))

    warnings = surrogate_warnings(campaign, survey, pooled.variance_share, draws)
    draws_with_noise = spread_draws(with_noise.values, 1000)
    if not survey.is_settled:
        warnings = undeclared_in_sets(stored_sets, ledger, draws_with_noise, make_runs) + warnings
    # Beside another warning, a poor fit may be the surrogate's fault. With a discrepancy, `publish` judges the fit.
    if not warnings and not campaign.data.has_discrepancy:
        warnings = poor_fit(describe_misfit(campaign, campaign.data.compared(predicted), predictive))

    unusable_runs: dict[int, str] = {}
    if survey.reasons:
        lost = find_lost_runs(stored_sets, ledger, survey.sets.rows)
        unusable_runs = lost.unusable
        warnings += failure_warnings(campaign, lost, survey, draws)

    groups = {"surrogate": _both_posteriors(of_mean, pooled), "leave_one_out": _leave_one_out(survey.surrogate)}
    details = {"emulator": _details(campaign, survey, of_mean, pooled)}
    if survey.smoothed is not None:
        details["scatter"], groups["scatter"] = scatter_report(
            "numerical", _scatter_sizes(survey.smoothed, survey.surrogate, draws_with_noise)
        )
    return Calibration(
        with_noise,
        predicted,
        warnings,
        details=details,
        least_squares=_peak(campaign, survey.surrogate, draws),
        groups=groups,
        unusable_runs=unusable_runs,
        is_clear=is_clear(survey, pooled.variance_share),
    )


def _details(problem: Problem, survey: Survey, of_mean: Posterior, pooled: Pooled) -> dict[str, Any]:
    """Return what the summary says of the surrogate."""

    def by_parameter(numbers: Array) -> dict[str, float]:
        return dict(zip(problem.prior.parameters, numbers.tolist(), strict=True))

    return {
        "sets": len(survey.usable),
        "stopped_early": survey.is_settled and survey.sets.spent < surrogate_sizes(problem).budget,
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


def _peak(problem: Problem, surrogate: Surrogate, draws: Array) -> dict[str, float]:
    """Return the parameters at which the surrogate is highest, by climbing from the best of the draws."""
    prior = problem.prior.of_parameters()

    def loss(point: Array) -> float:
        return float(-surrogate(prior.values(point[None]))[0])

    best_draw = draws[surrogate(draws).argmax()]
    optimum = optimize.minimize(loss, prior.points(best_draw), bounds=prior.bounds().T)
    return dict(zip(problem.prior.parameters, prior.values(optimum.x).tolist(), strict=True))


def _with_error_draws(prior: Prior, survey: Survey, posterior: Posterior, rng: np.random.Generator) -> Posterior:
    """Return the posterior of the parameters, with an axis added for each quantity that is estimated of the errors."""
    chain_count, draw_count, parameter_count = posterior.values.shape
    if not survey.error_draws.size:
        return posterior
    draws = posterior.values.reshape(-1, parameter_count)
    rows = survey.surrogate.with_error_draws(prior, draws, survey.error_draws, rng)
    values = rows.reshape(chain_count, draw_count, -1)

    of_parameters = posterior.chains.diagnostics
    of_errors = Diagnostics.of(values[..., parameter_count:])
    diagnostics = Diagnostics(
        r_hat=np.append(of_parameters.r_hat, of_errors.r_hat),
        ess_bulk=np.append(of_parameters.ess_bulk, of_errors.ess_bulk),
        ess_tail=np.append(of_parameters.ess_tail, of_errors.ess_tail),
    )
    return replace(posterior, chains=replace(posterior.chains, diagnostics=diagnostics), values=values)


def _scatter_sizes(smoothed: Smoothed, surrogate: Surrogate, draws: Array) -> Iterator[Sizes]:
    """Yield the sds of the scatter, the noise and the error left in the mean, near the posterior's `draws`."""
    region = surrogate.region
    sets = near(region, surrogate.kriging.x, draws, NEAR_RUNS)
    noise = noise_sds(smoothed.problem, np.median(draws, axis=0))
    for output, measured in smoothed.problem.data.observed:
        emulator = smoothed.emulators[output.name]
        scatter = np.sqrt(np.mean(emulator.scatter()[sets] ** 2, axis=0))
        _, variances = emulator.predict(region.to_unit(draws[:100, : region.parameters]))
        yield Sizes(output.name, measured.coordinate, scatter, noise[output.name], np.sqrt(variances.mean(axis=0)))
