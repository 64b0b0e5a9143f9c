"""The sets' likelihoods and their surrogate, against quadrature and closed forms."""

import numpy as np
import pytest
from scipy import special, stats

from calibrant.forward.emulators.region import Region
from calibrant.learn.surrogate.likelihoods import likelihoods_of
from calibrant.learn.surrogate.surrogate import Surrogate, fit_surrogate_hyperparameters
from calibrant.model.data.measurements import Discrepancy
from calibrant.model.priors.marginal import Marginal
from calibrant.model.priors.prior import Axis
from models import curves, model_of, uniform

SETS = np.array([1.0, 1.01, 1.2, 3.0])


def log_uniform(name, lower, upper):
    return Axis(name, Marginal.create("loguniform", lower=lower, upper=upper), is_noise=True)


def likelihoods(t, data, *error_axes):
    model = model_of(lambda t, a: a * t, data, uniform("a", 0, 3), *error_axes)
    return likelihoods_of(model.errors, {"y": SETS[:, None] * t})


def assert_is_the_integral(found, index, log_terms, grids, within):
    """`log_terms` are the prior's mass times the likelihood, in each cell of the grids."""
    assert found.log_likelihoods[index] == pytest.approx(special.logsumexp(log_terms), abs=within)
    weights = special.softmax(log_terms)
    for draws, grid in zip(np.log(found.error_draws[index].T), np.log(grids), strict=True):
        mean = weights @ grid
        sd = np.sqrt(weights @ (grid - mean) ** 2)
        assert (draws.mean(), draws.std()) == pytest.approx((mean, sd), abs=0.15 * sd)


@pytest.mark.parametrize("count", [3, 50, 20_000])
@pytest.mark.parametrize(
    "prior",
    [stats.loguniform(1e-4, 10), stats.loguniform(0.01, 0.055), stats.halfnorm(0, 0.01)],
    ids=["wide", "at its bound", "far in its tail"],
)
def test_a_noise_level_is_integrated_out(count, prior):
    t = np.linspace(0, 1, count)
    y = t + np.random.default_rng(0).normal(0, 0.05, count)
    arguments = [float(number) for number in prior.args]
    axis = Axis("noise_y", Marginal.of_scipy(f"scipy.{prior.dist.name}", arguments), is_noise=True)
    found = likelihoods(t, curves(t, y, sd=1.0, estimated="noise_y"), axis)

    edges = np.geomspace(max(prior.support()[0], 1e-4), min(prior.support()[1], 10), 200_001)
    levels = np.sqrt(edges[1:] * edges[:-1])
    for index, a in enumerate(SETS[:2]):
        log_terms = -np.sum((y - a * t) ** 2) / (2 * levels**2) - count * np.log(levels * np.sqrt(2 * np.pi))
        log_terms += prior.logpdf(levels) + np.log(np.diff(edges))
        assert_is_the_integral(found, index, log_terms, [levels], within=0.03)
    assert np.isfinite(found.log_likelihoods).all()
    assert found.log_likelihoods[3] < found.log_likelihoods[2] < found.log_likelihoods[:2].max()


def test_a_discrepancys_scale_and_length_are_integrated_out_with_the_noise():
    t = np.linspace(0, 1, 12)
    y = t + 0.2 * np.sin(5 * t) + np.random.default_rng(0).normal(0, 0.05, 12)
    discrepancy = Discrepancy("squared-exponential", "scale", {"t": "length"}, ())
    axes = log_uniform("noise_y", 0.01, 0.2), log_uniform("scale", 0.01, 2), log_uniform("length", 0.1, 2)
    found = likelihoods(t, curves(t, y, sd=1.0, discrepancy=discrepancy, estimated="noise_y"), *axes)

    nodes = [axis.prior.quantile((np.arange(24) + 0.5) / 24) for axis in axes]
    grids = np.array([grid.ravel() for grid in np.meshgrid(*nodes)])
    noise, scale, length = grids[..., None, None]
    covariances = noise**2 * np.eye(12) + scale**2 * np.exp(-0.5 * ((t[:, None] - t) / length) ** 2)
    log_dets = np.linalg.slogdet(2 * np.pi * covariances)[1]
    for index, a in enumerate(SETS[:3]):
        squares = np.linalg.solve(covariances, (y - a * t)[:, None])[..., 0] @ (y - a * t)
        assert_is_the_integral(found, index, -0.5 * (squares + log_dets) - 3 * np.log(24), grids, within=0.05)


def surrogate_of(function, count):
    x = stats.qmc.Sobol(2, rng=0).random(count)
    region = Region(("a", "b"), 2, np.zeros(2), np.ones(2), np.zeros(2, dtype=bool), {})
    return Surrogate.create(region, fit_surrogate_hyperparameters(x, function(x)), x, function(x))


def banana(x):
    return -50 * (x[:, 0] - 0.5) ** 2 - 200 * (x[:, 1] - np.sin(3 * x[:, 0]) / 2) ** 2


def test_trajectories_spread_less_the_more_sets_there_are_and_hold_the_truth():
    rng = np.random.default_rng(0)
    near_top = rng.normal([0.5, 0.5], 0.04, (20, 2))
    spreads = []
    for count in (16, 128):
        surrogate = surrogate_of(banana, count)
        trajectories = surrogate.trajectories(near_top, 50, rng)
        drawn = np.array([trajectories.select(index)(near_top) for index in range(50)])
        assert (np.abs(drawn.mean(axis=0) - banana(near_top)) < 4 * drawn.std(axis=0)).all()
        spreads.append(drawn.std(axis=0).mean())
    assert spreads[1] < 0.1 * spreads[0]
