"""A discrepancy with each kind of normal noise, through each solver, against the dense formulas."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import stats

from calibrant.model.data.data import Data
from calibrant.model.data.measurements import Control, Discrepancy, Experiment, Measured, Noise, Output
from calibrant.model.errors.catalogue import errors_of
from calibrant.model.errors.discrepancy import GPDiscrepancy
from calibrant.model.errors.errors import output_errors
from calibrant.model.errors.solvers.banded import BandedFactor
from calibrant.model.errors.solvers.dense import DenseFactor
from calibrant.model.errors.solvers.fourier import FourierFactor
from calibrant.model.errors.solvers.markov import MarkovFactor
from calibrant.model.errors.solvers.separable import SeparableFactor
from calibrant.model.errors.solvers.splines import SplineFactor
from calibrant.model.priors.prior import Prior
from models import uniform

KERNELS = {
    "squared-exponential": lambda d: np.exp(-(d**2) / 2),
    "matern52": lambda d: (1 + 5**0.5 * d + 5 * d**2 / 3) * np.exp(-(5**0.5) * d),
    "exponential": lambda d: np.exp(-d),
}
PRIOR = Prior((uniform("level", 0, 2, is_noise=True), uniform("scale", 0, 1, is_noise=True)), {})
VALUES = np.array([[1.3, 0.2]])
# The first two share a discrepancy, the third is correlated with them, and the last is independent.
LOADS = np.array([1.0, 1.0, 2.0, 1.0])
RIGS = np.array(["A", "A", "A", "B"])
NOISES = {
    "plain": {},
    "proportional": {"proportional": 0.05},
    "correlated": {"correlation_length": 0.1},
    "both": {"proportional": 0.05, "correlation_length": 0.1},
}


@dataclass
class Case:
    """Four experiments at irregular points, in no order. With several `lengths`, the points are those of a field."""

    kernel: str
    points: int
    lengths: tuple
    noise: dict

    def __post_init__(self):
        rng = np.random.default_rng(0)
        count = 4 * self.points
        self.experiment = rng.permutation(np.arange(count) % 4)
        self.x = rng.uniform(0, 4, (count, len(self.lengths)))
        self.simulated = 2 * np.exp(-0.7 * self.x[None, :, 0])
        self.sd = rng.uniform(0.04, 0.08, count)
        self.discrepancy = 0.2**2 * np.outer(LOADS, LOADS) * (RIGS[:, None] == RIGS)
        self.discrepancy *= KERNELS[self.kernel](np.abs(LOADS[:, None] - LOADS) / 1.5)
        self.discrepancy = self.discrepancy[np.ix_(self.experiment, self.experiment)]
        self.discrepancy *= KERNELS[self.kernel](self.distances(self.lengths))
        self.whole = self.discrepancy + self.noise_covariance(self.simulated[0])
        self.residuals = np.linalg.cholesky(self.whole) @ rng.standard_normal(count)

        names = ["x", "y", "z"][: len(self.lengths)]
        field = dict(zip(names, self.x.T, strict=True)) if len(names) > 1 else None
        self.coordinate = np.arange(count, dtype=float) if field else self.x[:, 0]
        noise = Noise(self.sd, estimated="level", **self.noise)
        measured = Measured(self.experiment, self.coordinate, self.simulated[0] + self.residuals, noise, field=field)
        lengths = dict(zip(names, self.lengths, strict=True)) | {"load": 1.5}
        self.output = Output(
            "u", "curve", None, measured, discrepancy=Discrepancy(self.kernel, "scale", lengths, ("load",))
        )
        experiments = tuple(
            Experiment("", {"load": load, "rig": rig}, None) for load, rig in zip(LOADS, RIGS, strict=True)
        )
        controls = (Control("load", is_text=False), Control("rig", is_text=True))
        self.data = Data((self.output,), experiments, controls, "place" if field else "x")
        self.errors = output_errors(PRIOR, self.data, self.output)

    def distances(self, lengths):
        return np.linalg.norm((self.x[:, None] - self.x) / np.array(lengths), axis=-1)

    def noise_covariance(self, simulated):
        sds = np.hypot(1.3 * self.sd, self.noise.get("proportional", 0) * simulated)
        correlation = np.exp(-self.distances(self.noise.get("correlation_length", 1e-30)))
        return np.outer(sds, sds) * correlation * (self.experiment[:, None] == self.experiment)

    def log_density(self, simulated):
        root = np.linalg.cholesky(self.discrepancy + self.noise_covariance(simulated))
        return stats.multivariate_normal(simulated, stats.Covariance.from_cholesky(root)).logpdf(
            self.output.measured.values
        )


def assert_conditional(drawn, case, wanted, given):
    """Hold draws at the measurements `wanted` against the discrepancy's distribution given some others."""
    across = case.discrepancy[np.ix_(wanted, given)]
    weights = np.linalg.solve(case.whole[np.ix_(given, given)], across.T).T
    sds = np.sqrt(np.diag(case.discrepancy)[wanted] - np.sum(weights * across, axis=1))
    scores = (drawn - weights @ case.residuals[given]) / sds
    assert np.abs(scores.mean(axis=0)).max() < 4.5 / len(drawn) ** 0.5
    assert np.abs(scores.std(axis=0) - 1).max() < 3.5 / len(drawn) ** 0.5


