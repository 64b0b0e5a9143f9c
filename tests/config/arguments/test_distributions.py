import numpy as np
import pytest
from scipy import stats

from calibrant.config.arguments.distributions import prior_keys
from calibrant.config.keys.noise import NoiseKeys
from calibrant.config.keys.priors import ParameterKeys

DISTRIBUTIONS = [
    stats.uniform(2, 3),
    stats.norm(loc=1, scale=2),
    stats.t(4, 1, 2),
    stats.truncnorm(-1, np.inf, loc=3, scale=2),
    stats.triang(0.3, 1, 4),
    stats.beta(a=2, b=5, scale=10),
    stats.loguniform(0.1, 10, scale=2),
    stats.lognorm(0.5, scale=3),
    stats.halfnorm(scale=2),
    stats.halfcauchy(0, 2),
    stats.expon(scale=4),
    stats.gamma(3, scale=2),
    stats.invgamma(3, scale=2),
    stats.gamma(3, 1, 2),
    stats.expon(5),
    stats.weibull_min(0.8, scale=5),
    stats.laplace(1, 2),
    stats.genextreme(0.2),
]


@pytest.mark.parametrize("distribution", DISTRIBUTIONS, ids=lambda distribution: distribution.dist.name)
def test_a_distribution_becomes_the_same_prior(distribution):
    prior = ParameterKeys.model_validate(prior_keys(distribution)).build()
    levels = np.array([0.01, 0.3, 0.5, 0.99])
    values = distribution.ppf(levels)
    np.testing.assert_allclose(prior.quantile(levels), values, rtol=1e-8)
    np.testing.assert_allclose(prior.log_density(values), distribution.logpdf(values), atol=1e-8)
    np.testing.assert_allclose(prior.normal_scores(values), stats.norm.ppf(levels), atol=1e-7)


def test_the_newer_classes_truncation_and_a_noise():
    assert prior_keys(stats.Normal(mu=1, sigma=2)) == {"prior": "normal", "mu": 1, "sigma": 2}
    assert prior_keys(stats.Uniform(a=1, b=4)) == {"prior": "uniform", "lower": 1, "upper": 4}
    half = NoiseKeys.model_validate(prior_keys(stats.laplace(0, 2)) | {"lower": 0}).build()
    assert half.log_density(np.array(1.0)) == pytest.approx(stats.expon(scale=2).logpdf(1))


@pytest.mark.parametrize(
    ("distribution", "message"),
    [
        (stats.poisson(3), "continuous"),
        (stats.multivariate_normal([0, 0]), "correlations"),
        (stats.norm, "no arguments"),
        (stats.norm([0, 1]), "single numbers"),
        (stats.norm(0, -1), "refuses"),
        (stats.rv_histogram(np.histogram([1, 2, 2, 3])), "samples"),
        (stats.truncate(stats.Normal(), 0, 1), "samples"),
    ],
)
def test_what_is_no_prior_is_refused(distribution, message):
    with pytest.raises(ValueError, match=message):
        prior_keys(distribution)
