"""Each kind of error, against scipy's distributions and dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import calibrant
from calibrant.model.errors.catalogue import errors_of
from calibrant.model.errors.integration import integrate_errors
from error_kinds import KINDS, Measurements, correlations, simulate

CENSORED_TOO = {
    f"censored {name}": replace(KINDS[name], below=below, above=above)
    for name, below, above in [
        ("student-t", 12, 40),
        ("proportional", 12, 40),
        ("poisson", 11.5, 40.5),
        ("negative-binomial", 11.5, 40.5),
        ("binomial", 5.5, 15.5),
    ]
}
each_kind = pytest.mark.parametrize("name", [*KINDS, *CENSORED_TOO])


def case(folder, name, count=40):
    """The measurements, their errors, and the true simulated values and quantities as rows."""
    draws = (Measurements.draw(name.removeprefix("censored "), seed, count) for seed in range(100))
    # The first curve that falls through the limits, so that it has both exact and censored values.
    measurements = next(one for one in draws if one.truth["a"] > 80 and 0.4 < one.truth["k"] < 0.7)
    measurements = replace(measurements, kind=CENSORED_TOO.get(name, measurements.kind))
    campaign = calibrant.load(measurements.write(folder))
    ((output, measured),) = campaign.data.observed
    assert (measured.censored is not None) == ("censored" in name)
    values = np.array([[measurements.truth[key] for key in campaign.prior.names]])
    simulated = output.forward(simulate(measurements.kind, values[:, [0]], values[:, [1]], measurements.t))
    return measurements, errors_of(measured, campaign.prior), simulated, values


@each_kind
@pytest.mark.parametrize("factor", [1, 0.7, 1.6])
def test_the_log_density_is_scipys(tmp_path, name, factor):
    measurements, errors, _, values = case(tmp_path, name)
    values = values * factor
    simulated = simulate(measurements.kind, values[:, [0]], values[:, [1]], measurements.t)
    known = measurements.log_likelihood(*values.T[:, :, None])
    if measurements.kind.is_logarithmic:
        simulated = np.log(simulated)
        known += errors.measured.values[errors.measured.is_exact].sum()
    assert errors.log_density(simulated, values) == pytest.approx(known, rel=1e-9)


@each_kind
def test_residuals_and_pulls_follow_the_log_density(tmp_path, name):
    _, errors, simulated, values = case(tmp_path, name)
    change = np.random.default_rng(0).normal(0, 0.02, simulated.shape) * simulated

    def gain(function, step):
        return function(simulated + step * change, values) - function(simulated - step * change, values)

    squares = gain(lambda *both: np.sum(errors.residuals(*both) ** 2), 1)
    assert -squares / 2 == pytest.approx(gain(errors.log_density, 1)[0], rel=1e-7)
    assert np.sum(errors.gradient(simulated, values) * change) == pytest.approx(
        gain(errors.log_density, 1e-3)[0] / 2e-3, rel=1e-4
    )
    assert errors.residuals(simulated, values).shape == (1, len(errors.level_axes))


@each_kind
def test_the_scores_of_the_truth_are_independent_and_normal(tmp_path, name):
    _, errors, simulated, values = case(tmp_path, name, count=590)
    (scores,) = errors.normal_scores(simulated, values, np.random.default_rng(0))
    assert stats.kstest(scores, "norm").pvalue > 0.005
    assert abs(np.corrcoef(scores[1:], scores[:-1])[0, 1]) < 0.12
    (wrong,) = errors.normal_scores(0.6 * simulated, values, np.random.default_rng(0))
    assert stats.kstest(wrong, "norm").pvalue < 0.005


@pytest.mark.parametrize("name", [name for name in KINDS if KINDS[name].distribution])
def test_draws_have_scipys_distribution(tmp_path, name):
    measurements, errors, simulated, values = case(tmp_path, name)
    drawn = errors.draw(simulated.repeat(4000, 0), values.repeat(4000, 0), np.random.default_rng(0))[:, 9]
    mean = simulated[0, 9]
    if measurements.kind.is_logarithmic:
        mean, drawn = np.exp(mean), np.exp(drawn)
    known = measurements.kind.distribution(mean, *values[0, 2:]).rvs(4000, random_state=1)
    assert stats.ks_2samp(drawn, known).pvalue > 0.005
    assert (drawn == np.round(drawn)).all() == errors.noise.is_of_counts


def test_correlated_errors_that_grow_on_shuffled_curves_have_the_dense_covariance(tmp_path):
    measurements = Measurements.draw("correlated", 2, count=12)
    measurements.write(tmp_path, noise="{ scale = 2, proportional = 0.1, correlation_length = 0.8 }")
    rng = np.random.default_rng(0)
    order = rng.permutation(12)
    t, y, curve = measurements.t[order], measurements.y[order], rng.integers(3, size=12)
    np.savetxt(tmp_path / "data.csv", np.column_stack([t, y, curve]), delimiter=",", header="t,y,run", comments="")
    file = tmp_path / "campaign.toml"
    file.write_text(file.read_text().replace("[outputs", 'experiment = "run"\n[outputs'))
    campaign = calibrant.load(file)
    errors = errors_of(campaign.data.observed[0][1], campaign.prior)

    simulated = 1.1 * y[None]
    sds = np.hypot(2, 0.1 * simulated[0])
    covariance = np.outer(sds, sds) * correlations(t, 0.8) * (curve[:, None] == curve)
    values = np.ones((1, 2))
    assert errors.log_density(simulated, values) == pytest.approx(
        stats.multivariate_normal(simulated[0], covariance).logpdf(y)
    )
    assert np.sum(errors.whiten(y[None], simulated, values) ** 2) == pytest.approx(y @ np.linalg.solve(covariance, y))
    slopes = (errors.log_density(simulated + 1e-6 * np.eye(12), values) - errors.log_density(simulated, values)) / 1e-6
    assert errors.gradient(simulated, values)[0] == pytest.approx(slopes, rel=1e-3, abs=1e-5)
    drawn = errors.draw(simulated.repeat(20_000, 0), values.repeat(20_000, 0), rng)
    assert np.abs((np.cov(drawn.T) - covariance) / np.outer(sds, sds)).max() < 0.04


@pytest.mark.parametrize("name", ["student-t", "poisson", "negative-binomial", "binomial"])
def test_the_information_is_the_pulls_variance_or_somewhat_more(tmp_path, name):
    _, errors, simulated, values = case(tmp_path, name, count=590)
    assert 0.6 < np.mean((errors.gradient(simulated, values) * errors.sds(simulated, values)) ** 2) < 1.15


@each_kind
def test_absurd_outputs_are_unlikely_and_only_a_failed_run_is_nan(tmp_path, name):
    _, errors, simulated, values = case(tmp_path, name)
    absurd = simulated * np.array([[1], [1e200], [1e-200], [0], [-1e-9], [np.inf], [np.nan]])
    values = values.repeat(len(absurd), 0)
    right, *wrong, failed = errors.log_density(absurd, values)
    assert all(one < right - 10 for one in wrong)
    assert np.isnan(failed)
    assert list(np.isnan(errors.residuals(absurd, values)).any(axis=1)) == [False] * 6 + [True]
    assert np.isnan(errors.draw(absurd[-1:], values[-1:], np.random.default_rng(0))).all()


def test_an_emulated_probability_is_bent_into_its_range_and_else_kept(tmp_path):
    _, errors, _, _ = case(tmp_path, "binomial")
    emulated = np.linspace(-0.5, 1.5, 2001)[:, None].repeat(40, 1)
    bent = errors.within_range(emulated, resolution=np.inf)[:, 0]
    assert bent[0] > 0 and bent[-1] < 1 and (np.diff(bent) > 0).all()
    assert bent[501:1500] == pytest.approx(emulated[501:1500, 0])


@pytest.mark.parametrize("name", ["student-t", "negative-binomial", "censored", "proportional", "correlated"])
@pytest.mark.parametrize("factor", [1, 1.2])
def test_the_shapes_are_integrated_out_as_by_quadrature(tmp_path, name, factor):
    measurements, errors, simulated, values = case(tmp_path, name)
    edges = [np.geomspace(*ends, 241)[1::2] for ends in measurements.kind.priors.values()]
    nodes = [one[..., None] for one in np.meshgrid(*edges, indexing="ij", sparse=True)]
    a = np.full([1] * nodes[0].ndim, factor * values[0, 0])
    log_terms = measurements.log_likelihood(a, values[0, 1], *nodes)

    shapes = integrate_errors(errors, errors.prior, errors.shape_axes, factor * simulated[0])
    assert shapes.log_marginal == pytest.approx(special.logsumexp(log_terms) - np.log(log_terms.size), abs=0.1)
    drawn = shapes.draws(4000)
    assert drawn.mean(axis=0) == pytest.approx(
        [np.sum(special.softmax(log_terms) * one[..., 0]) for one in nodes], rel=0.05
    )
