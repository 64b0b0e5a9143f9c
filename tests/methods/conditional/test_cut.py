"""The cut posterior through planes, with no file and no process, against dense formulas and quadrature."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, special, stats

from calibrant.checks.compensation import LEAST_AGREEMENT, agreement
from calibrant.infer.cut.interpolation import Pooled
from calibrant.infer.cut.local import LocalPosterior
from calibrant.learn.conditional.sweeps import UpstreamPoint, coordinates, next_sweep
from calibrant.learn.problem import MethodOptions, Problem
from calibrant.methods.conditional.planes import Planes
from calibrant.model.priors.marginal import Marginal
from calibrant.model.priors.prior import Axis
from models import curves, model_of, uniform

LAM = uniform("lam", 1, 2, role="upstream")
SIGMA = Axis("sigma", Marginal.create("loguniform", lower=0.01, upper=3), is_noise=True)
T = np.linspace(0.5, 3, 6)


def swept(model, lam, most=5):
    """The point at `lam` once the model's own function has been swept, and the problem."""
    problem = Problem(prior=model.prior, data=model.data, simulator=None)
    point = UpstreamPoint(np.array([lam]))
    while point.wants_a_sweep and point.sweeps < most:
        values = next_sweep(problem, point)
        runs = model.forward.mean(np.pad(values, ((0, 0), (0, 1))))  # The column of any noise is not read.
        record = point.solved(problem, {"points": coordinates(problem, values), "runs": runs})
        point = replace(point.updated(problem, record), sweeps=point.sweeps + 1)
    return point, problem


def planes_of(model, count=6, posterior=None):
    points, problems = zip(*(swept(model, lam) for lam in np.linspace(1, 2, count)), strict=True)
    return Planes(replace(problems[0], options=MethodOptions(posterior=posterior)), points)


def summary_at(planes, lam):
    return planes.cut.summarise(np.array([[lam]]), np.random.default_rng(0))[0]


def quadrature(log_density, *grids):
    """The mean, sd, and 2.5% and 97.5% quantiles along each grid. The prior gives each node the same weight."""
    weights = special.softmax(log_density(*(mesh[..., None] for mesh in np.meshgrid(*grids, indexing="ij"))).sum(-1))
    rows = []
    for axis, grid in enumerate(grids):
        marginal = np.moveaxis(weights, axis, 0).reshape(len(grid), -1).sum(axis=1)
        mean = marginal @ grid
        ends = np.interp([0.025, 0.975], marginal.cumsum() - marginal / 2, grid)
        rows.append([mean, np.sqrt(marginal @ (grid - mean) ** 2), *ends])
    return np.array(rows)


def assert_close(found, exact, within=0.15):
    sds = exact[:, 1]
    np.testing.assert_allclose(found[:, 0] / sds, exact[:, 0] / sds, atol=within)
    np.testing.assert_allclose(found[:, 1], sds, rtol=within)
    np.testing.assert_allclose(found[:, 2:] / sds[:, None], exact[:, 2:] / sds[:, None], atol=3 * within)


def line(t, lam, theta):
    return lam * theta * t


def noisy_line(sd=0.2):
    return 3 * T + np.random.default_rng(1).normal(0, sd, len(T))


def test_both_theorems_equal_conditioning_on_every_measurement():
    rng, points, size, measured = np.random.default_rng(0), 6, 2, 5
    x, new = rng.random((points, 2)), rng.random((3, 2))
    slopes, noise, z = (
        rng.normal(size=(points, measured, size)),
        rng.uniform(0.1, 1, measured),
        rng.normal(size=measured),
    )
    covariances = np.linalg.inv(slopes.mT @ (slopes / noise[:, None]))
    pooled = Pooled.fit(x, np.einsum("mpq,mnq,n->mp", covariances, slopes, z / noise), covariances)

    everywhere = np.vstack([x, new])
    prior = np.zeros((len(everywhere), size, len(everywhere), size))
    for index in range(size):
        r = np.sqrt(5) * np.abs(everywhere[:, None] - everywhere) / pooled.lengths[index]
        prior[:, index, :, index] = pooled.variances[index] * np.prod((1 + r + r**2 / 3) * np.exp(-r), axis=2)
    prior, trend = prior.reshape(len(everywhere) * size, -1), np.tile(pooled.trend, len(everywhere))
    seen = np.hstack([linalg.block_diag(*slopes), np.zeros((points * measured, len(new) * size))])
    gain = np.linalg.solve(seen @ prior @ seen.T + np.diag(np.tile(noise, points)), seen @ prior).T
    mean, covariance = trend + gain @ (np.tile(z, points) - seen @ trend), prior - gain @ seen @ prior

    means, blocks, _ = pooled(everywhere)
    np.testing.assert_allclose(means.ravel(), mean, atol=1e-8)
    wanted = [covariance[start : start + size, start : start + size] for start in range(0, len(mean), size)]
    np.testing.assert_allclose(blocks, wanted, atol=1e-8)
    assert pooled.variances.max() > 1e-2, "a prior that says everything would test nothing"


