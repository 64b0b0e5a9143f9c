import numpy as np
import pytest
from scipy import integrate, stats

from calibrant.model.priors.constraints import Constraint
from calibrant.model.priors.marginal import Marginal
from calibrant.model.priors.prior import Axis, Prior

KNOWN = [
    (Marginal.create("uniform", lower=-1, upper=3), stats.uniform(-1, 4)),
    (Marginal.create("loguniform", lower=1e-3, upper=10), stats.loguniform(1e-3, 10)),
    (Marginal.create("normal", mu=1, sigma=2), stats.norm(1, 2)),
    (Marginal.create("normal", mu=1, sigma=0.5, lower=0, upper=1.5), stats.truncnorm(-2, 1, 1, 0.5)),
    (Marginal.create("lognormal", mu=2, sigma=0.7), stats.lognorm(0.7, scale=np.exp(2))),
    (Marginal.create("halfnormal", sigma=3), stats.halfnorm(scale=3)),
    (Marginal.create("halfcauchy", scale=2), stats.halfcauchy(scale=2)),
    (Marginal.create("exponential", rate=5), stats.expon(scale=0.2)),
    (Marginal.create("exponential", scale=2, upper=3), stats.truncexpon(1.5, scale=2)),
    (Marginal.create("beta", alpha=0.8, beta=3, lower=2, upper=6), stats.beta(0.8, 3, 2, 4)),
    (Marginal.create("gamma", shape=0.7, rate=4), stats.gamma(0.7, scale=0.25)),
    (Marginal.create("inverse-gamma", shape=3, scale=2), stats.invgamma(3, scale=2)),
    (Marginal.create("student-t", mu=1, sigma=2, dof=4), stats.t(4, 1, 2)),
    (Marginal.create("triangular", lower=1, mode=2, upper=5), stats.triang(0.25, 1, 4)),
    (Marginal.create("triangular", lower=1, mode=1, upper=5), stats.triang(0, 1, 4)),
]


@pytest.mark.parametrize(("prior", "known"), KNOWN, ids=[str(prior) for prior, _ in KNOWN])
class TestEachPrior:
    def test_density_and_quantiles_are_scipys(self, prior, known):
        levels = np.array([0.001, 0.2, 0.5, 0.97])
        np.testing.assert_allclose(prior.quantile(levels), known.ppf(levels), rtol=1e-9, atol=1e-12)
        np.testing.assert_allclose(prior.log_density(known.ppf(levels)), known.logpdf(known.ppf(levels)), atol=1e-9)

    def test_density_in_sampler_coordinates_integrates_to_one(self, prior, known):
        prior = Prior((Axis("x", prior),), {})
        points = np.linspace(-25, 25, 400_001)
        assert integrate.trapezoid(np.exp(prior.log_prior(points[:, None])[0]), points) == pytest.approx(1, abs=2e-4)

    def test_normal_scores_have_the_same_probability(self, prior, known):
        scores = np.array([-5, -1, 0.3, 2, 5])
        np.testing.assert_allclose(prior.normal_scores(known.ppf(stats.norm.cdf(scores))), scores, atol=1e-5)

    def test_design_range_is_finite_and_holds_nearly_all(self, prior, known):
        low, high = prior.design_range()
        assert np.isfinite([low, high]).all()
        assert known.cdf(high) - known.cdf(low) > 0.9979


def test_constraints_restrict_and_renormalise_the_prior():
    unit = Marginal.create("uniform", lower=0, upper=1)
    rule = Constraint.parse("0 < a < b and sqrt(b) < c", ["a", "b", "c"])
    prior = Prior((Axis("a", unit), Axis("b", unit)), {"c": 0.5**0.5}, (rule,))
    assert prior.feasible_share == pytest.approx(1 / 8, rel=0.01)
    values = prior.values(prior.draw(4000, np.random.default_rng(0)))
    assert (values[:, 0] < values[:, 1]).all()
    np.testing.assert_allclose(values.mean(axis=0), [1 / 6, 1 / 3], atol=0.01)
    assert prior.log_prior(prior.points(np.array([[0.4, 0.3]])))[0] == -np.inf


@pytest.mark.parametrize("text", ["__import__('os').getcwd() > 0", "a.real > 0", "a ^ 2 > 1", "a == 1", "a + 1", "a >"])
def test_a_constraint_is_only_ever_an_inequality(text):
    with pytest.raises(ValueError, match=r"not allowed|not an inequality"):
        Constraint.parse(text, ["a"])
