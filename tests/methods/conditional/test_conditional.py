"""Conditional calibration, against dense formulas and the method `direct`."""

import numpy as np
import pytest
from scipy import linalg, stats

import calibrant
import calibrant_flows
from calibrant.methods.conditional.calibration_function import Pooled
from calibrant_flows.studies.validation import cross_validate
from chained import against_direct, example, is_warned, of_first, of_second, run
from helpers import codes, edit
from inline import run_inline, session_for


def test_both_theorems_equal_conditioning_on_every_measurement():
    rng, points, size, measured = np.random.default_rng(0), 6, 2, 5
    x, new = rng.random((points, 2)), rng.random((3, 2))
    slopes, noise, z = (
        rng.normal(size=(points, measured, size)),
        rng.uniform(0.1, 1, measured),
        rng.normal(size=measured),
    )
    covariances = np.linalg.inv(slopes.mT @ (slopes / noise[:, None]))
    pooled = Pooled.fit(x, np.einsum("mpq,mnq,n->mp", covariances, slopes, z / noise), covariances)

    everywhere = np.vstack([x, new])
    prior = np.zeros((len(everywhere), size, len(everywhere), size))
    for index in range(size):
        r = np.sqrt(5) * np.abs(everywhere[:, None] - everywhere) / pooled.lengths[index]
        prior[:, index, :, index] = pooled.variances[index] * np.prod((1 + r + r**2 / 3) * np.exp(-r), axis=2)
    prior, trend = prior.reshape(len(everywhere) * size, -1), np.tile(pooled.trend, len(everywhere))
    seen = np.hstack([linalg.block_diag(*slopes), np.zeros((points * measured, len(new) * size))])
    gain = np.linalg.solve(seen @ prior @ seen.T + np.diag(np.tile(noise, points)), seen @ prior).T
    mean, covariance = trend + gain @ (np.tile(z, points) - seen @ trend), prior - gain @ seen @ prior

    means, blocks, _ = pooled(everywhere)
    np.testing.assert_allclose(means.ravel(), mean, atol=1e-8)
    wanted = [covariance[start : start + size, start : start + size] for start in range(0, len(mean), size)]
    np.testing.assert_allclose(blocks, wanted, atol=1e-8)
    assert pooled.variances.max() > 1e-2, "a prior that says everything would test nothing"


def test_on_the_first_example_the_cut_is_exact_and_the_pooled_too_narrow(tmp_path):
    found = of_first(tmp_path, 1, sizes=[20])
    assert found[20, "cut"] == (pytest.approx(1, abs=0.05), pytest.approx(1, abs=0.1), False)
    assert (found[20, "pooled"][0] < 0.8, found[20, "pooled"][2]) == (True, False)


def test_more_upstream_points_keep_the_runs_and_lower_the_second_examples_error(tmp_path):
    folder = example(tmp_path, 2, 0)
    few, many = (of_second(folder, 0, points, "cut") for points in (6, 20))
    assert (sum(many[:2]) < sum(few[:2]), many[2]) == (True, False)
    assert calibrant.open(folder).summary()["runs"]["done"] == 20 * 4


@pytest.mark.parametrize("posterior", ["cut", "pooled"])
def test_the_third_example_does_not_compensate(tmp_path, posterior):
    assert is_warned(run(example(tmp_path, 3, 0), 0, 10, posterior))


def test_a_bound_truncates_the_posterior_and_the_upstream_draws_keep_their_distribution(tmp_path):
    edit(folder := example(tmp_path, 1, 1), "lower = -5", "lower = 1")
    edit(folder, "upper = 10", "upper = 5")
    posterior = run_inline(folder).posterior
    assert float(posterior["theta"].min()) > 1
    assert stats.kstest(posterior["lam"].values.ravel(), stats.uniform(1, 4).cdf).statistic < 0.03
    centre, sd = np.loadtxt(folder / "observations.csv", skiprows=1).mean() / 4.9, 0.2 / 4.9
    exact, found = (
        stats.truncnorm((1 - centre) / sd, np.inf, centre, sd),
        calibrant_flows.predict(folder, {"lam": [4.9]}),
    )
    assert (found["mean"][0], found["sd"][0]) == pytest.approx((exact.mean(), exact.std()), abs=0.1 * exact.std())


@pytest.mark.parametrize(("mu", "sigma"), [(2.5, 0.1), (1, 1)], ids=["moved", "widened"])
def test_the_upstream_points_follow_a_changed_distribution(tmp_path, mu, sigma):
    edit(folder := example(tmp_path, 1, 1), "lower = 1, upper = 10", 'prior = "normal", mu = 1, sigma = 0.1')
    edit(folder / "model.py", "lam * theta", "min(lam, 1.5) + theta")
    run_inline(folder)
    edit(folder, "mu = 1, sigma = 0.1", f"mu = {mu}, sigma = {sigma}")
    posterior, measured = run_inline(folder).posterior, np.loadtxt(folder / "observations.csv", skiprows=1).mean()
    errors = (np.minimum(posterior["lam"], 1.5) + posterior["theta"]).to_numpy() - measured
    assert abs(errors.mean()) < 0.03
    assert 0.19 < errors.std() < 0.3, "0.2 is exact, and interpolating across the kink may add to it"


@pytest.mark.slow
def test_the_fuel_chain_matches_direct_at_upstream_draws_from_far_fewer_runs(tmp_path, caplog):
    summary, errors, runs = against_direct(tmp_path, 2)
    assert all(at_one < 0.3 and width < 0.2 for *_, at_one, width in errors.values()), errors
    assert (codes(summary), runs > 100 * summary["runs"]["done"]) == ([], True)
    with session_for(tmp_path / "release.toml") as session:
        assert cross_validate(session, None)["outputs"]["released"]["coverage"] > 0.8
    assert "upstream campaign has changed" not in caplog.text
    edit(tmp_path, "seed = ", "seed = 1")
    run_inline(tmp_path / "release.toml")
    assert "upstream campaign has changed" in caplog.text