def test_under_known_noise_the_cut_is_exact_and_the_pooled_too_narrow():
    y = noisy_line()
    model = model_of(line, curves(T, y, sd=0.2), LAM, uniform("theta", 0, 5))
    exact = quadrature(lambda theta: stats.norm.logpdf(y, 1.33 * theta * T, 0.2), np.linspace(0, 5, 4001))
    assert_close(summary_at(planes_of(model, 20), 1.33), exact, within=0.02)
    assert summary_at(planes_of(model, 20, "pooled"), 1.33)[0, 1] < 0.8 * exact[0, 1]


def test_a_bound_truncates_the_closed_form():
    y = noisy_line()
    planes = planes_of(model_of(line, curves(T, y, sd=0.2), LAM, uniform("theta", 1.7, 5)), 10)
    exact = quadrature(lambda theta: stats.norm.logpdf(y, 1.95 * theta * T, 0.2), np.linspace(1.7, 1.8, 4001))
    assert_close(summary_at(planes, 1.95), exact, within=0.1)


def test_with_few_measurements_and_estimated_noise_the_posterior_is_students():
    y = noisy_line()
    planes = planes_of(model_of(line, curves(T, y, sd=1, estimated="sigma"), LAM, uniform("theta", 0, 5), SIGMA))
    # Under p(σ) ∝ 1 / σ the slope is Student's, and σ² is scaled inverse χ², both with n − 1 degrees of freedom.
    slope, dof = y @ T / (T @ T), len(T) - 1
    s = np.sqrt(np.sum((y - slope * T) ** 2) / dof)
    theta, sigma = (
        stats.t(dof, slope / 1.33, s / 1.33 / np.sqrt(T @ T)),
        stats.gengamma(dof / 2, -2, 0, s * np.sqrt(dof / 2)),
    )
    exact = np.array([[one.mean(), one.std(), *one.interval(0.95)] for one in (theta, sigma)])
    assert_close(summary_at(planes, 1.33), exact)

    draws = planes.cut.draw(np.full((4000, 1), 1.33), np.random.default_rng(0))
    middle_half = np.diff(theta.interval(0.5))[0]
    assert stats.iqr(draws[:, 1]) == pytest.approx(middle_half, rel=0.1), "a normal's of the same sd is 20% wider"


def test_at_a_bound_the_estimated_noise_takes_up_the_misfit():
    y = noisy_line()
    data = curves(T, y, sd=1, estimated="sigma")
    planes = planes_of(
        model_of(lambda t, lam, theta: (0.1 * lam + theta) * t, data, LAM, uniform("theta", 3.2, 9), SIGMA)
    )
    grids = np.linspace(3.2, 5, 2001), np.geomspace(0.01, 3, 300)
    exact = quadrature(lambda theta, sigma: stats.norm.logpdf(y, (0.11 + theta) * T, sigma), *grids)
    assert exact[1, 0] > 3 * 0.2
    assert_close(summary_at(planes, 1.1), exact)


