"""The sampler for specimens, held against closed forms and quadrature."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, special, stats

from calibrant.infer.job import Job, Settings
from calibrant.infer.specimens.sampler import rough_draws
from calibrant.infer.target import Target
from calibrant.model.data.measurements import Discrepancy
from calibrant.model.errors.discrepancy import EXPERIMENT
from calibrant.model.priors.constraints import Constraint
from calibrant.model.priors.joint.dependence import Copula
from calibrant.model.priors.marginal import Marginal
from calibrant.studies.validation.folds import ModelFolds
from helpers import assert_matches
from models import curves, model_of, normal, population, posterior_of, uniform

T = np.linspace(0, 2, 5)
STANDARD = Marginal.create("normal", mu=0, sigma=1)


def level(t, a, **others):
    return a + 0 * t


def rough_posterior(model, steps=60):
    """A summary of short chains."""
    draws = rough_draws(Job(Target.of(model), Settings(chains=32, chain_tasks=1), seed=0), steps)
    columns = zip(model.prior.specimens.names, draws.T, strict=True)
    return {"parameters": {name: {"mean": column.mean(), "sd": column.std()} for name, column in columns}}


def on_grids(log_density, **grids):
    """The mean and sd of each grid's quantity, by its name."""
    weights = special.softmax(log_density)
    means = {name: np.sum(weights * grid) for name, grid in grids.items()}
    return {name: (mean, np.sqrt(np.sum(weights * (grids[name] - mean) ** 2))) for name, mean in means.items()}


def linear_posterior(names, slopes, prior_covariance, error_covariance, y):
    """The means and sds of a linear model's coefficients, whose prior is a centred normal."""
    weighted = np.linalg.solve(error_covariance, slopes).T
    covariance = np.linalg.inv(np.linalg.inv(prior_covariance) + weighted @ slopes)
    return dict(
        zip(names, zip(covariance @ weighted @ y.ravel(), np.sqrt(covariance.diagonal()), strict=True), strict=True)
    )


def test_correlations_within_specimens_and_among_shared_parameters_give_the_closed_form():
    y = np.random.default_rng(0).normal(1, 1, (3, 5))
    a, b, c, d = (normal(name, 0, 1) for name in "abcd")
    of_own, of_shared = np.array([[1, 0.9], [0.9, 1]]), np.array([[1, -0.8], [-0.8, 1]])
    model = model_of(
        lambda t, a, b, c, d: a + b * t + c * t**2 + d * np.cos(3 * t),
        curves(T, y, sd=1.5),
        *(a, b, c, d),
        populations=(population(a, range(3), mu=STANDARD, sigma=0.5), population(b, range(3))),
        dependences=(Copula(("a", "b"), of_own), Copula(("c", "d"), of_shared)),
    )

    names = [*(f"{name}[{index}]" for index in range(3) for name in "ab"), "a_mu", "c", "d"]
    shared = np.tile(np.column_stack([0 * T, T**2, np.cos(3 * T)]), (3, 1))
    slopes = np.hstack([np.kron(np.eye(3), np.column_stack([T**0, T])), shared])
    follows_mu = np.array([1, 0] * 3 + [1, 0, 0])
    prior = linalg.block_diag(*[of_own * np.outer([0.5, 1], [0.5, 1])] * 3, 0, of_shared) + np.outer(
        follows_mu, follows_mu
    )
    assert_matches(posterior_of(model), linear_posterior(names, slopes, prior, 1.5**2 * np.eye(15), y), 0.12, 0.08)


