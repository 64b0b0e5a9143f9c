"""Specimens that meet a constraint, the end of the runs or a prior's far tail."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import calibrant
from calibrant.checks.cut_population import cut_populations
from calibrant.infer.job import Job, Settings
from calibrant.infer.specimens.chains import rough_draws
from calibrant.infer.specimens.tally import ExperimentTally
from calibrant.infer.target import Target
from calibrant.learn.design.regions import parameter_region
from calibrant.methods.direct.sampling import failure_cautions
from calibrant.methods.shared.emulated.reach import specimens_beyond_the_runs, specimens_near_failures
from calibrant.model.forward import Function
from calibrant.studies.prediction.points import Points
from calibrant.studies.validation.folds import ModelFolds
from helpers import DIRECT, decay, edit, write_csv

PRIORS = "a = { lower = 1, upper = 3 }\nb = { lower = 0.2, upper = 1.2 }"
POPULATION = (
    'a = { prior = "normal", mu = { prior = "normal", mu = 0, sigma = 1 }, sigma = 1, per = "experiment" }\n'
    "b = { lower = 0, upper = 1 }\nc = { value = 2 }"
)
TWO_GROUPINGS = 'a = { lower = 0, upper = 1, per = "experiment" }\nb = { lower = 0, upper = 1, per = "batch" }'


def campaign_of(folder, priors, values, constraint="", noise="0.05"):
    """An experiment for each row of values, numbered from 1, and a batch for each two of them."""
    decay(folder, DIRECT, top=f'constraints = ["{constraint}"]' if constraint else "")
    edit(folder, PRIORS, priors)
    edit(folder, "noise = 0.05", f"noise = {noise}")
    experiment, t = np.indices(values.shape).reshape(2, -1)
    write_csv(folder / "observations.csv", experiment=experiment + 1, batch=experiment // 2, t=t, y=values.ravel())
    return calibrant.load(folder)


def constant_curves(campaign):
    """The model of y = a, computed in this process."""
    ((_, measured),) = campaign.data.measured

    def outputs(wide):
        return {"y": campaign.prior.specimens.of_experiments(wide)[:, measured.experiment, 0]}

    return replace(campaign.model, forward=Function(campaign.data, outputs))


def test_measurements_pull_a_noise_and_a_population_far_out_of_their_priors(tmp_path):
    values = np.random.default_rng(0).normal(2, 1, (4, 100))
    population = 'mu = { prior = "normal", mu = 0, sigma = 0.1 }, sigma = 0.1, per = "experiment"'
    priors = f'a = {{ prior = "normal", {population} }}\nb = {{ value = 1 }}'
    campaign = campaign_of(tmp_path, priors, values, noise='{ prior = "halfnormal", sigma = 0.05 }')
    target = Target.of(constant_curves(campaign))
    draws = rough_draws(Job(target, Settings(chains=16, chain_tasks=1), seed=0), steps=40)

    mu, noise = np.meshgrid(np.linspace(0.8, 2.2, 300), np.linspace(0.6, 1.2, 300))
    log_density = -0.5 * (mu / 0.1) ** 2 - 0.5 * (noise / 0.05) ** 2
    for row in values:
        log_density += stats.norm.logpdf(row.mean(), mu, np.hypot(0.1, noise / 10))
        log_density -= 99 * np.log(noise) + 50 * row.var() / noise**2
    weights = special.softmax(log_density)
    for name, grid in (("a_mu", mu), ("noise_y", noise)):
        mean = np.sum(weights * grid)
        sd = np.sqrt(np.sum(weights * (grid - mean) ** 2))
        column = draws[:, campaign.prior.specimens.names.index(name)]
        assert column.mean() == pytest.approx(mean, abs=0.25 * sd)
        assert column.std() == pytest.approx(sd, rel=0.2)


@pytest.mark.parametrize("constraint", ["0 < a < c + 1", "a >= 0 and b < 0.5 and sqrt(9) > a"])
def test_a_constraint_truncates_a_population_as_bounds_do(tmp_path, constraint):
    (population,) = campaign_of(tmp_path, POPULATION, np.ones((4, 2)), constraint).prior.specimens.populations
    mu = np.array([[-1.0], [2.0]])
    values = np.array([[0.5, 2.5], [0.1, 3.5]])
    exact = stats.truncnorm.logpdf(values, -mu, 3 - mu, loc=mu)
    np.testing.assert_allclose(population.log_density(values, {"a_mu": mu}), exact)


@pytest.mark.parametrize("constraint", ["a > b", "b < a", "a < -9 or a > 0.5", "not a < 0.5"])
def test_any_other_constraint_warns_if_it_cuts_off_much_of_a_population(tmp_path, constraint):
    campaign = campaign_of(tmp_path, POPULATION, np.ones((4, 2)), constraint)
    draws = {"b": np.full((4, 10_000), 0.5), "a_mu": np.full((4, 10_000), 1.5)}
    (caution,) = cut_populations(campaign, draws)
    assert f"rules out {stats.norm.cdf(-1):.0%} of the population that was found for a" in caution.message
    assert cut_populations(campaign, draws | {"a_mu": draws["a_mu"] + 1}) == []


def test_a_new_specimen_suits_the_known_ones(tmp_path):
    specimens = campaign_of(tmp_path, TWO_GROUPINGS, np.ones((4, 2)), "a < b").prior.specimens
    rng = np.random.default_rng(0)
    row = [0, 0, 0.1, 0.2, 0.7, 0.8, 0.6, 0.9]  # A new a and b, four known a, and two known b.
    wide = specimens.with_new_specimen(np.tile(row, (4000, 1)), rng)

    a, b = specimens.of_labels(wide, {"batch": "0"}, rng).T
    assert (b == 0.6).all()
    assert stats.kstest(a, stats.uniform(0, 0.6).cdf).pvalue > 0.001
    with pytest.raises(calibrant.InputError, match="breaks the constraints"):
        specimens.of_labels(wide, {"experiment": "4", "batch": "0"}, rng)


def test_a_fold_meets_the_constraints_and_is_not_narrowed_by_its_own(tmp_path):
    campaign = campaign_of(tmp_path, TWO_GROUPINGS, np.full((4, 25), 0.2), "a < b")
    rng = np.random.default_rng(0)
    known = np.hstack([rng.normal(0.2, 0.01, (100, 6)), rng.uniform(0.3, 1, (100, 2))])
    a, b = ModelFolds(constant_curves(campaign), None, known, 500).sample(0, rng).T
    assert (a < b).all()
    assert b.mean() == pytest.approx(0.6, abs=0.04)  # Flat from the other specimen's 0.2 to 1.


def test_one_specimen_of_many_beyond_the_runs_or_near_failures_is_named(tmp_path):
    priors = 'a = { lower = 0, upper = 4, per = "experiment" }\nb = { value = 1 }'
    campaign = campaign_of(tmp_path, priors, np.ones((30, 2)))
    region = parameter_region(campaign)
    runs = np.linspace(0, 2, 21)[:, None]
    trainings = [SimpleNamespace(case=(), region=region, x=region.to_unit(runs))]
    failed = runs[:, 0] > 1.8
    wide = np.random.default_rng(0).normal(1, 0.02, (2, 200, 31))
    assert specimens_beyond_the_runs(campaign, trainings, wide) is None
    assert "lies away" in specimens_near_failures(campaign, region, wide, runs, failed)

    wide[..., 7] += 2
    assert "In experiment '7' (a[7]), 100%" in specimens_beyond_the_runs(campaign, trainings, wide)
    assert "(a[7]), the posterior lies near" in specimens_near_failures(campaign, region, wide, runs, failed)

    has_failed = np.zeros((10, 30), dtype=bool)
    has_failed[:2, 6] = True
    of_task = ExperimentTally()
    of_task.count_experiments(np.ones((10, 30, 1)), np.ones_like(has_failed), has_failed)
    tally = ExperimentTally()
    tally.add(vars(of_task) | {"failed_values": []})
    (caution,) = failure_cautions(campaign, None, SimpleNamespace(tally=tally, chains=SimpleNamespace(tally=tally)))
    assert "(a[7]), the posterior lies near failures: 20%" in caution.message


def test_whole_numbers_name_specimens_beside_an_empty_cell(tmp_path):
    campaign = campaign_of(tmp_path, TWO_GROUPINGS, np.ones((4, 2)))
    points = Points.read(campaign, pd.DataFrame({"experiment": [1, 3, None], "batch": [None, None, 1], "t": 0}))
    assert [setting.labels for setting in points.settings] == [
        {"experiment": "1", "batch": "0"},
        {"experiment": "3", "batch": "1"},
        {"batch": "1"},
    ]
    assert points.columns["experiment"].tolist() == ["1", "3", ""]