def test_a_planes_misfit_does_not_pass_for_noise():
    """The curvature is at right angles to the slope, so it moves θ nowhere, and only the noise shows it."""
    t = np.linspace(-1, 1, 21)
    y = 0.1 * t + 0.01 + np.random.default_rng(0).normal(0, 0.03, len(t))
    data = curves(t, y, sd=1, estimated="sigma")
    model = model_of(lambda t, lam, theta: lam * theta * t + theta**2, data, LAM, uniform("theta", -1, 1), SIGMA)
    sigma_after = {most: model.prior.axes[2].value(swept(model, 1.0, most)[0].posterior.mean[1])[0] for most in (1, 5)}
    assert sigma_after[1] > 0.06
    assert sigma_after[5] == pytest.approx(np.std(y - 0.1 * t - 0.01), rel=0.15)


def correlated(y, mean):
    return stats.multivariate_normal(y, 0.04 * np.exp(-np.abs(T - T[:, None]))).logpdf(mean)[:, None]


def censored(y, mean):
    return np.where(T > 2, stats.norm.logsf(y, mean, 0.2), stats.norm.logpdf(y, mean, 0.2))


@pytest.mark.parametrize(
    ("noise", "log_density"),
    [
        ({"distribution": "student-t", "parameters": {"dof": 3.0}}, lambda y, mean: stats.t.logpdf(y, 3, mean, 0.2)),
        ({"proportional": 0.05}, lambda y, mean: stats.norm.logpdf(y, mean, np.hypot(0.2, 0.05 * mean))),
        ({"correlation_length": 1.0}, correlated),
        ({"distribution": "poisson"}, stats.poisson.logpmf),
        ({}, censored),
    ],
    ids=["student", "proportional", "correlated", "counts", "censored"],
)
@pytest.mark.long
def test_other_errors_match_quadrature_through_a_curved_simulator(noise, log_density):
    def growth(t, lam, theta):
        return 4 * lam * t * np.exp(theta)

    y = np.random.default_rng(2).normal(growth(T, 1.5, 0), 0.2)
    if noise.get("distribution") == "poisson":
        y = np.random.default_rng(2).poisson(growth(T, 1.5, 1.5)).astype(float)
    data = curves(T, y, sd=0.2, **noise)
    if log_density is censored:
        (output,) = data.outputs
        data = replace(data, outputs=(replace(output, measured=replace(output.measured, censored=1.0 * (T > 2))),))

    planes = planes_of(model_of(growth, data, LAM, uniform("theta", -1, 2.5)))
    exact = quadrature(lambda theta: log_density(y, growth(T, 1.33, theta)), np.linspace(-1, 2.5, 8001))
    assert_close(summary_at(planes, 1.33), exact)
    assert agreement(planes.posteriors).mean() >= LEAST_AGREEMENT


def test_a_fold_is_the_posterior_of_the_other_experiments():
    y = np.array([noisy_line(), 2.5 * T])
    point, problem = swept(model_of(line, curves(T, y, sd=0.2), LAM, uniform("theta", 0, 5)), 1.5)
    fold = LocalPosterior.solve(point.model(problem).without(0), None)
    assert problem.prior.axes[1].value(fold.mean)[0] == pytest.approx(2.5 / 1.5, abs=1e-3)


def test_the_shift_is_how_far_the_residuals_of_the_regression_move_least_squares():
    data = curves(T, 1.5 * np.exp(0.4 * T), sd=0.2)
    point, _ = swept(model_of(lambda t, lam, theta: lam * np.exp(theta * t), data, LAM, uniform("theta", 0, 1)), 1.5, 1)
    design = np.column_stack([np.ones(6), point.plane.points])
    coefficients = np.linalg.lstsq(design, point.plane.runs["y"] / 0.2)[0]
    residuals, slope = point.plane.runs["y"] / 0.2 - design @ coefficients, coefficients[1]
    assert point.posterior.shift == pytest.approx(np.sqrt(np.sum((residuals @ slope) ** 2) / 4 / (slope @ slope)), 1e-3)


@pytest.mark.parametrize("noise", [(), (SIGMA,)], ids=["known", "estimated"])
def test_parameters_that_cannot_make_up_for_the_upstream_ones_fail_the_compensation_test(noise):
    data = curves(T, 1.5 + noisy_line(0.02), sd=1 if noise else 0.02, estimated="sigma" if noise else None)
    model = model_of(lambda t, lam, theta: lam + theta * t, data, LAM, uniform("theta", 0, 5), *noise)
    assert agreement(planes_of(model, 5).posteriors).mean() < LEAST_AGREEMENT
