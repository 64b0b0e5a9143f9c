"""Failed runs, and their bearing on the posterior."""

import re

import numpy as np
import pytest

from calibrant.checks.failures import nearness_to_failures, where_runs_fail
from helpers import DIRECT, assert_matches, decay, decay_exact, methods
from inline import run_inline

RUNS = np.column_stack([np.linspace(0, 1, 101), np.random.default_rng(0).random(101)])


def test_the_threshold_that_separates_the_failures_is_named():
    a, b = RUNS.T
    assert where_runs_fail("ab", RUNS, a > 0.804) == ", all where a > 0.805"
    assert where_runs_fail("ab", RUNS, (a < 0.204) | (a == 1)) == ", mostly where a < 0.205"
    assert where_runs_fail("ab", RUNS, np.arange(len(b)) % 5 == 2) == ""


@pytest.mark.parametrize(("centre", "said"), [(0.4, "lies away"), (0.8, "lies near")])
def test_a_posterior_is_near_failures_if_its_nearest_runs_failed(centre, said):
    draws = np.random.default_rng(1).normal([centre, 0.5], 0.05, (500, 2))
    assert said in nearness_to_failures(draws, RUNS, RUNS[:, 0] > 0.8)


@methods
@pytest.mark.parametrize(("edge", "said"), [(2.6, "lies away"), (2.0, "lies near")])
@pytest.mark.long
def test_failures_are_reported_with_their_bearing_on_the_posterior(tmp_path, method, edge, said):
    summary = run_inline(decay(tmp_path, method, body=f"if a > {edge}: raise RuntimeError('diverged')")).summary()
    (message,) = [warning["message"] for warning in summary["warnings"] if warning["code"] == "failed-runs"]
    assert said in message
    assert "RuntimeError: diverged" in message
    if method == DIRECT or edge > 2:
        assert_matches(summary, decay_exact(tmp_path, lambda a, b: a <= edge)[0])
    if method != DIRECT:
        (threshold,) = re.findall(r"all where a > ([\d.]+)\. ", message)
        assert float(threshold) == pytest.approx(edge, abs=0.03)  # The runs are 0.025 apart along a.