@pytest.mark.slow
def test_experiments_with_the_same_controls_each_have_their_own_discrepancy():
    y = np.random.default_rng(0).normal(1, 0.4, (3, 5))
    a, b = normal("a", 0, 1), normal("b", 0, 1)
    noise = uniform("noise", 0.05, 1, is_noise=True)
    data = curves(T, y, sd=1, estimated="noise", discrepancy=Discrepancy("exponential", 0.5, {"t": 2.0}, ()))
    model = model_of(lambda t, a, b: a + b * t, data, a, b, noise, populations=(population(a, range(3)),))

    names = ["a[0]", "a[1]", "a[2]", "b"]
    slopes = np.column_stack([np.repeat(np.eye(3), 5, axis=0), np.tile(T, 3)])
    levels = np.linspace(0.05, 1, 200)
    of_discrepancy = np.kron(np.eye(3), 0.25 * np.exp(-np.abs(T - T[:, None]) / 2))
    errors = [of_discrepancy + level**2 * np.eye(15) for level in levels]
    log_density = [stats.multivariate_normal.logpdf(y.ravel(), cov=slopes @ slopes.T + own) for own in errors]
    given_level = [linear_posterior(names, slopes, np.eye(4), own, y) for own in errors]

    exact = on_grids(log_density, noise=levels)
    for name in names:
        means, sds = np.transpose([moments[name] for moments in given_level])
        mean, sd_of_means = on_grids(log_density, mean=means)["mean"]
        exact[name] = mean, np.sqrt(sd_of_means**2 + special.softmax(log_density) @ sds**2)
    assert_matches(rough_posterior(model, 30), exact, 0.15, 0.1)


def test_only_the_experiment_that_is_named_keeps_its_discrepancy():
    a = normal("a", 0, 1)
    data = curves(T, np.zeros((2, 5)), discrepancy=Discrepancy("exponential", 0.5, {"t": 2.0}, ()))
    errors = model_of(level, data, a, populations=(population(a, range(2)),)).errors.with_discrepancy["y"]
    known = np.tile(np.repeat([0.3, -0.7], 5), (1000, 1))
    for controls, moments in (({EXPERIMENT: 1}, (-0.7, 0)), ({}, (0, 0.5))):
        drawn = errors.interpolate(known, np.zeros((1000, 1)), [(controls, T[:1])], np.random.default_rng(0))
        assert (drawn.mean(), drawn.std()) == pytest.approx(moments, abs=0.04)


def test_a_power_widens_the_parameters_and_not_the_noise():
    y = np.random.default_rng(0).normal([[0], [1], [3]], 0.2, (3, 20))
    a = uniform("a", -5, 8)
    noise = replace(uniform("noise", 0.05, 2, is_noise=True), prior=Marginal.create("loguniform", lower=0.05, upper=2))
    data = curves(np.arange(20.0), y, sd=1, estimated="noise")
    model = model_of(level, data, a, noise, populations=(population(a, range(3)),))
    widened = replace(model, power=0.1, anchor=np.array([0, np.nan, *y.mean(axis=1)]))

    levels = np.geomspace(0.05, 2, 2000)
    exact = on_grids(-57 * np.log(levels) - 10 * y.var(axis=1).sum() / levels**2, noise=levels)
    exact |= {f"a[{index}]": (row.mean(), np.hypot(*exact["noise"]) / np.sqrt(20 * 0.1)) for index, row in enumerate(y)}
    assert_matches(rough_posterior(widened), exact, 0.12, 0.08)


@pytest.mark.long
def test_a_population_that_a_shared_parameter_truncates_matches_quadrature():
    rng = np.random.default_rng(1)
    y = np.column_stack([np.abs(rng.normal(0, 1, 10)), rng.normal(0, 0.1, 10)])
    a, b = normal("a", 0, 2), uniform("b", -1, 1)
    sigma = Marginal.create("uniform", lower=0.3, upper=2)
    model = model_of(
        lambda t, a, b: np.where(t == 0, a, b),
        curves(T[:2], y, sd=0.1),
        *(a, b),
        populations=(population(a, range(10), mu=STANDARD, sigma=sigma),),
        constraints=(Constraint("a > b"),),
    )

    mu, sigma, b = np.meshgrid(np.linspace(-4, 3, 71), np.linspace(0.31, 1.99, 60), np.linspace(-0.2, 0.2, 40))
    log_density = -0.5 * mu**2 - 10 * special.log_ndtr((mu - b) / sigma) - 500 * (b - y[:, 1].mean()) ** 2
    sd = np.hypot(sigma, 0.1)
    for value in y[:, 0]:
        mean = (value * sigma**2 + mu * 0.1**2) / sd**2
        log_density += stats.norm.logpdf(value, mu, sd) + special.log_ndtr((mean - b) * sd / (0.1 * sigma))
    assert_matches(rough_posterior(model), on_grids(log_density, a_mu=mu, a_sigma=sigma, b=b), 0.12, 0.1)