CURVES = [
    ("matern52", 20, (0.5,), DenseFactor),
    ("squared-exponential", 110, (0.004,), BandedFactor),
    ("squared-exponential", 110, (0.4,), FourierFactor),
    ("squared-exponential", 110, (60,), FourierFactor),
    ("matern52", 110, (0.8,), SplineFactor),
    ("matern52", 110, (90,), SplineFactor),
    ("exponential", 110, (0.5,), MarkovFactor),
]
FIELDS = [
    ("matern52", 40, (0.5, 2), DenseFactor),
    ("exponential", 20, (1, 1, 3), DenseFactor),
    ("squared-exponential", 160, (3, 8), SeparableFactor),
    ("squared-exponential", 40, (0.2, 0.2), DenseFactor),
]


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize(("kernel", "points", "lengths", "solver"), CURVES + FIELDS)
def test_the_likelihood_and_the_draws_are_the_dense_ones(kernel, points, lengths, solver, noise):
    case = Case(kernel, points, lengths, NOISES[noise])
    at = (case.simulated, VALUES)
    is_exact = solver in (DenseFactor, BandedFactor, MarkovFactor)
    assert case.errors.log_density(*at) == pytest.approx(case.log_density(at[0][0]), abs=1e-5 if is_exact else 0.03)
    solved = case.errors.solve(case.residuals[None, None], *at)[0, 0]
    np.testing.assert_allclose(case.whole @ solved, case.residuals, atol=1e-6 if is_exact else 2e-3)

    sds = errors_of(case.output.measured, PRIOR).scales(*at)[0] if "proportional" in case.noise else None
    process = GPDiscrepancy(PRIOR, case.data, case.output)
    factors = list(process.factors(VALUES[0], sds))
    if "correlation_length" not in case.noise:
        leverages = np.diag(np.linalg.solve(case.whole, case.discrepancy))
        for positions, factor in factors:
            assert factor.leverages() == pytest.approx(leverages[positions], abs=1e-6 if is_exact else 2e-3)
    if len(lengths) == 1 or "correlation_length" not in case.noise:
        assert solver in {type(factor) for _, factor in factors}

    rng = np.random.default_rng(0)
    everywhere = np.arange(len(case.x))
    assert_conditional(process.draw(VALUES[0], case.residuals, rng, sds, times=400), case, everywhere, everywhere)

    left_out, kept = everywhere[case.experiment == 2], everywhere[case.experiment != 2]
    process = GPDiscrepancy(
        PRIOR, case.data, case.output, kept, [({"load": 2.0, "rig": "A"}, case.coordinate[left_out])]
    )
    drawn = process.draw(VALUES[0], case.residuals[kept], rng, None if sds is None else sds[kept], times=400)
    assert_conditional(drawn, case, left_out, kept)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("lengths", [(0.5,), (0.5, 2)])
