from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats

from calibrant.infer import moves
from calibrant.infer.diagnostics import Diagnostics
from calibrant.infer.job import Job, Settings
from calibrant.infer.posterior import sample
from calibrant.infer.target import Density, Target
from calibrant.infer.tmcmc import temper
from calibrant.mixture import Mixture
from calibrant.model.priors.marginal import Marginal
from calibrant.model.priors.prior import Axis, Prior

SETTINGS = Settings(particles=2000, particle_tasks=2, moves=(2, 6), chains=32, chain_tasks=2, ess=1000, max_steps=5000)


def box(likelihood, dimensions, half=10):
    prior = Marginal.create("uniform", lower=-half, upper=half)
    return Target(Prior(tuple(Axis(f"x{i}", prior) for i in range(dimensions)), {}), likelihood, "")


def two_modes(values):
    """A narrow mode of weight 0.2 and a wide one of weight 0.8."""
    narrow, wide = stats.norm.logpdf(values, -5, 0.1).sum(axis=1), stats.norm.logpdf(values, 4, 0.5).sum(axis=1)
    return special.logsumexp([narrow + np.log(0.2), wide + np.log(0.8)], axis=0)


def gumbel_sample_after(move):
    """Exact draws of a skewed density, after some moves with an ill-fitting proposal."""
    target, rng = box(lambda values: stats.gumbel_r.logpdf(values[:, 0]), 1, half=40), np.random.default_rng(0)
    density = Density(target)
    walkers = density(target.prior.points(rng.gumbel(size=(100_000, 1))))
    proposal = Mixture(np.array([0.5, 0.5]), np.array([[-0.04], [0.08]]), np.array([[[0.01]], [[0.09]]]))
    for _ in range(8):
        walkers, moved = move(walkers, density, proposal, rng)
    assert moved.mean() > 0.1
    return stats.kstest(target.prior.values(walkers.points)[:, 0], "gumbel_r").pvalue


@pytest.mark.parametrize("move", [moves.jump, lambda w, d, p, rng: moves.dram(w, d, p, 1.5, rng)], ids=["jump", "dram"])
def test_a_move_leaves_its_target_invariant(move):
    assert gumbel_sample_after(move) > 0.01


def test_that_check_catches_a_wrong_acceptance_ratio(monkeypatch):
    accept = moves._accept
    monkeypatch.setattr(moves, "_accept", lambda ratio, rng: accept(0.9 * ratio, rng))
    assert gumbel_sample_after(lambda w, d, p, rng: moves.dram(w, d, p, 1.5, rng)) < 1e-4


def test_tmcmc_weighs_unequal_modes_and_gives_the_evidence():
    target = box(two_modes, 2)
    found = [temper(Job(target, SETTINGS, seed)) for seed in range(5)]
    assert np.mean([(one.walkers.points[:, 0] < 0).mean() for one in found]) == pytest.approx(0.2, abs=0.02)
    assert np.mean([one.log_evidence for one in found]) == pytest.approx(-2 * np.log(20), abs=0.12)


def test_the_default_crosses_between_modes():
    posterior = sample(Job(box(two_modes, 2), SETTINGS, 1))
    assert posterior.converged
    assert (posterior.values[..., 0] < 0).mean() == pytest.approx(0.2, abs=0.03)
    assert posterior.log_evidence == pytest.approx(-2 * np.log(20), abs=0.08)


def test_scales_a_million_apart_and_strongly_correlated():
    sd = np.geomspace(1e-6, 1, 6)
    correlation = 0.999 * np.ones((6, 6)) + 0.001 * np.eye(6)
    normal = stats.multivariate_normal(cov=correlation)
    posterior = sample(
        Job(box(lambda v: np.atleast_1d(normal.logpdf((v - 1) / sd)) - np.log(sd).sum(), 6), SETTINGS, 2)
    )
    draws = (posterior.values.reshape(-1, 6) - 1) / sd
    assert posterior.converged
    np.testing.assert_allclose(draws.mean(axis=0), 0, atol=0.1)
    np.testing.assert_allclose(np.linalg.eigvalsh(np.cov(draws.T)), np.linalg.eigvalsh(correlation), rtol=0.15)
    assert posterior.log_evidence == pytest.approx(-6 * np.log(20), abs=0.15)


def test_a_thin_curved_ridge():
    def banana(values):
        return stats.norm.logpdf(values[:, 0]) + stats.norm.logpdf(values[:, 1], values[:, 0] ** 2, 0.05)

    posterior = sample(Job(box(banana, 2, half=30), SETTINGS, 3))
    assert posterior.converged
    np.testing.assert_allclose(posterior.values.mean(axis=(0, 1)), [0, 1], atol=0.12)
    np.testing.assert_allclose(posterior.values.std(axis=(0, 1)), [1, 2**0.5], rtol=0.15)


class Hidden:
    """Least squares with a broad poor fit everywhere, and a far better one down a gentle slope."""

    errors = SimpleNamespace(level_axes=np.full(8, -1), noise={})
    data = SimpleNamespace(has_discrepancy=False)

    def residuals(self, values):
        distance = np.linalg.norm(values - 3, axis=1, keepdims=True)
        return np.hstack([0.3 * (values - 3), 12 * (values - 3) / np.hypot(distance, 0.05)])

    def __call__(self, values):
        return -0.5 * (self.residuals(values) ** 2).sum(axis=1)


def test_the_search_finds_a_mode_that_tempering_walks_past():
    model = Hidden()
    target = replace(box(model, 4), model=model)
    model.prior = target.prior
    assert temper(Job(target, SETTINGS, 0)).walkers.points.std() > 0.2
    posterior = sample(Job(target, SETTINGS, 0))
    assert posterior.converged
    assert np.abs(posterior.values - 3).max() < 0.1


def test_diagnostics_tell_mixed_chains_from_stuck_ones():
    draws = np.random.default_rng(0).normal(size=(4, 1000, 3))
    draws[0, :, 1] += 1
    draws[..., 2] = 5
    assert (Diagnostics.of(draws).shortfall(1000) < 1).tolist() == [True, False, False]
