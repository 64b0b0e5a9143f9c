"""The model and its parts, against dense formulas. A straight line keeps every posterior normal."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, stats

from calibrant.model.data.measurements import Discrepancy
from helpers import assert_matches
from models import curves, model_of, normal, posterior_of, uniform

T = np.linspace(0, 1, 8)
LOADS = np.array([1.0, 2.0, 3.0])
Y = 0.5 + 0.8 * LOADS[:, None] * T + np.random.default_rng(0).normal(0, 0.1, (3, 8))
DESIGN = np.column_stack([np.ones(24), np.outer(LOADS, T).ravel()])
LAGS = np.abs(T[:, None] - T)
ERRORS = {
    "plain": ({}, 0.01 * np.eye(8)),
    "correlated": ({"correlation_length": 0.3}, 0.01 * np.exp(-LAGS / 0.3)),
    "discrepancy": (
        {"discrepancy": Discrepancy("exponential", 0.2, {"t": 0.5}, ())},
        0.01 * np.eye(8) + 0.04 * np.exp(-LAGS / 0.5),
    ),
}


def line(*more_axes, sd=0.1, **errors):
    data = curves(T, Y, sd, LOADS, **errors)
    return model_of(lambda t, a, b, load: a + b * load * t, data, normal("a", 0, 1), normal("b", 0, 1), *more_axes)


@pytest.mark.parametrize("kind", ERRORS)
@pytest.mark.long
def test_the_posterior_and_the_evidence_are_the_conjugate_ones(kind):
    errors, of_experiment = ERRORS[kind]
    covariance = linalg.block_diag(*[of_experiment] * 3)
    spread = np.linalg.inv(np.eye(2) + DESIGN.T @ np.linalg.solve(covariance, DESIGN))
    mean = spread @ DESIGN.T @ np.linalg.solve(covariance, Y.ravel())

    found = posterior_of(line(**errors))
    assert_matches(found, dict(zip("ab", zip(mean, np.sqrt(spread.diagonal()), strict=True), strict=True)), 0.1, 0.08)
    evidence = stats.multivariate_normal(cov=covariance + DESIGN @ DESIGN.T).logpdf(Y.ravel())
    assert found["log_evidence"] == pytest.approx(evidence, abs=0.2)


@pytest.mark.parametrize("kind", ERRORS)
def test_leaving_an_experiment_out_drops_its_term(kind):
    errors, of_experiment = ERRORS[kind]
    values = np.array([[0.4, 0.9], [0.6, 0.7]])
    residuals = Y - (values @ DESIGN.T).reshape(2, 3, 8)
    terms = stats.multivariate_normal(cov=of_experiment).logpdf(residuals)

    model = line(**errors)
    np.testing.assert_allclose(model.log_likelihood(values), terms.sum(axis=1))
    np.testing.assert_allclose(model.without(1).log_likelihood(values), terms[:, [0, 2]].sum(axis=1))
    np.testing.assert_allclose(model.without(1).without(0).log_likelihood(values), terms[:, 2])


@pytest.mark.parametrize("kind", ERRORS)
def test_the_gradient_and_the_inverse_covariance_are_the_dense_ones(kind):
    errors, of_experiment = ERRORS[kind]
    precision = np.linalg.inv(linalg.block_diag(*[of_experiment] * 3))
    values = np.array([[0.4, 0.9], [0.6, 0.7]])
    mean = values @ DESIGN.T
    changes = np.random.default_rng(1).normal(size=(2, 5, 24))

    of_y = line(**errors).errors.by_output["y"]
    np.testing.assert_allclose(of_y.solve(changes, mean, values), changes @ precision, atol=1e-6)
    np.testing.assert_allclose(of_y.gradient(mean, values), (Y.ravel() - mean) @ precision, atol=1e-6)


def test_a_power_with_an_anchor_widens_the_parameters_and_not_the_noise():
    model = line(uniform("noise_y", 0.01, 1, is_noise=True), sd=1.0, estimated="noise_y")
    best = np.append(np.linalg.lstsq(DESIGN, Y.ravel())[0], 0.1)
    exact = posterior_of(model, ess=3000)["parameters"]
    widened = posterior_of(replace(model, power=0.25, anchor=best), ess=3000)["parameters"]
    assert widened["b"]["sd"] == pytest.approx(2 * exact["b"]["sd"], rel=0.1)
    assert widened["noise_y"]["sd"] == pytest.approx(exact["noise_y"]["sd"], rel=0.1)
