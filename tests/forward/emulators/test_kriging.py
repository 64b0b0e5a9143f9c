import numpy as np
import pytest
from scipy.optimize import approx_fprime
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, Matern

from calibrant.forward.emulators.fitting import fit_hyperparameters, objective
from calibrant.forward.emulators.kriging import Hyperparameters, Kriging, trend_terms

RNG = np.random.default_rng(0)
X, NEW = RNG.random((25, 3)), RNG.random((6, 3))
Y = np.column_stack([np.sin(5 * X[:, 0]) + X[:, 1], X[:, 2] ** 2])
LENGTHS = np.array([0.4, 0.9, 1.3])
THEIRS = {"matern52": Matern(LENGTHS, nu=2.5), "squared-exponential": RBF(LENGTHS)}
kernels = pytest.mark.parametrize("kernel", THEIRS)
trends = pytest.mark.parametrize("trend", ["none", "constant", "linear"])


@kernels
def test_agrees_with_scikit_learn_at_fixed_hyperparameters(kernel):
    ours = Kriging.condition(Hyperparameters(kernel, "none", LENGTHS, 1e-4), X, Y)
    mean, covariance = (
        GaussianProcessRegressor(THEIRS[kernel], alpha=1e-4, optimizer=None).fit(X, Y).predict(NEW, return_cov=True)
    )
    covariance = covariance[..., 0] + 1e-4 * np.eye(len(NEW))
    for found, expected in zip(
        (*ours.predict_jointly(NEW), *ours.predict(NEW), ours.mean(NEW)),
        (mean, covariance, mean, np.diag(covariance), mean),
        strict=True,
    ):
        np.testing.assert_allclose(found, expected, atol=1e-10)


@kernels
def test_a_trend_is_the_solution_of_the_bordered_system(kernel):
    terms, k = trend_terms("linear", X), THEIRS[kernel]
    bordered = np.block([[k(X) + 1e-4 * np.eye(len(X)), terms], [terms.T, np.zeros((4, 4))]])
    right = np.vstack([k(X, NEW), trend_terms("linear", NEW).T])
    solved = np.linalg.solve(bordered, right)
    mean, covariance = Kriging.condition(Hyperparameters(kernel, "linear", LENGTHS, 1e-4), X, Y).predict_jointly(NEW)
    np.testing.assert_allclose(mean, solved[: len(X)].T @ Y, atol=1e-9)
    np.testing.assert_allclose(covariance, k(NEW) + 1e-4 * np.eye(len(NEW)) - right.T @ solved, atol=1e-9)


@trends
def test_leave_one_out_equals_leaving_one_out(trend):
    hyperparameters = Hyperparameters("matern52", trend, LENGTHS, 1e-5)
    errors, variances = Kriging.condition(hyperparameters, X, Y).leave_one_out()
    for run in range(len(X)):
        mean, variance = Kriging.condition(hyperparameters, np.delete(X, run, 0), np.delete(Y, run, 0)).predict(
            X[run : run + 1]
        )
        np.testing.assert_allclose([*errors[run], variances[run]], [*(Y[run] - mean[0]), variance[0]], atol=1e-8)


@kernels
@trends
@pytest.mark.parametrize("criterion", ["likelihood", "leave-one-out"])
@pytest.mark.parametrize("lengths", [LENGTHS, np.outer(LENGTHS, [0.6, 1, 1.5])], ids=["plain", "warped"])
def test_gradients_equal_finite_differences(kernel, trend, criterion, lengths):
    logs, rest = np.log([*lengths.ravel(), 1e-2]), (X, Y, kernel, trend, criterion)
    numerical = approx_fprime(logs, lambda at: objective(at, *rest)[0], 1e-6)
    np.testing.assert_allclose(objective(logs, *rest)[1], numerical, rtol=1e-3, atol=1e-3)


def test_fitting_finds_the_noise_and_the_idle_input():
    rng = np.random.default_rng(1)
    x = rng.random((200, 2))
    y = np.sin(6 * x[:, :1]) + rng.normal(0, 0.05, (200, 1))
    hyperparameters = fit_hyperparameters(x, y, "matern52", "constant")
    variance = Kriging.condition(hyperparameters, x, y).output_covariance()[0, 0]
    assert np.sqrt(hyperparameters.nugget * variance) == pytest.approx(0.05, rel=0.2)
    assert hyperparameters.lengths[1].min() > 10 * hyperparameters.lengths[0].max()


@pytest.mark.parametrize("y", [np.zeros((50, 1)), np.vstack([Y, Y])], ids=["constant", "repeated"])
def test_repeated_runs_and_constant_outputs_are_no_trouble(y):
    x = np.vstack([X, X])
    mean, variance = Kriging.condition(fit_hyperparameters(x, y, "squared-exponential", "linear"), x, y).predict(X)
    np.testing.assert_allclose(mean, y[:25], atol=1e-3)
    assert (variance >= 0).all()


def test_a_warp_is_the_integral_of_its_inverse_lengths_and_goes_on_straight():
    x = np.linspace(-0.5, 1.5, 4001)
    t = x.clip(0, 1)
    steepness = (1 - t) ** 2 / 0.2 + 2 * t * (1 - t) / 1.0 + t**2 / 3.0
    warped = Hyperparameters("matern52", "none", np.array([[0.2, 1.0, 3.0]]), 0).scaled(x[:, None])[:, 0]
    np.testing.assert_allclose(np.gradient(warped, x), steepness, rtol=2e-3)


def test_a_warp_keeps_an_outputs_quick_end_from_spoiling_its_slow_one():
    x, new = np.random.default_rng(4).random((60, 2)), np.random.default_rng(5).uniform([0.4, 0], 1, (500, 2))
    y, truth = (np.sin(2 / (one[:, :1] + 0.2) + 3 * one[:, 1:]) for one in (x, new))
    plain, warped = (
        Kriging.condition(fit_hyperparameters(x, y, "matern52", "constant", warp=warp), x, y) for warp in (False, True)
    )
    assert np.std(warped.mean(new) - truth) < 0.5 * np.std(plain.mean(new) - truth)
    assert warped.hyperparameters.lengths[0, 0] < warped.hyperparameters.lengths[0, 2] / 3
