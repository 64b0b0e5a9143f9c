"""Sampling along a thin curved ridge."""

import numpy as np
import pytest

from calibrant.infer.job import Job, Settings
from calibrant.infer.straightening import Straightening
from calibrant.infer.target import Target
from calibrant.infer.tmcmc import temper
from calibrant.mixture import Mixture
from calibrant.model.priors.prior import Prior
from helpers import assert_matches
from models import curves, model_of, normal, posterior_of, uniform


def unbounded(names):
    return Prior(tuple(normal(name, 0, 1) for name in names), {})


def test_a_normal_cloud_needs_no_straightening():
    assert Straightening.fit(np.random.default_rng(0).standard_normal((500, 4)), unbounded("abcd")) is None


def test_a_parabola_is_straightened_and_the_map_undone():
    along, across = np.random.default_rng(0).standard_normal((2, 500))
    points = np.column_stack([along, along + 0.05 * along**2 + 1e-3 * across])
    straightening = Straightening.fit(points, unbounded("ab"))

    scores = straightening.scores(points)
    assert abs(np.corrcoef(scores[:, 1], across)[0, 1]) > 0.9
    undone, log_jacobian = straightening.points(scores)
    assert undone == pytest.approx(points)
    slopes = (straightening.points(scores[0] + 1e-6 * np.eye(2))[0] - points[0]) / 1e-6
    assert log_jacobian[0] == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-4)


def test_the_ridge_of_a_product_is_straightened_by_logarithms():
    prior = Prior((uniform("a", 0, 100), uniform("b", -100, 0)), {})
    along, across = np.random.default_rng(0).standard_normal((2, 500))
    points = prior.points(np.column_stack([5 * np.exp(along / 3), -2 * np.exp(1e-6 * across - along / 3)]))
    straightening = Straightening.fit(points, prior)

    scores = straightening.scores(points)
    assert abs(np.corrcoef(scores[:, 1], across)[0, 1]) > 0.9
    undone, log_jacobian = straightening.points(scores)
    assert undone == pytest.approx(points)
    slopes = (straightening.points(scores[0] + 1e-3 * np.eye(2))[0] - undone[0]) / 1e-3
    assert log_jacobian[0] == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-2)


def test_tempering_falls_back_on_the_targets_own_reference_where_another_misses_the_posterior():
    def likelihood(values):
        return np.where(np.abs(values[:, 0]) < 1e-6, 0.0, -np.inf)

    def around_zero(sd):
        return Mixture(np.ones(1), np.zeros((1, 1)), np.full((1, 1, 1), sd))

    target = Target(Prior((normal("a", 0, 1),), {}), likelihood, "", reference=around_zero(1e-6))
    tempered = temper(Job(target, Settings(particles=2000), 0), around_zero(1.0))
    assert tempered.log_evidence == pytest.approx(np.log(2e-6 / np.sqrt(2 * np.pi)), abs=0.2)


def test_the_chains_travel_the_whole_of_a_thin_ridge():
    data = curves(np.zeros(1), [0.0], sd=1e-3)
    model = model_of(lambda t, a, b: b - a - 0.1 * a**2, data, normal("a", 0, 1), uniform("b", -20, 20))
    assert_matches(posterior_of(model), {"a": (0, 1), "b": (0.1, np.sqrt(1.02))}, mean_within=0.1, sd_within=0.08)
