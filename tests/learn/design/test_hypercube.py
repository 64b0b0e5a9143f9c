import numpy as np
from scipy.spatial.distance import cdist, pdist
from scipy.stats import qmc

from calibrant.learn.design.hypercube import maximin_hypercube, space_filling

NONE = np.empty((0, 3))


def test_it_is_latin_and_beats_the_best_of_many_random_ones():
    points = maximin_hypercube(30, NONE, np.random.default_rng(0))
    assert (np.sort((points * 30).astype(int), axis=0) == np.arange(30)[:, None]).all()
    best = max(pdist(qmc.LatinHypercube(3, rng=seed).random(30)).min() for seed in range(500))
    assert pdist(points).min() > 1.3 * best


def test_a_second_batch_keeps_away_from_the_first():
    first = maximin_hypercube(20, NONE, np.random.default_rng(0))
    aware, blind = (maximin_hypercube(20, known, np.random.default_rng(1)) for known in (first, NONE))
    assert cdist(aware, first).min() > 1.5 * cdist(blind, first).min()


def test_constraints_leave_the_count_asked_for():
    points = space_filling(25, NONE, lambda x: x[:, 0] > 2 * x[:, 1], np.random.default_rng(0))
    assert len(points) == 25
    assert (points[:, 0] > 2 * points[:, 1]).all()
    assert pdist(points).min() > 0.12
