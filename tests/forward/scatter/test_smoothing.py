"""The emulator of a mean over seeds, against dense formulas and known means."""

import numpy as np
import pytest
from scipy import optimize

from calibrant.forward.emulators.fitting import averaged, objective
from calibrant.forward.emulators.kriging import Hyperparameters, Kriging
from calibrant.forward.emulators.transform import OutputTransform
from calibrant.forward.scatter.smoothing import fit_smoother, smoother_from
from calibrant.forward.scatter.unbiasing import fit_smoother_of_mean


def smoother(x, curves):
    scale = np.ones(curves.shape[1])
    return smoother_from(fit_smoother(x, curves, scale, None, "constant"), x, curves, scale)


def rms(values):
    return np.sqrt(np.mean(values**2))


def test_the_likelihood_from_the_replicates_averages_is_that_of_all_the_runs():
    rng = np.random.default_rng(0)
    places = rng.permutation(np.repeat(np.arange(9), rng.integers(1, 5, 9)))
    x, roughness = rng.random((9, 2))[places], rng.uniform(0.5, 2, 9)[places]
    y = rng.normal(size=(len(x), 3))
    points, averages, point_roughness, replicates = averaged(x, y, roughness)

    def short(logs):
        return objective(logs, points, averages, "matern52", "linear", "likelihood", point_roughness, replicates)

    gaps = []
    for logs in rng.normal(-1, 0.5, (3, 3)):
        value, gradient = objective(logs, x, y, "matern52", "linear", "likelihood", roughness)
        gaps.append(value - short(logs)[0])
        np.testing.assert_allclose(short(logs)[1], gradient, atol=1e-8)
        np.testing.assert_allclose(gradient, optimize.approx_fprime(logs, lambda at: short(at)[0], 1e-7), atol=1e-4)
    assert np.ptp(gaps) < 1e-8


def test_a_process_that_is_blind_to_some_runs_has_the_mean_of_one_without_them():
    rng = np.random.default_rng(1)
    x, y, tests = rng.random((20, 2)), rng.normal(size=(20, 2)), rng.random((5, 2))
    hyperparameters = Hyperparameters("matern52", "linear", np.array([0.3, 0.5]), 0.1)
    kriging = Kriging.condition(hyperparameters, x, y, rng.uniform(0.5, 2, 20))
    np.testing.assert_allclose(
        kriging.blind_to(np.arange(4)).mean(tests), kriging.on_runs(np.arange(4, 20)).mean(tests)
    )


@pytest.mark.parametrize("memory", [0.0, 0.9])
def test_scatter_along_a_long_curve_does_not_become_components(memory):
    rng = np.random.default_rng(2)
    t = np.linspace(0, 4, 400)
    x, tests = rng.random((150, 2)), rng.uniform(0.1, 0.9, (50, 2))

    def mean(points):
        return (1 + points[:, :1]) * np.exp(-(0.5 + points[:, 1:]) * t)

    root = np.linalg.cholesky(memory ** np.abs(np.arange(400) - np.arange(400)[:, None]))
    scatter = 0.05 * rng.normal(size=(150, 400)) @ root.T
    emulator = smoother(x, mean(x) + scatter)

    predicted, variance = emulator.predict(tests)
    assert len(emulator.basis) <= 6
    assert rms(predicted - mean(tests)) < 0.05 / 4
    assert np.sqrt(variance.mean()) < 0.05 / 4
    assert rms(emulator.scatter() - scatter) < 0.05 / 3


def test_the_size_of_the_scatter_follows_the_inputs():
    rng = np.random.default_rng(3)
    x = rng.random((300, 1))
    emulator = smoother(x, np.sin(5 * x) + 0.02 * 10**x * rng.normal(size=(300, 1)))
    low, high = emulator.roughness_at(np.array([[0.1], [0.9]]))
    assert np.sqrt(high / low) == pytest.approx(10**0.8, rel=0.3)


def test_the_mean_is_that_of_the_runs_and_not_of_their_logarithms():
    rng = np.random.default_rng(4)
    x, scale = rng.random((300, 1)), np.ones(8)
    logarithms = 3 * x + rng.normal(0, 0.8, (300, 8))
    record = fit_smoother_of_mean(x, logarithms, scale, None, "constant", OutputTransform(), is_logarithm=True)
    fitted = smoother_from(record, x, record["curves"], scale).fitted()
    assert np.mean(fitted - 3 * x) == pytest.approx(0.8**2 / 2, abs=0.06)


@pytest.mark.parametrize("curves", [np.zeros((20, 30)), np.ones((20, 1)), np.outer(np.arange(20), np.ones(30))])
def test_runs_that_do_not_scatter_after_all_are_fitted_exactly(curves):
    emulator = smoother(np.linspace(0, 1, 20)[:, None], curves)
    np.testing.assert_allclose(emulator.fitted(), curves, atol=1e-2)
