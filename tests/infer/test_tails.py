"""Posteriors whose sd hangs on a thin tail."""

import numpy as np
import pytest
from scipy import stats

from calibrant.infer.diagnostics import sd_ess
from calibrant.infer.job import Job, Settings
from calibrant.infer.posterior import sample
from calibrant.infer.target import Target
from calibrant.model.priors.marginal import Marginal
from calibrant.model.priors.prior import Axis, Prior

SETTINGS = Settings(particles=600, particle_tasks=1, moves=(1, 3), chains=8, chain_tasks=1, ess=1000, max_steps=20_000)
X = np.array([1, 2, 3, 5, 7, 10])
Y = np.array([112, 146, 152, 188, 215, 221])


def saturating(values):
    """Six values of top × (1 − exp(−rate x)), with the noise integrated out. A long arm leads to straight lines."""
    residuals = values[..., :1] * -np.expm1(-values[..., 1:] * X) - Y
    return -3 * np.log(np.sum(residuals**2, axis=-1))


def test_the_ess_of_an_sd_predicts_how_that_sd_scatters():
    rng = np.random.default_rng(0)
    for distribution in (stats.norm, stats.expon):
        samples = distribution.rvs(size=(4, 500, 300), random_state=rng)
        relative_error = samples.std(axis=(0, 1)).std()
        assert np.median(sd_ess(samples)) == pytest.approx(1 / (2 * relative_error**2), rel=0.2)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_thin_arm_gets_its_share_of_the_sd(seed):
    top, rate = np.meshgrid(np.linspace(1, 1000, 1000), np.geomspace(0.01, 10, 500))
    weights = np.exp(saturating(np.stack([top, rate], axis=-1)))
    exact_sd = np.sqrt(np.cov(top.ravel(), aweights=weights.ravel()))

    top_axis = Axis("top", Marginal.create("uniform", lower=1, upper=1000))
    rate_axis = Axis("rate", Marginal.create("loguniform", lower=0.01, upper=10))
    target = Target(Prior((top_axis, rate_axis), {}), saturating, "")
    values = sample(Job(target, SETTINGS, seed)).values
    assert values[..., 0].std() == pytest.approx(exact_sd, rel=0.13)
