"""Correlated priors and densities from draws, against the distributions that they should be."""

import numpy as np
import pytest
from scipy import special, stats

import calibrant
from calibrant.learn.design.plan import fill_box
from calibrant.learn.design.regions import parameter_region
from helpers import decay, edit, write_csv

PRIORS = "a = { lower = 1, upper = 3 }\nb = { lower = 0.2, upper = 1.2 }"


def with_priors(folder, priors, top="", method='name = "direct"'):
    edit(decay(folder, method, top=top), PRIORS, priors)
    return calibrant.load(folder)


def from_draws(folder, draws, keys=""):
    write_csv(folder / "draws.csv", a=draws[:, 0], b=draws[:, 1])
    return with_priors(folder, f'a = {{ samples = "draws.csv"{keys} }}\nb = {{ samples = "draws.csv" }}')


def test_a_copula_keeps_each_prior_and_correlates_their_normal_scores(tmp_path):
    priors = 'a = { prior = "lognormal", mu = 0, sigma = 0.5 }\nb = { prior = "normal", mu = 1, sigma = 2 }'
    prior = with_priors(tmp_path, priors, 'correlations = [["b", "a", -0.8]]').prior
    known = stats.multivariate_normal([0, 1], [[0.25, -0.8], [-0.8, 4]])

    values = prior.values(prior.draw(20_000, np.random.default_rng(0)))
    with_logarithm = np.column_stack([np.log(values[:, 0]), values[:, 1]])
    np.testing.assert_allclose(np.cov(with_logarithm.T), known.cov, rtol=0.04)
    np.testing.assert_allclose(prior.log_density(values), known.logpdf(with_logarithm) - with_logarithm[:, 0])


def test_constraints_renormalise_a_copula_and_the_design_follows_both(tmp_path):
    campaign = with_priors(tmp_path, PRIORS, 'correlations = [["a", "b", 0.95]]\nconstraints = ["a < 2 and b < 0.7"]')
    assert campaign.prior.feasible_share == pytest.approx(0.25 + np.arcsin(0.95) / (2 * np.pi), rel=0.01)

    runs = fill_box(campaign, parameter_region(campaign), 20, np.empty((0, 2)), np.random.default_rng(0))
    levels = np.array([[(run["a"] - 1) / 2, run["b"] - 0.2] for run in runs])
    assert levels.max() < 0.5
    assert np.ptp(levels, axis=0).min() > 0.45
    assert np.abs(np.diff(special.ndtri(levels))).max() < 4 * np.sqrt(2 * (1 - 0.95))


@pytest.mark.parametrize(
    ("pairs", "said"),
    [
        (
            '[["a", "b", 0.9], ["b", "c", 0.9], ["a", "d", 0.1]]',
            r"definite: a and b \(0.9\); a and c \(0\); b and c \(0.9\)\.",
        ),
        ('[["a", "b", 1]]', "Give one above −1 and below 1"),
        ('[["a", "bb", 0.5]]', "'bb' is no parameter. Did you mean 'b'"),
        ('[["a", "a", 0.5]]', "paired with itself"),
        ('[["a", "b", 0.5], ["b", "a", 0.5]]', "paired twice"),
        ('[["a", "e", 0.5]]', "'e' is held at a value"),
        ('["a", "b", 0.5]', "write two parameters and a number"),
    ],
)
def test_correlations_that_cannot_hold_are_refused(tmp_path, pairs, said):
    priors = f"{PRIORS}\nc = {{ lower = 0, upper = 1 }}\nd = {{ lower = 0, upper = 1 }}\ne = {{ value = 1 }}"
    with pytest.raises(calibrant.InputError, match=f"line 3: correlations.*{said}"):
        with_priors(tmp_path, priors, f"correlations = {pairs}")


def banana(rng, count):
    a = rng.normal(size=count)
    b = rng.normal(a**2, 0.05)
    return np.column_stack([a, b]), stats.norm.logpdf(a) + stats.norm.logpdf(b, a**2, 0.05)


