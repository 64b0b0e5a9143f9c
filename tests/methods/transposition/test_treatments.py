"""The treatments of model error as parts of a model, against quadrature."""

import numpy as np
import pytest
from scipy import optimize, stats

from calibrant.infer.job import Job, Settings
from calibrant.infer.posterior import sample
from calibrant.infer.target import Target
from calibrant.infer.tmcmc import temper
from calibrant.learn.problem import MethodOptions, Problem
from calibrant.methods.transposition.hierarchical_prior import HierarchicalPrior
from calibrant.methods.transposition.result import treatment_outcome
from calibrant.methods.transposition.treatments import TreatedFolds, treated
from calibrant.model.priors.prior import Prior
from models import curves, model_of, normal, uniform

T = np.array([0.0, 1.0, 2.0])
Y = np.array([1.3, 1.6, 2.5])
ERROR = uniform("e", 0, 1, role="model-error")
A_GRID = np.linspace(-1, 4, 500)[:, None]
E_GRID = (np.arange(401) + 0.5) / 401


def line(t, a, e):
    return a + e * t


def outcome_of(model, error):
    def roughly(trial):
        return trial.prior.values(temper(Job(Target.of(trial), Settings(particles=2000), 0)).walkers.points)

    options = MethodOptions(error=error)
    treated_model, estimate = treated(model, options, roughly)
    target = Target(treated_model.prior, treated_model.log_likelihood, "")
    posterior = sample(Job(target, Settings(particles=1000, chains=16, chain_tasks=1, ess=3000, max_steps=3000), 0))
    problem = Problem(prior=model.prior, data=model.data, simulator=None, options=options)
    return treatment_outcome(problem, posterior, estimate)


def by_quadrature(error):
    """The most probable α, and the prior times the likelihood on the grid of a and e, with their cell's area."""
    likelihood = np.prod(stats.norm.pdf(Y, line(T, A_GRID[..., None], E_GRID[:, None]), 0.3), axis=-1)
    joint = stats.norm.pdf(A_GRID, 1, 1) * likelihood * (5 / 499) / 401

    def prior(alpha):
        return stats.truncnorm.pdf(E_GRID, -alpha / 0.45, (1 - alpha) / 0.45, alpha, 0.45)

    best = optimize.minimize_scalar(lambda alpha: -np.sum(joint * prior(alpha)), bounds=(-3, 3)).x
    priors = {
        "none": 401 * (E_GRID == 0.5),
        "uniform": 1,
        "hierarchical-map": prior(best),
        "hierarchical": sum(map(prior, np.linspace(best - 4, best + 4, 200))),
    }
    return best, joint * priors[error]


def assert_has_the_moments(draws, density, within):
    for column, grid in enumerate(np.broadcast_arrays(A_GRID, E_GRID)):
        mean = np.average(grid, weights=density)
        sd = np.sqrt(np.average((grid - mean) ** 2, weights=density))
        found = draws[..., column]
        assert (found.mean(), found.std()) == pytest.approx((mean, sd), abs=within * sd + 1e-6)


@pytest.mark.parametrize("error", ["none", "uniform", "hierarchical-map", "hierarchical"])
def test_a_treatment_gives_the_posterior_of_quadrature(error):
    outcome = outcome_of(model_of(line, curves(T, Y, sd=0.3), normal("a", 1, 1), ERROR), error)
    alpha, density = by_quadrature(error)
    assert_has_the_moments(outcome.posterior.values, density, within=0.08)
    assert outcome.warnings == []
    if error != "hierarchical":
        assert outcome.posterior.log_evidence == pytest.approx(np.log(density.sum()), abs=0.1)
    if "hierarchical" in error:
        assert outcome.details["alpha"]["e"] == pytest.approx(alpha, abs=0.15)
        assert outcome.details["confidence"] > 0.95


@pytest.mark.parametrize("error", ["none", "hierarchical"])
def test_a_fold_knows_nothing_of_the_experiment_that_it_leaves_out(error):
    rng = np.random.default_rng(0)
    model = model_of(line, curves(T, [Y, Y + 2 * T], sd=0.3), normal("a", 1, 1), ERROR)
    options = MethodOptions(error=error)
    near = treated(model, MethodOptions(error="none" if error == "none" else "uniform"), None)[0].prior
    folds = TreatedFolds(model, model, near.values(near.draw(300, rng)), 2000, options, None)
    assert_has_the_moments(folds.sample(1, rng), by_quadrature(error)[1], within=0.15)


@pytest.mark.parametrize("alpha", [-10.0, 0.3, 10.0])
def test_the_prior_that_is_sampled_is_the_one_that_is_reweighted(alpha):
    hierarchical = HierarchicalPrior.of(Prior((uniform("e", 2, 6, role="model-error"),), {}), MethodOptions())
    prior = hierarchical.given(np.array([alpha]))
    draws = prior.values(prior.draw(20, np.random.default_rng(0)))
    assert prior.log_density(draws) + np.log(4) == pytest.approx(hierarchical.log_density(draws, np.array([alpha])))


def test_the_embedded_error_is_that_of_importance_sampling():
    outcome = outcome_of(model_of(line, curves(T, Y, sd=0.3), uniform("a", 0, 3), ERROR), "embedded")
    centre, spread = np.random.default_rng(0).random((2, 400_000, 2)) * [[[1]], [[0.5]]]
    inside = (spread < np.minimum(centre, 1 - centre)).all(axis=1)
    centre, spread = centre[inside] * [3, 1], spread[inside] * [3, 1]
    sd = np.sqrt(0.3**2 + (spread[:, :1] ** 2 + (spread[:, 1:] * T) ** 2) / 3)
    weights = np.prod(stats.norm.pdf(Y, centre[:, :1] + centre[:, 1:] * T, sd), axis=1)

    found = [*np.moveaxis(outcome.posterior.values, -1, 0), outcome.extra["spread_a"], outcome.extra["spread_e"]]
    for draws, exact in zip(found, np.hstack([centre, spread]).T, strict=True):
        assert draws.mean() == pytest.approx(np.average(exact, weights=weights), abs=0.1 * draws.std())
    assert outcome.posterior.log_evidence == pytest.approx(np.log(weights.mean()), abs=0.15)
