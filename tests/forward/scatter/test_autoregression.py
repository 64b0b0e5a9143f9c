"""The model of physical scatter, and its algebra, against dense covariances."""

import numpy as np
import pytest

from calibrant.forward.scatter.autoregression import Process
from calibrant.forward.scatter.autoregression_fitting import Scatter, fit_autoregression
from calibrant.forward.scatter.latent_scatter import LatentScatter

TIMES = np.linspace(0.2, 5, 20)


def dense_covariance(coefficients, loadings, sds):
    lags = np.eye(len(sds))
    for lag in range(1, coefficients.shape[1] + 1):
        lags -= np.diag(coefficients[lag:, lag - 1], -lag)
    root = np.linalg.solve(lags, np.column_stack([loadings, np.diag(sds)]))
    return root @ root.T


def random_process(rng, count, lags, factors):
    return Process(
        rng.normal(0, 0.4, (count, 7, lags)), rng.normal(size=(count, 7, factors)), rng.uniform(0.5, 2, (count, 7))
    )


@pytest.mark.parametrize(("lags", "factors"), [(0, 0), (3, 0), (0, 2), (2, 1)])
def test_the_likeliest_scatter_is_that_of_the_dense_formula(lags, factors):
    rng = np.random.default_rng(0)
    process = random_process(rng, 3, lags, factors)
    weights = rng.uniform(0.5, 2, (3, 7)) * (np.arange(7) != 2)
    linear_terms = weights * rng.normal(size=(3, 7))
    mode = LatentScatter(process).mode(weights, linear_terms)

    for index in range(3):
        covariance = dense_covariance(*(part[index] for part in process))
        scatter = np.linalg.solve(np.linalg.inv(covariance) + np.diag(weights[index]), linear_terms[index])
        np.testing.assert_allclose(mode.scatter[index], scatter)
        assert mode.squares[index] == pytest.approx(scatter @ np.linalg.solve(covariance, scatter))
        assert mode.log_determinant[index] == pytest.approx(
            np.linalg.slogdet(np.eye(7) + covariance * weights[index])[1]
        )


def test_draws_have_the_dense_covariance():
    rng = np.random.default_rng(1)
    process = random_process(rng, 1, 2, 1)
    draws = Process(*(np.repeat(part, 40_000, axis=0) for part in process)).draw(rng)
    covariance = dense_covariance(*(part[0] for part in process))
    sds = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(np.cov(draws.T) / np.outer(sds, sds), covariance / np.outer(sds, sds), atol=0.03)


def relaxing(point):
    rate, size = 0.5 + 1.5 * point[0], 0.2 + 0.6 * point[1]
    return size**2 * np.exp(-rate * np.abs(TIMES - TIMES[:, None]))


def lasting(point):
    curve = (1 + point[0]) * np.tanh(TIMES)
    return np.outer(curve, curve) + 0.1**2 * np.eye(len(TIMES))


@pytest.mark.parametrize("covariance", [relaxing, lasting])
def test_a_fit_finds_how_the_covariance_changes_with_the_inputs(covariance):
    rng = np.random.default_rng(2)
    x = rng.random((400, 2))
    values = np.array([np.linalg.cholesky(covariance(point)) @ rng.normal(size=len(TIMES)) for point in x])
    model = fit_autoregression(Scatter(x, values, np.zeros(len(TIMES), dtype=int)), np.ones((400, 1)))

    for point in np.array([[0.2, 0.8], [0.8, 0.2]]):
        fitted = dense_covariance(*model.at(point)) * np.outer(model.sizes, model.sizes)
        ratio = np.linalg.solve(fitted, covariance(point))
        divergence = (np.trace(ratio) - len(TIMES) - np.linalg.slogdet(ratio)[1]) / 2
        assert divergence < 0.25  # The sample's own covariance would give 0.26 even if all its runs were alike.