def two_modes(rng, count):
    draws = rng.normal(0, 0.1, (count, 2)) + np.where(rng.random((count, 1)) < 0.2, [3, -2], [0, 0])
    parts = [np.log(share) + stats.norm.logpdf(draws, at, 0.1).sum(axis=1) for share, at in ((0.2, [3, -2]), (0.8, 0))]
    return draws, special.logsumexp(parts, axis=0)


def edges(rng, count):
    a = 2 + rng.exponential(size=count)
    return np.column_stack([a, rng.uniform(-1, 1, count)]), 2 - a - np.log(2)


def skewed(rng, count):
    a = rng.lognormal(0, 1.5, count)
    b = rng.lognormal(-np.log(a), 0.02)
    return np.column_stack([a, b]), stats.lognorm.logpdf(a, 1.5) + stats.lognorm.logpdf(b, 0.02, scale=1 / a)


def ring(rng, count):
    radius, angle = rng.normal(1, 0.05, count), rng.uniform(0, 2 * np.pi, count)
    draws = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    return draws, stats.norm.logpdf(radius, 1, 0.05) - np.log(2 * np.pi * radius)


@pytest.mark.parametrize("shape", [banana, two_modes, edges, skewed, ring])
def test_a_density_from_draws_is_close_to_theirs(tmp_path, shape):
    rng = np.random.default_rng(0)
    campaign = from_draws(tmp_path, shape(rng, 4000)[0])
    fresh, log_density = shape(rng, 4000)
    inside = campaign.prior.allows(fresh)
    assert inside.mean() > 0.997
    assert -0.01 < np.mean(log_density[inside] - campaign.prior.log_density(fresh[inside])) < 0.06
    assert campaign.earlier[0].density.told_apart[0] < 0.56

    drawn = campaign.prior.values(campaign.prior.draw(4000, rng))
    assert max(stats.ks_2samp(drawn[:, index], fresh[:, index]).statistic for index in (0, 1)) < 0.04


def test_a_sticky_chain_and_a_sorted_table_are_not_taken_for_many_modes(tmp_path):
    rng = np.random.default_rng(1)
    draws = rng.normal(size=(2000, 2))
    for table in (np.repeat(draws[:400], 10, axis=0), draws[draws[:, 0].argsort()]):
        assert from_draws(tmp_path, table).earlier[0].density.component_count == 1


def test_bounds_beside_samples_cut_the_draws(tmp_path):
    prior = from_draws(tmp_path, np.random.default_rng(2).normal(size=(4000, 2)), ", lower = 0").prior
    a = prior.values(prior.draw(4000, np.random.default_rng(0)))[:, 0]
    assert a.min() > 0
    assert a.mean() == pytest.approx(np.sqrt(2 / np.pi), rel=0.05)


def test_weighted_draws_are_refused(tmp_path):
    a, weight = np.random.default_rng(2).random((2, 100))
    write_csv(tmp_path / "draws.csv", a=a, weight=weight)
    with pytest.raises(calibrant.InputError, match="'weight' seems to weight the draws"):
        with_priors(tmp_path, 'a = { samples = "draws.csv" }\nb = { lower = 0.2, upper = 1.2 }')


def test_draws_that_give_no_density_are_refused(tmp_path):
    a = np.random.default_rng(3).normal(size=500)
    with pytest.raises(calibrant.InputError, match="a and b follow from each other"):
        from_draws(tmp_path, np.column_stack([a, 2 * a]))
    with pytest.raises(calibrant.InputError, match="within the bounds are too few"):
        from_draws(tmp_path, np.column_stack([a, a[::-1]]), ", lower = 2")


def test_a_noises_sd_may_have_half_a_student_prior(tmp_path):
    edit(decay(tmp_path), "noise = 0.05", 'noise = { prior = "student-t", mu = 0, sigma = 1, dof = 3, lower = 0 }')
    prior = calibrant.load(tmp_path).prior
    assert prior.names == ["a", "b", "noise_y"]
    assert prior.axes[2].prior.quantile(np.array(0.5)) == pytest.approx(stats.t(3).ppf(0.75))
