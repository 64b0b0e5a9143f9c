"""The likelihood surrogate, through its whole flow."""

import numpy as np
import pytest
from scipy import special

import calibrant_flows
from calibrant import CampaignError
from calibrant_flows.methods.likelihood_surrogate import FLOW
from calibrant_flows.studies.validation import cross_validate
from helpers import TIMES, as_stated, assert_matches, calls, codes, decay, edit, write_csv
from inline import run_inline, session_for
from suspension import draws_of, exact

GAINS = {"low": 0.5, "usual": 1.0, "high": 2.0}
METHOD = 'name = "likelihood-surrogate"\nbudget = 60\ntrajectories = 30'


def measure(folder, a=2.0, gains=GAINS, seed=0):
    y = np.concatenate([gain * a * np.exp(-0.7 * TIMES) for gain in gains.values()])
    y += np.random.default_rng(seed).normal(0, 0.05, len(y))
    write_csv(folder / "observations.csv", case=np.repeat(list(gains), 9), t=np.tile(TIMES, len(gains)), y=y)
    return y


def cases(folder, method=METHOD, body="pass"):
    decay(folder, method, body=f"{body}\nlog('end', a)\nreturn {{'y': {GAINS}[others['case']] * a * np.exp(-b * t)}}")
    edit(folder, "[observations]", "[controls]\ncase = {}\n[observations]")
    return measure(folder)


def by_quadrature(y, noise=(0.05,)):
    """A noise level of several values has a log-uniform prior on them."""
    a, b, sd = np.meshgrid(np.linspace(1, 3, 601), np.linspace(0.2, 1.2, 301), noise, sparse=True)
    curves = a[..., None] * np.exp(-b[..., None] * TIMES)
    squares = sum(
        ((gain * curves - own) ** 2).sum(axis=-1) for gain, own in zip(GAINS.values(), y.reshape(-1, 9), strict=False)
    )
    density = np.exp(-squares / (2 * sd**2)) / (sd * np.sqrt(2 * np.pi)) ** len(y)
    moments = {}
    for name, grid in list({"a": a, "b": b, "noise_y": sd}.items())[: 2 + (len(noise) > 1)]:
        mean = np.sum(grid * density) / density.sum()
        moments[name] = mean, np.sqrt(np.sum((grid - mean) ** 2 * density) / density.sum())
    return moments, np.log(density.mean())


@pytest.mark.long
def test_it_finds_the_posterior_and_new_measurements_reuse_every_run(tmp_path):
    y = cases(tmp_path, METHOD.replace("60", "90"))
    summary = run_inline(tmp_path).summary()
    moments, log_evidence = by_quadrature(y)
    assert_matches(summary, moments, 0.15, 0.1)
    assert summary["log_evidence"] == pytest.approx(log_evidence, abs=0.3)
    assert (summary["warnings"], summary["emulator"]["stopped_early"]) == ([], True)
    assert summary["runs"]["done"] == 3 * summary["emulator"]["sets"] == len(calls(tmp_path))

    y = measure(tmp_path, a=1.8, seed=1)
    assert_matches((result := run_inline(tmp_path)).summary(), by_quadrature(y)[0], 0.15, 0.1)
    assert len(calls(tmp_path)) == 3 * len(set(calls(tmp_path)))
    predicted = result.to_datatree()["posterior_predictive"]["y"].mean(["chain", "draw"])
    np.testing.assert_allclose(predicted, y, atol=0.2)
    found = calibrant_flows.predict(tmp_path, {"case": ["high"], "t": [0.0]}, draws=30, workers=1, quiet=True)
    assert found["mean"][0] == pytest.approx(2 * result.summary()["parameters"]["a"]["mean"], abs=0.03)


@pytest.mark.long
def test_without_refinement_trajectories_are_wider_than_the_mean_and_both_warn(tmp_path):
    cases(tmp_path, METHOD.replace("budget = 60", "initial = 14\nbudget = 14"))
    wide = run_inline(tmp_path).summary()
    edit(tmp_path, "initial", 'posterior = "mean"\ninitial')
    narrow = run_inline(tmp_path).summary()
    assert wide["parameters"]["b"]["sd"] > 1.5 * narrow["parameters"]["b"]["sd"]
    assert wide["emulator"]["variance_share"]["b"] > 0.5
    assert codes(wide)[0] == codes(narrow)[0] == "emulator-error"
    assert wide["parameters"]["b"]["q2.5"] < 0.7 < wide["parameters"]["b"]["q97.5"]


@pytest.mark.long
def test_estimated_noise_failed_runs_and_an_experiment_added_later(tmp_path):
    cases(tmp_path, body="assert a < 2.7 or others['case'] != 'low'")
    edit(tmp_path, "noise = 0.05", 'noise = { prior = "loguniform", lower = 0.01, upper = 0.2 }')
    measure(tmp_path, gains=dict(list(GAINS.items())[:2]))
    run_inline(tmp_path)
    y = measure(tmp_path)
    edit(tmp_path, "budget = 60", "budget = 90")
    summary = run_inline(tmp_path).summary()
    assert_matches(summary, by_quadrature(y, np.geomspace(0.01, 0.2, 40))[0])
    assert codes(summary) == ["failed-runs"]
    assert "have no likelihood" in summary["warnings"][0]["message"]
    assert summary["runs"]["done"] + summary["runs"]["failed"] == 3 * len(set(calls(tmp_path)))


