"""Whole campaigns with correlated priors, or with an earlier campaign as their prior."""

import numpy as np
import pytest

import calibrant
from helpers import DIRECT, TIMES, assert_matches, codes, decay, edit, write_csv
from inline import run_inline
from models import model_of, posterior_of
from sequences import SEQUENCES

PRIORS = "a = { lower = 1, upper = 3 }\nb = { lower = 0.2, upper = 1.2 }"
MEAN = np.array([1.9, -0.4])
COVARIANCE = 0.03**2 * np.array([[1, 0.8], [0.8, 1]])


def linear(folder, method, source, offset=0.0):
    """y = a + b t under a correlated normal prior. Returns the posterior's means and sds in closed form."""
    decay(folder, f'name = "{method}"', top='correlations = [["a", "b", 0.8]]' if source == "copula" else "")
    edit(folder / "model.py", "a * np.exp(-b * t)", "a + b * t")
    rng = np.random.default_rng(0)
    y = 1.93 + offset - 0.41 * TIMES + rng.normal(0, 0.05, len(TIMES))
    write_csv(folder / "observations.csv", t=TIMES, y=y)

    if source == "copula":
        priors = [
            f'{name} = {{ prior = "normal", mu = {mu}, sigma = 0.03 }}' for name, mu in zip("ab", MEAN, strict=True)
        ]
    else:
        a, b = rng.multivariate_normal(MEAN, COVARIANCE, 4000).T
        write_csv(folder / "draws.csv", a=a, slope=b)
        priors = ['a = { samples = "draws.csv" }', 'b = { samples = "draws.csv", column = "slope" }']
    edit(folder, PRIORS, "\n".join(priors))

    slopes = np.column_stack([np.ones(len(TIMES)), TIMES]) / 0.05
    covariance = np.linalg.inv(np.linalg.inv(COVARIANCE) + slopes.T @ slopes)
    means = covariance @ (np.linalg.solve(COVARIANCE, MEAN) + slopes.T @ y / 0.05)
    return dict(zip("ab", zip(means, np.sqrt(covariance.diagonal()), strict=True), strict=True))


@pytest.mark.parametrize("source", ["copula", "table"])
def test_the_sampler_gives_a_linear_model_its_closed_form(tmp_path, source):
    exact = linear(tmp_path, "direct", source)
    campaign = calibrant.load(tmp_path)
    model = model_of(
        lambda t, a, b: a + b * t, campaign.data, *campaign.prior.axes, dependences=campaign.prior.dependences
    )
    assert_matches(posterior_of(model), exact, mean_within=0.15, sd_within=0.1)


@pytest.mark.parametrize(
    ("method", "source"),
    [("emulator", "copula"), pytest.param("likelihood-surrogate", "table", marks=pytest.mark.long)],
)
def test_a_linear_model_has_its_closed_form(tmp_path, method, source):
    exact = linear(tmp_path, method, source)
    summary = run_inline(tmp_path).summary()
    assert_matches(summary, exact, mean_within=0.15, sd_within=0.1)
    assert set(codes(summary)) <= {"not-identified"}


@pytest.mark.slow
def test_measurements_in_the_tail_of_the_draws_warn(tmp_path):
    linear(tmp_path, "emulator", "table", offset=0.5)
    assert "prior-conflict" in codes(run_inline(tmp_path).summary())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["curved", "two modes"])
def test_two_campaigns_in_sequence_agree_with_all_the_measurements_at_once(tmp_path, name):
    exact = SEQUENCES[name].write(tmp_path, 0, "emulator")
    run_inline(tmp_path / "first.toml")
    summary = run_inline(tmp_path / "second.toml").summary()
    assert_matches(summary, exact)
    assert codes(summary) == []


@pytest.mark.slow
def test_an_earlier_campaign_is_checked_and_followed(tmp_path, shell):
    first, second = decay(tmp_path / "first", DIRECT), decay(tmp_path / "second", 'name = "emulator"')
    edit(first, "lower = 1, upper = 3", "lower = 1, upper = 1.9")
    edit(second, PRIORS, 'a = { samples = "../first" }\nb = { samples = "../first" }')
    assert "has no posterior yet" in " ".join(shell("check", second, code=2).stderr.split())

    shell("run", first, "--no-tracking", "--workers", 1)
    checked = shell("check", second, "--no-run")
    assert "on [1, 1.9]" in checked.stdout
    assert "warns at-bound" in " ".join(checked.stderr.split())
    (warning,) = [entry for entry in run_inline(second).summary()["warnings"] if entry["code"] == "doubtful-prior"]
    assert "holds 9 of the same measurements" in warning["message"]
    assert calibrant.open(second).posterior["a"].max() <= 1.9

    edit(first, "upper = 1.9", "upper = 3")
    assert "has changed" in " ".join(shell("check", second, "--no-run").stderr.split())
    assert "outdated" not in calibrant.open(second).summary()
    run_inline(first)
    assert calibrant.open(second).summary()["outdated"]

    write_csv(second / "observations.csv", t=TIMES, y=2 * np.exp(-0.7 * TIMES))
    assert codes(run_inline(second).summary()) == []


@pytest.mark.parametrize("source", ["copula", "table"])
def test_a_method_that_takes_no_joint_prior_refuses_one(tmp_path, source):
    linear(tmp_path, "conditional", source)
    edit(tmp_path, "[observations]", 'c = { lower = 0, upper = 1, role = "upstream" }\n[observations]')
    with pytest.raises(calibrant.InputError, match="cannot go with `conditional`"):
        calibrant.load(tmp_path)
