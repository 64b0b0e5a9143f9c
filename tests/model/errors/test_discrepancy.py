"""Each way of factorising a discrepancy's covariance, against the dense formula."""

import numpy as np
import pytest
from scipy import stats

import calibrant
from calibrant.model.errors.curve_solvers.banded import BandedFactor
from calibrant.model.errors.curve_solvers.fourier import FourierFactor
from calibrant.model.errors.curve_solvers.markov import MarkovFactor
from calibrant.model.errors.curve_solvers.splines import SplineFactor
from calibrant.model.errors.discrepancy import GPDiscrepancy
from calibrant_flows.methods.shared.emulation import emulate
from helpers import decay, edit, fixed, write_csv
from inline import session_for

KERNELS = {
    "squared-exponential": lambda d: np.exp(-(d**2) / 2),
    "matern52": lambda d: (1 + 5**0.5 * np.abs(d) + 5 * d**2 / 3) * np.exp(-(5**0.5) * np.abs(d)),
    "exponential": lambda d: np.exp(-np.abs(d)),
}
DISCREPANCY = """noise = {{ column = "sd" }}
[outputs.y.discrepancy]
kernel = "{}"
scale = {{ lower = 0, upper = 1 }}
length = {{ t = {{ lower = 0, upper = 100 }}, x = 1.5 }}
proportional_to = "x"
"""


def ragged(folder, kernel, points, method='name = "direct"'):
    """Two cases; one has two values of x. Times are irregular, and some are repeated."""
    rng = np.random.default_rng(0)
    case, x = np.repeat(["one", "one", "two"], points), np.repeat([1.0, 2.0, 1.0], points)
    t, sd = rng.uniform(0, 4, 3 * points).round(2), rng.uniform(0.04, 0.08, 3 * points)
    y = 2 * np.exp(-0.7 * t) + 0.1 * x * np.sin(2 * t) + rng.normal(0, sd)
    decay(folder, method)
    write_csv(folder / "observations.csv", case=case, x=x, t=t, y=y, sd=sd)
    edit(folder, "noise = 0.05", DISCREPANCY.format(kernel))
    edit(folder, "[observations]", "[controls]\ncase = {}\nx = {}\n[observations]")
    return case, x, t, y, sd


def covariance(kernel, length, a, b):
    (case, x, t), (other, u, s) = ([np.asarray(column)[:, None] for column in a[:3]], b[:3])
    return 0.2**2 * x * u * (case == other) * KERNELS[kernel]((x - u) / 1.5) * KERNELS[kernel]((t - s) / length)


@pytest.mark.parametrize(
    ("kernel", "points", "length", "way"),
    [
        ("matern52", 20, 0.5, BandedFactor),
        ("squared-exponential", 250, 0.01, BandedFactor),
        ("squared-exponential", 250, 0.4, FourierFactor),
        ("squared-exponential", 250, 60, FourierFactor),
        ("matern52", 250, 0.3, SplineFactor),
        ("matern52", 250, 90, SplineFactor),
        ("exponential", 250, 0.5, MarkovFactor),
    ],
)
def test_the_likelihood_and_the_draws_are_the_dense_ones(tmp_path, kernel, points, length, way):
    *data, y, sd = ragged(tmp_path, kernel, points)
    campaign, values = calibrant.load(tmp_path), np.array([[2, 0.7, 0.2, length]])
    field, residuals = (
        GPDiscrepancy(campaign.prior, campaign.data, campaign.data.outputs[0]),
        y - 2 * np.exp(-0.7 * data[2]),
    )
    assert {type(factor) for _, factor in field.factors(values[0])} == {way}
    whole = covariance(kernel, length, data, data) + np.diag(sd**2)
    exact = stats.multivariate_normal(cov=whole).logpdf(residuals)
    assert field.log_density(values, residuals[None])[0] == pytest.approx(
        exact, abs=0.03 if way in (FourierFactor, SplineFactor) else 1e-5
    )
    np.testing.assert_allclose(whole @ field.solve(values[0], residuals[:, None])[:, 0], residuals, atol=2e-3)

    new = np.array(["one"] * 3), np.full(3, 1.4), np.array([4.5, 0.3, 2.001])
    weights = np.linalg.solve(whole, (across := covariance(kernel, length, new, data)).T).T
    spread = np.sqrt(np.diag(covariance(kernel, length, new, new) - weights @ across.T))
    there = GPDiscrepancy(
        campaign.prior, campaign.data, campaign.data.outputs[0], None, [({"case": "one", "x": 1.4}, new[2])]
    )
    drawn = there.draw(values, residuals[None], np.random.default_rng(0), 1000)
    assert np.abs((drawn.mean(axis=0) - weights @ residuals) / spread).max() < 0.12
    np.testing.assert_allclose(drawn.std(axis=0), spread, rtol=0.08)


def test_with_an_emulator_its_error_is_added_to_that_covariance(tmp_path, monkeypatch):
    monkeypatch.setattr("calibrant.forward.marginal.with_discrepancy._VARIANCE_SHARE", 1.0)
    *data, y, sd = ragged(tmp_path, "matern52", 12, fixed(15))
    values = np.array([[1.1, 1.1, 0.2, 0.5]])
    with session_for(tmp_path) as session:
        model = emulate(session).fitted.model
    whole = covariance("matern52", 0.5, data, data) + np.diag(sd**2)
    without = stats.multivariate_normal(model.forward.mean(values)["y"][0], whole).logpdf(y)
    for link in model.forward.links["y"]:
        (part,), ((_, between),) = link.emulator.parts, link.predict(values)
        along = (part.basis.T * part.variances) @ part.basis
        whole[np.ix_(link.positions, link.positions)] += (
            between[0][np.ix_(link.site_of_value, link.site_of_value)]
            * along[np.ix_(link.column_of_value, link.column_of_value)]
        )
    exact = stats.multivariate_normal(model.forward.mean(values)["y"][0], whole).logpdf(y)
    assert model.log_likelihood(values)[0] == pytest.approx(exact, abs=1e-4)
    assert abs(exact - without) > 0.1
