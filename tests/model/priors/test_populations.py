"""Populations that bounds, constraints and correlations shape, held against closed forms."""

import numpy as np
import pytest
from scipy import stats

from calibrant.errors import InputError
from calibrant.model.priors.constraints import Constraint
from calibrant.model.priors.joint.dependence import Copula
from calibrant.model.priors.marginal import Marginal
from calibrant.model.priors.prior import Axis, Prior
from models import normal, population, uniform

VAGUE = Marginal.create("normal", mu=0, sigma=10)
BATCHES = [0, 0, 1, 1]


def estimated(name, specimens=range(4), per="experiment", sigma=1.0, **bounds):
    """A normal population whose mean is estimated."""
    axis = Axis(name, Marginal.create("normal", mu=0, sigma=10, **bounds))
    return population(axis, specimens, per, mu=VAGUE, sigma=sigma)


def specimens_of(constraint, *populations, shared=(), dependences=()):
    axes = (*(Axis(entry.name, entry.prior) for entry in populations), *shared)
    constraints = (Constraint(constraint),) if constraint else ()
    return Prior(axes, {"two": 2.0}, constraints, dependences, populations).specimens


def row_of(specimens, **by_name):
    return np.array([[by_name.get(name, 0.0) for name in specimens.names]])


def log_allowed(specimens, **by_name):
    """The sum over all the specimens of the logarithm of the share of their population that is allowed."""
    row = row_of(specimens, **by_name)
    return sum(joint.log_copula(row).sum() - joint.log_factor(row)[0] for joint in specimens.joint_populations)


@pytest.mark.parametrize("mu", [-12, -1, 0.2, 2])
@pytest.mark.parametrize(
    ("constraint", "intervals"),
    [
        ("0 < a < two + 1", [(0, 3)]),
        ("a >= 0 and b < 0.9 and log(a) < 0 and a < 1", [(0, 1)]),
        ("b < a < b + 0.02", [(0.5, 0.52)]),
        ("a < -30 or not a < b", [(-np.inf, -30), (0.5, np.inf)]),
        ("a * a > two * two", [(-np.inf, -2), (2, np.inf)]),
    ],
)
def test_the_allowed_share_of_one_population_is_exact(constraint, intervals, mu):
    specimens = specimens_of(constraint, estimated("a"), shared=[uniform("b", 0, 1)])
    exact = sum(stats.norm.sf(lower - mu) - stats.norm.sf(upper - mu) for lower, upper in intervals)
    assert log_allowed(specimens, a_mu=mu, b=0.5) / 4 == pytest.approx(np.log(exact), abs=0.002)


@pytest.mark.parametrize(("count", "within"), [(2, 0.002), (3, 0.02), (5, 0.02)])
def test_the_allowed_share_of_correlated_populations_is_that_of_a_half_space(count, within):
    names = tuple("abcde"[:count])
    sigmas = np.geomspace(0.05, 1, count)
    correlations = 0.4 + 0.6 * np.eye(count)
    populations = [estimated(name, sigma=sigma) for name, sigma in zip(names, sigmas, strict=True)]
    specimens = specimens_of(" + ".join(names) + " > 0", *populations, dependences=(Copula(names, correlations),))
    sd = np.sqrt(sigmas @ correlations @ sigmas)
    for score in np.linspace(-4, 3, 57):
        share = np.exp(log_allowed(specimens, a_mu=score * sd) / 4)
        assert abs(share - stats.norm.cdf(score)) < min(within, 0.1 * share)


def test_a_constraint_truncates_the_finer_population_given_the_coarser():
    batches = estimated("b", BATCHES, "batch")
    values = {"a_mu": 0.3, "b_mu": 1.0, "b[0]": -0.5, "b[1]": 1.5}
    of_a = stats.norm.logsf([-0.5, 1.5], 0.3)

    nested = specimens_of("a > b and b < 2", estimated("a"), batches)
    assert log_allowed(nested, **values) == pytest.approx(2 * of_a.sum() + 2 * stats.norm.logcdf(1), abs=1e-3)
    crossed = specimens_of("a > b", estimated("a", [0, 1, 1, 2], "sensor"), batches)
    assert log_allowed(crossed, **values) == pytest.approx(of_a[0] + 2 * of_a[1], abs=1e-3)


def test_bounds_keep_their_distribution_under_a_correlation_and_a_constraint():
    copula = Copula(("a", "b"), np.array([[1, 0.8], [0.8, 1]]))
    specimens = specimens_of("a < 1", estimated("a", lower=0, upper=2), estimated("b"), dependences=(copula,))
    cut = stats.truncnorm(1, 3, loc=-1)
    assert log_allowed(specimens, a_mu=-1, **{f"a[{index}]": 0.5 for index in range(4)}) / 4 == pytest.approx(
        cut.logcdf(1), abs=1e-3
    )

    a, b = specimens.with_new_specimen(np.tile(row_of(specimens, a_mu=-1), (4000, 1)), np.random.default_rng(0)).T[:2]
    assert stats.kstest(a, stats.truncnorm(1, 2, loc=-1).cdf).pvalue > 0.001
    scores = specimens.populations[0].normal_scores(a, {"a_mu": -1.0})
    np.testing.assert_allclose(scores, stats.norm.ppf(cut.cdf(a)), atol=1e-8)
    assert stats.kstest((b - 0.8 * scores) / 0.6, "norm").pvalue > 0.001


def test_a_new_batch_is_drawn_before_its_specimen():
    specimens = specimens_of("a > b", estimated("a"), estimated("b", BATCHES, "batch"))
    a, b = specimens.with_new_specimen(np.tile(row_of(specimens), (2000, 1)), np.random.default_rng(0)).T[:2]
    assert (a > b).all()
    assert stats.kstest(b, "norm").pvalue > 0.001


def test_a_new_specimen_suits_the_known_ones():
    fixed = population(uniform("a", 0, 1), range(4)), population(uniform("b", 0, 1), BATCHES, "batch")
    specimens = specimens_of("a < b", *fixed)
    rng = np.random.default_rng(0)
    row = [0, 0, 0.1, 0.2, 0.7, 0.8, 0.6, 0.9]  # A new a and b, four known a, and two known b.
    values = specimens.with_new_specimen(np.tile(row, (4000, 1)), rng)

    a, b = specimens.of_labels(values, {"batch": "0"}, rng).T
    assert (b == 0.6).all()
    assert stats.kstest(a, stats.uniform(0, 0.6).cdf).pvalue > 0.001
    with pytest.raises(InputError, match="breaks the constraints"):
        specimens.of_labels(values, {"experiment": "3", "batch": "0"}, rng)


def test_the_density_of_correlated_specimens_is_a_multivariate_normal():
    copula = Copula(("a", "b"), np.array([[1, -0.7], [-0.7, 1]]))
    specimens = specimens_of(
        "", estimated("a", sigma=2), population(normal("b", 1, 3), range(4)), dependences=(copula,)
    )
    row = np.random.default_rng(0).normal(size=11)
    pairs = stats.multivariate_normal([row[2], 1], [[4, -4.2], [-4.2, 9]]).logpdf(row[3:].reshape(2, 4).T)
    assert specimens.log_density(row[None])[0] == pytest.approx(pairs.sum() + stats.norm.logpdf(row[2], 0, 10))