@pytest.mark.slow
def test_a_discrepancy_gives_the_posterior_the_prediction_and_the_folds_of_quadrature(tmp_path):
    cases(tmp_path, METHOD.replace("30", "20"))
    gains = dict(list(GAINS.items())[1:])
    t, gain = np.tile(TIMES, 2), np.repeat(list(gains.values()), 9)
    y = measure(tmp_path, gains=gains) + 0.1 * gain * np.sin(t)
    write_csv(tmp_path / "observations.csv", case=np.repeat(list(gains), 9), t=t, y=y)
    scale = 'scale = { prior = "loguniform", lower = 0.02, upper = 0.5 }'
    edit(tmp_path, "0.05", f'0.05\ndiscrepancy = {{ {scale}, length = 1.5, kernel = "squared-exponential" }}')
    summary = run_inline(tmp_path).summary()

    a, b = (grid.ravel() for grid in np.meshgrid(np.linspace(1, 3, 120), np.linspace(0.2, 1.2, 120)))
    scales = np.geomspace(0.02, 0.5, 61)[1::2]
    residuals = y - gain * a[:, None] * np.exp(-b[:, None] * t)
    correlation = np.exp(-0.5 * ((t[:, None] - t) / 1.5) ** 2) * (gain[:, None] == gain)

    def exact_given(kept):
        """The weights of (scale, parameters), and the mean and variance of the true output at "high" and t = 2."""
        log_weights, means, variances = [], [], []
        for size in scales:
            covariance = size**2 * correlation[kept, kept] + 0.05**2 * np.eye(len(t[kept]))
            solved = np.linalg.solve(covariance, residuals[:, kept].T)
            cross = size**2 * correlation[13, kept]
            log_weights.append(-0.5 * (np.sum(residuals[:, kept].T * solved, 0) + np.linalg.slogdet(covariance)[1]))
            means.append(y[13] - residuals[:, 13] + cross @ solved)
            variances.append([size**2 - cross @ np.linalg.solve(covariance, cross)])
        return special.softmax(log_weights), np.array(means), np.array(variances)

    def moments(weights, grid, variances=0):
        mean = np.sum(weights * grid)
        return mean, np.sqrt(np.sum(weights * ((grid - mean) ** 2 + variances)))

    weights, means, variances = exact_given(slice(None))
    grids = {"a": a, "b": b, "discrepancy_scale_y": scales[:, None]}
    assert_matches(summary, {name: moments(weights, grid) for name, grid in grids.items()}, 0.15, 0.15)
    assert codes(summary) == []

    mean, sd = moments(weights, means, variances)
    found = calibrant_flows.predict(tmp_path, {"case": ["high"], "t": [2.0]}, workers=1, quiet=True)
    assert (found["mean"][0], found["sd"][0]) == pytest.approx((mean, sd), abs=0.25 * sd)

    with session_for(tmp_path) as session:
        fold = FLOW.folds(session).sample(1, np.random.default_rng(0))
        assert cross_validate(session, None)["outputs"]["y"]["coverage"] > 0.8
    weights, _, _ = exact_given(slice(9))
    for draws, grid in zip(fold.T, grids.values(), strict=True):
        mean, sd = moments(weights, grid)
        assert (draws.mean(), draws.std()) == pytest.approx((mean, sd), abs=0.25 * sd)


def test_an_experiment_that_always_fails_is_named(tmp_path):
    cases(tmp_path, body="assert others['case'] != 'high', 'no such track'")
    with pytest.raises(CampaignError, match=r"(?s)every run at case = 'high' has failed.*no such track"):
        run_inline(tmp_path)


@pytest.mark.long
def test_a_wrong_model_is_a_poor_fit(tmp_path):
    cases(tmp_path)
    measure(tmp_path, gains=GAINS | {"high": 2.6})
    assert "poor-fit" in codes(run_inline(as_stated(tmp_path)).summary())


@pytest.mark.slow
def test_the_suspensions_degraded_parameters_are_told_apart(tmp_path, shell):
    shell("init", "suspension", tmp_path)
    for name in ("observations.csv", "later.csv"):
        (tmp_path / name).write_text("".join((tmp_path / name).read_text().splitlines(keepends=True)[: 1 + 6 * 256]))
    edit(tmp_path, 'name = "likelihood-surrogate"', 'name = "likelihood-surrogate"\ntrajectories = 30')
    first, later = run_inline(tmp_path), run_inline(tmp_path / "later.toml")
    mean, sd, _ = exact(tmp_path / "later.toml", draws := draws_of(later), 0)
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 0.5
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.25)
    assert later.summary()["imported"] == first.summary()["runs"]["done"]
    assert codes(later.summary()) == ["not-identified"]
    assert "say little of k_bush:" in later.summary()["warnings"][0]["message"]
    (differences,) = shell.json("summary", tmp_path, tmp_path / "later.toml")["differences"].values()
    assert [name for name, one in differences.items() if one["clear"]] == ["k_front", "c_front"]
    assert "*" in shell("summary", tmp_path, tmp_path / "later.toml").stdout.splitlines()[3]


@pytest.mark.slow
def test_a_jump_through_the_posterior_is_followed_or_warned_of(tmp_path):
    decay(tmp_path, 'name = "likelihood-surrogate"\nbudget = 84\ntrajectories = 20', "b += 2 * (a > 2)")
    result = run_inline(tmp_path)
    assert "emulator-error" in codes(result.summary()) or float((result.posterior["a"] > 2).mean()) < 0.05
