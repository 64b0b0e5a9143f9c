"""A discrepancy with Student's errors, against quadrature and an exact Gibbs sampler."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from calibrant.model.data.measurements import Discrepancy
from calibrant.model.errors.errors import output_errors
from calibrant.model.priors.prior import Prior
from models import curves, uniform
from student_discrepancy import BOUNDS, CASES, deviations

VALUES = np.zeros((1, 1))


def student(t, y, dof, length, kernel="squared-exponential", **noise):
    """The errors with the scale 0.05, and a discrepancy with the scale 0.3."""
    discrepancy = Discrepancy(kernel, 0.3, {"t": length}, ())
    data = curves(t, y, discrepancy=discrepancy, distribution="student-t", parameters={"dof": dof}, **noise)
    return output_errors(Prior((uniform("a", 0, 1),), {}), data, data.outputs[0])


@pytest.mark.parametrize("dof", [1.0, 4.0, 30.0])
def test_values_with_independent_discrepancies_have_the_density_of_quadrature(dof):
    y = np.array([0.01, -0.4, 1.2, 30.0])
    grid = np.linspace(-3, 3, 6001)[:, None]
    exact = integrate.trapezoid(stats.norm.pdf(grid, 0, 0.3) * stats.t.pdf(y, dof, grid, 0.05), grid, axis=0)
    found = student(np.arange(4.0), y, dof, 1e-3).log_density(np.zeros((1, 4)), VALUES)
    assert found == pytest.approx(np.log(exact).sum(), abs=0.02)


@pytest.mark.parametrize(
    ("kernel", "count"),
    [("squared-exponential", 30), *((kernel, 150) for kernel in ("squared-exponential", "matern52", "exponential"))],
)
@pytest.mark.parametrize("proportional", [None, 0.05])
def test_a_constant_discrepancy_has_the_density_and_gradient_of_quadrature(kernel, count, proportional, monkeypatch):
    """With 150 values, each kernel goes through its own solver."""
    rng = np.random.default_rng(0)
    t = np.linspace(0, 1, count)
    y = 1.2 + t + 0.05 * rng.standard_t(2, count)
    y[[0, 7, 8]] += [50, 1, 1]
    grid = np.linspace(-0.2, 0.6, 801)[:, None]

    def exact(simulated):
        terms = stats.t.logpdf(y, 2, simulated + grid, np.hypot(0.05, (proportional or 0) * simulated))
        return special.logsumexp(terms.sum(axis=1) + stats.norm.logpdf(grid[:, 0], 0, 0.3)) + np.log(0.001)

    errors = student(t, y, 2.0, 1e7 if kernel == "exponential" else 300.0, kernel, proportional=proportional)
    assert errors.log_density(1 + t[None], VALUES) == pytest.approx(exact(1 + t), abs=0.05)
    slope = (exact(1 + t + 1e-6 * t) - exact(1 + t - 1e-6 * t)) / 2e-6
    slope_sd = np.sqrt(errors.solve(t[None, None], 1 + t[None], VALUES)[0, 0] @ t)
    assert errors.gradient(1 + t[None], VALUES)[0] @ t == pytest.approx(slope, abs=0.1 * slope_sd)
    monkeypatch.setattr("calibrant.model.errors.expectation_propagation._TOLERANCE", 1e-7)
    assert errors.gradient(1 + t[None], VALUES)[0] @ t == pytest.approx(slope, abs=0.3)

    # Stopped short of convergence, it gives a lower bound.
    monkeypatch.setattr("calibrant.model.errors.expectation_propagation._MOST_ITERATIONS", 2)
    monkeypatch.setattr("calibrant.model.errors.expectation_propagation._TOLERANCE", 0)
    assert errors.log_density(1 + t[None], VALUES) < exact(1 + t)


@pytest.mark.long
@pytest.mark.parametrize("name", ["gross outliers", "a pair of outliers"])
def test_the_posterior_and_the_discrepancy_are_those_of_gibbs_sampling(name):
    case = CASES[name]
    exact, exact_truths = case.gibbs(sweeps=800)
    draws, truths, weights = case.approximate(exact, count=1500)
    means, sds = deviations(np.hstack([exact, exact_truths]), np.hstack([draws, truths]), weights)
    assert means.max() < 0.25
    assert sds.max() < 0.2


def test_where_the_iterations_do_not_converge_no_false_mode_appears():
    """Far from the posterior some rows never settle, and EP's last iterate can lie far above the true peak."""
    case = CASES["gross outliers"]
    rng = np.random.default_rng(0)
    far = np.column_stack([rng.normal([1, 2], 1, (600, 2)), np.exp(rng.uniform(*np.log(BOUNDS.T), (600, 3)))])
    values = np.vstack([[1, 2, case.noise, 0.3, case.length], far])
    at_truth, *elsewhere = case.errors().log_density(values[:, [0]] + values[:, [1]] * case.t, values)
    assert max(elsewhere) < at_truth + 15