def test_outliers_failures_and_a_constraint_cut_only_their_own_specimen():
    y = np.array([[1.5], [2.0], [2.6]]) + 0.7 * T + 0.05 * np.random.default_rng(0).standard_t(3, (3, 5))
    a, b = uniform("a", 1, 3), uniform("b", 0, 2)
    model = model_of(
        lambda t, a, b: np.where(a > 1.47, a + b * t, np.nan),
        curves(T, y, distribution="student-t", parameters={"dof": 3.0}),
        *(a, b),
        populations=(population(a, range(3)),),
        constraints=(Constraint("a < 2.6"),),
    )

    a, b = np.linspace(1.47, 2.6, 1000), np.linspace(0.5, 0.9, 100)
    terms = stats.t.logpdf(y[:, None, None] - a[:, None] - b[:, None, None] * T, 3, scale=0.05).sum(axis=-1)
    of_specimens = special.logsumexp(terms, axis=2, keepdims=True)
    exact = on_grids(of_specimens.sum(axis=0), b=b[:, None])
    for index, log_density in enumerate(terms - of_specimens + of_specimens.sum(axis=0)):
        exact |= on_grids(log_density, **{f"a[{index}]": a})
    assert_matches(rough_posterior(model), exact, 0.15, 0.1)


def test_measurements_pull_a_noise_and_a_population_far_out_of_their_priors():
    y = np.random.default_rng(0).normal(2, 1, (4, 100))
    a = normal("a", 0, 0.14)
    noise = replace(uniform("noise", 0, 1, is_noise=True), prior=Marginal.create("halfnormal", sigma=0.05))
    populations = (population(a, range(4), mu=Marginal.create("normal", mu=0, sigma=0.1), sigma=0.1),)
    model = model_of(level, curves(np.arange(100.0), y, sd=1, estimated="noise"), a, noise, populations=populations)

    mu, noise = np.meshgrid(np.linspace(0.8, 2.2, 300), np.linspace(0.6, 1.2, 300))
    log_density = -0.5 * (mu / 0.1) ** 2 - 0.5 * (noise / 0.05) ** 2
    for row in y:
        log_density += stats.norm.logpdf(row.mean(), mu, np.hypot(0.1, noise / 10))
        log_density -= 99 * np.log(noise) + 50 * row.var() / noise**2
    assert_matches(rough_posterior(model, 30), on_grids(log_density, a_mu=mu, noise=noise))


def test_a_fold_meets_the_constraints_and_is_not_narrowed_by_its_own():
    a, b = uniform("a", 0, 1), uniform("b", 0, 1)
    populations = (population(a, range(4)), population(b, [0, 0, 1, 1], "batch"))
    data = curves(np.arange(25.0), np.full((4, 25), 0.2))
    model = model_of(level, data, a, b, populations=populations, constraints=(Constraint("a < b"),))
    rng = np.random.default_rng(0)
    known = np.hstack([rng.normal(0.2, 0.01, (100, 6)), rng.uniform(0.3, 1, (100, 2))])
    a, b = ModelFolds(model, model, known, 500).sample(0, rng).T
    assert (a < b).all()
    assert b.mean() == pytest.approx(0.6, abs=0.04)  # Flat from the other specimen's 0.2 to 1.
