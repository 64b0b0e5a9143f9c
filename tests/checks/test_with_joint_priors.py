"""What the warnings and the advice say where parameters depend on each other under the prior."""

import numpy as np
import pytest

import calibrant
from calibrant.checks.earlier import prior_conflicts
from calibrant.checks.far_tails import far_tails
from calibrant.checks.fit.differing_specimens import suggest_specimens
from calibrant.checks.identifiability import not_identified
from calibrant.report.numbers import sensitivity_note
from calibrant_flows.studies.sensitivity import rank_parameters
from helpers import DIRECT, decay, edit, write_csv
from inline import session_for

PRIORS = "a = { lower = 1, upper = 3 }\nb = { lower = 0.2, upper = 1.2 }"


def correlated(folder, correlation=0.9):
    decay(folder, DIRECT, top=f'correlations = [["a", "b", {correlation}]]')
    edit(folder, PRIORS, "\n".join(f'{name} = {{ prior = "normal", mu = 0, sigma = 1 }}' for name in "ab"))
    return calibrant.load(folder)


def from_draws(folder, count):
    names = ["a", "b", *(f"p{index}" for index in range(count - 2))]
    draws = np.random.default_rng(0).normal(size=(count, 2000))
    edit(decay(folder, DIRECT), PRIORS, "\n".join(f'{name} = {{ samples = "draws.csv" }}' for name in names))
    write_csv(folder / "draws.csv", **dict(zip(names, draws, strict=True)))
    return calibrant.load(folder)


def test_one_parameter_of_many_in_its_tail_is_a_conflict(tmp_path):
    campaign = from_draws(tmp_path, 12)
    posterior = np.random.default_rng(1).normal(size=(1000, 12))
    assert not prior_conflicts(campaign, posterior)
    posterior[:, 1] = 3.4 + 0.3 * posterior[:, 1]
    (warning,) = prior_conflicts(campaign, posterior)
    assert "of the posterior of b into" in warning.message


def test_a_correlated_parameter_at_the_last_score_is_a_conflict(tmp_path):
    (warning,) = far_tails(correlated(tmp_path), {"a": np.full(9, 20.0), "b": np.full(9, 40.0)})
    assert "pull b so far" in warning.message


@pytest.mark.parametrize(("correlation", "slopes", "is_ridge"), [(0.9, [30, 0], False), (0.05, [30, 30], True)])
def test_the_priors_own_narrow_direction_is_no_ridge(tmp_path, correlation, slopes, is_ridge):
    prior = correlated(tmp_path, correlation).prior
    precision = np.linalg.inv([[1, correlation], [correlation, 1]]) + np.outer(slopes, slopes)
    posterior = np.random.default_rng(0).multivariate_normal([0, 0], np.linalg.inv(precision), 4000)
    assert ("offset each other" in str(not_identified(prior, posterior, ["a", "b"], blind=[]))) == is_ridge


def test_sensitivity_says_which_indices_are_shared(tmp_path):
    correlated(tmp_path)
    with session_for(tmp_path) as session:
        assert sensitivity_note(rank_parameters(session, sets=12)).startswith("a, b have a joint prior")


def test_advice_to_add_per_says_what_stands_in_its_way(tmp_path):
    record = {"names": ["a"], "share": 0.9}
    assert "remove any pair of a with b" in suggest_specimens(correlated(tmp_path / "copula"), record)[0].message
    assert "replace the `samples` of a" in suggest_specimens(from_draws(tmp_path / "draws", 2), record)[0].message
    assert "also" not in suggest_specimens(calibrant.load(decay(tmp_path / "plain")), record)[0].message
