from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

from calibrant.forward.emulators.kriging import Hyperparameters, Kriging
from calibrant.learn.design.acquisition import Acquisition, IntegratedVariance, chance_of_success, pick
from calibrant.learn.design.improvement import expected_improvement

RNG = np.random.default_rng(0)
RUNS, TARGETS, CANDIDATES = RNG.random((8, 2)), RNG.random((20, 2)), RNG.random((15, 2))
WEIGHTS = RNG.random(20)
HYPERPARAMETERS = Hyperparameters("matern52", "linear", np.array([0.3, 0.5]), 1e-8)


def kriging(x):
    return Kriging.condition(HYPERPARAMETERS, x, np.zeros((len(x), 1)))


def test_each_pick_is_the_one_that_refitting_would_choose():
    runs = RUNS
    for _, point in pick(
        [Acquisition(CANDIDATES, [IntegratedVariance(kriging(RUNS), TARGETS, WEIGHTS)], np.ones(15))], 5
    ):
        left = [WEIGHTS @ kriging(np.vstack([runs, one])).predict(TARGETS)[1] for one in CANDIDATES]
        np.testing.assert_equal(point, CANDIDATES[np.argmin(left)])
        runs = np.vstack([runs, point])


def test_runs_under_way_count_as_if_they_had_ended():
    under_way = Acquisition(
        CANDIDATES, [IntegratedVariance(kriging(RUNS[:5]), TARGETS, WEIGHTS)], np.ones(15), RUNS[5:]
    )
    ended = Acquisition(CANDIDATES, [IntegratedVariance(kriging(RUNS), TARGETS, WEIGHTS)], np.ones(15))
    np.testing.assert_allclose(under_way.gains(), ended.gains(), rtol=1e-5)


def test_no_run_is_picked_twice():
    candidates = np.vstack([RUNS[:3] + 1e-9, CANDIDATES[:2], CANDIDATES[:2]])
    picks = pick([Acquisition(candidates, [IntegratedVariance(kriging(RUNS), TARGETS, WEIGHTS)], np.ones(7))], 6)
    assert sorted(point.tolist() for _, point in picks) == sorted(CANDIDATES[:2].tolist())


def test_the_chance_of_success_falls_towards_failures():
    chance = chance_of_success(np.array([[0.1], [0.5], [0.9]]), done=np.array([[0.0]]), failed=np.array([[1.0]]))
    np.testing.assert_allclose(chance, [1, 0.5, 0], atol=1e-3)


def test_expected_improvement_equals_quadrature():
    expected = integrate.quad(lambda y: (1 - y) * stats.norm.pdf(y, 1.4, 0.7), -10, 1)[0]
    assert expected_improvement(1.0, np.array([1.4]), np.array([0.7])) == pytest.approx(expected)


def test_where_runs_scatter_each_pick_is_the_place_or_replicate_that_refitting_would_choose():
    def roughness_at(x):
        return np.exp(3 * x[:, 0])

    def smoothing(x):
        hyperparameters = replace(HYPERPARAMETERS, nugget=0.3)
        return replace(Kriging.condition(hyperparameters, x, np.zeros((len(x), 1)), roughness_at(x)), smooths=True)

    def picks_if(may_replicate):
        criterion = IntegratedVariance(smoothing(RUNS), TARGETS, WEIGHTS, roughness_at)
        acquisition = Acquisition(candidates, [criterion], np.ones(len(candidates)), may_replicate=may_replicate)
        return np.array([point for _, point in pick([acquisition], 12)])

    candidates = np.vstack([CANDIDATES, RUNS])
    runs = RUNS
    for point in picks_if(may_replicate=True):
        now, *left = [
            WEIGHTS @ smoothing(np.vstack([runs, *new])).predict(TARGETS)[1] for new in [(), *zip(candidates)]
        ]
        gains = now - np.array(left)
        assert gains[(candidates == point).all(axis=1)] > 0.98 * gains.max()
        runs = np.vstack([runs, point])
    assert len(np.unique(runs, axis=0)) < len(runs)
    assert len(np.unique(np.vstack([RUNS, picks_if(may_replicate=False)]), axis=0)) == len(runs)
