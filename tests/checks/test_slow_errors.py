"""Curves that are off as a whole by more than their discrepancy allows."""

import numpy as np
import pytest

import calibrant
from calibrant.checks.fit.slow_errors import describe_slow_errors
from helpers import as_stated, edit, shots
from inline import run_inline


@pytest.mark.long
@pytest.mark.slow
def test_a_discrepancy_too_short_for_the_slow_errors_is_named(tmp_path):
    """It follows the measurements, so that what is left looks like the noise."""
    shots(tmp_path, 'name = "direct"\n[sampler]\nmax_steps = 40', 0.2, "discrepancy = { scale = 0.15, length = 0.02 }")
    edit(tmp_path, "lower = 0.2, upper = 1.2", "value = 0.7")
    assert "slow errors of 'y'" in run_inline(as_stated(tmp_path)).summary()["warnings"][-1]["message"]


def test_slow_errors_that_the_discrepancy_allows_are_not_named(tmp_path):
    campaign = calibrant.load(shots(tmp_path, 'name = "direct"', 0, "discrepancy = { scale = 0.2, length = 1 }"))
    rng, t, measured = np.random.default_rng(0), np.linspace(0, 4, 25), campaign.data.observed[0][1].values
    covariance = 0.2**2 * np.exp(-((t - t[:, None]) ** 2) / 2) + 0.05**2 * np.eye(25)
    errors = rng.multivariate_normal(np.zeros(25), covariance, (100, 5)).reshape(100, 1, -1)
    for times, named in ((1, 0), (4, 100)):
        said = [describe_slow_errors(campaign, np.array([[2, 0.7]]), {"y": measured - times * one}) for one in errors]
        assert sum(map(bool, said)) == named
