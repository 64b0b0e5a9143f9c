"""Priors far out in their tails, and the edges and widths that are read off draws."""

import numpy as np
import pytest
from scipy import special, stats

from calibrant.checks.far_tails import is_near_end
from calibrant.model.priors.joint.density import DrawsDensity
from calibrant.model.priors.joint.dependence import Copula
from calibrant.model.priors.joint.marginals import apparent_bounds
from calibrant.model.priors.marginal import Marginal
from calibrant.model.priors.prior import Axis, Prior

NORMAL = Marginal.create("normal", mu=0, sigma=1)


@pytest.mark.parametrize(
    ("prior", "log_above"),
    [
        (Marginal.create("halfnormal", sigma=2), lambda x: np.log(2) + special.log_ndtr(-x / 2)),
        (Marginal.create("normal", mu=0, sigma=1, lower=-1), lambda x: special.log_ndtr(-x) - special.log_ndtr(1)),
        (Marginal.create("normal", mu=0, sigma=1, lower=5), lambda x: special.log_ndtr(-x) - special.log_ndtr(-5)),
        (Marginal.create("exponential", rate=3), lambda x: -3 * x),
        (Marginal.create("gamma", shape=2, scale=1), lambda x: np.log1p(x) - x),
        (Marginal.of_scipy("scipy.weibull_min", [2]), lambda x: -(x**2)),
    ],
)
def test_scores_reach_far_into_the_upper_tail(prior, log_above):
    scores = np.array([-2, 1, 9, 20, 36])
    values = prior.at_scores(scores)
    np.testing.assert_allclose(log_above(values), special.log_ndtr(-scores), rtol=1e-6)
    np.testing.assert_allclose(prior.normal_scores(values), scores, rtol=1e-6)


def test_a_copula_holds_in_a_tail_that_thins_out_before_its_bound():
    gamma = stats.gamma(100)
    axes = (Axis("a", Marginal.create("gamma", shape=100, scale=1)), Axis("b", NORMAL))
    correlations = np.array([[1, 0.8], [0.8, 1]])
    prior = Prior(axes, {}, dependences=(Copula(("a", "b"), correlations),))
    scores = np.array([[-12.0, -9.0]])
    values = np.column_stack([gamma.ppf(special.ndtr(scores[:, 0])), scores[:, 1]])
    exact = stats.multivariate_normal(cov=correlations).logpdf(scores) - stats.norm.logpdf(scores).sum()
    assert prior.log_factors(values)[0] == pytest.approx(exact)


def test_draws_near_the_last_score_are_noticed():
    spread = np.linspace(-0.1, 0.1, 50)
    assert is_near_end(NORMAL, spread - 36.5)
    assert not is_near_end(NORMAL, spread + 30)
    assert not is_near_end(Marginal.create("uniform", lower=0, upper=1), np.ones(50))

    without_formula = Marginal.of_scipy("scipy.rice", [2])  # Its upper tail is 1 less the rest, and ends near 10.5.
    assert is_near_end(without_formula, spread + 10)
    assert not is_near_end(without_formula, spread + 5)


@pytest.mark.parametrize("size", [50, 200, 1000])
def test_draws_with_tails_get_no_edges(size):
    tables = np.random.default_rng(0).normal(size=(300, size))
    assert np.mean([np.isfinite(apparent_bounds(table)).any() for table in tables]) < 0.02
    assert np.mean([apparent_bounds(np.exp(table))[0] > 0 for table in tables]) < 0.02


def test_many_flat_draws_get_their_edges():
    for table in np.random.default_rng(0).uniform(2, 3, (20, 4000)):
        assert apparent_bounds(table) == pytest.approx((2, 3), abs=0.003)


def test_one_sticky_column_leaves_enough_draws_for_many_parameters():
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(4000, 30))
    draws[:, 0] = np.repeat(draws[:64, 0], 63)[:4000]
    density = DrawsDensity(tuple(f"p{index}" for index in range(30)), draws, (NORMAL,) * 30)
    assert len(density.scores) < 200
    sds = np.sqrt(np.linalg.eigvalsh(np.cov(density.draw(20_000, rng)[:, 1:].T)))
    np.testing.assert_allclose(sds, 1, atol=0.15)