def test_the_gradient_is_that_of_the_dense_formula(lengths, noise):
    case = Case("matern52", 5, lengths, NOISES[noise])
    steps = 1e-6 * np.eye(20)
    slopes = [
        (case.log_density(case.simulated[0] + step) - case.log_density(case.simulated[0] - step)) / 2e-6
        for step in steps
    ]
    assert case.errors.gradient(case.simulated, VALUES)[0] == pytest.approx(slopes, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("lengths", [(0.5,), (0.5, 2)])
def test_draws_given_all_some_and_none_of_the_measurements_and_between_draws(lengths):
    case = Case("matern52", 8, lengths, NOISES["both"])
    rng = np.random.default_rng(0)
    simulated, values = case.simulated.repeat(300, 0), VALUES.repeat(300, 0)
    everywhere = np.arange(32)
    left_out, kept = everywhere[case.experiment == 1], everywhere[case.experiment != 1]

    drawn = case.errors.sample(simulated, values, rng)
    assert_conditional(drawn, case, everywhere, everywhere)
    assert_conditional(case.errors.sample_prior(values, rng), case, everywhere, everywhere[:0])
    assert_conditional(case.errors.sample_without(1, [], simulated, values, rng)[0], case, left_out, kept)
    place = ({"load": 1.0, "rig": "A"}, case.coordinate[left_out])
    assert case.errors.interpolate(drawn, values, [place], rng) == pytest.approx(drawn[:, left_out], abs=0.03)


def test_a_given_covariance_may_tie_experiments_whose_discrepancies_are_independent():
    case = Case("exponential", 6, (0.5,), {})
    correlation = 0.5 + 0.5 * np.eye(24)
    noise = Noise(case.sd, ((np.arange(24), np.linalg.cholesky(correlation)),))
    output = replace(case.output, measured=replace(case.output.measured, noise=noise))
    exact = stats.multivariate_normal(cov=case.discrepancy + np.outer(case.sd, case.sd) * correlation)
    found = output_errors(PRIOR, case.data, output).log_density(case.simulated, VALUES)
    assert found == pytest.approx(exact.logpdf(case.residuals))


@pytest.mark.parametrize("length", [0.7, (0.3, 2.0)])
def test_correlated_noise_on_a_field_has_the_dense_covariance(length):
    case = Case("exponential", 5, (1, 1), {"proportional": 0.05, "correlation_length": length})
    case.discrepancy *= 0
    errors = errors_of(case.output.measured, PRIOR)
    covariance = case.noise_covariance(case.simulated[0])
    at = (case.simulated, VALUES)
    assert errors.log_density(*at) == pytest.approx(case.log_density(case.simulated[0]))
    assert errors.solve(covariance[None], *at)[0] == pytest.approx(np.eye(20), abs=1e-6)
    slopes = (errors.log_density(case.simulated + 1e-7 * np.eye(20), VALUES) - errors.log_density(*at)) / 1e-7
    assert errors.gradient(*at)[0] == pytest.approx(slopes, rel=1e-3, abs=1e-3)

    drawn = errors.draw(case.simulated.repeat(20_000, 0), VALUES.repeat(20_000, 0), np.random.default_rng(0))
    sds = np.sqrt(np.diag(covariance))
    assert np.abs((np.cov(drawn.T) - covariance) / np.outer(sds, sds)).max() < 0.04


@pytest.mark.parametrize("noise", [*NOISES.values(), {"distribution": "student-t", "parameters": {"dof": 4.0}}])
def test_absurd_outputs_are_unlikely_and_only_a_failed_run_is_nan(noise):
    case = Case("matern52", 5, (0.5,), noise)
    absurd = case.simulated * np.array([[1], [1e200], [1e50], [0], [np.inf], [np.nan]])
    right, *wrong, failed = case.errors.log_density(absurd, VALUES.repeat(6, 0))
    assert all(one < right - 10 for one in wrong)
    assert np.isnan(failed)
